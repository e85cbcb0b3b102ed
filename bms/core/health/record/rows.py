"""The record: means over each 20 minutes or 2 % of charge, for weeks, in fixed memory.

Charges are shares of the rating, and currents are C-rates.
"""

import math
from dataclasses import dataclass

import numpy as np

from bms.core.cell.model import transfer_c_rate
from bms.core.filter.view import SOC
from bms.core.numeric import Floats, Records, Saved, kernel, record

ROW_S, ROW_CHARGE = 1200.0, 0.02  # design: the curve's features are wider than this charge
LAGS_S = (360.0, 2400.0)  # design: the built-in models' slow pairs
SMOOTHING_S = 60.0  # design: hysteresis follows the current of this long, not the sensor's noise
HYSTERESIS_SPANS = (0.015, 0.05, 0.15)  # design: the charge over which each part of hysteresis turns
BLOCK_ROWS, MOST_BLOCKS, RECENT_BLOCKS = 256, 16, 11  # design: a home battery fills a block in under three days
KEPT_DAYS = 365.0  # design: an old block's worth falls to nothing over this long

# What runs on from the first row, so that no charge is lost between rows, nor with a block that is dropped
TOTALS = ("clock_s", "charge", "moved", "flowing_h", "zero_h", "missed_variance", "gaps")
MEANS = ("current", "bend", "lag_0", "lag_1", "branch_0", "branch_1", "branch_2", "temperature_c", "soc")
_SUMMED = len(TOTALS) + len(MEANS)
ROW = record(*TOTALS, **dict.fromkeys((*MEANS, "duration_s", "span", "voltage_v"), np.float32))
CLOCK_S, CHARGE, MOVED, FLOWING_H, ZERO_H, MISSED_VARIANCE, GAPS = range(7)
CURRENT, BEND, LAG, BRANCH, TEMPERATURE_C, MEAN_SOC, SMOOTH = 7, 8, 9, 11, 14, 15, 16  # numerical: places in `now`
_OF_RATING = ("charge", "moved", "current", "bend", "lag_0", "lag_1", "span")
_NOW, _SUMS, _DURATION_S, _FIRST_CHARGE = 0, 1, -1, -2  # numerical: rows of `running`, and places in its sums


@dataclass(frozen=True)
class Rows:
    """Oldest first. Nothing in it changes later."""

    means: Records
    beside_v: Floats  # [row, cell] in half precision: each cell's voltage less `voltage_v`; NaN if it was not read

    def __len__(self) -> int:
        return len(self.means)

    def __getitem__(self, name: str) -> Floats:
        return np.asarray(self.means[name], float)

    def take(self, which: object) -> "Rows":
        return Rows(self.means[which], self.beside_v[which])  # type: ignore[call-overload]

    def steps(self, name: str) -> Floats:
        """A total's change since the row before."""
        return np.diff(self[name], prepend=self[name][:1])


@kernel
def _add(
    running: Floats, sums_v: Floats, string: Records, rows: Floats, fresh_v: Floats, step_s: float, read: float
) -> bool:
    """`read` is the sensor's current. True if the row is full."""
    now, sums, hours = running[_NOW], running[_SUMS], step_s / 3600
    current = string[0].current_c_rate if read else 0.0  # less the offset, as far as that is known
    if sums[_DURATION_S] == 0:
        sums[_FIRST_CHARGE] = now[CHARGE]
    now[CHARGE] += read * hours
    now[MOVED] += abs(current) * hours
    now[FLOWING_H if read else ZERO_H] += hours
    now[CURRENT], now[BEND] = current, transfer_c_rate(current) - current
    now[SMOOTH] += (current - now[SMOOTH]) * (1 - math.exp(-step_s / SMOOTHING_S))
    for k in range(len(LAGS_S)):
        now[LAG + k] += (current - now[LAG + k]) * (1 - math.exp(-step_s / LAGS_S[k]))
    for k in range(len(HYSTERESIS_SPANS)):
        turned = 1 - math.exp(-abs(now[SMOOTH]) * hours / HYSTERESIS_SPANS[k])
        now[BRANCH + k] += (math.copysign(1, now[SMOOTH]) - now[BRANCH + k]) * turned
    now[MEAN_SOC] = 0.0
    for c in range(len(fresh_v)):
        now[MEAN_SOC] += rows[SOC, c] / len(fresh_v)
        if not math.isnan(fresh_v[c]):
            sums_v[0, c] += step_s
            sums_v[1, c] += step_s * fresh_v[c]
    for k in range(_SUMMED):
        sums[k] += step_s * now[k]
    sums[_DURATION_S] += step_s
    return bool(sums[_DURATION_S] >= ROW_S or abs(now[CHARGE] - sums[_FIRST_CHARGE]) >= ROW_CHARGE)


class Recorder:
    def __init__(self, cell_count: int) -> None:
        self._running, self._sums_v = np.zeros((2, SMOOTH + 3)), np.zeros((2, cell_count))
        self.now = self._running[_NOW]
        self.means: Records = np.zeros(BLOCK_ROWS * MOST_BLOCKS, ROW)
        self.beside_v: Records = np.zeros((len(self.means), cell_count), np.float16)
        self.count = 0

    def add(self, step_s: float, read: float, string: Records, rows: Floats, fresh_v: Floats) -> bool:
        """Set the clock and the temperature in `now` first. True if the row is full."""
        return _add(self._running, self._sums_v, string, rows, fresh_v, step_s, read)

    def _append(self, means: tuple[float, ...], beside_v: Floats) -> None:
        if self.count == len(self.means):
            self._drop_block()
        self.means[self.count], self.beside_v[self.count] = means, beside_v
        self.count += 1

    def close(self) -> None:
        """End the open row. One without a reading leaves only its charge."""
        sums, (weights_s, sums_v) = self._running[_SUMS], self._sums_v
        if (read := weights_s > 0).any():
            cell_v = sums_v / np.where(read, weights_s, np.nan)
            mean_v, span = cell_v[read].mean(), abs(self.now[CHARGE] - sums[_FIRST_CHARGE])
            self._append((*sums[:_SUMMED] / sums[_DURATION_S], sums[_DURATION_S], span, mean_v), cell_v - mean_v)
        sums[:] = self._sums_v[:] = 0

    def skip(self, duration_s: float, missed: float) -> None:
        """Nothing was seen for a while, and charge of this sigma probably moved."""
        self.now[MISSED_VARIANCE] += missed**2
        self.now[GAPS] += duration_s > SMOOTHING_S
        self.now[SMOOTH] *= math.exp(-duration_s / SMOOTHING_S)
        self.now[LAG:BRANCH] *= np.exp(-duration_s / np.array(LAGS_S))

    def _drop_block(self) -> None:
        """Keep the recent blocks, and of the older ones those that went highest, lowest, or furthest between."""
        soc = self.means["soc"].reshape(MOST_BLOCKS, -1)
        age_days = (self.now[CLOCK_S] - self.means["clock_s"][::BLOCK_ROWS]) / 86400
        high, low = soc.max(axis=1), soc.min(axis=1)
        worth = (high - low + high - np.median(high) + np.median(low) - low) - age_days / KEPT_DAYS
        worth[[(high - age_days / KEPT_DAYS).argmax(), (low + age_days / KEPT_DAYS).argmin()]] = np.inf
        first = BLOCK_ROWS * int(worth[:-RECENT_BLOCKS].argmin())
        self.count -= BLOCK_ROWS
        for array in (self.means, self.beside_v):
            array[first : self.count] = array[first + BLOCK_ROWS :]

    def rows(self) -> Rows:
        return Rows(self.means[: self.count].copy(), self.beside_v[: self.count].copy())

    def export(self) -> Saved:
        rows = {f"rows.{name}": self.means[name][: self.count] for name in ROW.names or ()}
        return rows | {"rows.beside_v": self.beside_v[: self.count], "running": self._running, "sums_v": self._sums_v}

    def restore(self, saved: Saved, scale: float) -> None:
        """`scale` is the rating that it was saved under, over the present one."""
        self._running[:], self._sums_v[:], self.count = saved["running"], saved["sums_v"], 0
        columns = [saved[f"rows.{name}"] * (scale if name in _OF_RATING else 1) for name in ROW.names or ()]
        for means, beside_v in zip(zip(*columns, strict=True), saved["rows.beside_v"], strict=True):
            self._append(means, beside_v)
        if scale != 1:
            self.now[[CHARGE, MOVED]] *= scale
            self._running[_SUMS] = self._sums_v[:] = 0
