"""The second half of a row: the pack's SOC, its alarms and its limits. Each stage returns True if Python must act."""

import math

from bms.core.filter.view import RESISTANCE
from bms.core.numeric import Floats, Records, inlined, stage
from bms.core.pack.window import follow_window
from bms.core.protect.alarms import CHARGE, watch_alarms
from bms.core.protect.capacitytest import follow_test
from bms.core.protect.limits import find_limits, forget_limits, weakest_cells_discharge_a, withhold
from bms.core.protect.stages import HOLD, TEST, Charge, follow_stages
from bms.core.protect.voltages import find_voltage_limits
from bms.core.results import DEGRADED, OK, STALE, STARTING
from bms.core.screen.ammeter import watch_idling
from bms.core.screen.cells import FRESH
from bms.core.screen.current import is_refuted
from bms.core.screen.extremes import is_miscounted
from bms.core.screen.step import ScreenArrays
from bms.core.screen.thermometers import is_unknown
from bms.core.tick.state import Parts

STAGES_S = 5.0  # numerical: how often the charge's stage is looked at
STARTING_S = 120.0  # design: by then, what has not arrived is stale
STALE_C_RATE = 0.1  # design: the sigma of the current while it is unknown, for the error bar that is shown


@stage
def find_window(parts: Parts) -> bool:
    """Python acts if the pack has proved full, and the filter did not know."""
    now = parts.now[0]
    result = parts.result[0]
    screen = parts.screen
    window, cells = parts.window
    found = follow_window(
        window, screen.tracked, parts.health.tick.rows, cells, screen.readings, screen.out[FRESH], now.counted_s,
        now.believed_a,
    )  # fmt: skip
    result.soc, result.soc_sigma, result.capacity_ah, result.display_soc, dominant, now.is_full, proved_full = found
    result.dominant_cell = screen.extremes[0].lowest if screen.extremes[0].cells else dominant + 1
    return proved_full


@inlined
def _status(now: Records, screen: ScreenArrays, soc: float) -> int:
    live = screen.summary[0].live
    if live and not math.isnan(now.read_a + soc):
        now.was_live = True
        return OK if live == len(screen.readings) and not is_miscounted(screen.extremes[0]) else DEGRADED
    return STALE if now.was_live or now.running_s > STARTING_S else STARTING


@inlined
def _fill_result(parts: Parts) -> None:
    now = parts.now[0]
    result = parts.result[0]
    rows = parts.ekf.rows
    result.time_s = now.time_s
    result.status = _status(now, parts.screen, result.soc)
    if result.status == STARTING or result.status == STALE:
        result.soc_sigma = min(math.hypot(result.soc_sigma, STALE_C_RATE * now.unwatched_s / 3600), 0.5)
    result.soc_sigma = max(result.soc_sigma, now.least_soc_sigma)
    if not now.was_live or math.isnan(result.soc):
        result.soc = result.soc_sigma = result.display_soc = math.nan
        result.dominant_cell = 0
    result.soh = result.capacity_ah / now.new_ah
    result.capacity_sigma_ah = now.capacity_sigma_ah if result.capacity_ah > 0 else math.nan
    result.current_a = now.read_a
    result.cell_min_v = parts.screen.summary[0].min_v
    result.cell_max_v = parts.screen.summary[0].max_v
    now.used_s += now.counted_s if result.status == OK or result.status == DEGRADED else 0.0
    now.out_of_range_rows += result.cell_min_v > now.most_v or result.cell_max_v < now.least_v
    resistance = 0.0
    for c in range(rows.shape[1]):
        resistance += rows[RESISTANCE, c]
    result.resistance = resistance / rows.shape[1]


@inlined
def _follow_charge(parts: Parts) -> None:
    now = parts.now[0]
    result = parts.result[0]
    summary = parts.screen.summary[0]
    step_s = now.running_s - now.staged_s
    now.staged_s = now.running_s
    watch_idling(parts.screen.ammeter[0], step_s, now.read_a / now.rated_ah, summary.mean_v, result.soc)
    now.since_full_s = min(now.since_full_s, parts.stages[0].since_full_s) + step_s
    empty_end_sigma = (1 - result.soc) * parts.health.tick.string[0].empty_sigma
    charge = Charge(
        soc=result.soc,
        count_sigma=math.sqrt(max(result.soc_sigma**2 - empty_end_sigma**2, 0.0)),
        imbalance=now.imbalance,
        mean_v=summary.guard_sum_v / now.cells,
        min_v=summary.guard_min_v,
        max_v=summary.guard_max_v,
        c_rate=now.believed_a / now.rated_ah,
        since_full_s=now.since_full_s,
    )
    follow_stages(parts.stages[0], step_s, charge)
    limit_c_rate = weakest_cells_discharge_a(parts.limits) / now.rated_ah
    now.has_news |= follow_test(parts.test[0], parts.stages[0], step_s, charge, limit_c_rate)
    for n in range(len(charge)):
        now.charge[n] = charge[n]


@stage
def _raise_alarms(parts: Parts) -> int:
    """Returns the directions that they stop."""
    now = parts.now[0]
    status = parts.result[0].status
    heat = parts.screen.temperatures[0]
    lacking = status != OK or heat.lost > 0 or is_unknown(heat)
    missing = 2 if status == STALE else int(lacking and now.running_s > now.patience_s)
    current_a = now.believed_a if is_refuted(parts.screen.check[0]) else now.read_a
    stopped, changed = watch_alarms(parts.alarms, parts.screen, now.step_s, current_a, now.drifting_cell, missing)
    now.has_news |= changed
    return stopped


@inlined
def view_of(parts: Parts) -> tuple[Floats, Records, Floats, Floats]:
    """The filter's rows, string, table and OCV."""
    return parts.health.tick.rows, parts.health.tick.string, parts.ekf.arrays.table, parts.ekf.arrays.ocv


@stage
def _limit(parts: Parts, stopped: int) -> None:
    now = parts.now[0]
    stages = parts.stages[0]
    summary = parts.screen.summary[0]
    if now.time_s < now.limits_from_s:
        forget_limits(parts.limits)
        return
    if parts.result[0].status == OK:
        stopped |= now.stopped_by_battery | CHARGE * (stages.stage == HOLD or stages.stage == TEST)
        heat = parts.screen.temperatures[0]
        find_limits(parts.limits, view_of(parts), parts.screen.out, heat, now.counted_s, stopped)
    else:
        withhold(parts.limits)
    read_v = summary.guard_sum_v, summary.guard_min_v, summary.guard_max_v
    limit_a = parts.limits.values[0, 0, -1]
    find_voltage_limits(parts.voltages[0], now.counted_s, read_v, now.believed_a, limit_a, stages.target_v * now.cells)


@stage
def protect(parts: Parts) -> bool:
    """Python acts if an alarm or a finding is to be put into words."""
    now = parts.now[0]
    _fill_result(parts)
    if now.is_full:
        now.since_full_s = 0.0
    if now.running_s >= now.staged_s + STAGES_S or math.isnan(now.charge[0]):
        _follow_charge(parts)
    _limit(parts, _raise_alarms(parts))
    return bool(now.has_news or parts.screen.own[0].news)
