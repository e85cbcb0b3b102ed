"""Each cell's last believable voltage: implausible and stuck readings stop here."""

import math
from typing import NamedTuple

import numpy as np

from bms.core.numeric import Floats, Records, boxed, compiled, kernel
from bms.core.sample import PLAUSIBLE_C, Sample
from bms.core.settings import Pack

TEMPERATURE_HOLD_S = 600.0  # design: a table's blank temperature is the last one for this long
LOWEST_V, HIGHEST_V = 1.0, 5.0  # physics: no working cell is outside these
STUCK_SWING_V = 0.12  # tuned on road cars: a reading that holds still while the median moves this far is stuck
MUST_SHOW, MUST_SHOW_ON_LFP = 0.1, 0.3  # physics: this share of capacity moves some cell's voltage
LEAST_FROZEN_CELLS = 3  # physics: a charger can hold one or two cells still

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


@compiled
def _screen(
    readings: Records, summary_box: Records, step_s: float, moved: float, cell_v: Floats, fresh_v: Floats
) -> None:
    """Fill `fresh_v` with the readings to use, and the summary over each cell's last valid one."""
    summary, last_v = summary_box[0], np.empty(len(readings))
    summary.unmoved += moved
    for c in range(len(readings)):
        if LOWEST_V < cell_v[c] < HIGHEST_V and cell_v[c] != readings[c].voltage_v:
            summary.unmoved = 0.0
    frozen = abs(summary.unmoved) > 1 and len(readings) >= LEAST_FROZEN_CELLS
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


@kernel
def _live(readings: Records, live_v: Floats) -> None:
    for c in range(len(readings)):
        cell = readings[c]
        live_v[c] = cell.voltage_v if cell.age_s <= cell.max_age_s and not cell.stuck else math.nan


class Screen:
    """After each step, `fresh_v` holds the readings to use, and NaN for the other cells."""

    def __init__(self, pack: Pack) -> None:
        self._pack = pack
        self._must_show_ah = pack.rated_ah * (MUST_SHOW_ON_LFP if pack.model.chemistry == "lfp" else MUST_SHOW)
        self.readings = np.zeros(pack.cell_count, READING)
        self.readings["voltage_v"] = self.readings["median_then_v"] = np.nan
        self.readings["age_s"], self.readings["max_age_s"] = np.inf, pack.cell_max_age_s
        self.summary = np.zeros(1, SUMMARY)[0]
        self.fresh_v = np.zeros(pack.cell_count)
        self.mean_c, self.extremes_c, self._heat_age_s = math.nan, (math.nan, math.nan), math.inf

    def step(self, sample: Sample, step_s: float, charge_ah: float) -> None:
        _screen(self.readings, boxed(self.summary), step_s, charge_ah / self._must_show_ah, sample.cell_v, self.fresh_v)
        self._take_temperature(sample, step_s)

    def _take_temperature(self, sample: Sample, step_s: float) -> None:
        required, mean_c = self._pack.temperature_required, float(sample.temperature_c)
        self._heat_age_s += step_s
        if PLAUSIBLE_C[0] < mean_c < PLAUSIBLE_C[1]:
            self.mean_c, low_c, high_c = mean_c, float(sample.temperature_min_c), float(sample.temperature_max_c)
            if PLAUSIBLE_C[0] < low_c <= high_c < PLAUSIBLE_C[1]:
                self.extremes_c, self._heat_age_s = (low_c, high_c), 0.0
            elif not required:  # on a bus, a mean alone says that a thermometer is lost
                self.extremes_c, self._heat_age_s = (mean_c, mean_c), 0.0
        if self._heat_age_s > (0.0 if required else TEMPERATURE_HOLD_S):  # a bus has its own max_age_s
            self.extremes_c = math.nan, math.nan

    def live_v(self) -> Floats:
        """Each cell's last reading, or NaN if that is stale or stuck."""
        live_v = np.empty(len(self.fresh_v))
        _live(self.readings, live_v)
        return live_v
