"""Noticing when the pack is near an end, in the compiled loop."""

import math
from typing import NamedTuple

import numpy as np

from bms.core.cell.model import FAST_PAIRS, PAIRS
from bms.core.filter.view import OUTLIERS, RESISTANCE
from bms.core.health.context import Tick
from bms.core.health.counted.ends import EMPTY, FULL, RESISTANCE_BEFORE, SIGMA, VOLTAGE_V, find_distances
from bms.core.numeric import Floats, Records, inlined, record

# Charges are shares of the rating.
NEAR_S = 60.0  # design: a cell is looked at once it has stayed near an end for this long, as a noisy reading does not
MOST_END_SIGMA = 0.04  # design: a vaguer reading is no visit to that end
LOOK_S = 60.0  # design: between looks, unless the voltage has gone further out
FURTHER_V = 0.01  # design: by this much
LINGERING_LOOK_S = 900.0  # design: and between looks at an end whose visit has been reported
SETTLE_S = 300.0  # design: a visit is reported when for this long no current has led nearer to the end,
NEARING_C_RATE = 0.02  # design: of more than this
SURGE_RATIO = 1.5  # design: a current that is this many times that of the last minutes is a surge,
SURGE_C_RATE = 0.1  # design: if it is also this much more
NO_END = -1

STATE = record(
    "low_v",  # beyond these, a cell is near an end
    "high_v",
    "looked_s",
    "looked_v",
    "neared_s",
    "refreshed_s",
    away_s=(float, 2),  # when the voltages were last away from each end
    pending=np.int64,  # the end whose visit has yet to be reported
    last_end=np.int64,  # that was visited
    end=np.int64,  # these two are of the last look
    nearest=np.int64,
)


class CountArrays(NamedTuple):
    state: Records  # these two are arrays of one
    model: Records
    cells: Floats


@inlined
def _any_read(fresh_v: Floats) -> bool:
    read = False
    for voltage_v in fresh_v:
        read |= not math.isnan(voltage_v)
    return read


@inlined
def follow_visit(counter: CountArrays, tick: Tick) -> bool:
    """True if a visit is due to be reported."""
    state = counter.state[0]
    step = tick.step[0]
    if state.pending == NO_END:
        return False
    if step.c_rate * (1 if state.pending == FULL else -1) > NEARING_C_RATE:
        state.neared_s = step.clock_s
    return bool(step.clock_s > state.neared_s + SETTLE_S)


@inlined
def _end_to_look_at(state: Records, step: Records, is_contradicted: bool) -> tuple[int, float]:
    """And the voltage that is furthest out there. A voltage that has jumped to an end has not arrived there."""
    for end, is_there in ((EMPTY, step.min_v < state.low_v), (FULL, step.max_v > state.high_v)):
        was_away = state.away_s[end] >= step.clock_s - step.step_s - 1
        if not is_there or (was_away and is_contradicted):
            state.away_s[end] = step.clock_s
    lingers = state.pending == NO_END and state.end == state.last_end and state.looked_s > state.away_s[state.end]
    due = step.clock_s > state.looked_s + (LINGERING_LOOK_S if lingers else LOOK_S)
    if step.clock_s > state.away_s[EMPTY] + NEAR_S and (due or step.min_v < state.looked_v - FURTHER_V):
        return EMPTY, step.min_v
    if step.clock_s > state.away_s[FULL] + NEAR_S and (due or step.max_v > state.looked_v + FURTHER_V):
        return FULL, step.max_v
    if state.pending != NO_END and due and step.clock_s == state.away_s[state.pending]:
        return state.pending, math.nan
    return NO_END, math.nan


@inlined
def _is_a_surge(c_rate: float, string: Records) -> bool:
    usual_c_rate = 0.0
    for k in range(FAST_PAIRS - 1, PAIRS):
        usual_c_rate = max(usual_c_rate, abs(string.pair_c_rate[k]))
    return abs(c_rate) > SURGE_RATIO * usual_c_rate + SURGE_C_RATE


@inlined
def look(counter: CountArrays, tick: Tick, table: Floats, ocv: Floats) -> bool:
    """True if the distances that it has found may be a visit, or may refute one."""
    state = counter.state[0]
    cells = counter.cells
    step = tick.step[0]
    if step.clock_s > state.refreshed_s + LOOK_S:
        state.refreshed_s = step.clock_s
        if state.low_v < step.min_v and step.max_v < state.high_v:
            for c in range(cells.shape[1]):
                cells[RESISTANCE_BEFORE, c] = tick.rows[RESISTANCE, c]
    outliers = 0.0
    for c in range(cells.shape[1]):
        outliers += tick.rows[OUTLIERS, c]
    end, furthest_v = _end_to_look_at(state, step, outliers > 0)
    if end == NO_END or _is_a_surge(step.c_rate, tick.string[0]) or not _any_read(tick.fresh_v):
        return False
    state.looked_s = step.clock_s
    state.looked_v = furthest_v
    for c in range(cells.shape[1]):
        cells[VOLTAGE_V, c] = math.nan if tick.readings[c].fault_v else tick.live_v[c]
    state.end = end
    state.nearest = find_distances(state.end, counter.model, (tick.string, table, ocv), cells, step.c_rate)
    return bool(state.nearest >= 0 and (state.pending != NO_END or cells[SIGMA, state.nearest] < MOST_END_SIGMA))
