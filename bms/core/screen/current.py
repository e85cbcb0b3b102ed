"""Whether to believe the current. A step in it must move every cell's voltage at once, and nothing else can."""

import math

from bms.core.screen.cells import Summary
from bms.core.settings import Pack

LEAST_V, NOISES = 0.006, 4.0  # tuned in simulation: a smaller step says nothing
TAIL_SHARE = 0.6  # tuned in simulation: nor does this share of the step before
NO_ANSWER = 0.06  # physics: of the model's drop; no cell has less resistance than this
SHARES, SURE_SHARES = (0.3, 4.0), (0.6, 1.7)  # design: of the learnt drop, at first and once it is sure
SURE_STEPS = 5  # design: it is sure after so many
FOLLOW_SHARE = 0.1  # design: how fast the drop and the noise are learnt
LONGEST_SWEEP_S = 15.0  # design: over a longer time, the voltage moves for other reasons too
CONFIRM_SWEEPS, CONFIRM_S = 3, 3.0  # design: a voltage may lag its current by less than this
AGREE_C_RATE, AGREE_SHARE, BACK_SHARE = 0.04, 0.2, 0.35  # design: with what the voltages say; or of the worst miss
LONGEST_S = 1800.0  # design: after this, what the voltages say is no better than a sensor that still moves
ABSURD_RATIO = 2.0  # design: over the largest allowed current, a reading waits for the voltages' word


class CurrentCheck:
    """Currents are C-rates. While it is `doubted`, the engine keeps `estimate` at what the voltages say."""

    def __init__(self, pack: Pack, drop_v: float) -> None:
        self._model_v, self._drop_v, self._steps, self._noise_v = drop_v, drop_v, 0, 0.0
        self._absurd = ABSURD_RATIO * max(pack.max_charge_a, pack.max_discharge_a) / pack.rated_ah
        self.doubted, self.estimate, self.doubted_s, self.worst = False, 0.0, 0.0, 0.0
        self.lose_sight()

    def lose_sight(self) -> None:
        self._read = self._sweep_s = self._rise_v = self._rise = self._tail_v = self._suspect_s = 0.0
        self._count, self._moved, self._last, self._anchor = 0, False, math.nan, math.nan
        self._held, self._early_v = False, 0.0

    @property
    def suspect(self) -> bool:
        return self.doubted or self._count > 0

    @property
    def refuted(self) -> bool:
        """The voltages contradict it, and they are known to answer a real current."""
        return self.doubted and self._steps > 0

    def step(self, step_s: float, c_rate: float, cells: Summary, at_an_end: bool) -> float:
        """The current to count."""
        self._moved |= c_rate != self._last
        self._last, self._sweep_s = c_rate, self._sweep_s + step_s
        self._read, self._rise_v, self._rise = (
            self._read + cells.read,
            self._rise_v + cells.rise_v,
            self._rise + cells.rise_c_rate,
        )
        if self._read > 0.5:
            if self.doubted:
                self._watch_for_return(c_rate)
            else:
                self._judge(c_rate, usable=self._sweep_s <= LONGEST_SWEEP_S and not at_an_end)
            self._read = self._sweep_s = 0.0
        if self.doubted:
            self.doubted_s += step_s
            return self.estimate
        return (
            self._anchor
            if abs(c_rate) > self._absurd > abs(self._anchor) and self._sweep_s < LONGEST_SWEEP_S
            else c_rate
        )

    def _contradicts(self, rise_v: float) -> bool:
        expected_v = self._drop_v * self._rise
        least_v = LEAST_V + NOISES * self._noise_v + TAIL_SHARE * self._tail_v
        if abs(rise_v - expected_v) < least_v:
            return False
        if not self._moved or rise_v * expected_v < -(least_v**2):
            return abs(rise_v) > least_v
        if not self._steps:
            return abs(rise_v) < NO_ANSWER * abs(expected_v)
        low, high = SURE_SHARES if self._steps >= SURE_STEPS else SHARES
        return abs(expected_v) > least_v / 2 and not low < rise_v / expected_v < high

    def _judge(self, c_rate: float, usable: bool) -> None:
        # The voltages may show a step one sweep before the current has all of it.
        if usable and self._contradicts(self._rise_v) and self._contradicts(self._rise_v + self._early_v):
            self._count, self._suspect_s = self._count + 1, self._suspect_s + self._sweep_s
            if self._count >= CONFIRM_SWEEPS and self._suspect_s >= CONFIRM_S:
                self.estimate = self._anchor + (self._rise_v / self._drop_v if self._steps else 0.0)
                self.doubted, self.doubted_s, self.worst, self._count, self._moved = True, 0.0, 0.0, 0, False
            return
        telling = abs(self._model_v * self._rise) > LEAST_V and self._rise_v / self._rise > NO_ANSWER * self._model_v
        self._held = usable and telling and not (self._held or self._count) and self._steps < SURE_STEPS
        if self._held:  # so that half a step does not set the drop
            return
        if usable and not self._count:
            self._noise_v += FOLLOW_SHARE * (
                min(abs(self._rise_v - self._drop_v * self._rise), LEAST_V + self._noise_v) - self._noise_v
            )
            if telling:
                most_v = SURE_SHARES[1] * self._drop_v if self._steps >= SURE_STEPS else math.inf
                self._steps += 1
                share = max(FOLLOW_SHARE, 1 / self._steps)
                self._drop_v += share * (min(self._rise_v / self._rise, most_v) - self._drop_v)
        self._early_v = self._rise_v - self._drop_v * self._rise if usable and not telling else 0.0
        self._tail_v = max(abs(self._rise_v), self._tail_v * TAIL_SHARE)
        self._rise_v = self._rise = self._suspect_s = 0.0
        self._count, self._moved, self._anchor = 0, False, c_rate

    def _watch_for_return(self, c_rate: float) -> None:
        miss = abs(c_rate - self.estimate)
        self.worst = max(self.worst, miss)
        near = miss < max(AGREE_C_RATE + AGREE_SHARE * abs(self.estimate), BACK_SHARE * self.worst)
        self._count = self._count + 1 if near or self.doubted_s > LONGEST_S else 0
        self._moved &= self._count > 0
        if self._count >= CONFIRM_SWEEPS and (self._moved or miss < AGREE_C_RATE):
            self.doubted, self._count, self._moved, self._anchor = False, 0, False, c_rate
            self._rise_v = self._rise = self._suspect_s = 0.0
