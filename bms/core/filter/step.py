"""One step of the filter, for every cell."""

import math

import numpy as np

from bms.core.filter import circuit, kalman, view
from bms.core.filter.agreement import check_agreement, doubt_variance
from bms.core.filter.gate import gate
from bms.core.filter.linearise import linearise
from bms.core.filter.past import infer_past
from bms.core.filter.predict import predict
from bms.core.filter.states import (
    DAYS,
    EXTRA_C_RATE,
    INNOVATION_V,
    MINUTES,
    OFFSET,
    PH,
    RESISTANCE,
    SOC,
    VARIANCE_V2,
    WEIGHT,
    Arrays,
    H,
)
from bms.core.filter.tuning import PAST, RESTART
from bms.core.filter.update import update
from bms.core.numeric import Floats, inlined, kernel

WHOLE, UNCORRECTED, REST = range(3)  # parts of a step
MUST_RESTART = -1


@inlined
def _take_readings(arrays: Arrays, cell_v: Floats, paired_a: Floats) -> bool:
    """Give each cell that has a reading a weight. True if one of them must restart."""
    work = arrays.work
    string = arrays.shared[0]
    restarts = False
    for c in range(len(cell_v)):
        cell = arrays.cells[c]
        work[VARIANCE_V2, c] = 1.0
        work[INNOVATION_V, c] = 0.0
        work[WEIGHT, c] = 0.0
        if math.isnan(cell_v[c]):
            continue
        # How far the current at the reading's own instant was above the step's mean
        extra_c_rate = paired_a[c] / string.rated_ah - string.offset_c_rate - string.current_c_rate
        work[EXTRA_C_RATE, c] = 0.0 if math.isnan(extra_c_rate) else extra_c_rate
        work[WEIGHT, c] = 1.0
        if string.awake_s < PAST.last_s and arrays.x[RESISTANCE, c] > RESTART.refind_factor * cell.found_resistance:
            cell.started = False  # its first SOC rested on a resistance that has proved far too low
        restarts |= not cell.started or cell.unwatched_s > 0 or cell.is_refuted
    return restarts


@inlined
def publish(arrays: Arrays, rows: Floats) -> None:
    """Fill the view. Python calls this too, after a correction, so fields go by their names."""
    x = arrays.x
    p = arrays.p
    string = arrays.shared[0]
    for c in range(len(arrays.cells)):
        cell = arrays.cells[c]
        soc = x[SOC, c]
        ends_variance = ((1 - soc) * string["empty_sigma"]) ** 2 + (soc * string["full_sigma"]) ** 2
        # The filter takes another make's curve for an error that averages out, but a part of it never does.
        lasting_soc = circuit.make_error_soc(string, soc)
        rows[view.SOC, c] = soc
        rows[view.SOC_VARIANCE, c] = p[SOC, SOC, c] + ends_variance
        rows[view.SHOWN_VARIANCE, c] = rows[view.SOC_VARIANCE, c] + lasting_soc**2 + doubt_variance(arrays, c)
        rows[view.DOUBT_SOC, c] = max(cell["doubt_soc"][MINUTES], cell["doubt_soc"][DAYS])
        rows[view.SLOPE_V, c] = arrays.work[H + SOC, c]
        rows[view.STARTED, c] = cell["started"]
        rows[view.CAPACITY_AH, c] = cell["capacity_ah"]
        rows[view.RESISTANCE, c] = x[RESISTANCE, c]
        rows[view.RESISTANCE_VARIANCE, c] = p[RESISTANCE, RESISTANCE, c]
        rows[view.OUTLIERS, c] = cell["outliers"]
        rows[view.JUMPS, c] = cell["jumps"]
        rows[view.UNREAD_S, c] = cell["unread_s"]
        rows[view.OFFSET_VARIANCE, c] = p[OFFSET, OFFSET, c]


@kernel
def step(
    arrays: Arrays,
    rows: Floats,
    step_s: float,
    current_a: float,
    cell_v: Floats,
    paired_a: Floats,
    part: int | np.int64,
) -> int:
    """Returns the number of outliers; or MUST_RESTART, and then the caller runs `reset.restart` and the REST."""
    string = arrays.shared[0]
    work = arrays.work
    outliers = 0
    if part != REST:
        predict(arrays, step_s, current_a)
    if not math.isnan(current_a):
        if part != REST:
            string.counted_ah += current_a * step_s / 3600
            string.before_gap_c_rate = current_a / string.rated_ah
            if string.awake_s < PAST.last_s:
                infer_past(arrays, step_s)
            circuit.fill_curves(arrays.curves, arrays.table, string)
            if _take_readings(arrays, cell_v, paired_a) and part == WHOLE:
                return MUST_RESTART
        linearise(arrays, cell_v)
        if part != UNCORRECTED:
            kalman.project(arrays.p, work[H:PH], work[PH:], work[VARIANCE_V2])
            outliers = gate(arrays)
            update(arrays)
        check_agreement(arrays, step_s)
    publish(arrays, rows)
    return outliers
