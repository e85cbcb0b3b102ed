"""Where a cell really is, when its own reading is wrong or missing and something else can vouch for it.

    shift = the suspects' true sum - the sum that they would have if they had moved as the other cells did

Two witnesses know that sum. A poor sense wire between two cells makes one read high by as much as the other reads low,
so their own sum stays true. And the pack's voltmeter gives it, less the sum of the sound cells. Protection takes the
whole shift to be in either suspect, so a cell that really fails still stops the current.
"""

import math

from bms.core.numeric import Records, clamp, inlined, record

LOWEST_V = 1.0  # physics: no working cell is under this,
HIGHEST_V = 5.0  # physics: nor over this
LEAST_CELLS = 4  # physics: with two suspects, two more must show how the cells move
OPPOSITE_SHARE = 0.25  # design: two jumps are equal and opposite if they cancel to this share of either
WIRE_MARGIN_V = 0.02  # design: for the noise of two readings
CONTRADICTED_SHARE = 1 / 3  # design: the voltmeter contradicts a reading if it shows under this share of its jump
FASTEST_SHIFT_V_PER_S = 0.01  # physics: faster than a knee; slow enough to hide a voltmeter that leads the cells
MOST_CREDIT_S = 5.0  # design: for this long, the voltmeter may disagree, as it does at a step in the current

SUSPECTS = record(
    "pack_v",  # the sum of the cells by the pack's voltmeter; NaN if that cannot vouch for it
    "pack_margin_v",
    "shift_v",
    "margin_v",
    "credit_s",  # how long the voltmeter has vouched for them, less how long it has not
    first=int,
    count=int,  # of the cells from `first` on that are vouched for
)


@inlined
def is_live(cell: Records) -> bool:
    return bool(cell.age_s <= cell.max_age_s and not cell.stuck)


@inlined
def usual_voltage_v(cell: Records, median_v: float) -> float:
    """Where a cell would be, had it moved with the median cell."""
    return float(median_v + (cell.deviation_v if math.isfinite(cell.deviation_v) else cell.usual_v))


@inlined
def _share_a_wire(lower: Records, upper: Records) -> bool:
    cancel = abs(lower.fault_v + upper.fault_v) < OPPOSITE_SHARE * min(abs(lower.fault_v), abs(upper.fault_v))
    return bool(cancel and is_live(lower) and is_live(upper))


@inlined
def vouch(suspects: Records, readings: Records, median_v: float, step_s: float) -> None:
    """For one suspect, or two neighbours. A module that is wholly lost has no one to vouch for it."""
    count = first = last = 0
    sound_sum_v = usual_sum_v = read_shift_v = 0.0
    all_read = True
    for index in range(len(readings)):
        cell = readings[index]
        if is_live(cell) and not cell.fault_v:
            sound_sum_v += cell.voltage_v
            continue
        first = first if count else index
        last = index
        count += 1
        usual_sum_v += usual_voltage_v(cell, median_v)
        read_shift_v += cell.voltage_v - usual_voltage_v(cell, median_v)
        all_read &= cell.stuck or is_live(cell)
    suspects.first = first
    suspects.count = 0
    if len(readings) < LEAST_CELLS or not 0 < count <= 2 or last - first >= count:
        suspects.shift_v = suspects.credit_s = 0.0
        return
    if count == 2 and _share_a_wire(readings[first], readings[last]):
        shift_v = read_shift_v
        suspects.margin_v = WIRE_MARGIN_V
    else:
        shift_v = suspects.pack_v - sound_sum_v - usual_sum_v
        suspects.margin_v = suspects.pack_margin_v
        # Some packs compute their voltage from the cells' readings. Such a voltmeter repeats the fault.
        if all_read:
            vouches = abs(shift_v) < CONTRADICTED_SHARE * abs(read_shift_v)
        else:
            vouches = LOWEST_V < median_v + shift_v < HIGHEST_V
        credit_s = step_s + 1e-9 if vouches else -step_s
        suspects.credit_s = clamp(suspects.credit_s + credit_s, 0.0, MOST_CREDIT_S)
        if not suspects.credit_s:
            return
    if not math.isnan(shift_v):
        most_v = FASTEST_SHIFT_V_PER_S * step_s
        suspects.shift_v += clamp(shift_v - suspects.shift_v, -most_v, most_v)
    suspects.count = count
