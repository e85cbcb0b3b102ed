"""What a table's names leave open, settled from its first rows: the units and the cells' step."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bms.core.numeric import Floats

MILLIVOLTS = (1500.0, 5000.0)  # physics: a cell's voltage, if it is in mV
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
