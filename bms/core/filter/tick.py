"""What the engine's compiled loop does to the filter."""

import math
from typing import NamedTuple

import numpy as np

from bms.core.cell.model import ERROR, R0, arrhenius
from bms.core.cell.tuning import CIRCUIT
from bms.core.filter import step
from bms.core.filter.states import SOC, Arrays
from bms.core.filter.tuning import DRIFT, PRIOR
from bms.core.filter.view import CAPACITY_AH
from bms.core.numeric import Floats, clamp, inlined

TEMPERATURE_STEP_K = 0.15  # numerical: the model's table is made again after this change
MUST_RESTART = step.MUST_RESTART


class FilterArrays(NamedTuple):
    arrays: Arrays
    rows: Floats  # of the view
    tables: Floats  # the cell model's, at each of
    tables_c: Floats  # these temperatures


@inlined
def load_temperature(ekf: FilterArrays, temperature_c: float) -> None:
    """As `CellModel.at`, but in place."""
    string = ekf.arrays.shared[0]
    table = ekf.arrays.table
    tables_c = ekf.tables_c
    inside_c = clamp(temperature_c, tables_c[0], tables_c[-1])
    outside_k = abs(temperature_c - inside_c)
    below = 0
    while below + 2 < len(tables_c) and tables_c[below + 1] <= inside_c:
        below += 1
    above = min(below + 1, len(tables_c) - 1)
    share = (inside_c - tables_c[below]) / (tables_c[above] - tables_c[below]) if above > below else 0.0
    factor = arrhenius(temperature_c)
    for g in range(table.shape[1]):
        for row in range(table.shape[0]):
            low = ekf.tables[below, row, g]
            table[row, g] = (low + share * (ekf.tables[above, row, g] - low)) * (factor if row >= R0 else 1.0)
        table[ERROR, g] = math.hypot(table[ERROR, g], CIRCUIT.outside_v_per_k * outside_k)
    string.temperature_c = temperature_c
    string.load_share = math.hypot(string.model_load_share, DRIFT.outside_load_share_per_k * outside_k)
    string.soc_error = math.hypot(string.model_soc_error, CIRCUIT.outside_soc_per_k * outside_k)


@inlined
def follow_temperature(ekf: FilterArrays, temperature_c: float) -> None:
    if abs(temperature_c - ekf.arrays.shared[0].temperature_c) > TEMPERATURE_STEP_K:
        load_temperature(ekf, temperature_c)


@inlined
def miscount(ekf: FilterArrays, variance: float) -> None:
    """The variance is of a share of the rating."""
    p = ekf.arrays.p
    string = ekf.arrays.shared[0]
    for c in range(p.shape[2]):
        widened = p[SOC, SOC, c] + variance * (string.rated_ah / ekf.rows[CAPACITY_AH, c]) ** 2
        p[SOC, SOC, c] = min(widened, PRIOR.soc_variance)
    string.missed_variance += variance


@inlined
def filter_row(ekf: FilterArrays, step_s: float, current_a: float, cell_v: Floats, paired_a: Floats) -> int:
    """Returns the number of outliers; or MUST_RESTART, and then `CellFilter.restart` finishes the step."""
    return step.step(ekf.arrays, ekf.rows, step_s, current_a, cell_v, paired_a, np.int64(step.WHOLE))
