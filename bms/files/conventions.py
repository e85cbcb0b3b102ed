"""What a table's names leave open, settled from its first rows: the units, the current's sign and the cells' step."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bms.core.numeric import Floats
from bms.core.sample import LONGEST_STEP_S

MILLIVOLTS = (1500.0, 5000.0)  # physics: a cell's voltage, if it is in mV
HOTTEST_C = 55.0  # design: a pack that is usually hotter is in degrees Fahrenheit
COARSE_V = 0.004  # design: finer steps are within the models' own error
ROWS_APART = (1, 3)  # design: the second is for a current and voltages that are logged in turns
LEAST_STEP_V = 0.002  # design: a smaller change of the mean cell may be noise


@dataclass(frozen=True)
class Conventions:
    millivolts: bool = False
    fahrenheit: bool = False
    sign: int = 1  # makes the current positive when charging
    cell_step_v: float = 0.0


def usual(values: Floats) -> float:
    read = abs(values[np.isfinite(values) & (values != 0)])
    return float(np.median(read)) if read.size else math.nan


def are_fahrenheit(usual_degrees: Sequence[float]) -> bool:
    """By each thermometer's usual reading. One hot probe among cool ones is hot."""
    return min((degrees for degrees in usual_degrees if not math.isnan(degrees)), default=0.0) > HOTTEST_C


def cell_step_v(cell_v: Floats) -> float:
    """0 unless every reading lies on a coarse grid."""
    levels = np.unique(cell_v[cell_v > 1].round(5))
    step_v = float(np.diff(levels).min()) if len(levels) >= 8 else 0.0
    return step_v if step_v > COARSE_V else 0.0


def _agreement(products: Floats) -> int:
    """Whether far more of them have one sign than the other."""
    count, balance = len(products), np.sign(products).sum()
    return int(np.sign(balance)) if count >= 3 and abs(balance) > 0.3 * count + math.sqrt(count) else 0


def sign_shown(time_s: Floats, current_a: Floats, cell_v: Floats) -> int:
    """1 if the voltage rises with the current, -1 if it falls, and 0 if these rows cannot tell.

    A step of the current moves the voltage the same way at once. Under a steady current, the voltage drifts that way.
    """
    valid = cell_v > 1
    counts = valid.sum(axis=1)
    rows = np.isfinite(current_a) & (counts == counts.max(initial=0)) & (counts > 0)
    if rows.sum() < 4:
        return 0
    mean_v = np.where(valid, cell_v, 0)[rows].sum(axis=1) / counts[rows]
    time_s, current_a = time_s[rows], current_a[rows]
    large_a = 0.2 * np.quantile(abs(current_a), 0.98)
    for apart in ROWS_APART:
        step_a, step_v = current_a[apart:] - current_a[:-apart], mean_v[apart:] - mean_v[:-apart]
        stepped = time_s[apart:] - time_s[:-apart] <= LONGEST_STEP_S
        stepped &= (abs(step_a) > large_a) & (abs(step_v) > LEAST_STEP_V / 2)
        if sign := _agreement((step_a * step_v)[stepped]):
            return sign
    step_a, step_v, near = np.diff(current_a), np.diff(mean_v), np.diff(time_s) <= LONGEST_STEP_S
    drifts = near & (abs(step_a) <= large_a) & (abs(current_a[1:]) > large_a) & (step_v != 0)
    drift_v = (np.sign(current_a[1:]) * step_v)[drifts].sum()
    return int(np.sign(drift_v)) if abs(drift_v) > 10 * LEAST_STEP_V else 0
