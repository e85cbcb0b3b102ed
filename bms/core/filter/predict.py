"""Step 1: count the charge, and let every state drift."""

import math

from bms.core.cell.model import PAIRS
from bms.core.filter import circuit, kalman
from bms.core.filter.states import (
    BRANCH,
    COUPLING,
    GAIN,
    LOAD_ERROR,
    OFFSET,
    PROCESS_NOISE,
    RESISTANCE,
    SLOW_CURRENT,
    SOC,
    STATIC_ERROR,
    SUMS,
    Arrays,
    H,
)
from bms.core.filter.tuning import AGREEMENT, BOUNDS, DRIFT
from bms.core.numeric import Records, clamp, inlined


@inlined
def _miscount_ah2(string: Records, step_s: float, current_a: float, current_c_rate: float) -> float:
    """The variance of the charge that a long step, or the sensor's dead band, may hide."""
    change_a = (current_c_rate - string.current_c_rate) * string.rated_ah
    timing_ah = change_a * max(step_s - DRIFT.timely_step_s, 0.0) / 3600 * DRIFT.timing_share
    hidden_ah2 = (string.deadband_c_rate * string.rated_ah) ** 2 * step_s / 3600 * DRIFT.hidden_load_h
    variance: float = timing_ah**2 + (hidden_ah2 if current_a == 0 else 0.0)
    return variance


@inlined
def predict(arrays: Arrays, step_s: float, current_a: float) -> None:
    """A current of NaN is unknown: the string is left to relax, until the voltages say what happened."""
    x = arrays.x
    cells = arrays.cells
    string = arrays.shared[0]
    known = not math.isnan(current_a)
    current_c_rate = current_a / string.rated_ah - string.offset_c_rate if known else 0.0
    if current_a == 0 and not math.isnan(string.zero_c_rate):
        current_c_rate = string.zero_c_rate
    miscount_ah2 = _miscount_ah2(string, step_s, current_a, current_c_rate) if known else 0.0
    circuit.advance_string(string, step_s, current_c_rate)
    hours = step_s / 3600 if known else 0.0
    moved = abs(current_c_rate) * hours
    decay = string.decay
    decay[SOC] = decay[GAIN] = decay[RESISTANCE] = decay[BRANCH] = 1.0
    decay[OFFSET] = math.exp(-step_s / DRIFT.offset_memory_s)
    decay[STATIC_ERROR] = math.exp(-moved / string.static_error_soc - step_s / DRIFT.static_error_s)
    decay[LOAD_ERROR] = math.exp(-step_s / DRIFT.load_error_s)
    decay[SLOW_CURRENT] = math.exp(-step_s / string.tau_s[PAIRS - 1])
    coupling = arrays.work[COUPLING:PROCESS_NOISE]
    noise = arrays.work[PROCESS_NOISE:H]
    counting = DRIFT.counting_soc**2 * moved + DRIFT.self_discharge_soc**2 * step_s / 86400
    string.offset_c_rate += (string.usual_offset_c_rate - string.offset_c_rate) * (1 - decay[OFFSET])
    for c in range(len(cells)):
        cell = cells[c]
        per_ah = 1 / cell.capacity_ah
        soc_per_c_rate = hours * string.rated_ah * per_ah
        coupling[OFFSET - 1, c] = -soc_per_c_rate
        coupling[GAIN - 1, c] = soc_per_c_rate * current_c_rate
        noise[SOC, c] = counting + miscount_ah2 * per_ah**2
        noise[OFFSET, c] = string.offset_sigma_c_rate**2 * (1 - decay[OFFSET] ** 2)
        noise[RESISTANCE, c] = DRIFT.resistance**2 * moved
        noise[SLOW_CURRENT, c] = DRIFT.slow_c_rate**2 * (1 - decay[SLOW_CURRENT] ** 2)
        counted_soc = soc_per_c_rate * current_c_rate * (1 + x[GAIN, c])
        x[SOC, c] = clamp(x[SOC, c] + counted_soc, *BOUNDS.soc)
        cell.last_soc += counted_soc
        x[OFFSET, c] = string.offset_c_rate
        x[STATIC_ERROR, c] *= decay[STATIC_ERROR]
        x[LOAD_ERROR, c] *= decay[LOAD_ERROR]
        x[SLOW_CURRENT, c] *= decay[SLOW_CURRENT]
        # The error here is renewed as it fades, even while a larger one from a knee has yet to die away.
        noise[STATIC_ERROR, c] = cell.local_v2 * (1 - decay[STATIC_ERROR] ** 2)
        cell.static_v2 = cell.static_v2 * decay[STATIC_ERROR] ** 2 + noise[STATIC_ERROR, c]
        cell.load_v2 *= decay[LOAD_ERROR] ** 2
        cell.unread_s += step_s
        cell.found_s += step_s
        cell.since_knee_s += step_s
        cell.unwatched_s += 0.0 if known else step_s
    kalman.predict(arrays.p, decay, coupling, noise)
    doubt_kept = math.exp(-step_s / AGREEMENT.doubt_s)
    for c in range(len(cells)):
        for k in range(SUMS):
            cells[c].doubt_soc[k] *= doubt_kept
        cells[c].allowed_variance += max(arrays.p[SOC, SOC, c] - cells[c].last_variance, 0.0)
