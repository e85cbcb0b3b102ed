"""Whether the readings on one pack's topics are those of several packs, taking turns."""

from collections import deque
from collections.abc import Hashable

import numpy as np

from bms.core.numeric import Floats

MOST_PACKS = 4  # design: that are looked for
SWEEPS = 24  # design: the latest, which are compared
CONTRAST = 2.5  # design: how many times further apart neighbouring sweeps must be than those of one pack
RESOLUTION_V = 0.0007  # physics: what readings in whole millivolts differ by, from rounding alone
ADVICE = (
    "The cells' readings jump to and fro, as if several packs took turns on these topics, so no figure can be trusted. "
    "Give each pack's sensors names of their own: on one ESPHome node, sensors with the same name share a topic."
)


def _distance_v(sweeps_v: Floats, apart: int) -> float:
    return float(np.median(np.sqrt(np.mean((sweeps_v[apart:] - sweeps_v[:-apart]) ** 2, axis=1))))


class Alternation:
    """One pack's sweep of its cells is most like the one before. With n packs, it is most like the nth before."""

    def __init__(self) -> None:
        self._sweep: dict[Hashable, float] = {}
        self._sweeps: deque[dict[Hashable, float]] = deque(maxlen=SWEEPS)

    def add(self, cell: Hashable, voltage_v: float) -> None:
        if cell in self._sweep:
            self._sweeps.append(self._sweep)
            self._sweep = {}
        self._sweep[cell] = voltage_v

    def is_found(self) -> bool:
        sweeps = [*self._sweeps, dict(self._sweep)]
        cells = max(sweeps, key=len).keys()
        sweeps_v = np.array([[sweep[cell] for cell in cells] for sweep in sweeps if sweep.keys() == cells])
        sweeps_v = sweeps_v[:, np.isfinite(sweeps_v).all(axis=0)]
        if not sweeps_v.size:
            return False
        # A changing load moves all of a pack's cells together, and leaves their deviations from the mean.
        deviations_v = sweeps_v - sweeps_v.mean(axis=1, keepdims=True)
        return any(
            _distance_v(volts, 1) > CONTRAST * max(_distance_v(volts, packs), RESOLUTION_V)
            for volts in (sweeps_v, deviations_v)
            for packs in range(2, min(MOST_PACKS, len(volts) // 2) + 1)
        )
