"""Which thermometers to believe. A pack is heavy: its temperature cannot jump, nor differ widely from place to place.

A probe that gives no reading, or that makes an impossible step while another is sound, is left out. Protection then
goes by the others, with a margin, and by the temperature that the lost probe would have if it had moved as they did.
Any other doubtful reading could be true, so protection keeps it, and only the estimates do without it.
"""

import math

import numpy as np

from bms.core.cell.model import REFERENCE_C
from bms.core.numeric import Floats, Records, Saved, inlined, kernel, new_record, record
from bms.core.sample import PLAUSIBLE_C, Block

OPEN_CIRCUIT_C = -38.5  # physics: an open thermistor reads -40, give or take one step of its converter
JUMP_K = 4.0  # physics: more than a sensor's step
FASTEST_K_PER_S = 0.05  # physics: far more than a working pack does
SLOWEST_RETURN_K_PER_S = 0.005  # design: while a probe is in doubt, the pack may be moving towards its reading
HOT_STEP_K = 20.0  # physics: even a cell in thermal runaway does not warm a probe by this between two readings
USUAL_SPREAD_K = 10.0  # physics: between two thermometers of one pack
WIDEST_SPREAD_K = 30.0  # physics: the most that two can differ
MARGIN_K = 5.0  # design: protection takes a probe that is left out to be this much worse than the others
PASSED_OVER_S = 3.0  # design: the limits pass over a jump for this long, which is under the alarm's delay
LONGEST_DOUBT_S = 7200.0  # design: by then the pack may really be where the probe says
PROBATION_S = 60.0  # design: an input that began open must work this long before its loss counts
REPORTED_AFTER_S = 5.0  # design
FIRST_READING_S = 60.0  # design: a probe that is not heard is reported this much later after a start or a silence
HELD_S = 600.0  # design: a table's blank temperature is the last one for this long

SOUND, DOUBTED, LEFT_OUT = range(3)
PROBE = record(
    "reading_c",  # NaN if there is none
    "expected_c",  # the last reading that was believed, moved as the sound probes have moved since
    "age_s",  # of that reading
    "jump_k",  # 0 unless it is in doubt for a jump
    "landed_c",  # where that jump ended
    "jumped_s",
    "faulty_s",
    "probation_s",
    condition=np.int64,
    missing=bool,
    reported=bool,
)
_SAVED = ("expected_c", "jump_k", "landed_c", "jumped_s", "probation_s")


TEMPERATURES = record(  # unknown is NaN
    "mean_c",  # of the believed readings, for the estimates
    "min_c",  # these two are as read, over the probes that are not left out
    "max_c",
    "alarm_min_c",
    "alarm_max_c",
    "charge_min_c",  # these three are for the limits, and pass over one wild reading
    "discharge_min_c",
    "limit_max_c",
    "blank_s",  # for how long a table's temperature has been blank
    lost=np.int64,  # how many probes that have worked are left out
    reported=np.int64,  # it changes with the set of probes that the user should hear of
    required=bool,  # if not, a pack that has never given a temperature is taken to have no thermometer
    may_be_absent=bool,  # so that a probe which has never been read is no fault
)


@inlined
def _sound_range_c(probes: Records) -> tuple[float, float]:
    """The coldest and the warmest of the sound probes; infinite if there is none."""
    coldest_c = math.inf
    warmest_c = -math.inf
    for probe in probes:
        if probe.condition == SOUND:
            coldest_c = min(coldest_c, probe.expected_c)
            warmest_c = max(warmest_c, probe.expected_c)
    return coldest_c, warmest_c


@inlined
def _step_k(probe: Records, reading_c: float, coldest_c: float, warmest_c: float) -> float:
    """How far a reading is from where the pack can be by now; 0 if it can be true."""
    has_others = coldest_c <= warmest_c
    from_others_k = reading_c - min(max(reading_c, coldest_c), warmest_c)
    if math.isnan(probe.expected_c):
        began_open = probe.probation_s > 0
        return from_others_k if began_open and has_others and abs(from_others_k) > USUAL_SPREAD_K else 0.0
    if probe.missing and abs(from_others_k) <= USUAL_SPREAD_K:
        return 0.0
    if probe.jump_k:
        if probe.jumped_s >= LONGEST_DOUBT_S and (not has_others or abs(from_others_k) <= USUAL_SPREAD_K):
            return 0.0
        allowed_k = min(JUMP_K + SLOWEST_RETURN_K_PER_S * probe.jumped_s, max(abs(probe.jump_k) / 2, JUMP_K))
    elif probe.missing and has_others:
        allowed_k = JUMP_K + min(FASTEST_K_PER_S * probe.age_s, USUAL_SPREAD_K)
    else:
        allowed_k = JUMP_K + FASTEST_K_PER_S * probe.age_s
    step_k: float = reading_c - probe.expected_c
    return step_k if abs(step_k) > allowed_k else 0.0


@inlined
def _take(probe: Records, reading_c: float, step_s: float, sound_c: tuple[float, float]) -> None:
    """Sort one reading into none, a jump, or one that can be true."""
    probe.age_s += step_s
    probe.jumped_s += step_s if probe.jump_k else 0.0
    never_believed = math.isnan(probe.expected_c)
    valid = PLAUSIBLE_C[0] < reading_c < PLAUSIBLE_C[1]
    step_k = _step_k(probe, reading_c, sound_c[0], sound_c[1]) if valid else 0.0
    if reading_c <= OPEN_CIRCUIT_C and (never_believed or step_k):
        valid = False
        probe.probation_s = PROBATION_S if never_believed else probe.probation_s
    probe.missing = not valid
    probe.reading_c = reading_c if valid else math.nan
    if valid and not step_k:
        probe.jump_k = probe.jumped_s = 0.0
    elif valid and not probe.jump_k:
        probe.jump_k = step_k
        probe.landed_c = reading_c


@inlined
def _follow(probes: Records, step_s: float, had_sound: bool) -> int:
    """Move each expected temperature: to its own reading, or with those of the others. Returns how many are sound."""
    change_k = 0.0
    compared = sound = 0
    for probe in probes:
        if not (probe.missing or probe.jump_k):
            sound += 1
            if not math.isnan(probe.expected_c) and (probe.condition == SOUND or not had_sound):
                change_k += probe.reading_c - probe.expected_c
                compared += 1
    for probe in probes:
        if probe.missing or probe.jump_k:
            probe.expected_c += change_k / max(compared, 1)
        else:
            probe.expected_c = probe.reading_c
            probe.age_s = 0.0
            probe.probation_s = max(probe.probation_s - step_s, 0.0)
    return sound


@inlined
def _likeliest_c(probes: Records) -> float:
    """Of the readings that can be true, the nearest to room temperature."""
    likeliest_c = math.inf
    for probe in probes:
        if not (probe.missing or probe.jump_k) and abs(probe.reading_c - REFERENCE_C) < abs(likeliest_c - REFERENCE_C):
            likeliest_c = probe.reading_c
    return likeliest_c


@inlined
def _condition(probe: Records, sound: int, likeliest_c: float) -> int:
    if probe.missing:
        return LEFT_OUT
    if not probe.jump_k:
        return SOUND if abs(probe.reading_c - likeliest_c) <= WIDEST_SPREAD_K else DOUBTED
    # A reading that goes on rising after its step may be a fire.
    hot_step = probe.jump_k >= HOT_STEP_K and probe.reading_c <= probe.landed_c + JUMP_K
    cold_step = probe.jump_k < 0 and not probe.reading_c > probe.expected_c
    return LEFT_OUT if sound and (cold_step or hot_step) else DOUBTED


@inlined
def _sum_up_read(probes: Records, found: Records, likeliest_c: float) -> None:
    total_c = 0.0
    count = 0
    for probe in probes:
        if probe.condition == LEFT_OUT:
            continue
        if probe.condition == SOUND:
            total_c += probe.reading_c
            count += 1
        passed_over = probe.jump_k != 0 and probe.jumped_s < PASSED_OVER_S
        guarded_c = probe.expected_c if passed_over else probe.reading_c
        found.min_c = np.fmin(found.min_c, probe.reading_c)
        found.max_c = np.fmax(found.max_c, probe.reading_c)
        found.limit_max_c = np.fmax(found.limit_max_c, np.fmax(guarded_c, probe.expected_c))
        found.charge_min_c = np.fmin(found.charge_min_c, np.fmin(guarded_c, probe.expected_c))
        # One probe that is far colder than the rest may still be right, which matters only to a charge.
        if probe.jump_k or probe.reading_c >= likeliest_c - WIDEST_SPREAD_K:
            found.alarm_min_c = np.fmin(found.alarm_min_c, probe.reading_c)
            found.discharge_min_c = np.fmin(found.discharge_min_c, np.fmin(guarded_c, probe.expected_c))
    found.alarm_max_c = found.max_c
    if count:
        found.mean_c = total_c / count


@inlined
def _allow_for_lost(probes: Records, found: Records) -> None:
    for probe in probes:
        if probe.condition == LEFT_OUT and not math.isnan(probe.expected_c) and not probe.probation_s:
            found.lost += 1
            found.limit_max_c = np.fmax(found.limit_max_c, probe.expected_c)
            if not math.isnan(found.max_c):  # with no reading at all, the alarms stay as they are
                found.alarm_max_c = max(found.alarm_max_c, probe.expected_c)
            if not probe.expected_c < found.alarm_min_c - WIDEST_SPREAD_K:
                found.charge_min_c = np.fmin(found.charge_min_c, probe.expected_c)
                found.discharge_min_c = np.fmin(found.discharge_min_c, probe.expected_c)
    if found.lost:
        found.limit_max_c += MARGIN_K
        found.charge_min_c -= MARGIN_K


@inlined
def _forget_range(found: Records) -> None:
    found.min_c = found.max_c = found.alarm_min_c = found.alarm_max_c = math.nan
    found.charge_min_c = found.discharge_min_c = found.limit_max_c = math.nan


@kernel
def _screen(probes: Records, found_box: Records, readings_c: Floats, step_s: float, pack_is_heard: bool) -> None:
    sound_c = _sound_range_c(probes)
    for index in range(len(probes)):
        _take(probes[index], readings_c[index], step_s, sound_c)
    sound = _follow(probes, step_s, sound_c[0] <= sound_c[1])
    likeliest_c = _likeliest_c(probes)
    found = found_box[0]
    found.lost = found.reported = 0
    for index in range(len(probes)):
        probe = probes[index]
        probe.condition = _condition(probe, sound, likeliest_c)
        is_absent = found.may_be_absent and probe.missing and math.isnan(probe.expected_c)
        if probe.condition == SOUND:
            probe.faulty_s = 0.0
        elif is_absent and (sound or index or not found.required):  # the first stands for all, if none is read
            probe.faulty_s = -FIRST_READING_S
        elif not math.isnan(readings_c[index]):
            probe.faulty_s = max(probe.faulty_s, 0.0) + step_s
        else:  # the silence of the whole pack is no fault of this probe
            probe.faulty_s = probe.faulty_s + step_s if pack_is_heard else -FIRST_READING_S
        probe.reported = probe.faulty_s > REPORTED_AFTER_S
        found.reported += probe.reported * (index + 1) ** 3
    _forget_range(found)
    _sum_up_read(probes, found, likeliest_c)
    _allow_for_lost(probes, found)


@inlined
def _is_blank(readings_c: Floats) -> bool:
    read = 0
    for reading_c in readings_c:
        read += PLAUSIBLE_C[0] < reading_c < PLAUSIBLE_C[1]
    return read == 0


@inlined
def is_unknown(temperatures: Records) -> bool:
    """Whether a temperature should be there, and is not."""
    return bool((temperatures.required or temperatures.lost > 0) and math.isnan(temperatures.min_c))


@inlined
def screen_probes(probes: Records, found_box: Records, block: Block, row: int, step_s: float, is_heard: bool) -> None:
    """`is_heard` says whether any of the pack's cells is."""
    found = found_box[0]
    if block.may_be_blank and not found.required:
        step_s += found.blank_s
        if _is_blank(block.probes_c[row]):
            found.blank_s = step_s
            if step_s > HELD_S:
                _forget_range(found)
                found.lost = found.reported = 0
            return
        found.blank_s = 0.0
        step_s = min(step_s, LONGEST_DOUBT_S)
    _screen(probes, found_box, block.probes_c[row], step_s, is_heard)


def _new_probes(count: int) -> Records:
    probes = np.zeros(count, PROBE)
    probes["expected_c"] = np.nan
    probes["age_s"] = np.inf
    probes["faulty_s"] = -FIRST_READING_S
    probes["condition"] = LEFT_OUT
    return probes


def last_known_c(probes: Records) -> tuple[float, float]:
    """The coldest and the hottest of the last readings that were believed. NaN if there never was one."""
    believed_c = np.append(probes["expected_c"], np.nan)
    return float(np.fmin.reduce(believed_c)), float(np.fmax.reduce(believed_c))


class Thermometers:
    def __init__(self, required: bool, may_be_absent: bool) -> None:
        self.probes = _new_probes(0)
        self.temperatures = new_record(
            TEMPERATURES, mean_c=math.nan, blank_s=math.inf, required=required, may_be_absent=may_be_absent
        )
        _forget_range(self.temperatures)

    def expect(self, count: int) -> None:
        if count != len(self.probes):
            self.probes = _new_probes(count)

    def export(self) -> Saved:
        return {key: self.probes[key] for key in _SAVED}

    def restore(self, saved: Saved) -> None:
        self.probes = _new_probes(len(saved["expected_c"]))
        for key in _SAVED:
            self.probes[key] = saved[key]
