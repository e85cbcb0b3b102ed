"""One slow Kalman filter a cell, which weighs every method's capacity."""

import math

import numpy as np

from bms.health.measurement import METHODS, Measurement
from bms.numeric import Bools, Floats, Records

ASSUMED_SIGMA = 0.1  # of rated capacity, as are the next four
WALK_A_CYCLE, FADE_A_CYCLE, FADE_A_DAY = 0.001, 0.0002, 0.00005
UNSEEN_A_DAY = 0.006  # when the pack was used while nobody watched
SHARED = 0.5  # of the smaller variance: measurements of one cell, by one model, err alike
FLOOR = 0.75  # so no run of them is surer than this share of the best one's sigma
GATE_SIGMAS = 3.5

_CELL = np.dtype(
    [("capacity_ah", float), ("sigma_ah", float), ("measured_s", float), ("method", np.int64), ("doubt", np.int64)]
)


class CapacityFilter:
    SAVED = ("cells",)

    def __init__(self, cell_count: int, rated_ah: float) -> None:
        self._rated_ah = rated_ah
        self.cells: Records = np.zeros(cell_count, _CELL)
        self._source, self._before = "", self.cells.copy()
        self.revision = 0  # steps whenever a capacity changes
        self.reset(slice(None))

    @property
    def capacity_ah(self) -> Floats:
        return np.asarray(self.cells["capacity_ah"])

    @property
    def sigma_ah(self) -> Floats:
        return np.asarray(self.cells["sigma_ah"])

    @property
    def measured(self) -> Bools:
        return np.asarray(self.cells["method"] > 0)

    def reset(self, cell: int | slice) -> None:
        self.cells[cell] = self._rated_ah, ASSUMED_SIGMA * self._rated_ah, np.nan, 0, 0
        self._source, self.revision = "", self.revision + 1

    def _widen(self, walk: float, fade: float) -> None:
        for cells in (self.cells, self._before):
            wider_ah = np.hypot(cells["sigma_ah"], walk * self._rated_ah) + fade * self._rated_ah
            cells["sigma_ah"] = wider_ah.clip(max=ASSUMED_SIGMA * self._rated_ah)

    def age(self, cycles: float, days: float) -> None:
        self._widen(WALK_A_CYCLE * math.sqrt(cycles), FADE_A_CYCLE * cycles + FADE_A_DAY * days)

    def unseen(self, duration_s: float) -> None:
        self._widen(UNSEEN_A_DAY * math.sqrt(duration_s / 86400), 0)

    def update(self, measurement: Measurement, source: str, time_s: float) -> Bools:
        """Returns the cells that took it. A second measurement from one source (a rest, a curve) replaces the first."""
        if source != self._source:
            self._source, self._before = source, self.cells.copy()
        prior = self._before
        given = np.isfinite(measurement.capacity_ah + measurement.sigma_ah)
        miss_ah, noise = measurement.capacity_ah - prior["capacity_ah"], measurement.sigma_ah**2
        variance = prior["sigma_ah"] ** 2
        far = miss_ah**2 > GATE_SIGMAS**2 * (variance + noise)
        # One outlier is set aside. A second on the same side means that the estimate was wrong.
        believed = far & ((prior["doubt"] * miss_ah > 0) | (prior["method"] == 0))
        variance = np.where(believed | (prior["method"] == 0), variance + miss_ah**2, variance)
        shared = SHARED * np.minimum(variance, noise)
        gain = (variance - shared) / (variance + noise - 2 * shared)
        sigma_ah = np.sqrt(np.maximum(variance - gain * (variance - shared), np.minimum(variance, FLOOR**2 * noise)))
        taken, refused = given & (believed | ~far), given & far & ~believed
        self.cells[given] = prior[given]
        self.cells["doubt"][taken], self.cells["doubt"][refused] = 0, np.sign(miss_ah[refused])
        self.cells["capacity_ah"][taken] = (prior["capacity_ah"] + gain * miss_ah)[taken].clip(0.05 * self._rated_ah)
        self.cells["sigma_ah"][taken] = sigma_ah[taken]
        credited = taken & (gain > 0.1)
        self.cells["method"][credited], self.cells["measured_s"][credited] = METHODS.index(measurement.method), time_s
        self.revision += 1
        return np.asarray(taken)
