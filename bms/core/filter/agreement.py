"""Step 6: the count and the voltages check each other.

The voltages keep correcting the counted SOC. Over any time, a sound filter's corrections add up to about as much as
they took from its variance (Mehra 1970). If they add up to much more, the count or the voltages are wrong, and nothing
here can tell which. That sum is then a doubt: it widens the error bar and every measurement, and fades over days.

Corrections are summed over two times. Over days, they are most likely charge that went uncounted, and the voltage
still bounds the error. Over minutes they are too fast for that, so the voltage may be what is wrong.
"""

import math

from bms.core.filter.circuit import make_error_soc
from bms.core.filter.states import DAYS, MINUTES, SOC, SUMS, Arrays, H
from bms.core.filter.tuning import AGREEMENT, RESTART
from bms.core.numeric import Records, inlined


@inlined
def _weigh_corrections(cell: Records, string: Records, soc: float, variance: float) -> None:
    narrowed = max(cell.allowed_variance - variance, 0.0)
    cell.allowed_variance -= narrowed
    least_variance = AGREEMENT.least_soc**2 + (AGREEMENT.make_share * make_error_soc(string, soc)) ** 2
    gain_sigma = max(AGREEMENT.learnt_gain, string.empty_sigma) if string.learnt else AGREEMENT.unlearnt_gain
    least_variance += (gain_sigma * string.moved_soc) ** 2  # a wrong capacity shows all at once, at an end
    least_variance += string.full_sigma**2  # and so does a top that had not been seen
    least_variance += (AGREEMENT.throughput_share * string.throughput) ** 2  # each cycle repeats the model's error
    for k in range(SUMS):
        kept = string.sum_kept[k]
        cell.corrected_soc[k] = kept * cell.corrected_soc[k] + soc - cell.last_soc
        cell.narrowed_variance[k] = kept**2 * cell.narrowed_variance[k] + narrowed
    for k in range(SUMS):
        apart_soc = abs(cell.corrected_soc[k])
        if not string.learnt:  # a built-in model may misplace a cell, and find it again all at once
            apart_soc = min(apart_soc, abs(cell.corrected_soc[DAYS]))
        squared_sigmas = apart_soc**2 / (cell.narrowed_variance[k] + least_variance)
        if squared_sigmas > AGREEMENT.sigmas**2:
            weight = min(math.sqrt(squared_sigmas) - AGREEMENT.sigmas, 1.0)
            cell.doubt_soc[k] = max(cell.doubt_soc[k], min(weight * apart_soc, 1.0))


@inlined
def check_agreement(arrays: Arrays, step_s: float) -> None:
    """At the end of a step. `predict` has added the count to each cell's `last_soc`."""
    string = arrays.shared[0]
    string.settling_s = max(string.settling_s - step_s, 0.0)
    for k in range(SUMS):
        string.sum_kept[k] = math.exp(-step_s / AGREEMENT.sum_s[k])
    moved_soc = string.current_c_rate * step_s / 3600
    string.moved_soc = string.sum_kept[DAYS] * string.moved_soc + moved_soc
    string.throughput = string.sum_kept[DAYS] * string.throughput + abs(moved_soc)
    for c in range(len(arrays.cells)):
        cell = arrays.cells[c]
        cell.doubt_soc[DAYS] = max(cell.doubt_soc[DAYS], string.least_doubt_soc)
        soc = arrays.x[SOC, c]
        variance = arrays.p[SOC, SOC, c]
        if string.settling_s or not cell.is_compared:
            cell.allowed_variance = variance
        else:
            _weigh_corrections(cell, string, soc, variance)
        cell.is_compared = cell.started and not cell.unwatched_s
        cell.last_soc = soc
        cell.last_variance = variance


@inlined
def doubt_variance(arrays: Arrays, c: int) -> float:
    """What is added to the error bar that is shown. Python calls this too, so fields go by their names."""
    cell = arrays.cells[c]
    by_voltage_soc = AGREEMENT.uncounted_v / max(arrays.work[H + SOC, c], AGREEMENT.uncounted_v)
    slow_soc = min(cell["doubt_soc"][DAYS] * min(cell["since_knee_s"] / AGREEMENT.uncounted_s, 1.0), by_voltage_soc)
    fast_soc = AGREEMENT.shown_share * cell["doubt_soc"][MINUTES]
    contradicted_soc = RESTART.unseen_c_rate * cell["outlier_s"] / 3600
    return float(max(slow_soc, fast_soc, contradicted_soc) ** 2)
