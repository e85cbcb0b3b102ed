"""A pack that sends only its lowest and highest cell is followed as three cells: those two, and the mean."""

import math

import numpy as np

from bms.core.numeric import Floats
from bms.core.sample import Sample
from bms.core.screen.suspects import HIGHEST_V, LOWEST_V
from bms.core.settings import Pack

LOWEST, MEAN, HIGHEST = range(3)
APART_V = 0.03  # design: by its error or its timing, the pack's voltmeter may put the mean this far outside
FOLLOW_SHARE = 0.02  # design: how fast the mean's usual offset is learnt, for when that voltmeter is missing


class Extremes:
    def __init__(self, pack: Pack) -> None:
        self._count = pack.cell_count
        self._cell_v = np.zeros(3)
        self._low_v = self._high_v = math.nan
        self._above_middle_v = 0.0
        self.numbers: tuple[int | None, int | None] = None, None  # of the lowest and the highest cell
        self.fault_v = self.doubted_s = self._agreed_s = 0.0

    @property
    def miscounted(self) -> bool:
        """The voltmeter has contradicted the count for longer than it has borne it out."""
        return self.doubted_s > self._agreed_s

    def _check_count(self, step_s: float, pack_v: float, low_v: float, high_v: float) -> None:
        if not (low_v > 0 and pack_v > 2 * high_v):  # a voltmeter outside an open switch reads nothing
            return
        residual_v = pack_v - min(max(pack_v, self._count * low_v), self._count * high_v)
        if abs(residual_v) > max(self._count * APART_V, low_v / 2):
            self.fault_v = residual_v
            self.doubted_s = self.doubted_s + step_s + 1e-9
        else:
            self.fault_v = 0.0
            self.doubted_s = 0.0
            self._agreed_s = self._agreed_s + step_s

    def cells(self, sample: Sample, step_s: float) -> Floats:
        low_v, high_v = (
            voltage_v if LOWEST_V < voltage_v < HIGHEST_V else math.nan for voltage_v in sample.cell_v.tolist()
        )
        self._low_v = low_v if low_v > 0 else self._low_v
        self._high_v = high_v if high_v > 0 else self._high_v
        low, high = (int(number) if 1 <= number <= self._count else None for number in sample.extreme_cells)
        self.numbers = (low, high)
        mean_v = sample.pack_v / self._count
        middle_v = (self._low_v + self._high_v) / 2
        self._check_count(step_s, sample.pack_v, low_v, high_v)
        if math.isnan(low_v) and math.isnan(high_v):  # only its range vouches for the voltmeter; a bus repeats it
            mean_v = mean_v if abs(mean_v - middle_v) < 10 * APART_V and sample.paired_a is None else math.nan
        elif self._low_v - APART_V < mean_v < self._high_v + APART_V:
            self._above_middle_v += FOLLOW_SHARE * (mean_v - middle_v - self._above_middle_v)
        else:
            mean_v = min(max(middle_v + self._above_middle_v, self._low_v), self._high_v)
        self._cell_v[:] = low_v, mean_v, high_v
        return self._cell_v
