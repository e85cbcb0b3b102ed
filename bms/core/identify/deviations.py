"""Each cell's deviation from the mean cell. They share the current and the weather, so the model's error cancels.

    V_cell - V_mean = U_p'(shift - lithium - size q) - U_n'(shift - (size + negative_size) q)
                      + offset + resistance i + load_share overpotential

q is the charge in the negative electrode. `shift` and `size` are the tf and sf of Dubarry et al. 2015, and a cell with
more `lithium` reaches its top later. The smoother's states are here the shift, the resistance (WALK), the
self-discharge (DRIFT), and the model's own error. Charges are shares of the rating, and resistances are volts at 1 C.
"""

from dataclasses import dataclass
from typing import cast

import numpy as np

from bms.core.cell.chemistry import TopKnee
from bms.core.identify import smoother
from bms.core.identify.fit import KNEE_CHARGE, Fit, error_persistence
from bms.core.identify.meancell import MeanCell
from bms.core.identify.record import Record
from bms.core.identify.smoother import CHARGE, STATES, WALK, Solution, System
from bms.core.identify.tuning import DEVIATION, FIT
from bms.core.numeric import Bools, Floats

LITHIUM, SIZE, NEGATIVE_SIZE, OFFSET_V, LOAD_SHARE, PARAMETERS = range(6)
BALANCE = slice(OFFSET_V)  # the three parameters that set a cell's capacity

FIRST_SHIFT_SIGMA = 0.04  # design: at the first row
FIRST_RESISTANCE_SIGMA_V = 0.1  # design: likewise
FIRST_LEAK_SIGMA = 0.0003  # design: likewise, of the self-discharge a day
GAP_SIGMA = 0.0005  # design: of the shift over a silence, unless the voltages say that someone has balanced the cell
BEYOND_CHARGE = 0.01  # design: further than this past what the mean cell has seen, its curve is a guess
PARTING_CHARGE = 0.96  # physics: above this, cells with a top knee part from each other in it
GENTLE_LEAD = 0.02  # design: a row is gentle if the negative's surface is this near its bulk
DEEPEST_ROWS = 20  # design: the emptiest cell is the one that is lowest in so many
BIN_CHARGE = 0.01  # design: under the mean cell's lowest charge, residuals are averaged over this width,
LEAST_IN_BIN = 2  # design: where it has this many
FIRST_ERROR_RATIO = 3.0  # numerical: a fit begins with this many times the least error
MOST_STEPS = 12  # numerical: of Gauss-Newton
MOST_SHIFT_STEP = 0.03  # numerical
SETTLED_SHIFT = 0.002  # numerical: the fit has converged when the last step was under this


@dataclass(frozen=True)
class Deviations:
    parameters: Floats  # [cell, parameter]
    covariance: Floats  # [cell, 3, 3]: of BALANCE
    shift_sigma: Floats  # by cell, at the last row
    shift: Floats  # [row, cell]
    resistance_v: Floats  # [row, cell]


def capacity_gradient(Q_Li: float) -> Floats:
    """How the parameters BALANCE move a cell's capacity, where the mean cell has this much lithium."""
    return np.array([1, Q_Li, 0])


def balancer_may_work(record: Record, fit: Fit, top_knee: TopKnee | None) -> Bools:
    if top_knee:
        highest_v = record["voltage_v"] + record.highest_deviation_v
        return np.asarray(highest_v > top_knee.foot_v + 2 * DEVIATION.offset_sigma_v)
    return np.asarray(fit.charge > fit.charge.max() - DEVIATION.balancing_charge)


def _prior_sigmas() -> Floats:
    return np.array(
        [
            DEVIATION.balance_sigma,
            DEVIATION.balance_sigma,
            DEVIATION.negative_size_sigma,
            DEVIATION.offset_sigma_v,
            DEVIATION.load_share_sigma,
        ]
    )


class _CellFitter:
    def __init__(self, mean_cell: MeanCell, record: Record, fit: Fit) -> None:
        top_knee = mean_cell.model.properties.top_knee
        self._mean = mean = mean_cell.predict(fit.parameters, record, fit.charge, fit.lithium_loss)
        self._U_p, self._U_n = mean_cell.electrodes(fit.parameters)
        self._mean_ocv_v = self._U_p.at(mean.positive_charge) - self._U_n.at(mean.negative_charge)
        x_0_charge = fit.parameters.alignment.x_0_charge
        self._positive_q = mean.positive_charge - fit.lithium_loss - x_0_charge
        self._negative_q = mean.negative_charge - x_0_charge

        self._usable = mean.positive_charge < (PARTING_CHARGE if top_knee else np.inf)
        self._lowest = mean.negative_charge.min() - BEYOND_CHARGE
        self._highest = KNEE_CHARGE if top_knee else mean.positive_charge.max() + BEYOND_CHARGE
        self._gentle = abs(mean.negative_charge - fit.charge + fit.lithium_loss) < GENTLE_LEAD
        self.repeats = max(len(record) / DEVIATION.independent_rows, 1)

        self._c_rate = record["c_rate"]
        self._days = days = record.steps("clock_s") / 86400
        self._after_gap = record.steps("gaps") > 0
        self._persistence = error_persistence(record)
        # What the parameters from OFFSET_V on multiply
        self._linear = np.array([np.ones(len(record)), mean.overpotential_v])
        balancing_h = balancer_may_work(record, fit, top_knee) * record["duration_s"] / 3600
        shift_variance = DEVIATION.shift_per_day**2 * days + DEVIATION.balancing_per_hour**2 * balancing_h
        self._process_variance = np.array(
            [
                shift_variance + GAP_SIGMA**2 * self._after_gap,
                DEVIATION.resistance_v_per_day**2 * days,
                DEVIATION.leak_change_per_day**2 * days,
                1 - self._persistence**2,
            ]
        )
        self._process_variance[:, 0] = FIRST_SHIFT_SIGMA**2, FIRST_RESISTANCE_SIGMA_V**2, FIRST_LEAK_SIGMA**2, 1
        self._least_error_v = np.hypot(DEVIATION.error_v, DEVIATION.error_charge * mean.slope_v)

    def _surfaces(self, parameters: Floats, shift: Floats) -> tuple[Floats, Floats]:
        """Where the cell's positive and negative are, on the mean cell's charge axis."""
        positive = shift - parameters[LITHIUM] - parameters[SIZE] * self._positive_q
        negative = shift - (parameters[SIZE] + parameters[NEGATIVE_SIZE]) * self._negative_q
        return self._mean.positive_charge + positive, self._mean.negative_charge + negative

    def _step(
        self, deviation_v: Floats, parameters: Floats, shift: Floats, error_v: Floats, inflation: Floats
    ) -> Solution:
        positive, negative = self._surfaces(parameters, shift)
        positive_slope_v = self._U_p.slope_at(positive)
        negative_slope_v = -self._U_n.slope_at(negative)
        used = self._usable & np.isfinite(deviation_v) & (positive < self._highest) & (negative > self._lowest)

        # The parameters and the states are solved for whole, so the linear part of their present effect is added back.
        columns = np.empty((len(shift), 1 + PARAMETERS))
        ocv_deviation_v = self._U_p.at(positive) - self._U_n.at(negative) - self._mean_ocv_v
        columns[:, 0] = np.where(used, deviation_v, 0) - ocv_deviation_v
        columns[:, 0] += positive_slope_v * (positive - self._mean.positive_charge)
        columns[:, 0] += negative_slope_v * (negative - self._mean.negative_charge)
        columns[:, 1 + LITHIUM] = -positive_slope_v
        columns[:, 1 + NEGATIVE_SIZE] = -negative_slope_v * self._negative_q
        columns[:, 1 + SIZE] = columns[:, 1 + NEGATIVE_SIZE] - positive_slope_v * self._positive_q
        columns[:, 1 + OFFSET_V :] = self._linear.T

        process_variance = self._process_variance.copy()
        process_variance[CHARGE] += self._after_gap * np.diff(shift, prepend=shift[0]) ** 2
        system = System(
            h=np.array([positive_slope_v + negative_slope_v, self._c_rate, np.zeros_like(shift), error_v]),
            process_variance=process_variance,
            drift_time=-self._days,
            persistence=self._persistence,
            white_v2=np.where(used, (FIT.white_share * error_v) ** 2 * inflation, 1e9),
        )
        return smoother.solve(system, columns, np.zeros(PARAMETERS), self.repeats / _prior_sigmas() ** 2)

    def fit(self, deviation_v: Floats) -> Solution:
        parameters = np.zeros(PARAMETERS)
        shift = np.zeros(len(deviation_v))
        inflation = np.ones(len(deviation_v))
        error_v = FIRST_ERROR_RATIO * self._least_error_v
        used = self._usable & np.isfinite(deviation_v)
        for step in range(MOST_STEPS):
            solution = self._step(deviation_v, parameters, shift, error_v, inflation)
            shift_step = solution.states[CHARGE] - shift
            damping = 1 / max(abs(shift_step).max() / MOST_SHIFT_STEP, 1)
            parameters = parameters + damping * (solution.parameters - parameters)
            shift = shift + damping * shift_step
            if step > 1 and abs(shift_step).max() < SETTLED_SHIFT:
                break
            if used.any():
                error_v = np.maximum(error_v * smoother.robust_sigma(solution.innovations[used]), self._least_error_v)
            inflation = smoother.student_inflation((used * solution.white_v / (FIT.white_share * error_v)) ** 2)
        return solution

    def residuals_below(self, deviation_v: Floats) -> tuple[Floats, Floats]:
        """The charges at which that cell went lower than the mean cell ever did, and its residuals there."""
        solution = self.fit(deviation_v)
        positive, negative = self._surfaces(solution.parameters, solution.states[CHARGE])
        residual_v = deviation_v - (self._U_p.at(positive) - self._U_n.at(negative) - self._mean_ocv_v)
        residual_v -= solution.parameters[OFFSET_V:] @ self._linear + solution.states[WALK] * self._c_rate
        mean_lowest = self._mean.negative_charge[self._gentle].min(initial=1)
        below = (negative < mean_lowest) & self._gentle & np.isfinite(residual_v)
        return negative[below], residual_v[below]


def fit_deviations(mean_cell: MeanCell, record: Record, fit: Fit) -> Deviations:
    fitter = _CellFitter(mean_cell, record, fit)
    count = record.deviation_v.shape[1]
    found = Deviations(
        parameters=np.empty((count, PARAMETERS)),
        covariance=np.empty((count, BALANCE.stop, BALANCE.stop)),
        shift_sigma=np.empty(count),
        shift=cast(Floats, np.empty((len(record), count), np.float32)),  # a large pack has many
        resistance_v=cast(Floats, np.empty((len(record), count), np.float32)),
    )
    for cell in range(count):
        solution = fitter.fit(record.deviation_v[:, cell].astype(float))
        found.parameters[cell] = solution.parameters
        found.covariance[cell] = fitter.repeats * solution.covariance[STATES:, STATES:][BALANCE, BALANCE]
        found.shift_sigma[cell] = np.sqrt(solution.covariance[CHARGE, CHARGE])
        found.shift[:, cell] = solution.states[CHARGE]
        found.resistance_v[:, cell] = solution.states[WALK]
    return found


def emptiest_cells_residuals(mean_cell: MeanCell, record: Record, fit: Fit) -> tuple[Floats, Floats]:
    """The emptiest cell shows more of the curve than the mean cell. Returns rising charges, and the residuals there."""
    deepest_v = np.nan_to_num(record.deviation_v[np.argsort(fit.charge)[:DEEPEST_ROWS]].astype(float))
    deviation_v = record.deviation_v[:, deepest_v.sum(axis=0).argmin()].astype(float)
    charges, residuals_v = _CellFitter(mean_cell, record, fit).residuals_below(deviation_v)
    numbers = np.round(charges / BIN_CHARGE)
    bins = [numbers == number for number in np.unique(numbers)]
    bins = [rows for rows in bins if rows.sum() >= LEAST_IN_BIN]
    return np.array([charges[rows].mean() for rows in bins]), np.array([np.median(residuals_v[rows]) for rows in bins])
