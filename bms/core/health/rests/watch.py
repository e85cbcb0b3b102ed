"""Noticing rests, in the compiled loop."""

from typing import NamedTuple

from bms.core.health.context import Tick
from bms.core.health.rests.relaxation import add_to_rest, clear_rest
from bms.core.health.rests.tuning import REST
from bms.core.numeric import Floats, Records, inlined, record

REST_C_RATE = 0.01  # physics: the drop of this mean current is under a millivolt
SMOOTHING_S = 20.0  # design: of that mean
DISTURBED_C_RATE = 0.05  # design: and no sample may be over this
REREAD_RATIO = 2.0  # design: a rest is read again when it is this many times as long

STATE = record(
    "smooth_c_rate",
    "elapsed_s",  # of this rest
    "read_s",  # its length when it was last read
    disturbed=bool,
    resting=bool,
    after_a_silence=bool,  # that has yet to be judged
)


class RestArrays(NamedTuple):
    state: Records  # an array of one
    sums: Floats


@inlined
def notice_rest(rests: RestArrays, tick: Tick) -> bool:
    """True while a silence waits to be judged."""
    state = rests.state[0]
    step = tick.step[0]
    corrected = step.c_rate - tick.string[0].offset_c_rate
    c_rate = corrected if abs(corrected) < abs(step.c_rate) else step.c_rate
    state.smooth_c_rate += (c_rate - state.smooth_c_rate) * min(step.step_s / SMOOTHING_S, 1.0)
    state.disturbed = abs(c_rate) > DISTURBED_C_RATE
    state.resting = not (state.disturbed or abs(state.smooth_c_rate) > REST_C_RATE)
    return bool(state.after_a_silence)


@inlined
def record_rest(rests: RestArrays, tick: Tick) -> bool:
    """True if a rest is due to be read, or if one that has been read has ended."""
    state = rests.state[0]
    if state.resting:
        state.elapsed_s += tick.step[0].step_s
        add_to_rest(rests.sums, state.elapsed_s, tick.fresh_v)
        return bool(state.elapsed_s >= max(REST.shortest_s, REREAD_RATIO * state.read_s))
    if state.elapsed_s and not state.read_s:
        clear_rest(rests.sums, state.elapsed_s)
        state.elapsed_s = 0.0
    return bool(state.elapsed_s)
