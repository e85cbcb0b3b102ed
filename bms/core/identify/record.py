"""The record of use: means over each 20 minutes or 2 % of charge, for weeks, in fixed memory.

Charges are shares of the rating, and currents are C-rates.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bms.core.cell.model import transfer_c_rate
from bms.core.filter.view import SOC
from bms.core.numeric import Floats, Ints, Records, Saved, inlined, record
from bms.core.sample import ANY_SOC_SIGMA

ROW_S = 1200.0  # design: a row ends after this long,
ROW_CHARGE = 0.02  # design: or this much charge; the curve's features are wider
SLOW_TAU_S = (360.0, 2400.0)  # design: of the built-in models' slow RC pairs
SMOOTHING_S = 60.0  # design: hysteresis follows the current of this long, not the sensor's noise
HYSTERESIS_SPANS = (0.015, 0.05, 0.15)  # design: the charge over which each part of hysteresis turns
BLOCK_ROWS = 256  # design: rows are dropped in blocks; a home battery fills one in under three days
MOST_BLOCKS = 16  # design
RECENT_BLOCKS = 11  # design: these are always kept
KEPT_DAYS = 365.0  # design: an older block's worth falls to nothing over this long

# Each field, and its key in the saved state. Totals run on from the first row, so that no charge is lost between rows,
# nor with a block that is dropped.
_TOTALS = {
    "clock_s": "clock_s",
    "charge": "charge",  # as the sensor counted it
    "throughput": "moved",  # in either direction
    "flowing_h": "flowing_h",  # in which the sensor read a current
    "zero_h": "zero_h",  # in which it read exactly 0
    "missed_variance": "missed_variance",  # of the charge that probably moved unseen
    "gaps": "gaps",
}
_MEANS = {
    "c_rate": "current",
    "butler_volmer_c_rate": "bend",  # what asinh takes from the current
    "slow_0_c_rate": "lag_0",  # the current, low-passed with each of SLOW_TAU_S
    "slow_1_c_rate": "lag_1",
    "hysteresis_0": "branch_0",  # from -1 to 1, for each of HYSTERESIS_SPANS
    "hysteresis_1": "branch_1",
    "hysteresis_2": "branch_2",
    "temperature_c": "temperature_c",
    "soc": "soc",  # the filter's, of the mean cell
}
_OTHERS = {"duration_s": "duration_s", "span": "span", "voltage_v": "voltage_v"}  # the span is of charge, in the row
_SAVED_AS = _TOTALS | _MEANS | _OTHERS
_SCALED_BY_RATING = ("charge", "throughput", "c_rate", "butler_volmer_c_rate", "slow_0_c_rate", "slow_1_c_rate", "span")
ROW = record(*_TOTALS, **dict.fromkeys(_MEANS | _OTHERS, np.float32))

# Indices of `Recorder.now`, which holds the totals and the means' present values, in that order.
# From CHARGE to MISSED_VARIANCE, it is a copy of the count.
CLOCK_S, CHARGE, THROUGHPUT, FLOWING_H, ZERO_H, MISSED_VARIANCE, GAPS, C_RATE, BUTLER_VOLMER, SLOW = range(10)
HYSTERESIS = SLOW + len(SLOW_TAU_S)
TEMPERATURE_C = HYSTERESIS + len(HYSTERESIS_SPANS)
MEAN_SOC = TEMPERATURE_C + 1
SMOOTHED_C_RATE = MEAN_SOC + 1
_SUMMED = MEAN_SOC + 1  # so many of those are summed over the open row; its sums then end with these two:
_FIRST_CHARGE = -2
_DURATION_S = -1
_NOW, _SUMS = range(2)  # rows of `running`
_READ_S, _VOLT_SECONDS = range(2)  # rows of `sums_v`


@dataclass(frozen=True)
class Record:
    """Oldest row first. Nothing in it changes later."""

    rows: Records
    deviation_v: Floats  # [row, cell] in half precision: each cell's voltage less the mean; NaN if it was not read

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, name: str) -> Floats:
        return np.asarray(self.rows[name], float)

    def last(self, count: int) -> "Record":
        return Record(self.rows[-count:], self.deviation_v[-count:])

    def since(self, clock_s: float) -> "Record":
        first = np.searchsorted(self.rows["clock_s"], clock_s)
        return Record(self.rows[first:].copy(), self.deviation_v[first:].copy())

    def without(self, spans_s: Floats) -> "Record":
        """The rows between each pair of times become a gap, in which any charge may have moved."""
        if not len(spans_s):
            return self
        clock_s = self.rows["clock_s"][:, None]
        kept = ~((clock_s >= spans_s[:, 0]) & (clock_s < spans_s[:, 1])).any(axis=1)
        gaps = np.cumsum(np.diff(kept.astype(int), prepend=1) > 0)[kept]
        rows = self.rows[kept]
        rows["gaps"] += gaps
        rows["missed_variance"] += gaps * ANY_SOC_SIGMA**2
        return Record(rows, self.deviation_v[kept])

    def scaled(self, factor: float) -> "Record":
        """With every charge and current multiplied."""
        rows = self.rows.copy()
        for name in _SCALED_BY_RATING:
            rows[name] *= factor
        rows["missed_variance"] *= factor**2
        return Record(rows, self.deviation_v)

    def steps(self, name: str) -> Floats:
        """A total's change since the row before."""
        return np.diff(self[name], prepend=self[name][:1])

    @property
    def runs(self) -> Ints:
        """Each row's number among the stretches between gaps."""
        return np.cumsum(self.steps("gaps") > 0)

    @property
    def highest_deviation_v(self) -> Floats:
        return np.asarray(np.fmax.reduce(self.deviation_v, axis=1), float)


class RecordArrays(NamedTuple):
    totals: Floats  # the count
    now: Floats
    sums: Floats
    sums_v: Floats


@inlined
def add_to_row(
    arrays: RecordArrays, string: Records, rows: Floats, fresh_v: Floats, step_s: float, read_c_rate: float
) -> bool:
    """Set the clock and temperature in `now` first. `string` and `rows` are the filter's. True if the row is full."""
    totals, now, sums, sums_v = arrays
    hours = step_s / 3600
    c_rate = string[0].current_c_rate if read_c_rate else 0.0  # less the offset, as far as that is known
    if sums[_DURATION_S] == 0:
        sums[_FIRST_CHARGE] = now[CHARGE]
    for k in range(len(totals)):
        now[CHARGE + k] = totals[k]
    now[C_RATE] = c_rate
    now[BUTLER_VOLMER] = transfer_c_rate(c_rate) - c_rate
    now[SMOOTHED_C_RATE] += (c_rate - now[SMOOTHED_C_RATE]) * (1 - math.exp(-step_s / SMOOTHING_S))
    for k in range(len(SLOW_TAU_S)):
        now[SLOW + k] += (c_rate - now[SLOW + k]) * (1 - math.exp(-step_s / SLOW_TAU_S[k]))
    for k in range(len(HYSTERESIS_SPANS)):
        turned = 1 - math.exp(-abs(now[SMOOTHED_C_RATE]) * hours / HYSTERESIS_SPANS[k])
        now[HYSTERESIS + k] += (math.copysign(1, now[SMOOTHED_C_RATE]) - now[HYSTERESIS + k]) * turned
    now[MEAN_SOC] = 0.0
    for c in range(len(fresh_v)):
        now[MEAN_SOC] += rows[SOC, c] / len(fresh_v)
        if not math.isnan(fresh_v[c]):
            sums_v[_READ_S, c] += step_s
            sums_v[_VOLT_SECONDS, c] += step_s * fresh_v[c]
    for k in range(_SUMMED):
        sums[k] += step_s * now[k]
    sums[_DURATION_S] += step_s
    return bool(sums[_DURATION_S] >= ROW_S or abs(now[CHARGE] - sums[_FIRST_CHARGE]) >= ROW_CHARGE)


class Recorder:
    def __init__(self, cell_count: int, count: Floats) -> None:
        """It saves and restores the count."""
        self._running = np.zeros((2, SMOOTHED_C_RATE + 3))
        self._sums_v = np.zeros((2, cell_count))
        self.now = self._running[_NOW]
        self.arrays = RecordArrays(count, self.now, self._running[_SUMS], self._sums_v)
        self._rows: Records = np.zeros(BLOCK_ROWS * MOST_BLOCKS, ROW)
        self._deviation_v: Records = np.zeros((len(self._rows), cell_count), np.float16)
        self._count = 0

    @property
    def rows(self) -> Records:
        """A view, which later rows may overwrite."""
        return self._rows[: self._count]

    def since(self, clock_s: float) -> Record:
        """A copy."""
        return Record(self.rows, self._deviation_v[: self._count]).since(clock_s)

    def _append(self, row: tuple[float, ...], deviation_v: Floats) -> None:
        if self._count == len(self._rows):
            self._drop_block()
        self._rows[self._count] = row
        self._deviation_v[self._count] = deviation_v
        self._count += 1

    def close(self) -> None:
        """End the open row. One without a reading leaves only its charge."""
        sums = self._running[_SUMS]
        read_s, volt_seconds = self._sums_v
        if count := np.count_nonzero(read_s):
            cell_v = volt_seconds / np.where(read_s, read_s, np.nan)
            mean_v = cell_v[read_s > 0].sum() / count
            span = abs(self.now[CHARGE] - sums[_FIRST_CHARGE])
            means = (sums[:_SUMMED] / sums[_DURATION_S]).tolist()
            self._append((*means, sums[_DURATION_S], span, mean_v), cell_v - mean_v)
        sums[:] = 0
        self._sums_v[:] = 0

    def skip(self, duration_s: float) -> None:
        """Nothing was seen for a while."""
        self.now[GAPS] += duration_s > SMOOTHING_S
        self.now[SMOOTHED_C_RATE] *= math.exp(-duration_s / SMOOTHING_S)
        self.now[SLOW:HYSTERESIS] *= np.exp(-duration_s / np.array(SLOW_TAU_S))

    def forget(self, cell: int) -> None:
        self._deviation_v[:, cell] = np.nan

    def _drop_block(self) -> None:
        """Keep the recent blocks, and of the older ones those that went highest, lowest, or furthest between."""
        soc = self._rows["soc"].reshape(MOST_BLOCKS, -1)
        high = soc.max(axis=1)
        low = soc.min(axis=1)
        age = (self.now[CLOCK_S] - self._rows["clock_s"][::BLOCK_ROWS]) / 86400 / KEPT_DAYS
        worth = (high - low) + (high - np.median(high)) + (np.median(low) - low) - age
        worth[(high - age).argmax()] = np.inf
        worth[(low + age).argmin()] = np.inf
        first = BLOCK_ROWS * int(worth[:-RECENT_BLOCKS].argmin())
        self._count -= BLOCK_ROWS
        for array in (self._rows, self._deviation_v):
            array[first : self._count] = array[first + BLOCK_ROWS :]

    def export(self) -> Saved:
        self.now[CHARGE:GAPS] = self.arrays.totals
        saved = {f"rows.{key}": self.rows[field] for field, key in _SAVED_AS.items()}
        saved["rows.beside_v"] = self._deviation_v[: self._count]
        return saved | {"running": self._running, "sums_v": self._sums_v}

    def restore(self, saved: Saved, scale: float) -> None:
        """`scale` is the rating that it was saved under, over the present one."""
        self._running[:] = saved["running"]
        self._sums_v[:] = saved["sums_v"]
        self._count = 0
        columns = [
            saved[f"rows.{key}"] * (scale if name in _SCALED_BY_RATING else 1) for name, key in _SAVED_AS.items()
        ]
        for row, deviation_v in zip(zip(*columns, strict=True), saved["rows.beside_v"], strict=True):
            self._append(row, deviation_v)
        if scale != 1:
            self.now[[CHARGE, THROUGHPUT]] *= scale
            self._running[_SUMS] = 0
            self._sums_v[:] = 0
        self.arrays.totals[:] = self.now[CHARGE:GAPS]
