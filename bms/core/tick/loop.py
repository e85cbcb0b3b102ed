"""The loop over a block's rows, and over the stages of each.

A stage that needs Python ends the loop. The engine does what that stage has called for, and goes on with the next. So
the result does not depend on where blocks are cut.
"""

from bms.core.health.watch import WATCHES, watch
from bms.core.numeric import Records, inlined, kernel
from bms.core.sample import Block
from bms.core.tick import conclude, estimate
from bms.core.tick.state import Parts

BEGIN, READINGS, WAKE, FILTER, TRUST, SHOW, FIRST_WATCH = range(7)
TOTALS, WINDOW, PROTECT, STAGES = (FIRST_WATCH + WATCHES + n for n in range(4))


@inlined
def _run_stage(stage: int, parts: Parts, block: Block, row: int) -> bool:
    now = parts.now[0]
    if stage == BEGIN:
        return estimate.begin_row(now, block, row)
    if stage == READINGS:
        return estimate.take_readings(parts, block, row)
    if stage == WAKE:
        return estimate.wakes(now)
    if stage == FILTER:
        return estimate.run_filter(parts)
    if stage == TRUST:
        return estimate.is_trusted_again(now, parts.screen.check[0])
    if stage == SHOW:
        estimate.show_health(parts)
        return False
    if stage < TOTALS:
        arrays = parts.ekf.arrays
        return now.watched and watch(stage - FIRST_WATCH, parts.health, arrays.table, arrays.ocv)
    if stage == TOTALS:
        return estimate.count_totals(parts)
    if stage == WINDOW:
        return conclude.find_window(parts)
    return conclude.protect(parts)


def advance(parts: Parts, block: Block, results: Records, row: int, first: int, stop: int) -> tuple[int, int]:
    """Goes on from that row's stage `first`, and ends each row before the stage `stop`.

    Returns the row and the stage that need Python, or the number of rows once all are done.
    """
    while row < len(results):
        for stage in range(first, stop):
            if _run_stage(stage, parts, block, row):
                return row, stage
        results[row] = parts.result[0]
        row += 1
        first = BEGIN
    return row, first


advance_compiled = kernel(advance)
