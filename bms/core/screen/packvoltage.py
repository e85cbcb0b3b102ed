"""The pack's own voltmeter, as a witness for or against the cells."""

import math

from bms.core.numeric import Saved

FOLLOW_SHARE = 0.02  # design: how fast its usual gap to the cells, and its noise, are learnt
WRONG_SHARE = 0.05  # design: a gap that changes by this share of the pack's voltage is the voltmeter's fault
NOISES = 4.0  # design: its error is taken to be this many times its mean one
LEAST_MARGIN_V = 0.03  # design: for its steps
MOST_MARGIN_V = 0.25  # design: a noisier voltmeter cannot stand in for one cell's reading


class PackVoltage:
    def __init__(self) -> None:
        self._gap_v = math.nan
        self._noise_v = 0.0
        self.fault_v = self.doubted_s = 0.0

    def watch(self, step_s: float, pack_v: float, sum_v: float) -> None:
        """While every cell is believed."""
        residual_v = pack_v - sum_v - self._gap_v
        if abs(residual_v) > WRONG_SHARE * sum_v:
            self.fault_v = residual_v
            self.doubted_s += step_s
        elif math.isnan(self._gap_v):
            self._gap_v = pack_v - sum_v
        elif not math.isnan(residual_v):
            self._gap_v += FOLLOW_SHARE * residual_v
            self._noise_v += FOLLOW_SHARE * (abs(residual_v) - self._noise_v)
            self.fault_v = self.doubted_s = 0.0

    def confirms(self, pack_v: float, sum_v: float, fault_v: float) -> bool:
        """Whether the pack's voltage has jumped with one cell's."""
        return abs(pack_v - sum_v - self._gap_v) + NOISES * self._noise_v < abs(fault_v) / 3

    def sum_of_cells(self, pack_v: float) -> tuple[float, float]:
        """What the cells add up to by this voltmeter, and the margin of that. NaN if it has not earned that trust."""
        margin_v = LEAST_MARGIN_V + NOISES * self._noise_v
        trusted = not self.fault_v and margin_v <= MOST_MARGIN_V
        return pack_v - self._gap_v if trusted else math.nan, margin_v

    def export(self) -> Saved:
        return {"gap_v": self._gap_v, "noise_v": self._noise_v}

    def restore(self, saved: Saved) -> None:
        self._gap_v = float(saved["gap_v"])
        self._noise_v = float(saved["noise_v"])
