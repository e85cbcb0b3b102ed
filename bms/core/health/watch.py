"""What health does in the compiled loop.

Each watch is a function that returns True when its source must do something in Python. HealthMonitor has those methods
in the same order. A new source adds its arrays and its watches here, and its methods there.
"""

from typing import NamedTuple

from bms.core.count import THROUGHPUT
from bms.core.health.comparison import fade_comparison
from bms.core.health.context import Tick
from bms.core.health.counted import watch as counted
from bms.core.health.curves import watch as curves
from bms.core.health.learnt import record_use
from bms.core.health.resistance import ResistanceArrays, average_resistances
from bms.core.health.rests import watch as rests
from bms.core.identify.record import RecordArrays
from bms.core.numeric import Floats, Records, inlined, record, stage

UPKEEP_S = 120.0  # numerical: how often the resistances are brought up to date
SUMMARY_S = 3600.0  # numerical: and the summary,
FIRST_SUMMARY_S = 1.0  # numerical: which comes sooner after a start, when the cells are first compared
SILENCE, REST, CURVE_END, CURVE, COUNT, LOOK, RECORD, WATCHES = range(8)

UPKEEP = record(
    "elapsed_s",  # these two are since the last upkeep
    "moved",
    "cycles",  # and these two since the last summary
    "days",
    "running_s",
    "summed_s",
    "check_due",  # in throughput
    wants_check=bool,
    wants_summary=bool,
)


class HealthArrays(NamedTuple):
    tick: Tick
    upkeep: Records  # an array of one
    resistances: ResistanceArrays
    comparison: Floats
    rests: rests.RestArrays
    curves: curves.CurveWatch
    counted: counted.CountArrays
    record: RecordArrays


@stage
def watch(which: int, health: HealthArrays, table: Floats, ocv: Floats) -> bool:
    """`table` and `ocv` are the filter's."""
    if which == SILENCE:
        return rests.notice_rest(health.rests, health.tick)
    if which == REST:
        return rests.record_rest(health.rests, health.tick)
    if which == CURVE_END:
        return curves.curve_ends(health.curves, health.tick)
    if which == CURVE:
        return curves.record_curve(health.curves, health.tick)
    if which == COUNT:
        return counted.follow_visit(health.counted, health.tick)
    if which == LOOK:
        return counted.look(health.counted, health.tick, table, ocv)
    return record_use(health.record, health.tick)


@inlined
def keep_up(health: HealthArrays, clock_s: float, step_s: float, moved: float) -> bool:
    """`moved` is a share of the rating. True if the model check or the summary is due."""
    upkeep = health.upkeep[0]
    upkeep.elapsed_s += step_s
    upkeep.running_s += step_s
    upkeep.moved += moved
    if upkeep.elapsed_s < UPKEEP_S:
        is_early = upkeep.running_s < UPKEEP_S
        upkeep.wants_summary = is_early and clock_s - upkeep.summed_s > FIRST_SUMMARY_S + upkeep.running_s / 2
        return bool(upkeep.wants_summary)
    average_resistances(health.resistances, health.tick.rows, upkeep.moved)
    fade_comparison(health.comparison, upkeep.moved, upkeep.elapsed_s / 86400)
    upkeep.cycles += upkeep.moved / 2
    upkeep.days += upkeep.elapsed_s / 86400
    upkeep.moved = upkeep.elapsed_s = 0.0
    upkeep.wants_check = health.tick.totals[THROUGHPUT] >= upkeep.check_due
    upkeep.wants_summary = clock_s - upkeep.summed_s > min(SUMMARY_S, upkeep.running_s / 4)
    return bool(upkeep.wants_check or upkeep.wants_summary)
