"""The curve of one period of use, which is a few cycles long. Charges are shares of the rating.

Identification fits the whole record, and holds the curve near the configured model's. A period's fit is left much
freer, and starts from the voltages alone. So it depends neither on the rating nor on the filter's SOC, and it shows the
cell as it was at one time.
"""

from copy import copy
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bms.core.cell.chemistry import TopKnee
from bms.core.cell.model import REFERENCE_C, transfer_c_rate
from bms.core.identify import placing
from bms.core.identify.ends import is_counted_into
from bms.core.identify.fit import Fit, Fitter
from bms.core.identify.meancell import MeanCell
from bms.core.identify.potentials import BROAD_SPACING, CHARGE_GRID
from bms.core.identify.record import HYSTERESIS_SPANS, ROW, SLOW_TAU_S, Record
from bms.core.identify.tuning import FIT
from bms.core.numeric import Bools, Floats, Records

LEAST_ROWS = 8  # design: of a period that is fitted,
LEAST_SWING = 0.15  # design: and the charge that they must span
SEEN_QUANTILES = (0.005, 0.995)  # design: of the rows, by their charge
BROAD_RATIO = 3.0  # design: the prior of the curve's broad shape is this much wider than identification's,
LEAST_BROAD_V = 0.04  # design: and at least this,
FINE_V = 0.015  # design: and this is the prior of its details
ROUNDS = 2  # numerical: of fitting; each finds the size of the error anew,
STEPS = 5  # numerical: in up to this many steps of Gauss-Newton
FIRST_ERROR_V = 0.01  # numerical
DRIFT_H = 12.0  # design: over a shorter time, a drift is more likely a wrong capacity than an offset
NEAR_TOP = 0.05  # design: rows that are this near the highest say where the top is
TOP_SIGMA = 0.004  # tuned on histories: of the top's place, at best,
MOST_TOP_SIGMA = 0.03  # design: and at worst, as a charger that stops early does so each time
UNSEEN_TOP_SHARE = 0.1  # design: and more, of the way from the highest row up to it
KNEE_CHARGE = 0.04  # physics: the knee's width. Its shape changes with the current, so it is left out


class Curve(NamedTuple):
    """The voltage that a fit gives under set conditions, by charge."""

    voltage_v: Floats
    negative_v: Floats  # U_n
    covariance_v2: Floats


@dataclass(frozen=True)
class Period:
    mean_cell: MeanCell
    record: Record  # the rows that were fitted
    fit: Fit
    counted: Bools  # those of them that the count has joined up
    cells: Bools  # whose mean voltage was fitted
    top: float  # the charge at which they are full
    top_sigma: float
    resistance_v: float  # at 1 C
    uncounted_share: float = 0.0  # of the charge that was counted, how much more the voltages say has moved

    @property
    def seen_charge(self) -> tuple[float, float]:
        low, high = np.quantile(self.fit.charge[self.counted], SEEN_QUANTILES).tolist()
        return low, high

    def _curve(self, rows: Records, charge: Floats) -> Curve:
        mean_cell, fit = self.mean_cell, self.fit
        assert fit.solution
        count = len(mean_cell.prior_sigma)
        jacobian_v = np.empty((len(charge), count))
        lithium_loss = np.full(len(charge), np.median(fit.lithium_loss))
        record = Record(rows, np.zeros((len(rows), 1)))
        predicted = mean_cell.predict(fit.parameters, record, charge, lithium_loss, jacobian_v)
        negative_v = mean_cell.electrodes(fit.parameters).U_n.at(predicted.negative_charge)
        covariance_v2 = jacobian_v @ fit.solution.covariance[-count:, -count:] @ jacobian_v.T
        return Curve(predicted.voltage_v, negative_v, covariance_v2)

    def at_rest(self, charge: Floats) -> Curve:
        rows = np.zeros(len(charge), ROW)
        rows["temperature_c"] = REFERENCE_C
        return self._curve(rows, charge)

    def under_load(self, charge: Floats, c_rate: float, temperature_c: float) -> Curve:
        """As in a steady charge from the lowest that was seen, or a steady discharge from the highest."""
        seen = self.fit.charge[self.counted]
        moved = abs(charge - (seen.min() if c_rate > 0 else seen.max()))
        rows = np.zeros(len(charge), ROW)
        rows["temperature_c"] = temperature_c
        rows["c_rate"] = c_rate
        rows["butler_volmer_c_rate"] = transfer_c_rate(c_rate) - c_rate
        for k, tau_s in enumerate(SLOW_TAU_S):
            rows[f"slow_{k}_c_rate"] = c_rate * (1 - np.exp(-3600 * moved / abs(c_rate) / tau_s))
        for k, span in enumerate(HYSTERESIS_SPANS):
            rows[f"hysteresis_{k}"] = np.sign(c_rate) * (1 - 2 * np.exp(-moved / span))
        return self._curve(rows, charge)


def _loosened(mean_cell: MeanCell) -> MeanCell:
    loose = copy(mean_cell)
    loose.prior_sigma = mean_cell.prior_sigma.copy()
    positive_v = loose.prior_sigma[loose.part["positive_v"]]
    positive_v[:] = np.maximum(BROAD_RATIO * positive_v, LEAST_BROAD_V)
    loose.prior_sigma[loose.part["negative_v"]] = FINE_V
    return loose


def _of_full_cells(record: Record, top_knee: TopKnee | None) -> tuple[Record, Bools]:
    """Only a cell that reaches its knee shows its own top. In the others, imbalance would pass for wear."""
    deviation_v = record.deviation_v.astype(float)
    highest_v = np.fmax.reduce(record["voltage_v"][:, None] + deviation_v, initial=-np.inf)
    cells = highest_v >= min(top_knee.full_v, highest_v.max()) if top_knee else np.isfinite(highest_v)
    rows = record.rows.copy()
    rows["voltage_v"] += np.nan_to_num(deviation_v[:, cells]).mean(axis=1)
    return Record(rows, np.zeros((len(rows), 1))), cells


def _fit(fitter: Fitter, mean_cell: MeanCell, charge: Floats) -> Fit:
    fit = Fit(mean_cell.prior(), charge, np.zeros(len(charge)), FIRST_ERROR_V)
    for _ in range(ROUNDS):
        fit = fitter.refine(fit, STEPS)
    return fit


def _fit_below_knees(mean_cell: MeanCell, record: Record, cells: Bools, top_knee: TopKnee) -> Period | None:
    resistance_v = placing.resistance_v(mean_cell, record)
    charge = placing.charge_below_knees(mean_cell, record, top_knee)
    kept = (charge < 1 - KNEE_CHARGE) & (charge > CHARGE_GRID[0] + BROAD_SPACING)
    if kept.sum() < LEAST_ROWS or np.ptp(charge[kept]) < LEAST_SWING:
        return None
    record = Record(record.rows[kept], record.deviation_v[kept])
    record.rows["charge"] = charge[kept]
    fit = _fit(Fitter(mean_cell, record, charge_is_known=True), mean_cell, charge[kept])
    return Period(mean_cell, record, fit, np.ones(len(record), bool), cells, 1.0, TOP_SIGMA, resistance_v)


def _uncounted_share(record: Record, fit: Fit, soc: Floats) -> float:
    """By the fit; or, as that may have explained it away, by how the SOC read off each row moved at no current."""
    is_joined = record.steps("gaps") == 0
    by_fit = abs(np.diff(fit.charge - record["charge"])[is_joined[1:]]).sum()
    return max(float(by_fit / max(record["span"].sum(), placing.LEAST_COUNTED)), placing.idle_share(record, soc))


def _first_charge(record: Record, soc: Floats, weight: Floats) -> Floats:
    """The count, moved to where the voltages put each run, and rid of the drift that the sensor's offset gives it."""
    runs = record.runs

    def about_each_run(values: Floats) -> Floats:
        return np.asarray(values - (np.bincount(runs, weight * values) / np.bincount(runs, weight))[runs])

    hours, residual = about_each_run(record["flowing_h"]), about_each_run(soc - record["charge"])
    offset_c_rate = weight @ (hours * residual) / (weight @ (hours**2 + DRIFT_H**2))
    return np.asarray(soc - residual + offset_c_rate * hours).clip(CHARGE_GRID[0], CHARGE_GRID[-1])


def _fit_on_a_slope(mean_cell: MeanCell, record: Record, cells: Bools) -> Period | None:
    resistance_v = placing.resistance_v(mean_cell, record)
    ocv_v, sigma_v = placing.rough_ocv_v(mean_cell, record)
    soc, weight = placing.read_off(mean_cell, ocv_v, sigma_v)
    fit = _fit(Fitter(mean_cell, record), mean_cell, _first_charge(record, soc, weight))
    counted = is_counted_into(record, fit.charge)
    if counted.sum() < LEAST_ROWS or np.ptp(fit.charge[counted]) < LEAST_SWING:
        return None
    near_top = counted & (fit.charge > fit.charge[counted].max() - NEAR_TOP)
    precision = sigma_v[near_top] ** -2.0
    top = float(np.average((fit.charge + 1 - soc)[near_top], weights=precision))
    # A slope of about 1 V over the whole charge turns the voltage's sigma into the charge's.
    read_sigma = min(float(precision.mean()) ** -0.5, MOST_TOP_SIGMA)
    unseen_sigma = UNSEEN_TOP_SHARE * (1 - soc[near_top].max())
    top_sigma = float(np.sqrt(read_sigma**2 + unseen_sigma**2))
    return Period(
        mean_cell, record, fit, counted, cells, top, top_sigma, resistance_v, _uncounted_share(record, fit, soc)
    )


def fit_period(mean_cell: MeanCell, record: Record) -> Period | None:
    """None if it has too little swing, never shows where the top is, or fits no curve."""
    top_knee = mean_cell.model.properties.top_knee
    if len(record) < LEAST_ROWS:
        return None
    record, cells = _of_full_cells(record, top_knee)
    loose = _loosened(mean_cell)
    period = _fit_below_knees(loose, record, cells, top_knee) if top_knee else _fit_on_a_slope(loose, record, cells)
    return period if period and period.fit.error_v < FIT.poor_error_v else None
