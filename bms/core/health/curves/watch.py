"""Noticing charges and discharges, in the compiled loop."""

import math
from typing import NamedTuple

import numpy as np

from bms.core.filter.view import CAPACITY_AH, SHOWN_VARIANCE, SOC, STARTED
from bms.core.health.context import Tick
from bms.core.health.curves.curve import BEFORE_V, START_SOC, START_VARIANCE, CurveArrays, add_to_curve, begin_curve
from bms.core.numeric import Floats, Records, inlined, record

FLOWING_C_RATE = 0.03  # design: a smaller current ends a curve
TAPERED_C_RATE = 0.07  # design: the voltage at a smaller charging current is one from before the next curve
SHORTEST = 0.3  # design: of a curve, as a share of rated capacity
REREAD = 0.05  # design: of rated capacity; a discharge may be cut off unseen, so it is read again after each such step

STATE = record(
    "rated_ah",
    "due_ah",
    "span_low",  # these three are of the model in use
    "span_share",
    reads_midway=bool,
    number=np.int64,  # of the curve
    idle_before=bool,
)


class CurveWatch(NamedTuple):
    state: Records  # an array of one
    before_v: Floats
    curve: CurveArrays


@inlined
def _direction(c_rate: float) -> int:
    return 1 if c_rate > FLOWING_C_RATE else -1 if c_rate < -FLOWING_C_RATE else 0


@inlined
def is_long_enough(curves: CurveWatch) -> bool:
    recorder = curves.curve.recorder[0]
    return bool(recorder.direction != 0 and recorder.charge_ah >= SHORTEST * curves.state[0].rated_ah)


@inlined
def curve_ends(curves: CurveWatch, tick: Tick) -> bool:
    """True if one that is worth reading does."""
    return _direction(tick.step[0].c_rate) != curves.curve.recorder[0].direction and is_long_enough(curves)


@inlined
def _begin(curves: CurveWatch, tick: Tick, direction: int) -> None:
    state = curves.state[0]
    rows = tick.rows
    start = curves.curve.start
    step_ah = tick.step[0].current_a * tick.step[0].step_s / 3600
    begin_curve(curves.curve, direction)
    for c in range(rows.shape[1]):
        variance = min(rows[SHOWN_VARIANCE, c], 0.5**2) if rows[STARTED, c] else math.nan
        start[BEFORE_V, c] = curves.before_v[c] if state.idle_before else math.nan
        start[START_SOC, c] = state.span_low + (rows[SOC, c] - step_ah / rows[CAPACITY_AH, c]) * state.span_share
        start[START_VARIANCE, c] = variance * state.span_share**2
    state.number += 1
    state.due_ah = SHORTEST * state.rated_ah


@inlined
def record_curve(curves: CurveWatch, tick: Tick) -> bool:
    """True if a discharge is due to be read before its end."""
    state = curves.state[0]
    recorder = curves.curve.recorder[0]
    step = tick.step[0]
    direction = _direction(step.c_rate)
    if direction != recorder.direction:
        _begin(curves, tick, direction)
    state.idle_before = 0 <= step.c_rate < TAPERED_C_RATE or direction == 0
    if state.idle_before:
        for c in range(len(tick.readings)):
            curves.before_v[c] = tick.readings[c].voltage_v
    if direction:
        add_to_curve(curves.curve, step.step_s, step.current_a, tick.string[0].temperature_c, tick.fresh_v)
    if direction < 0 and recorder.charge_ah >= state.due_ah and state.reads_midway:
        state.due_ah = recorder.charge_ah + REREAD * state.rated_ah
        return True
    return False
