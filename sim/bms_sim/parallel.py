"""Strings in parallel. They share a current by their voltages and resistances."""

from collections.abc import Sequence

import numpy as np

from bms.core.numeric import Floats
from bms_sim.simulation import Moment, Simulation

PROBE_A, SETTLED_V, MOST_ROUNDS = 0.05, 0.002, 30


class Parallel:
    """Clear an entry of `connected` to open that string's switch. All must have one `step_s`."""

    def __init__(self, strings: Sequence[Simulation], cable_ohm: Sequence[float]) -> None:
        self.strings, self._cable_ohm = strings, np.array(cable_ohm)
        self.connected = np.ones(len(strings), bool)
        self._currents_a: Floats = np.zeros(len(strings))
        self.voltage_v = float(self._terminals_v(self._currents_a).mean())

    def _terminals_v(self, currents_a: Floats) -> Floats:
        own = zip(self.strings, currents_a.tolist(), strict=True)
        cells_v = [string.cells.voltage_after(current_a, string.scenario.step_s).sum() for string, current_a in own]
        return np.asarray(cells_v + self._cable_ohm * currents_a)

    def advance(self, current_a: float, silent: Sequence[str | None] = ()) -> list[Moment]:
        """Newton's method finds the currents that sum to this one, and give every string the same voltage."""
        currents_a, on = self._currents_a * self.connected, self.connected
        for round_ in range(MOST_ROUNDS if on.any() else 0):
            own_v = self._terminals_v(currents_a)
            siemens = on * PROBE_A / (self._terminals_v(currents_a + PROBE_A) - own_v)
            self.voltage_v = float((current_a - currents_a.sum() + siemens @ own_v) / siemens.sum())
            change_a = siemens * (self.voltage_v - own_v)
            damped_a = (change_a - siemens * change_a.sum() / siemens.sum()) * (round_ > 3) / 2  # at a curve's kink
            currents_a = currents_a + change_a - damped_a
            if abs(self.voltage_v - own_v[on]).max() < SETTLED_V * len(self.strings[0].cells.soc):
                break
        self._currents_a = currents_a
        steps = zip(self.strings, currents_a.tolist(), silent or [None] * len(on), strict=True)
        return [string.advance(own_a, quiet) for string, own_a, quiet in steps]
