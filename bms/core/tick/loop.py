"""The loop over a block's rows, and over the stages of each.

A stage that needs Python ends the loop. The engine does what that stage has called for, and goes on with the next. So
the result does not depend on where blocks are cut.
"""

from bms.core.health.watch import WATCHES, watch
from bms.core.numeric import Records, kernel
from bms.core.sample import Block
from bms.core.tick import conclude, estimate
from bms.core.tick.state import Parts

BEGIN, READINGS, WAKE, FILTER, TRUST, SHOW, FIRST_WATCH = range(7)
TOTALS, WINDOW, PROTECT, STAGES = (FIRST_WATCH + WATCHES + n for n in range(4))


def advance(parts: Parts, block: Block, results: Records, row: int, first: int, stop: int) -> tuple[int, int]:
    """Goes on from that row's stage `first`, and ends each row before the stage `stop`.

    Returns the row and the stage that need Python, or the number of rows once all are done.
    """
    now = parts.now[0]
    model = parts.ekf.arrays
    while row < len(results):
        for stage in range(first, stop):
            if stage == BEGIN:
                needs_python = estimate.begin_row(now, block, row)
            elif stage == READINGS:
                needs_python = estimate.take_readings(parts, block, row)
            elif stage == WAKE:
                needs_python = estimate.wakes(now)
            elif stage == FILTER:
                needs_python = estimate.run_filter(parts)
            elif stage == TRUST:
                needs_python = estimate.is_trusted_again(now, parts.screen.check[0])
            elif stage == SHOW:
                estimate.show_health(parts)
                needs_python = False
            elif stage < TOTALS:
                needs_python = now.watched and watch(stage - FIRST_WATCH, parts.health, model.table, model.ocv)
            elif stage == TOTALS:
                needs_python = estimate.count_totals(parts)
            elif stage == WINDOW:
                needs_python = conclude.find_window(parts)
            else:
                needs_python = conclude.protect(parts)
            if needs_python:
                return row, stage
        results[row] = parts.result[0]
        row += 1
        first = BEGIN
    return row, first


advance_compiled = kernel(advance, is_outermost=True)
