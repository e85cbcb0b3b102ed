"""The pack's own voltmeter, as a witness for or against the cells."""

import math

FOLLOW_SHARE = 0.02  # design: how fast its usual gap to the cells, and its noise, are learnt
WRONG_SHARE = 0.05  # design: a gap that changes by this share of the pack's voltage is the voltmeter's fault


class PackVoltage:
    def __init__(self) -> None:
        self._gap_v, self._noise_v = math.nan, 0.0
        self.fault_v = self.doubted_s = 0.0

    def watch(self, step_s: float, pack_v: float, sum_v: float) -> None:
        """While every cell is believed."""
        miss_v = pack_v - sum_v - self._gap_v
        if abs(miss_v) > WRONG_SHARE * sum_v:
            self.fault_v, self.doubted_s = miss_v, self.doubted_s + step_s
        elif math.isnan(self._gap_v):
            self._gap_v = pack_v - sum_v
        elif not math.isnan(miss_v):
            self._gap_v += FOLLOW_SHARE * miss_v
            self._noise_v += FOLLOW_SHARE * (abs(miss_v) - self._noise_v)
            self.fault_v = self.doubted_s = 0.0

    def confirms(self, pack_v: float, sum_v: float, fault_v: float) -> bool:
        """Whether the pack's voltage has jumped with one cell's."""
        return abs(pack_v - sum_v - self._gap_v) + 4 * self._noise_v < abs(fault_v) / 3
