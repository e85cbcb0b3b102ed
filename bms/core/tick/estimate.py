"""The first half of a row: its time, its readings, and the filter. Each stage returns True if Python must act."""

import math

from bms.core.count import add_to_count
from bms.core.filter.tick import MUST_RESTART, filter_row, follow_temperature, miscount
from bms.core.health.comparison import compare_cells
from bms.core.health.watch import keep_up
from bms.core.numeric import Records, inlined, stage
from bms.core.protect.managed import has_changed
from bms.core.sample import CURRENT_A, MOST_C_RATE, TIME_S, Block, is_gap
from bms.core.screen.ammeter import miscount_variance
from bms.core.screen.current import is_suspect
from bms.core.screen.step import screen_row
from bms.core.tick.state import Parts

LONGEST_GAP_S = 1e9  # numerical


@inlined
def _plausible_a(now: Records, current_a: float) -> float:
    return current_a if abs(current_a) < MOST_C_RATE * now.rated_ah else math.nan


@inlined
def begin_row(now: Records, block: Block, row: int) -> bool:
    """Python acts if the current over this step is not known."""
    time_s = block.pack[row, TIME_S]
    now.step_s = min(time_s - now.time_s, LONGEST_GAP_S) if math.inf > time_s > now.time_s else 0.0
    now.read_a = _plausible_a(now, block.pack[row, CURRENT_A])
    now.rows += 1
    now.too_large_rows += math.isnan(now.read_a) and not math.isnan(block.pack[row, CURRENT_A])
    unseen = math.isnan(now.read_a) or is_gap(now.step_s, now.last_step_s)
    now.last_step_s = now.step_s or now.last_step_s
    now.counted_s = 0.0 if unseen else now.step_s
    return unseen


@stage
def take_readings(parts: Parts, block: Block, row: int) -> bool:
    """Python acts if a managed battery has said something new."""
    now = parts.now[0]
    if math.isfinite(block.pack[row, TIME_S]):
        now.time_s = block.pack[row, TIME_S]
    now.clock_s += now.step_s
    now.running_s += now.step_s
    current_a = now.read_a if now.counted_s or not now.step_s else math.nan
    columns = block.paired_a.shape[1]
    for c in range(len(parts.paired_a)):
        column = c if columns == len(parts.paired_a) else 0
        parts.paired_a[c] = _plausible_a(now, block.paired_a[row, column]) if columns else math.nan
    believed_a = screen_row(parts.screen, block, row, parts.paired_a, now.step_s, current_a)
    now.believed_a = now.read_a if math.isnan(believed_a) else believed_a
    follow_temperature(parts.ekf, parts.screen.temperatures[0].mean_c)
    return has_changed(parts.reported, block.reported[row])


@inlined
def wakes(now: Records) -> bool:
    """Python acts if the current is known again."""
    return bool(now.unwatched_s > 0 and not math.isnan(now.read_a))


@inlined
def must_coast(now: Records, check: Records) -> bool:
    return is_suspect(check) or now.believed_a != now.read_a


@stage
def run_filter(parts: Parts) -> bool:
    """Python acts if the current is in doubt, or if a cell's SOC must be found afresh."""
    now = parts.now[0]
    if math.isnan(now.read_a):
        return False
    if parts.screen.ammeter[0].resolution:
        miscount(parts.ekf, miscount_variance(parts.screen.ammeter[0], now.counted_s))
    if must_coast(now, parts.screen.check[0]):
        return True
    outliers = filter_row(parts.ekf, now.counted_s, now.believed_a, parts.health.tick.fresh_v, parts.paired_a)
    now.outliers += max(outliers, 0)
    return outliers == MUST_RESTART


@inlined
def is_trusted_again(now: Records, check: Records) -> bool:
    """Then Python acts."""
    return bool(now.coasted_soc > 0 and not check.doubted and not math.isnan(now.read_a))


@stage
def show_health(parts: Parts) -> None:
    """Nothing is learnt from a current that is in doubt."""
    now = parts.now[0]
    step = parts.health.tick.step[0]
    now.watched = not math.isnan(now.read_a) and not parts.screen.check[0].doubted
    step.clock_s = now.clock_s
    step.step_s = now.counted_s
    step.current_a = now.believed_a
    step.c_rate = now.believed_a / now.rated_ah
    step.min_v = parts.screen.summary[0].min_v
    step.max_v = parts.screen.summary[0].max_v
    step.resolution_c_rate = parts.screen.ammeter[0].resolution
    if now.watched:
        tick = parts.health.tick
        missed_variance = miscount_variance(parts.screen.ammeter[0], now.counted_s)
        add_to_count(tick.totals, step.step_s, step.c_rate, tick.string[0].current_c_rate, missed_variance)
        compare_cells(parts.health.comparison, tick, now.knee_v)


@stage
def count_totals(parts: Parts) -> bool:
    """Python acts if health has something due, a job waits, or there are new capacities."""
    now = parts.now[0]
    charge_ah = 0.0
    if now.counted_s:
        now.net_charge_ah += now.read_a * now.counted_s / 3600
        charge_ah = now.believed_a * now.counted_s / 3600
    voltage_v = parts.screen.summary[0].mean_v * now.cells
    if voltage_v > 0:
        now.energy_in_wh += max(charge_ah, 0.0) * voltage_v
        now.energy_out_wh += max(-charge_ah, 0.0) * voltage_v
    return keep_up(parts.health, now.clock_s, now.step_s, abs(charge_ah) / now.rated_ah) or now.has_work
