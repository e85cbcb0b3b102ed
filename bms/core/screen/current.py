"""Whether to believe the current. A step in it must move every cell's voltage at once, and nothing else can."""

import math

import numpy as np

from bms.core.cell.model import arrhenius
from bms.core.numeric import Records, inlined, new_record, record
from bms.core.screen.tuning import SCREEN
from bms.core.settings import Pack

NO_ANSWER = 0.06  # physics: of the model's drop; no cell has less resistance than this
SHARES = (0.3, 4.0)  # design: the range of a step's drop, over the learnt one
SURE_SHARES = (0.6, 1.7)  # design: likewise, once that is sure,
SURE_STEPS = 5  # design: which it is after so many steps,
SURE_FOR_S = 3600.0  # design: and until none has been learnt for this long, in which a pack may have cooled
FOLLOW_SHARE = 0.1  # design: how fast the drop and the noise are learnt
LONGEST_SWEEP_S = 15.0  # design: over a longer time, the voltage moves for other reasons too
CONFIRM_SWEEPS = 3  # design: a voltage may lag its current by fewer sweeps than this,
CONFIRM_S = 3.0  # design: and by less time
AGREE_C_RATE = 0.04  # design: the sensor agrees with the voltages again within this,
AGREE_SHARE = 0.2  # design: and this share of the current,
BACK_SHARE = 0.35  # design: or within this share of its worst error
LONGEST_S = 1800.0  # design: after this, what the voltages say is no better than a sensor that still moves
ABSURD_RATIO = 2.0  # design: over the largest allowed current, a reading waits for the voltages to bear it out

# Currents are C-rates. A sweep ends once most cells have been read again.
CHECK = record(
    "model_v",
    "drop_v",  # that 1 C makes, as it has been learnt,
    "drop_c",  # at this temperature,
    "drop_age_s",  # and so long ago
    "least_step_v",
    "noise_v",
    "absurd",
    "estimate_c_rate",  # while the current is doubted, the engine keeps this at what the voltages say
    "doubted_s",
    "worst_c_rate",
    "read",  # the share of the cells that have been read in this sweep
    "sweep_s",
    "rise_v",  # of the mean cell, since the last sweep that was believed
    "rise_c_rate",  # of the current, likewise
    "anchor_c_rate",  # the current at that sweep
    "last_c_rate",  # and at the last step
    "tail_v",  # of the steps before, which the cells are still following
    "early_v",  # what the voltages showed in the last sweep, that the current did not
    "suspect_s",
    steps=np.int64,
    against=np.int64,  # sweeps in a row that speak against the present belief
    doubted=bool,
    moved=bool,  # whether the reading has changed at all
    stands=bool,  # it has not changed since it took the step that is doubted
    held=bool,  # a first step waits one sweep for its other half
)


def new_check(pack: Pack, drop_v: float) -> Records:
    check = new_record(
        CHECK,
        model_v=drop_v,
        drop_v=drop_v,
        least_step_v=SCREEN.least_step_v + 2 * pack.rounding_v,
        absurd=ABSURD_RATIO * max(pack.max_charge_a, pack.max_discharge_a) / pack.rated_ah,
    )
    forget_sweep(check)
    return check


def forget_sweep(check: Records) -> None:
    for field in (
        "read",
        "sweep_s",
        "rise_v",
        "rise_c_rate",
        "tail_v",
        "early_v",
        "suspect_s",
        "against",
        "moved",
        "held",
    ):
        check[field] = 0
    check.anchor_c_rate = check.last_c_rate = math.nan


@inlined
def is_suspect(check: Records) -> bool:
    return bool(check.doubted or check.against > 0)


@inlined
def is_refuted(check: Records) -> bool:
    """The voltages contradict it, and they are known to answer a real current."""
    return bool(check.doubted and check.steps > 0)


@inlined
def age_drop(check: Records, step_s: float, temperature_c: float) -> None:
    """A step that contradicts the drop teaches nothing, so an old drop must give way, or it could never be mended."""
    if check.drop_age_s == 0:
        check.drop_c = temperature_c
    check.drop_age_s += step_s
    if check.steps and check.drop_age_s > SURE_FOR_S:
        check.steps = 1
        if abs(temperature_c - check.drop_c) > 0:  # and so both are known
            check.drop_v *= arrhenius(temperature_c) / arrhenius(check.drop_c)
            check.drop_c = temperature_c


@inlined
def _contradicts(check: Records, rise_v: float) -> bool:
    expected_v = check.drop_v * check.rise_c_rate
    least_v = check.least_step_v + SCREEN.step_noises * check.noise_v + SCREEN.tail_share * check.tail_v
    if abs(rise_v - expected_v) < least_v:
        return False
    if not check.moved or (rise_v * expected_v < 0 and abs(rise_v) > least_v):
        return bool(abs(rise_v) > least_v)
    if not check.steps:
        return bool(abs(rise_v) < NO_ANSWER * abs(expected_v))
    low, high = SURE_SHARES if check.steps >= SURE_STEPS else SHARES
    return bool(abs(expected_v) > least_v / 2 and not low < rise_v / expected_v < high)


@inlined
def _judge(check: Records, c_rate: float, usable: bool) -> None:
    # The voltages may show a step one sweep before the current has all of it.
    if usable and _contradicts(check, check.rise_v) and _contradicts(check, check.rise_v + check.early_v):
        check.against = check.against + 1
        check.suspect_s = check.suspect_s + check.sweep_s
        if check.against >= CONFIRM_SWEEPS and check.suspect_s >= CONFIRM_S:
            check.estimate_c_rate = check.anchor_c_rate + (check.rise_v / check.drop_v if check.steps else 0.0)
            check.doubted = True
            check.stands = abs(check.drop_v * check.rise_c_rate) > check.least_step_v
            check.doubted_s = 0.0
            check.worst_c_rate = 0.0
            check.against = 0
            check.moved = False
        return
    telling = (
        abs(check.model_v * check.rise_c_rate) > check.least_step_v
        and check.rise_v / check.rise_c_rate > NO_ANSWER * check.model_v
    )
    check.held = usable and telling and not check.held and not check.against and check.steps < SURE_STEPS
    if check.held:  # so that half a step does not set the drop
        return
    if usable and not check.against:
        check.noise_v += FOLLOW_SHARE * (
            min(abs(check.rise_v - check.drop_v * check.rise_c_rate), check.least_step_v + check.noise_v)
            - check.noise_v
        )
        if telling:
            most_v = SURE_SHARES[1] * check.drop_v if check.steps >= SURE_STEPS else math.inf
            check.steps += 1
            check.drop_age_s = 0.0
            share = max(FOLLOW_SHARE, 1 / check.steps)
            check.drop_v += share * (min(check.rise_v / check.rise_c_rate, most_v) - check.drop_v)
    check.early_v = check.rise_v - check.drop_v * check.rise_c_rate if usable and not telling else 0.0
    check.tail_v = max(abs(check.rise_v), check.tail_v * SCREEN.tail_share)
    check.rise_v = check.rise_c_rate = check.suspect_s = 0.0
    check.against = 0
    check.moved = False
    check.anchor_c_rate = c_rate


@inlined
def _watch_for_return(check: Records, c_rate: float) -> None:
    error = abs(c_rate - check.estimate_c_rate)
    check.worst_c_rate = max(check.worst_c_rate, error)
    near = error < max(AGREE_C_RATE + AGREE_SHARE * abs(check.estimate_c_rate), BACK_SHARE * check.worst_c_rate)
    check.against = check.against + 1 if near or check.doubted_s > LONGEST_S else 0
    check.moved &= check.against > 0
    if check.against >= CONFIRM_SWEEPS and (check.moved or error < AGREE_C_RATE) and not check.stands:
        check.doubted = False
        check.against = 0
        check.moved = False
        check.anchor_c_rate = c_rate
        check.rise_v = check.rise_c_rate = check.suspect_s = 0.0


@inlined
def _is_absurd(check: Records, c_rate: float) -> bool:
    return bool(abs(c_rate) > check.absurd > abs(check.anchor_c_rate))


@inlined
def believed_c_rate(check: Records, step_s: float, c_rate: float, cells: Records, at_an_end: bool) -> float:
    """The current to count. `cells` is their summary."""
    check.moved |= c_rate != check.last_c_rate
    check.stands &= c_rate == check.last_c_rate or math.isnan(check.last_c_rate)
    check.last_c_rate = c_rate
    check.sweep_s += step_s
    check.read += cells.read
    check.rise_v += cells.rise_v
    check.rise_c_rate += cells.rise_c_rate
    if check.read > 0.5:
        if check.doubted:
            _watch_for_return(check, c_rate)
        else:
            _judge(check, c_rate, _is_absurd(check, c_rate) or (check.sweep_s <= LONGEST_SWEEP_S and not at_an_end))
        check.read = check.sweep_s = 0.0
    if check.doubted:
        check.doubted_s += step_s
        return float(check.estimate_c_rate)
    return float(check.anchor_c_rate) if _is_absurd(check, c_rate) and check.sweep_s < LONGEST_SWEEP_S else c_rate
