"""Sensors that lie."""

import numpy as np

from bms.core.numeric import Floats
from bms_sim.scenario import Fault


class Liar:
    def __init__(self, fault: Fault, seed: int) -> None:
        self._fault, self._rng = fault, np.random.default_rng(seed)  # its own, so that the other noise stays the same
        self._first: float | None = None

    def _distort(self, value: float) -> float:
        size, self._first = self._fault.size, value if self._first is None else self._first
        return {
            "offset": value + size,
            "noise": value + size * self._rng.standard_normal(),
            "gain": value * size,
            "frozen": self._first,
            "clipped": min(max(value, -size), size),
            "constant": size,
        }[self._fault.kind]

    def apply(self, time_s: float, current_a: float, cell_v: Floats, temperature_c: float) -> tuple[float, float]:
        """Changes `cell_v`, and returns the other two."""
        fault, cell = self._fault, self._fault.cell - 1
        if not 0 < time_s - 3600 * fault.from_h <= fault.for_s:
            return current_a, temperature_c
        if fault.sensor == "current":
            return self._distort(current_a), temperature_c
        if fault.sensor == "temperature":
            return current_a, self._distort(temperature_c)
        true_v, cell_v[cell] = cell_v[cell], self._distort(cell_v[cell])
        if fault.sensor == "wire":
            cell_v[cell + 1] -= cell_v[cell] - true_v
        return current_a, temperature_c
