"""Whether to believe the thermometers. A pack is heavy: its temperature cannot jump, nor differ widely."""

import math

from bms.core.cell.model import REFERENCE_C
from bms.core.sample import PLAUSIBLE_C, Sample

HOLD_S = 600.0  # design: a table's blank temperature is the last one for this long
JUMP_K, FASTEST_K_PER_S = 4.0, 0.05  # physics: far over what a working pack does, and than a sensor's steps
WIDEST_K = 30.0  # physics: between two thermometers of one pack
PASSED_OVER_S = 3.0  # design: the longest that the limits pass over a jump; under the alarm's delay
LONGEST_S = 7200.0  # design: by then the pack may really be there


class Heat:
    """`mean_c` is for estimates. `extremes_c` are as read, and `guard_c` pass over one wild reading."""

    def __init__(self, required: bool) -> None:
        self._required, self._age_s = required, math.inf
        self.mean_c, self.extremes_c, self.guard_c = math.nan, (math.nan, math.nan), (math.nan, math.nan)
        self._good_c = self.extremes_c
        self.fault_k = self.doubted_s = 0.0

    def step(self, sample: Sample, step_s: float) -> None:
        mean_c, self._age_s = float(sample.temperature_c), self._age_s + step_s
        if PLAUSIBLE_C[0] < mean_c < PLAUSIBLE_C[1]:
            low_c, high_c = float(sample.temperature_min_c), float(sample.temperature_max_c)
            if PLAUSIBLE_C[0] < low_c <= high_c < PLAUSIBLE_C[1]:
                self._judge(mean_c, low_c, high_c)
            elif not self._required:  # on a bus, a mean alone says that a thermometer is lost
                self._judge(mean_c, mean_c, mean_c)
        if self._age_s > (0.0 if self._required else HOLD_S):  # a bus has its own max_age_s
            self.extremes_c = self.guard_c = math.nan, math.nan

    def _judge(self, mean_c: float, low_c: float, high_c: float) -> None:
        (good_low_c, good_high_c), age_s = self._good_c, self._age_s
        self.extremes_c, self._age_s = (low_c, high_c), 0.0
        if self.extremes_c == self._good_c and not self.fault_k:
            self.mean_c = mean_c
            self.guard_c = self._good_c
            return
        low_k, high_k = low_c - good_low_c, high_c - good_high_c
        jump_k = low_k if abs(low_k) > abs(high_k) else high_k
        allowed_k = JUMP_K + FASTEST_K_PER_S * (self.doubted_s / 10 if self.fault_k else age_s)
        jumped = abs(jump_k) > (min(allowed_k, max(abs(self.fault_k) / 2, JUMP_K)) if self.fault_k else allowed_k)
        if jumped and self.doubted_s < LONGEST_S:
            self.doubted_s, self.fault_k = self.doubted_s + age_s if self.fault_k else 1e-9, self.fault_k or jump_k
            passed = self.doubted_s < PASSED_OVER_S
            self.guard_c = self._good_c if passed else (min(low_c, good_low_c), max(high_c, good_high_c))
        elif high_c - low_c > WIDEST_K:
            self.mean_c, wrong_c = sorted((low_c, high_c), key=lambda heat_c: abs(heat_c - REFERENCE_C))
            self.doubted_s, self.fault_k = self.doubted_s + min(age_s, HOLD_S), wrong_c - self.mean_c
            self.guard_c, self._good_c = self.extremes_c, (math.nan, math.nan)
        else:
            self.mean_c, self._good_c, self.guard_c = mean_c, self.extremes_c, self.extremes_c
            self.fault_k = self.doubted_s = 0.0
