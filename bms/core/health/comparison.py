"""The cells against each other, from the first minutes and with nothing learnt.

Each cell's voltage less the median cell's is fitted as a line in the current:

    deviation = rest deviation + resistance deviation * current

What the line leaves over is noise, coarse steps, and readings that were taken at other instants than the current. The
last two do not average out, so the error bars do not narrow with the number of readings.
"""

import math

import numpy as np

from bms.core.digits import with_error
from bms.core.filter.view import RESISTANCE, SOC, SOC_VARIANCE, STARTED, View
from bms.core.findings import Finding
from bms.core.health.context import Tick
from bms.core.health.deviations import CAUSES, LEAST_RESISTANCE_SHARE, LEAST_REST_V, OHMS, REST, SURE_SIGMAS, Deviations
from bms.core.health.diagnosis import KEPT_SHARE, LEAST_CELLS
from bms.core.numeric import MAD_TO_SIGMA, Bools, Floats, Records, Saved, inlined, median, nanmedian
from bms.core.settings import Pack

STEADY_C_RATE = 0.1  # design: a reading counts half after a change of current of this size
LOWEST_SOC = 0.2  # physics: under this, sound cells part from each other,
HIGHEST_PLATEAU_SOC = 0.95  # physics: as they do over this, if the curve has a top knee
MEMORY = 1.0  # design: capacities of charge,
MEMORY_DAYS = 3.0  # design: or this long
LEAST_READINGS = 10  # design: a line fits fewer too well
NOISE_V = 0.001  # design: no voltmeter is better
APART_SIGMAS = 4.0  # design: of the other cells' scatter, by which one that is named stands apart

# Rows of the sums, with a column for each cell. All but the last two are weighted.
WEIGHT, C_RATE, C_RATE_2, DEVIATION, DEVIATION_2, PRODUCT, READINGS, LAST_C_RATE, ROWS = range(9)


@inlined
def _is_between_the_knees(tick: Tick, knee_v: float) -> bool:
    soc = sigma = started = 0.0
    for c in range(tick.rows.shape[1]):
        soc += tick.rows[STARTED, c] * tick.rows[SOC, c]
        sigma += tick.rows[STARTED, c] * math.sqrt(tick.rows[SOC_VARIANCE, c])
        started += tick.rows[STARTED, c]
    is_under_knee = knee_v == math.inf or (tick.step[0].max_v < knee_v and soc < HIGHEST_PLATEAU_SOC * started)
    return bool(is_under_knee and soc - sigma > LOWEST_SOC * started)


@inlined
def compare_cells(sums: Floats, tick: Tick, knee_v: float) -> None:
    """`knee_v` is where the top knee begins, or infinite."""
    c_rate = tick.step[0].c_rate
    if not _is_between_the_knees(tick, knee_v):
        return
    for c in range(sums.shape[1]):
        if not math.isnan(tick.fresh_v[c]):
            deviation_v = tick.readings[c].deviation_v
            weight = 1 / (1 + ((c_rate - sums[LAST_C_RATE, c]) / STEADY_C_RATE) ** 2)
            sums[WEIGHT, c] += weight
            sums[C_RATE, c] += weight * c_rate
            sums[C_RATE_2, c] += weight * c_rate**2
            sums[DEVIATION, c] += weight * deviation_v
            sums[DEVIATION_2, c] += weight * deviation_v**2
            sums[PRODUCT, c] += weight * deviation_v * c_rate
            sums[READINGS, c] += 1
            sums[LAST_C_RATE, c] = c_rate


@inlined
def fade_comparison(sums: Floats, moved: float, days: float) -> None:
    """`moved` is in capacities."""
    kept = math.exp(-moved / MEMORY - days / MEMORY_DAYS)
    for row in range(READINGS):
        for c in range(sums.shape[1]):
            sums[row, c] *= kept


class Comparison:
    def __init__(self, pack: Pack, view: View, readings: Records) -> None:
        self._pack = pack
        self._view = view
        self._readings = readings
        self.sums = np.zeros((ROWS, pack.tracked))
        self._since_s = np.full((len(CAUSES), pack.tracked), np.nan)  # of each finding that stands

    def _reading_variance(self) -> float:
        """Of a cell less the median, both of which are rounded."""
        step_v = max(self._pack.cell_step_v, np.nan_to_num(self._readings["least_step_v"].min(), posinf=0))
        return float(NOISE_V**2 + 2 * step_v**2 / 12)

    def deviations(self) -> Deviations:
        pack = self._pack
        is_read = (self.sums[READINGS] >= LEAST_READINGS) & (self.sums[WEIGHT] > 0)
        if pack.extremes_only or is_read.sum() < LEAST_CELLS:
            return Deviations(*np.full((3, *self._since_s.shape), np.nan))
        means = self.sums / np.where(is_read, self.sums[WEIGHT], np.nan)
        swing = (means[C_RATE_2] - means[C_RATE] ** 2).clip(0)
        covariance = means[PRODUCT] - means[C_RATE] * means[DEVIATION]
        spread = means[DEVIATION_2] - means[DEVIATION] ** 2
        left_over = (spread - covariance**2 / (swing + 1e-9)).clip(self._reading_variance())

        # Resistances are in volts per C-rate. Until the current has varied, a cell's may differ by all the usual one's.
        usual_v = self._view.fast_v * median(self._view.rows[RESISTANCE])
        variance = 1 / (swing / left_over + 1 / usual_v**2)
        resistance_v = variance * covariance / left_over
        rest_v = means[DEVIATION] - resistance_v * means[C_RATE]
        value = np.array([rest_v - nanmedian(rest_v), resistance_v - nanmedian(resistance_v)])
        sigma = np.sqrt([left_over + variance * means[C_RATE] ** 2, variance])

        least = [LEAST_REST_V, LEAST_RESISTANCE_SHARE * usual_v]
        scatter = [APART_SIGMAS * MAD_TO_SIGMA * nanmedian(abs(row)) for row in value]
        units = np.array([[1.0], [1 / pack.rated_ah]])
        return Deviations(units * value, units * sigma, units * np.maximum(least, scatter)[:, None] + 0 * value)

    def findings(self, found: Deviations, is_explained: Bools, clock_s: float) -> tuple[Finding, ...]:
        """None is of a cell that `is_explained`: its capacity and its charge are known, and they say more."""
        size = np.array([abs(found.value[REST]), found.value[OHMS]])
        least = (found.least + SURE_SIGMAS * found.sigma) * np.where(np.isnan(self._since_s), 1, KEPT_SHARE)
        stands = (size > least) & ~is_explained
        self._since_s = np.where(stands, np.fmin(self._since_s, clock_s), np.nan)
        return tuple(self._finding(kind, cell, found) for kind, cell in np.argwhere(stands).tolist())

    def _finding(self, kind: int, cell: int, found: Deviations) -> Finding:
        size, sigma = 1000 * float(found.value[kind, cell]), 1000 * float(found.sigma[kind, cell])
        if kind == REST:
            text = (
                f"Cell {cell + 1} lies {with_error(abs(size), sigma, 'mV')} {'under' if size < 0 else 'over'} the "
                "usual cell at no load. It is out of balance, or it is small or leaks: measure it with a meter, "
                "and record a full charge and a deep discharge to see which."
            )
        else:
            text = (
                f"Cell {cell + 1} has {with_error(size, sigma, 'milliohm')} more resistance than the usual cell. "
                "A long busbar or a fuse in its reading looks the same: if it has none, check its joints and the cell."
            )
        return Finding(cell + 1, CAUSES[kind], float(self._since_s[kind, cell]), size, ("mV", "mohm")[kind], text)

    def forget(self, cell: int) -> None:
        self.sums[:, cell] = 0
        self._since_s[:, cell] = np.nan

    def export(self) -> Saved:
        return {"sums": self.sums.astype(np.float32), "since_s": self._since_s}

    def restore(self, saved: Saved) -> None:
        self.sums[:] = saved["sums"]
        self._since_s[:] = saved["since_s"]
