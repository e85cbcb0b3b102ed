"""Each cell's last reading, and whether to believe it.

Cells in series move together. A reading that jumps away from the others, by more than the current can explain, or
that stands still while they move, is left out of every estimate until it is back. Protection still gets it, as soon
as it has been read twice, unless another reading vouches for the cell.
"""

import math

import numpy as np

from bms.core.numeric import Floats, Records, inlined, kernel, record
from bms.core.screen.suspects import HIGHEST_V, LOWEST_V, is_live, usual_voltage_v, vouch
from bms.core.screen.tuning import SCREEN

STILL_SWING_V = 0.02  # design: a reading that holds still is in doubt once the median has moved this far,
STILL_STEPS = 3.0  # design: and by so many of that reading's smallest steps,
STILL_READINGS = 5  # design: over so many readings
ALONE_JUMP_V = 0.25  # design: with too few cells to compare, a reading may jump by this,
ALONE_RATIO = 4.0  # design: and by so many times the drop that the current explains
FOLLOW_SHARE = 1.2  # physics: of the median's change, as a long link may double a cell's resistance
KNEE_SLOPE_V = 80.0  # physics: per unit of charge, at the steepest end of a curve
NOISE_SHARE = 0.03  # design: how fast a cell's usual change between readings is learnt
USUAL_S = 3600.0  # design: and its usual deviation
SWING_S = 3.0  # design: a step in the current is allowed for over this long
CALM_READINGS = 3  # design: for a cell to be believed again
HELD_S = 1.5  # design: the longest that protection passes over one reading
SMALL_V = 0.05  # design: a smaller fault may be a balancer's work,
SMALL_FOR_S = 1800.0  # design: and is the new normal after this long
TOLD_AFTER_S = 5.0  # design: the user hears of a fault after this long,
SMALL_TOLD_AFTER_S = 600.0  # design: or this long, if it is small
LEAST_UNMOVED = 0.02  # design: a charge that need not show in any reading, besides what their steps hide
LEAST_CELLS = 3  # physics: to have a majority; a charger can hold one or two cells still

READING = record(
    "voltage_v",
    "age_s",
    "max_age_s",
    "median_then_v",  # the pack's median when this reading last changed
    "least_step_v",
    "deviation_v",  # this cell less the median, when it was last believed,
    "usual_v",  # and over the last hour
    "noise_v",
    "last_median_v",  # these four are of that last believed reading
    "last_c_rate",  # the mean of its step,
    "last_paired_c_rate",  # and the current at its own instant, which is NaN if that was not known
    "last_charge",
    "fault_v",  # 0 if it is believed
    "doubted_s",
    doubted=np.int64,  # readings
    calm=np.int64,
    still=np.int64,
    stuck=bool,
    vouched=bool,  # its own reading is wrong or missing, and others show where it is
)
STATE = record(
    *("rated_ah", "jump_v", "drop_v", "full_v", "charge", "c_rate", "swing_c_rate"),
    "unmoved",  # the charge since any reading last changed
    "most_unmoved",
    "least_slope_v",
)
GUARD_LOW, GUARD_HIGH, FRESH, LIVE, SCRATCH, ROWS = range(6)  # of `out`


SUMMARY = record(  # over each cell's last valid reading; cells count from 0
    "min_v",
    "max_v",
    "sum_v",  # NaN unless every cell is live
    "mean_v",
    "guard_min_v",  # these three pass over one wild reading
    "guard_max_v",
    "guard_sum_v",
    "read",  # the share of the cells that were believed in this step,
    "rise_v",  # and what they add to the mean voltage,
    "rise_c_rate",  # and to the mean of the currents at which the cells were read
    min_cell=np.int64,
    max_cell=np.int64,
    seen=np.int64,
    live=np.int64,  # neither stale nor stuck, or else vouched for
    absent_cell=np.int64,  # the first that is not live, or -1
    told=np.int64,  # it changes with the set of cells that the user should hear of
)


@inlined
def _median(values: Floats, count: int) -> float:
    """Hoare's selection, which reorders them."""
    low = 0
    high = count - 1
    middle = count // 2
    while low < high:
        pivot = values[middle]
        a = low
        b = high
        while a <= b:
            while values[a] < pivot:
                a += 1
            while values[b] > pivot:
                b -= 1
            if a <= b:
                values[a], values[b] = values[b], values[a]
                a += 1
                b -= 1
        low = a if b < middle else low
        high = b if middle < a else high
    below = values[middle] if count % 2 else -math.inf
    for k in range(middle):
        below = max(below, values[k])
    return float(values[middle] + below) / 2


@inlined
def is_told(cell: Records) -> bool:
    lasted = cell["doubted_s"] > (TOLD_AFTER_S if abs(cell["fault_v"]) > SMALL_V else SMALL_TOLD_AFTER_S)
    return bool(lasted or cell["stuck"] or (cell["vouched"] and cell["age_s"] > cell["max_age_s"]))


@inlined
def _jump_v(cell: Records, state: Records, deviation_v: float, median_v: float, alone: bool) -> float:
    """How far a reading has jumped, if nothing explains that; else 0."""
    jump_v = deviation_v - cell.deviation_v
    moved = state.charge - cell.last_charge
    driven_v = state.drop_v * max(abs(state.c_rate - cell.last_c_rate), state.swing_c_rate)
    allowed_v = (
        state.jump_v + SCREEN.jump_noises * cell.noise_v + FOLLOW_SHARE * abs(median_v - cell.last_median_v) + driven_v
    )
    allowed_v += KNEE_SLOPE_V * abs(moved) * (jump_v * moved > 0)
    if alone:
        allowed_v += ALONE_JUMP_V + ALONE_RATIO * driven_v
    elif abs(deviation_v) < abs(cell.deviation_v) + state.jump_v:
        return 0.0
    return float(jump_v) if abs(jump_v) > allowed_v else 0.0


@inlined
def _is_back(cell: Records, state: Records, deviation_v: float, median_v: float, alone: bool) -> bool:
    apart_v = min(abs(deviation_v - cell.deviation_v), abs(deviation_v - cell.usual_v), abs(deviation_v))
    allowed_v = (
        state.jump_v + SCREEN.jump_noises * cell.noise_v + abs(median_v - cell.last_median_v) / 2 + ALONE_JUMP_V * alone
    )
    allowed_v += state.drop_v * abs(state.c_rate - cell.last_c_rate) / 2
    settled = cell.doubted_s > (TOLD_AFTER_S if alone else SMALL_FOR_S) and (alone or abs(cell.fault_v) < SMALL_V)
    return bool(apart_v < min(allowed_v, abs(cell.fault_v) / 2) or settled)


@inlined
def _judge(cell: Records, state: Records, median_v: float, highest_v: float, alone: bool) -> bool:
    """Whether a fresh reading is believed."""
    deviation_v = cell.voltage_v - median_v
    still_v = median_v - cell.median_then_v
    # At the top, a charger holds the highest cell still, and one that lags stays on its plateau while the rest climb.
    near_full_v = state.full_v - SMALL_V
    held_at_top = cell.voltage_v >= max(highest_v, near_full_v) or cell.voltage_v < near_full_v < median_v
    if (
        cell.still >= STILL_READINGS
        and abs(still_v) > max(STILL_SWING_V, STILL_STEPS * cell.least_step_v)
        and not (held_at_top or alone)
    ):
        cell.fault_v = -still_v
        cell.calm = 0
    elif cell.fault_v:
        cell.calm = cell.calm + 1 if _is_back(cell, state, deviation_v, median_v, alone) else 0
        cell.fault_v *= cell.calm < min(CALM_READINGS, cell.doubted)
    else:
        cell.fault_v = _jump_v(cell, state, deviation_v, median_v, alone) if math.isfinite(cell.deviation_v) else 0.0
    cell.doubted = cell.doubted + (cell.calm == 0) if cell.fault_v else 0
    return not cell.fault_v


@inlined
def _believe(
    cell: Records, state: Records, summary: Records, median_v: float, share: float, paired_c_rate: float
) -> None:
    deviation_v = cell.voltage_v - median_v
    if math.isfinite(cell.deviation_v):
        cell.noise_v += NOISE_SHARE * (
            min(abs(deviation_v - cell.deviation_v), state.jump_v + SCREEN.jump_noises * cell.noise_v) - cell.noise_v
        )
        cell.usual_v += (deviation_v - cell.usual_v) * min(cell.age_s / USUAL_S, 1.0)
        if cell.doubted_s == 0 and not math.isnan(cell.last_paired_c_rate):
            summary.read += share
            summary.rise_v += share * (cell.voltage_v - cell.deviation_v - cell.last_median_v)
            # A step's mean may hold a current that came after the reading, and the two would not add up.
            summary.rise_c_rate += share * (paired_c_rate - cell.last_paired_c_rate)
    else:
        cell.usual_v = deviation_v
    cell.deviation_v = deviation_v
    cell.last_median_v = median_v
    cell.last_c_rate = state.c_rate
    cell.last_paired_c_rate = paired_c_rate
    cell.last_charge = state.charge
    cell.doubted_s = 0.0
    cell.calm = 0


@inlined
def _take(readings: Records, state: Records, cell_v: Floats, scratch: Floats) -> tuple[float, float]:
    """Note the new readings. Returns the median and the highest."""
    seen = 0
    highest_v = -math.inf
    for c in range(len(readings)):
        cell = readings[c]
        if LOWEST_V < cell_v[c] < HIGHEST_V:
            cell.still += 1
            if cell_v[c] != cell.voltage_v:
                cell.least_step_v = min(cell.least_step_v, abs(cell_v[c] - cell.voltage_v))
                cell.voltage_v = cell_v[c]
                cell.median_then_v = math.nan
                cell.still = 0
                state.unmoved = 0.0
        if not math.isnan(cell.voltage_v):
            scratch[seen] = cell.voltage_v
            highest_v = max(highest_v, cell.voltage_v)
            seen = seen + 1
    return _median(scratch, seen) if seen else math.nan, highest_v


@inlined
def _guard(cell: Records, suspects: Records, median_v: float) -> tuple[float, float, float]:
    """The voltage that protection goes by, and the lowest and the highest that the cell may really have."""
    usual_v = usual_voltage_v(cell, median_v)
    if cell.vouched:
        shifted_v = usual_v + suspects.shift_v
        likely_v = usual_v + suspects.shift_v / suspects.count
        return likely_v, min(usual_v, shifted_v) - suspects.margin_v, max(usual_v, shifted_v) + suspects.margin_v
    if not (cell.fault_v and math.isfinite(cell.deviation_v)):
        return cell.voltage_v, cell.voltage_v, cell.voltage_v
    # The truth is either the reading, or where the cell was.
    own_v = usual_v if cell.doubted < 2 and cell.doubted_s < HELD_S else cell.voltage_v
    return own_v, min(own_v, usual_v), max(own_v, usual_v)


@inlined
def _sum_up(readings: Records, summary: Records, suspects: Records, out: Floats, median_v: float) -> None:
    low_v = guard_low_v = math.inf
    high_v = guard_high_v = -math.inf
    live_v = guard_v = 0.0
    summary.seen = summary.live = summary.told = 0
    summary.absent_cell = -1
    for c in range(len(readings)):
        cell = readings[c]
        cell.vouched = suspects.first <= c < suspects.first + suspects.count
        own_v, out[GUARD_LOW, c], out[GUARD_HIGH, c] = _guard(cell, suspects, median_v)
        shown_v = own_v if cell.vouched else cell.voltage_v
        out[LIVE, c] = cell.voltage_v if is_live(cell) else math.nan
        if is_live(cell) or cell.vouched:
            summary.live += 1
            live_v += shown_v
            guard_v += own_v
        elif summary.absent_cell < 0:
            summary.absent_cell = c
        summary.seen += not math.isnan(cell.voltage_v)
        if not math.isnan(shown_v):
            guard_low_v = min(guard_low_v, out[GUARD_LOW, c])
            guard_high_v = max(guard_high_v, out[GUARD_HIGH, c])
            if shown_v < low_v:
                low_v = shown_v
                summary.min_cell = c
            if shown_v > high_v:
                high_v = shown_v
                summary.max_cell = c
        if cell.doubted_s or cell.stuck or cell.vouched:
            summary.told += is_told(cell) * (c + 1) ** 3
    whole = 1.0 if summary.live == len(readings) else math.nan
    summary.min_v, summary.max_v = (low_v, high_v) if summary.seen else (math.nan, math.nan)
    summary.sum_v = whole * live_v
    summary.mean_v = live_v / summary.live if summary.live else math.nan
    summary.guard_min_v = guard_low_v
    summary.guard_max_v = guard_high_v
    summary.guard_sum_v = whole * guard_v


@kernel
def screen_cells(
    readings: Records,
    state_box: Records,
    summary_box: Records,
    suspects_box: Records,
    out: Floats,
    cell_v: Floats,
    paired_a: Floats,
    step_s: float,
    c_rate: float,
) -> None:
    """`paired_a` is the current at each reading's own instant, or NaN."""
    state = state_box[0]
    summary = summary_box[0]
    alone = len(readings) < LEAST_CELLS
    has_current = not math.isnan(c_rate)
    if has_current:
        state.swing_c_rate = max(state.swing_c_rate * (1 - min(step_s / SWING_S, 1.0) / 2), abs(c_rate - state.c_rate))
        state.c_rate = c_rate
        state.charge = state.charge + c_rate * step_s / 3600
        state.unmoved += c_rate * step_s / 3600
    median_v, highest_v = _take(readings, state, cell_v, out[SCRATCH])
    must_show = min(state.most_unmoved, LEAST_UNMOVED + readings[0].least_step_v / state.least_slope_v)
    frozen = abs(state.unmoved) > must_show and not alone
    centre_v = 0.0 if alone else median_v
    summary.read = summary.rise_v = summary.rise_c_rate = 0.0
    for c in range(len(readings)):
        cell = readings[c]
        out[FRESH, c] = math.nan
        cell.age_s += step_s
        cell.doubted_s += step_s if cell.fault_v else 0.0
        if math.isnan(cell.median_then_v):
            cell.median_then_v = median_v
        if LOWEST_V < cell_v[c] < HIGHEST_V:
            cell.stuck = frozen or (abs(median_v - cell.median_then_v) > SCREEN.stuck_swing_v and cell.still > 1)
            if not cell.stuck:
                if _judge(cell, state, centre_v, highest_v, alone):
                    is_paired = has_current and not math.isnan(paired_a[c])
                    paired_c_rate = paired_a[c] / state.rated_ah if is_paired else c_rate
                    _believe(cell, state, summary, centre_v, 1 / len(readings), paired_c_rate)
                    out[FRESH, c] = cell.voltage_v
                cell.age_s = 0.0
    vouch(suspects_box[0], readings, centre_v, step_s)
    _sum_up(readings, summary, suspects_box[0], out, centre_v)
