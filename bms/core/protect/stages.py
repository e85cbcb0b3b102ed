"""The stages of a charge, and when a full one is called for.

    bulk -> absorption -> float -> bulk          bulk -> hold -> bulk, under an everyday ceiling of SOC

A stage ends on a condition that the next cannot undo at once, so the stages cannot swing.
"""

import math
from typing import NamedTuple

from bms.core.numeric import Saved
from bms.core.protect.bounds import TOP_GUARD_V
from bms.core.settings import ChargingSettings, Pack

STAGES = BULK, ABSORPTION, FLOAT, HOLD = "bulk", "absorption", "float", "hold"
FLOAT_BELOW_V = 0.1  # design: a cell with no top knee floats this far under absorption
NEAR_V = 0.03  # design: a charger's voltmeter may stop the mean cell this far short
SETTLED_S = 120.0  # design: a taper has ended once it has stayed so for this long
FALL_V_PER_S = 0.0001  # design: some inverters discharge down to the limit, so it falls no faster than the cells relax
UNSURE_SOC = 0.04  # design: a larger sigma calls for a full charge,
UNEVEN = 0.03  # design: as does a larger share of capacity lost to imbalance,
SOONEST_DAYS = 3.0  # design: but no more often than this


class Charge(NamedTuple):
    """What the stages go by. Unknown is NaN."""

    soc: float
    count_sigma: float  # of SOC: the part that a full charge would remove
    imbalance: float  # the share of capacity that a balancer could win back
    mean_v: float
    min_v: float
    max_v: float
    c_rate: float
    since_full_s: float


def stage_voltages(pack: Pack, settings: ChargingSettings) -> tuple[float, float, float]:
    """A cell's in a full charge, in an everyday one, and in float."""
    top_v = pack.max_v - TOP_GUARD_V
    knee = pack.top_knee
    full_v = min(settings.absorption_v or (knee.absorption_v if knee else top_v), top_v)
    everyday_v = min(settings.everyday_v or full_v, full_v)
    float_v = settings.float_v or min(knee.float_v if knee else full_v - FLOAT_BELOW_V, everyday_v)
    return full_v, everyday_v, float_v


class Stages:
    """Without `pack.charging` there is no stage and no target, and `wanted` is only advice."""

    def __init__(self, pack: Pack) -> None:
        self._pack = pack
        self._settings = pack.charging or ChargingSettings()
        self._full_v, self._everyday_v, self._float_v = stage_voltages(pack, self._settings)
        self.stage: str | None = BULK if pack.charging else None
        self.wanted: str | None = None  # why a full charge is: due, error_bar or imbalance
        self.target_v = math.inf  # of one cell
        self.since_full_s = math.inf  # or since the last attempt at one timed out
        self._held_s = self._settled_s = self._peak_soc = 0.0

    def _why_full(self, now: Charge) -> str | None:
        days = self.since_full_s / 86400
        if days < min(SOONEST_DAYS, self._settings.full_every_days):
            return None
        if self.wanted:
            return self.wanted
        if self._pack.charging and days >= self._settings.full_every_days:
            return "due"
        return "error_bar" if now.count_sigma > UNSURE_SOC else "imbalance" if now.imbalance > UNEVEN else None

    def _enter(self, stage: str, soc: float) -> None:
        self.stage = stage
        self._peak_soc = soc
        self._held_s = 0.0
        self._settled_s = 0.0

    def _absorb(self, step_s: float, now: Charge, at_top: bool, full: bool) -> None:
        tapered = at_top and -self._pack.taper_c_rate < now.c_rate < self._pack.taper_c_rate
        self._held_s += step_s * at_top
        self._settled_s = (
            self._settled_s + step_s if tapered and now.max_v - now.min_v < self._settings.level_v else 0.0
        )
        if self._settled_s >= SETTLED_S or self._held_s >= 3600 * self._settings.absorption_h:
            self._enter(FLOAT, now.soc)
            if full:
                self.since_full_s = 0.0
                self.wanted = None

    def step(self, step_s: float, now: Charge) -> None:
        # A full charge that is under way goes on until the cells are level, though the fullest is full.
        self.since_full_s = min(self.since_full_s + step_s, math.inf if self.stage == ABSORPTION else now.since_full_s)
        self.wanted = self._why_full(now)
        settings = self._settings
        if self.stage is None or math.isnan(now.soc + now.mean_v + now.c_rate):
            return
        top_v = self._full_v if self.wanted else self._everyday_v
        at_top = now.mean_v > top_v - NEAR_V or now.max_v > self._pack.max_v - TOP_GUARD_V - NEAR_V
        self._peak_soc = max(self._peak_soc, now.soc)
        if self.stage == BULK:
            if not self.wanted and 100 * now.soc >= (settings.everyday_soc_pct or math.inf):
                self._enter(HOLD, now.soc)
            elif at_top and now.c_rate > 0:
                self._enter(ABSORPTION, now.soc)
        elif 100 * (self._peak_soc - now.soc) > settings.rebulk_pct or (self.wanted and self.stage != ABSORPTION):
            self._enter(BULK, now.soc)
        elif self.stage == ABSORPTION:
            self._absorb(step_s, now, at_top, full=top_v == self._full_v)
        aim_v = self._float_v if self.stage == FLOAT else top_v
        from_v = self.target_v if math.isfinite(self.target_v) else now.mean_v
        self.target_v = max(aim_v, from_v - FALL_V_PER_S * step_s)

    def export(self) -> Saved:
        return {
            "stage": STAGES.index(self.stage or BULK),
            "target_v": self.target_v,
            "held_s": self._held_s,
            "peak_soc": self._peak_soc,
            "since_full_s": self.since_full_s,
        }

    def restore(self, saved: Saved) -> None:
        """A stage that the present settings would not have led to gives way to bulk."""
        stage = STAGES[int(saved["stage"])]
        peak_soc = float(saved["peak_soc"])
        self.since_full_s = float(saved["since_full_s"])
        ceiling_raised = 100 * peak_soc < (self._settings.everyday_soc_pct or math.inf)
        if self.stage is None or (stage == HOLD and ceiling_raised):
            return
        self._enter(stage, peak_soc)
        self._held_s = float(saved["held_s"])
        if math.isfinite(saved["target_v"]):
            self.target_v = min(float(saved["target_v"]), self._full_v)
