"""The pack voltages at which to stop charging and discharging. Some inverters obey nothing else."""

import math

from bms.core.protect.bounds import TOP_GUARD_V, Bounds
from bms.core.protect.tuning import LIMIT
from bms.core.settings import Pack

TOLERATED_C_RATE = 0.02  # design: a charger this far over the current limit still counts as obeying it
METER_ERROR_V = 0.5  # design: how far a charger's voltmeter may be from the sum of the cells
USUAL_DROP_V = 0.08  # physics: 1 C moves most cells by 40 to 200 mV
DEEPEST_CUT_V = 0.1  # design: for each cell, how far under the pack's voltage the charge limit may go


class VoltageLimits:
    """Each is the pack's voltage when its worst cell reaches its end, within the fixed bounds.

    A charger that passes the current limit is also held back by a cap on its voltage. The cap integrates the excess
    current, so it settles where the limit is kept, whatever the charger's voltmeter reads.
    """

    def __init__(self, pack: Pack) -> None:
        self._count = pack.cell_count
        self._rated_ah = pack.rated_ah
        self._range = Bounds.of(pack).voltage_v
        self._ceiling_v = self._cap_v = self._range.high
        self.charge_v = self.discharge_v = math.nan

    def set_max_v(self, max_v: float) -> None:
        """Of one cell, in place of the configured one."""
        self._ceiling_v = self._range.clip(self._count * (max_v - TOP_GUARD_V))

    def step(
        self,
        step_s: float,
        read_v: tuple[float, float, float],
        current_a: float,
        charge_limit_a: float,
        target_v: float,
    ) -> None:
        """`read_v` is the pack's, the lowest cell's and the highest's. `target_v` is the stage's, for the pack."""
        pack_v, low_v, high_v = read_v
        count = self._count
        floor_v = self._range.low
        ceiling_v = self._ceiling_v
        if math.isnan(pack_v):
            self.charge_v = self.discharge_v = math.nan
            return
        headroom_v = ceiling_v - count * high_v
        footroom_v = count * low_v - floor_v
        wanted_v = min(pack_v + headroom_v, ceiling_v, target_v)
        # Under the pack's voltage, some inverters discharge it. That must not empty the lowest cell.
        cut_v = count * DEEPEST_CUT_V + METER_ERROR_V
        deepest_v = pack_v - max(min(footroom_v, cut_v), 0.0)
        if math.isnan(current_a):  # nothing says that the charger is obeying
            wanted_v = min(wanted_v, pack_v)
            self._cap_v = max(self._cap_v, deepest_v)
        else:  # the cap may go deeper, as it rises again once the charge has stopped
            self._move_cap(step_s, pack_v, headroom_v, current_a, charge_limit_a)
        self._cap_v = min(max(self._cap_v, pack_v - cut_v), ceiling_v)
        self.charge_v = self._range.clip(min(max(wanted_v, deepest_v), self._cap_v))
        self.discharge_v = min(self._range.clip(pack_v - footroom_v), self.charge_v)

    def _move_cap(self, step_s: float, pack_v: float, headroom_v: float, current_a: float, limit_a: float) -> None:
        excess_c_rate = (current_a - limit_a) / self._rated_ah
        over_top = headroom_v < 0 < current_a
        if excess_c_rate > TOLERATED_C_RATE or over_top:
            self._cap_v = min(self._cap_v, pack_v + METER_ERROR_V)
        error_v = (excess_c_rate - LIMIT.release_c_rate) * USUAL_DROP_V * self._count
        if over_top:
            error_v = max(error_v, -headroom_v)
        self._cap_v -= error_v * min(step_s / LIMIT.settling_s, 1.0)
