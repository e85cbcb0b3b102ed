"""Step 3: each reading's innovation, its row of H, and its noise."""

import math

from bms.core.filter import kalman
from bms.core.filter.circuit import make_error_soc, observe
from bms.core.filter.states import (
    INNOVATION_V,
    LASTING_V,
    LOAD_ERROR,
    NOISE_V2,
    RESISTANCE,
    SOC,
    STATIC_ERROR,
    VARIANCE_V2,
    WEIGHT,
    Arrays,
    H,
)
from bms.core.filter.tuning import GATE, READING
from bms.core.numeric import Floats, clamp, inlined, lookup


@inlined
def _lasting_v(arrays: Arrays, c: int, soc: float) -> float:
    return lookup(arrays.ocv, c, soc) + lookup(arrays.curves, LASTING_V, soc)


@inlined
def _slope(arrays: Arrays, c: int) -> tuple[float, float]:
    """The curve's slope across the error bar, and by how many volts it bends there.

    The flatter side sets the slope's limit, so that a knee nearby does not count as evidence before it is reached.
    """
    soc = arrays.x[SOC, c]
    sigma = math.sqrt(arrays.p[SOC, SOC, c])
    reach = clamp(READING.reach_sigmas * sigma, READING.least_reach_soc, READING.most_reach_soc)
    here_v = _lasting_v(arrays, c, soc)
    below_v = here_v - _lasting_v(arrays, c, soc - reach)
    above_v = _lasting_v(arrays, c, soc + reach) - here_v
    flatter_v = max(min(below_v, above_v), 0.0)
    rise_v = clamp((below_v + above_v) / 2, 0.0, READING.most_slope_ratio * flatter_v)
    return rise_v / reach, rise_v - flatter_v


@inlined
def _could_have_moved(arrays: Arrays, c: int, soc: float, since_s: float) -> bool:
    """To that SOC. A voltage that jumps with no charge behind it must last before it overrules the count."""
    moved_soc = GATE.fastest_c_rate * since_s / 3600 + GATE.sigmas * math.sqrt(arrays.p[SOC, SOC, c])
    return bool(abs(soc - arrays.x[SOC, c]) < moved_soc)


@inlined
def _take_knee(arrays: Arrays, c: int, voltage_v: float) -> bool:
    """True if the count or the reading is in the top knee, which is too sharp to be linearised.

    Readings that are surely in it put the cell there. A real load takes the surface out of it at once,
    and a reading far under it says that the cell is not there.
    """
    x = arrays.x
    p = arrays.p
    work = arrays.work
    cell = arrays.cells[c]
    knee_soc = arrays.shared[0].knee_soc
    resting_v = min(work[INNOVATION_V, c] + lookup(arrays.ocv, c, x[SOC, c]), voltage_v)
    above_v = resting_v - lookup(arrays.ocv, c, knee_soc) - READING.knee_v
    doubt_v2 = work[H + RESISTANCE, c] ** 2 * p[RESISTANCE, RESISTANCE, c] + work[H + LOAD_ERROR, c] ** 2
    surely = above_v > READING.knee_v + 2 * math.sqrt(doubt_v2) and x[SOC, c] < knee_soc
    cell.in_knee = cell.in_knee + 1 if surely else 0
    if surely and not _could_have_moved(arrays, c, knee_soc, cell.unread_s):
        cell.outliers += 1
        cell.outlier_s = cell.unread_s
    elif cell.in_knee >= GATE.restart_count:
        cell.outliers = 0
        cell.outlier_s = 0.0
        kalman.forget(x, p, SOC, c, (1 + knee_soc) / 2, ((1 - knee_soc) / 2) ** 2)
    if above_v > 0 and x[SOC, c] > knee_soc:
        cell.since_knee_s = 0.0
    is_loaded = work[H + RESISTANCE, c] < -READING.knee_load_v
    if x[SOC, c] > knee_soc and above_v < (0.0 if is_loaded else -2 * READING.knee_v):
        work[INNOVATION_V, c] += lookup(arrays.ocv, c, x[SOC, c]) - lookup(arrays.ocv, c, knee_soc)
        return False
    return bool(x[SOC, c] > knee_soc or above_v > 0)


@inlined
def _take_foot(arrays: Arrays, c: int, resting_v: float) -> None:
    """The foot of such a curve is as sharp. Readings without a load that are surely in it put the cell there."""
    x = arrays.x
    p = arrays.p
    work = arrays.work
    cell = arrays.cells[c]
    below_v = lookup(arrays.ocv, c, READING.foot_soc) - resting_v - READING.knee_v - 2 * work[H + LOAD_ERROR, c]
    surely = below_v > 0 and x[SOC, c] > READING.foot_soc and abs(work[H + RESISTANCE, c]) < READING.knee_v
    cell.in_foot = cell.in_foot + 1 if surely else 0
    if cell.in_foot >= GATE.restart_count and _could_have_moved(arrays, c, READING.foot_soc, cell.unread_s):
        kalman.forget(x, p, SOC, c, READING.foot_soc / 2, (READING.foot_soc / 2) ** 2)
        kalman.forget(x, p, STATIC_ERROR, c, 0.0, cell.static_v2)
        work[WEIGHT, c] = 0.0


@inlined
def linearise(arrays: Arrays, cell_v: Floats) -> None:
    x = arrays.x
    p = arrays.p
    work = arrays.work
    string = arrays.shared[0]
    for c in range(len(cell_v)):
        if work[WEIGHT, c] == 0:
            continue
        cell = arrays.cells[c]
        residual_v = cell_v[c] - observe(arrays, c, x[SOC, c])
        work[INNOVATION_V, c] = residual_v - x[STATIC_ERROR, c] - x[LOAD_ERROR, c]
        if string.knee_soc < 1 and not string.learnt:
            _take_foot(arrays, c, residual_v + lookup(arrays.ocv, c, x[SOC, c]))
        if string.knee_soc < 1 and _take_knee(arrays, c, cell_v[c]):
            work[WEIGHT, c] = work[H + SOC, c] = 0.0
            continue
        slope_v, curvature_v = _slope(arrays, c)
        # Where the model is worse than it was a moment ago, its error states get the difference.
        static_v2 = work[H + STATIC_ERROR, c] ** 2 + (slope_v * string.soc_error) ** 2 + curvature_v**2
        make_v2 = (slope_v * make_error_soc(string, x[SOC, c])) ** 2 + string.make_v**2
        cell.local_v2 = static_v2 + make_v2
        more_static_v2 = max(cell.local_v2 - cell.static_v2, 0.0)
        more_load_v2 = max(work[H + LOAD_ERROR, c] ** 2 - cell.load_v2, 0.0)
        cell.static_v2 += more_static_v2
        cell.load_v2 += more_load_v2
        p[STATIC_ERROR, STATIC_ERROR, c] += more_static_v2
        p[LOAD_ERROR, LOAD_ERROR, c] += more_load_v2
        work[H + SOC, c] = slope_v
        work[H + STATIC_ERROR, c] = 1.0
        work[H + LOAD_ERROR, c] = 1.0
        noise_v2 = string.noise_v**2 + READING.white_share * (static_v2 + cell.load_v2)
        work[NOISE_V2, c] = work[VARIANCE_V2, c] = noise_v2
