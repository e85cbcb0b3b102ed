"""The stages of a charge, and when a full one is called for.

    bulk -> absorption -> float -> bulk          bulk -> hold -> bulk, under an everyday ceiling of SOC

A capacity test takes float to a stage of its own, and that to bulk.

A stage ends on a condition that the next cannot undo at once, so the stages cannot swing.
"""

import math
from typing import NamedTuple

import numpy as np

from bms.core.numeric import Records, Saved, inlined, new_record, record
from bms.core.protect.bounds import TOP_GUARD_V
from bms.core.settings import ChargingSettings, Pack

STAGES = ("bulk", "absorption", "float", "hold", "test")
NO_STAGE, BULK, ABSORPTION, FLOAT, HOLD, TEST = range(-1, 5)
REASONS = (None, "due", "error_bar", "imbalance", "capacity_test")  # for a full charge
NOT_WANTED, DUE, ERROR_BAR, IMBALANCE, FOR_TEST = range(5)
FLOAT_BELOW_V = 0.1  # design: a cell with no top knee floats this far under absorption
NEAR_V = 0.03  # design: a charger's voltmeter may stop the mean cell this far short
SETTLED_S = 120.0  # design: a taper has ended once it has stayed so for this long
FALL_V_PER_S = 0.0001  # design: the fastest that the voltage limit falls
CHARGING_C_RATE = 0.01  # design: more than a sensor's offset, so a charger is holding the pack up
REBOUND_V = 0.2  # physics: the most that a cell rises once a load of 1 C has ended
NUDGE_V = 0.0005  # design: a limit this far under each cell is one step lower in a frame
FRAME_STEP_V = 0.1  # design: the inverter's frames round the pack's limit down by up to this much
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


STATE = record(
    "full_v",
    "everyday_v",
    "float_v",
    "top_v",  # the most that any cell may have
    "over_rest_v",  # how far over a resting cell's voltage the limit stays
    "taper_c_rate",
    "level_v",
    "absorption_s",
    "rebulk_pct",
    "everyday_soc_pct",
    "full_every_days",
    "target_v",  # of one cell
    "since_full_s",  # or since the last attempt at one timed out
    "held_s",
    "settled_s",
    "peak_soc",
    stage=np.int64,
    wanted=np.int64,
    test_waits=bool,  # for a full charge
)


@inlined
def _why_full(state: Records, now: Charge) -> int:
    days = state.since_full_s / 86400
    if state.test_waits:
        return FOR_TEST
    if days < min(SOONEST_DAYS, state.full_every_days):
        return NOT_WANTED
    if NOT_WANTED < state.wanted < FOR_TEST:
        return int(state.wanted)
    if state.stage != NO_STAGE and days >= state.full_every_days:
        return DUE
    return ERROR_BAR if now.count_sigma > UNSURE_SOC else IMBALANCE if now.imbalance > UNEVEN else NOT_WANTED


@inlined
def enter_stage(state: Records, stage: int, soc: float) -> None:
    state.stage = stage
    state.peak_soc = soc
    state.held_s = state.settled_s = 0.0


@inlined
def _absorb(state: Records, step_s: float, now: Charge, at_top: bool, full: bool) -> None:
    tapered = at_top and abs(now.c_rate) < state.taper_c_rate
    state.held_s += step_s * at_top
    state.settled_s = state.settled_s + step_s if tapered and now.max_v - now.min_v < state.level_v else 0.0
    if state.settled_s >= SETTLED_S or state.held_s >= state.absorption_s:
        enter_stage(state, FLOAT, now.soc)
        if full:
            state.since_full_s = 0.0
            state.wanted = NOT_WANTED
            state.test_waits = False


@inlined
def _lowered_v(state: Records, step_s: float, now: Charge) -> float:
    """Some inverters discharge a pack down to the limit. So it falls only against a charger, or with the pack."""
    from_v: float = state.target_v if math.isfinite(state.target_v) else now.mean_v
    lowest_v = from_v - FALL_V_PER_S * step_s
    if now.c_rate < CHARGING_C_RATE:
        resting_v = now.mean_v - REBOUND_V * min(now.c_rate, 0.0)
        lowest_v = max(lowest_v, resting_v + state.over_rest_v)
    return min(from_v, lowest_v)


@inlined
def follow_stages(state: Records, step_s: float, now: Charge) -> None:
    # A full charge that is under way goes on until the cells are level, though the fullest is full.
    state.since_full_s = min(state.since_full_s + step_s, math.inf if state.stage == ABSORPTION else now.since_full_s)
    state.wanted = NOT_WANTED if state.stage == TEST else _why_full(state, now)
    if state.stage == NO_STAGE or state.stage == TEST or math.isnan(now.soc + now.mean_v + now.c_rate):
        return
    top_v = state.full_v if state.wanted else state.everyday_v
    at_top = now.mean_v > top_v - NEAR_V or now.max_v > state.top_v - NEAR_V
    state.peak_soc = max(state.peak_soc, now.soc)
    if state.stage == BULK:
        if not state.wanted and 100 * now.soc >= state.everyday_soc_pct:
            enter_stage(state, HOLD, now.soc)
        elif at_top and now.c_rate > 0:
            enter_stage(state, ABSORPTION, now.soc)
    elif 100 * (state.peak_soc - now.soc) > state.rebulk_pct or (state.wanted and state.stage != ABSORPTION):
        enter_stage(state, BULK, now.soc)
    elif state.stage == ABSORPTION:
        _absorb(state, step_s, now, at_top, top_v == state.full_v)
    aim_v = state.float_v if state.stage == FLOAT else top_v
    state.target_v = max(aim_v, _lowered_v(state, step_s, now))


def name_of(stage: int) -> str | None:
    return None if stage == NO_STAGE else STAGES[stage]


class Stages:
    """Without `pack.charging` there is no stage and no target, and `wanted` is only advice."""

    def __init__(self, pack: Pack) -> None:
        settings = pack.charging or ChargingSettings()
        full_v, everyday_v, float_v = stage_voltages(pack, settings)
        self.state = new_record(
            STATE,
            full_v=full_v,
            everyday_v=everyday_v,
            float_v=float_v,
            top_v=pack.max_v - TOP_GUARD_V,
            # Over its knee a cell holds no charge, and relaxes as soon as the charger lets go. Other cells stay up.
            over_rest_v=-NUDGE_V if pack.top_knee else FRAME_STEP_V / pack.cell_count,
            taper_c_rate=pack.taper_c_rate,
            level_v=settings.level_v,
            absorption_s=3600 * settings.absorption_h,
            rebulk_pct=settings.rebulk_pct,
            everyday_soc_pct=settings.everyday_soc_pct or math.inf,
            full_every_days=settings.full_every_days,
            target_v=math.inf,
            since_full_s=math.inf,
            stage=BULK if pack.charging else NO_STAGE,
        )

    @property
    def stage(self) -> str | None:
        return name_of(int(self.state["stage"]))

    @property
    def wanted(self) -> str | None:
        """Why a full charge is."""
        return REASONS[int(self.state["wanted"])]

    @property
    def target_v(self) -> float:
        return float(self.state["target_v"])

    def step(self, step_s: float, now: Charge) -> None:
        follow_stages(self.state, step_s, now)

    def export(self) -> Saved:
        own = {key: self.state[key] for key in ("target_v", "held_s", "peak_soc", "since_full_s")}
        return {"stage": max(self.state.stage, BULK)} | own

    def restore(self, saved: Saved) -> None:
        """A stage that the present settings would not have led to gives way to bulk."""
        state = self.state
        stage = int(saved["stage"])
        peak_soc = float(saved["peak_soc"])
        state.since_full_s = float(saved["since_full_s"])
        ceiling_raised = 100 * peak_soc < state.everyday_soc_pct
        if state.stage == NO_STAGE or (stage == HOLD and ceiling_raised):
            return
        enter_stage(state, stage, peak_soc)
        state.held_s = float(saved["held_s"])
        if math.isfinite(saved["target_v"]):
            state.target_v = min(float(saved["target_v"]), state.full_v)
