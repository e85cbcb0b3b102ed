"""Step 4: leave outliers out, and weigh the other readings."""

import math

from bms.core.filter.states import GAIN, INNOVATION_V, NOISE_V2, SOC, STATIC_ERROR, VARIANCE_V2, WEIGHT, Arrays, H
from bms.core.filter.tuning import GATE, READING
from bms.core.numeric import clamp, inlined


@inlined
def _inflate_covariance(arrays: Arrays, c: int) -> None:
    """If the static error is larger than the model admits, the count is wrong: widen SOC and gain."""
    cell = arrays.cells[c]
    p = arrays.p
    learnt = arrays.shared[0].learnt
    excess_v = abs(arrays.x[STATIC_ERROR, c]) - (
        GATE.learnt_inflation_sigmas if learnt else GATE.inflation_sigmas
    ) * math.sqrt(cell.static_v2)
    if excess_v > 0:
        excess_soc = min(excess_v / max(arrays.work[H + SOC, c], GATE.inflation_least_slope_v), GATE.inflation_most_soc)
        slack = excess_soc**2 * min(cell.unread_s / GATE.inflation_s, 1.0)
        p[SOC, SOC, c] += slack
        p[GAIN, GAIN, c] += slack * (p[GAIN, GAIN, c] < GATE.inflation_most_gain_variance and not learnt)


@inlined
def gate(arrays: Arrays) -> int:
    """Returns the number of outliers."""
    work = arrays.work
    outliers = 0
    for c in range(len(arrays.cells)):
        if work[WEIGHT, c] == 0:
            continue
        cell = arrays.cells[c]
        if work[INNOVATION_V, c] ** 2 > GATE.sigmas**2 * (work[VARIANCE_V2, c] + GATE.floor_v**2):
            outliers += 1
            cell.outlier_s += cell.unread_s * (cell.outliers > 0)
            cell.outliers += 1
            work[WEIGHT, c] = 0.0
            patience_s = clamp(GATE.patience_share * cell.found_s, GATE.restart_s, GATE.patience_s)
            cell.is_refuted = cell.outliers >= GATE.restart_count and cell.outlier_s >= patience_s
        else:
            cell.outliers = 0
            cell.outlier_s = 0.0
            repeats = max(READING.independent_s / max(cell.unread_s, 1e-6) - 1, 0.0)  # that share this one's noise
            work[WEIGHT, c] = 1 / (work[VARIANCE_V2, c] + work[NOISE_V2, c] * repeats)
            _inflate_covariance(arrays, c)
        cell.unread_s = 0.0
    return outliers
