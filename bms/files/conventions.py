"""What a table's names leave open, settled from its first rows: the units and the cells' step."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bms.core.numeric import Floats

MILLIVOLTS = (1500.0, 5000.0)  # physics: a cell's voltage, if it is in mV
MOST_VOLTS = 10.0  # physics: no cell has so many, and none has fewer millivolts
STEADY_SHARE = 0.05  # design: of the largest current; a smaller change is none
MOVED_V = 0.25  # design: more than a cell relaxes by, under a steady current
HOTTEST_C = 55.0  # design: a pack that is usually hotter is in degrees Fahrenheit
COARSE_V = 0.004  # design: finer steps are within the models' own error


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


def mean_cell_v(cell_v: Floats) -> Floats:
    """By row; NaN where fewer cells were read than in the fullest row."""
    valid = cell_v > 1
    counts = valid.sum(axis=1)
    whole_counts = np.where(counts == counts.max(initial=1), counts, np.nan)
    return np.asarray(np.where(valid, cell_v, 0).sum(axis=1) / whole_counts)


def to_volts(cell_v: Floats) -> None:
    """In place, for columns that name no unit, which may change. A lone large value is a code, and not in mV."""
    is_large = abs(cell_v) > MILLIVOLTS[0]
    if is_large.any():
        is_in_mv = 2 * is_large.sum(axis=1, keepdims=True) > (abs(cell_v) > 0).sum(axis=1, keepdims=True)
        np.divide(cell_v, 1000, out=cell_v, where=is_in_mv & (abs(cell_v) > MOST_VOLTS))


def lacks_a_sign(current_a: Floats, voltage_v: Floats) -> bool:
    """It only ever has one sign, yet a steady current sometimes fills the cells and sometimes empties them."""
    read = np.isfinite(current_a + voltage_v)
    current_a, voltage_v = current_a[read], voltage_v[read]
    least_a = STEADY_SHARE * abs(current_a).max(initial=0)
    if not least_a or (current_a.min() < -least_a and current_a.max() > least_a):
        return False
    starts = np.flatnonzero(abs(np.diff(current_a, prepend=np.inf)) > least_a)
    ends = np.append(starts[1:], len(current_a)) - 1
    is_steady = (abs(current_a[starts]) > least_a) & (abs(current_a[ends] - current_a[starts]) < least_a)
    moved_v = (voltage_v[ends] - voltage_v[starts])[is_steady]
    return bool((moved_v > MOVED_V).any() and (moved_v < -MOVED_V).any())
