"""Each cell's last believable voltage: implausible and stuck readings stop here."""

import math
from typing import NamedTuple

import numpy as np

from bms.numeric import Floats, Records, compiled

LOWEST_V, HIGHEST_V = 1.0, 5.0
STUCK_SWING_V = 0.12  # a reading that holds still while the pack's median is this far off is stuck

READING = np.dtype(
    [
        ("voltage_v", float),
        ("age_s", float),
        ("max_age_s", float),
        ("median_then_v", float),  # the pack's median when this reading last changed
        ("stuck", bool),
    ]
)


class Summary(NamedTuple):
    """Over each cell's last valid reading. Cells count from 0."""

    min_v: float
    max_v: float
    sum_v: float  # NaN unless every cell is live
    mean_v: float
    min_cell: int
    max_cell: int
    seen: int
    live: int  # neither stale nor stuck
    absent_cell: int  # the first that is not live, or -1
    median_v: float
    unmoved: float  # the charge since any reading changed, as a share of what must change one


SUMMARY = np.dtype(list(Summary.__annotations__.items()))


def new_readings(count: int, max_age_s: float | list[float]) -> Records:
    readings = np.zeros(count, READING)
    readings["voltage_v"] = readings["median_then_v"] = np.nan
    readings["age_s"], readings["max_age_s"] = np.inf, max_age_s
    return readings


@compiled
def screen(
    readings: Records, summary_box: Records, step_s: float, moved: float, cell_v: Floats, fresh_v: Floats
) -> None:
    """Fill `fresh_v` with the readings to use, and the summary over each cell's last valid one."""
    summary, last_v = summary_box[0], np.empty(len(readings))
    summary.unmoved += moved
    for c in range(len(readings)):
        if LOWEST_V < cell_v[c] < HIGHEST_V and cell_v[c] != readings[c].voltage_v:
            summary.unmoved = 0.0
    frozen = abs(summary.unmoved) > 1 and len(readings) >= 3  # a charger can hold one or two cells still
    low_v, high_v, sum_v, live_v, seen, live, absent = math.inf, -math.inf, 0.0, 0.0, 0, 0, -1
    for c in range(len(readings)):
        cell, voltage_v = readings[c], cell_v[c]
        cell.age_s += step_s
        fresh_v[c] = math.nan
        if LOWEST_V < voltage_v < HIGHEST_V:
            if voltage_v != cell.voltage_v:
                cell.voltage_v, cell.median_then_v = voltage_v, math.nan
            cell.stuck = frozen or abs(summary.median_v - cell.median_then_v) > STUCK_SWING_V
            if not cell.stuck:
                cell.age_s, fresh_v[c] = 0.0, voltage_v
        if cell.age_s <= cell.max_age_s and not cell.stuck:
            live, live_v = live + 1, live_v + cell.voltage_v
        elif absent < 0:
            absent = c
        if not math.isnan(cell.voltage_v):
            last_v[seen] = cell.voltage_v
            seen, sum_v = seen + 1, sum_v + cell.voltage_v
            if cell.voltage_v < low_v:
                low_v, summary.min_cell = cell.voltage_v, c
            if cell.voltage_v > high_v:
                high_v, summary.max_cell = cell.voltage_v, c
    summary.min_v, summary.max_v = (low_v, high_v) if seen else (math.nan, math.nan)
    summary.sum_v = sum_v if live == len(readings) else math.nan
    summary.mean_v = live_v / live if live else math.nan
    summary.seen, summary.live, summary.absent_cell = seen, live, absent
    summary.median_v = np.median(last_v[:seen]) if seen else math.nan
    for c in range(len(readings)):
        if math.isnan(readings[c].median_then_v):
            readings[c].median_then_v = summary.median_v
