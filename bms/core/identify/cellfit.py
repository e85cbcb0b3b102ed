"""Fitting one cell's deviation from the mean cell. They share the current and the weather, so most errors cancel.

    V_cell - V_mean = U_p'(shift - lithium - size q) - U_n'(shift - (size + negative_size) q)
                      + offset + resistance i + load_share overpotential + sharpness U_n''

q is the charge in the negative electrode. `shift` and `size` are the tf and sf of Dubarry et al. 2015, and a cell with
more `lithium` reaches its top later. The smoother's states are here the shift, the resistance (WALK), the
self-discharge (DRIFT), and the model's own error. Charges are shares of the rating, and resistances are volts at 1 C.

The cells pass each graphite step at slightly different times, so the mean cell's step is wider than any of theirs.
Without `sharpness`, every cell would seem to be smaller than the mean.

A cell may also fail, or be replaced. So its size and lithium may change in each of a few intervals before the last row,
about its full end, which leaves `shift` to mean its balance alone.
"""

from typing import NamedTuple

import numpy as np

from bms.core.cell.chemistry import TopKnee
from bms.core.cell.electrodes import Electrodes, slope_of, voltage_of
from bms.core.identify import smoother
from bms.core.identify.fit import KNEE_CHARGE, Fit, error_persistence
from bms.core.identify.meancell import MeanCell, Parameters
from bms.core.identify.potentials import CHARGE_GRID, on_grid
from bms.core.identify.record import Record
from bms.core.identify.smoother import CHARGE, ERROR, STATES, WALK, Solution, System
from bms.core.identify.tuning import ALIGNMENT, DEVIATION, FIT
from bms.core.numeric import Bools, Floats, kernel

LITHIUM, SIZE, NEGATIVE_SIZE, OFFSET_V, LOAD_SHARE, SHARPNESS, PARAMETERS = range(7)
BALANCE = slice(OFFSET_V)  # the three parameters that set a cell's capacity

CHANGE_DAYS = np.array([38, 25, 16, 9, 4, 0])  # design: before the last row, where those intervals end
FIRST_INTERVAL_DAYS = 8.0  # design: the least length of the first
RECENT_INTERVALS = 2  # design: a cell that has changed in the last so many is still changing
FASTEST_LEAK = 0.01  # design: a day; a faster shift is someone's doing,
SUDDEN_GAIN = 2.0  # numerical: and its next sigma is this many times itself, so that a ramp sharpens into a step
FIRST_SHIFT_SIGMA = 0.04  # design: at the first row
FIRST_RESISTANCE_SIGMA_V = 0.1  # design: likewise
FIRST_LEAK_SIGMA = 0.0003  # design: likewise, of the self-discharge a day
SHARPNESS_SIGMA = 0.0005  # physics: half the variance of the charges at which the cells pass a step
CURVATURE_CHARGE = 0.01  # numerical: U_n'' is taken this far to each side
GAP_SIGMA = 0.0005  # design: of the shift over a silence, unless the voltages say that someone has balanced the cell
WIDE_SWING = 0.6  # design: of the capacity; a pack that has covered this much has left graphite's upper step behind
BEYOND_CHARGE = 0.01  # design: further than this past what the mean cell has seen, its curve is a guess
PARTING_CHARGE = 0.96  # physics: above this, cells with a top knee part from each other in it
SHOULDER_CHARGE = 0.88  # physics: and above this, a cell's place under that knee moves its voltage
GENTLE_LEAD = 0.02  # design: a row is gentle if the negative's surface is this near its bulk
FIRST_ERROR_RATIO = 3.0  # numerical: a fit begins with this many times the least error
MOST_STEPS = 16  # numerical: of Gauss-Newton
MOST_CHARGE_STEP = 0.03  # numerical: by which one of them may move the cell's negative
SETTLED_CHARGE = 0.002  # numerical: the fit has converged when the last step was under this


def capacity_gradient(Q_Li: float) -> Floats:
    """How the parameters BALANCE move a cell's capacity, where the mean cell has this much lithium."""
    return np.array([1, Q_Li, 0])


def balancer_may_work(record: Record, fit: Fit, top_knee: TopKnee | None) -> Bools:
    if top_knee:
        highest_v = record["voltage_v"] + record.highest_deviation_v
        return np.asarray(highest_v > top_knee.foot_v + 2 * DEVIATION.offset_sigma_v)
    return np.asarray(fit.charge > fit.charge.max() - DEVIATION.balancing_charge)


def _electrodes(mean_cell: MeanCell, parameters: Parameters) -> Electrodes:
    """The mean cell's fit shapes the shoulder under a top knee with the corrections to U_n, but it is the positive's.

    Left there, it would hold every cell's negative in line with the mean's at the top of a balanced pack.
    """
    U_p, U_n = electrodes = mean_cell.electrodes(parameters)
    if not mean_cell.model.properties.top_knee:
        return electrodes
    correction_v = mean_cell.potentials.negative_basis @ parameters.negative_v
    shoulder_v = (correction_v - np.interp(SHOULDER_CHARGE, CHARGE_GRID, correction_v)) * (
        CHARGE_GRID > SHOULDER_CHARGE
    )
    return Electrodes(U_p=on_grid(U_p.voltage_v - shoulder_v), U_n=on_grid(U_n.voltage_v - shoulder_v))


def _changes_so_far(record: Record) -> Floats:
    """[interval, row]: the share of each interval's change that has come about. The record spans these intervals."""
    days_ago = (record["clock_s"][-1] - record["clock_s"]) / 86400
    ends = CHANGE_DAYS[days_ago[0] - FIRST_INTERVAL_DAYS > CHANGE_DAYS]
    starts = np.append(days_ago[0], ends[:-1])[: len(ends)]
    return np.asarray(((starts[:, None] - days_ago) / (starts - ends)[:, None]).clip(0, 1))


class _MeanRows(NamedTuple):
    """The mean cell, by row."""

    positive_charge: Floats  # these two are where its electrodes' surfaces are, on the charge axis
    negative_charge: Floats
    positive_q: Floats  # and these two are the same as values of q
    negative_q: Floats
    ocv_v: Floats
    overpotential_v: Floats
    changed: Floats  # as `_changes_so_far` gives it
    Q_Li: float


@kernel
def _linearise(
    electrodes: Electrodes, mean: _MeanRows, surfaces: tuple[Floats, Floats], columns: Floats, slope_v: Floats
) -> None:
    """The first column holds the cell's deviation, and becomes its residual. The others get each parameter's effect.

    The parameters and the states are solved for whole, so the linear part of their present effect is added back.
    """
    U_p, U_n = electrodes
    intervals = (columns.shape[1] - 1 - PARAMETERS) // 2
    for n in range(len(columns)):
        positive = surfaces[0][n]
        negative = surfaces[1][n]
        positive_slope_v = slope_of(U_p, positive)
        negative_slope_v = -slope_of(U_n, negative)
        slope_v[n] = positive_slope_v + negative_slope_v
        ocv_deviation_v = voltage_of(U_p, positive) - voltage_of(U_n, negative) - mean.ocv_v[n]
        linear_v = positive_slope_v * (positive - mean.positive_charge[n])
        linear_v += negative_slope_v * (negative - mean.negative_charge[n])
        columns[n, 0] += linear_v - ocv_deviation_v

        by_negative_size_v = -negative_slope_v * mean.negative_q[n]
        by_size_v = by_negative_size_v - positive_slope_v * mean.positive_q[n]
        bend_v = slope_of(U_n, negative + CURVATURE_CHARGE) - slope_of(U_n, negative - CURVATURE_CHARGE)
        columns[n, 1 + LITHIUM] = -positive_slope_v
        columns[n, 1 + SIZE] = by_size_v
        columns[n, 1 + NEGATIVE_SIZE] = by_negative_size_v
        columns[n, 1 + OFFSET_V] = 1.0
        columns[n, 1 + LOAD_SHARE] = mean.overpotential_v[n]
        columns[n, 1 + SHARPNESS] = bend_v / (2 * CURVATURE_CHARGE)
        for k in range(intervals):
            columns[n, 1 + PARAMETERS + k] = mean.changed[k, n] * (by_size_v + mean.Q_Li * slope_v[n])
            columns[n, 1 + PARAMETERS + intervals + k] = mean.changed[k, n] * negative_slope_v


class _Guess(NamedTuple):
    """Where a step of Gauss-Newton starts from. All but the parameters are by row."""

    parameters: Floats
    shift: Floats
    error_v: Floats
    inflation: Floats


class CellFit(NamedTuple):
    """Its parameters are those at the first row. If it may change, the changes of size and then of lithium follow."""

    solution: Solution
    guess: _Guess  # from which that was solved

    @property
    def changes(self) -> Floats:
        """[size or lithium, interval]"""
        return self.solution.parameters[PARAMETERS:].reshape(2, -1)

    @property
    def summing(self) -> Floats:
        """The matrix that adds every change to its parameter."""
        summing = np.eye(PARAMETERS, len(self.solution.parameters))
        summing[[SIZE, LITHIUM], PARAMETERS:] = np.repeat(np.eye(2), self.changes.shape[1], axis=1)
        return summing

    @property
    def last_parameters(self) -> Floats:
        return self.summing @ self.solution.parameters


class CellNow(NamedTuple):
    """A cell with every change made."""

    parameters: Floats
    covariance: Floats  # of BALANCE
    shift: Floats  # by row, for those parameters
    knee_variance: float  # of its capacity, once a top knee has shown how far it is from full


class CellFitter:
    def __init__(self, mean_cell: MeanCell, record: Record, fit: Fit, rounding_v: float = 0.0) -> None:
        top_knee = mean_cell.model.properties.top_knee
        mean = mean_cell.predict(fit.parameters, record, fit.charge, fit.lithium_loss)
        self._electrodes = U_p, U_n = _electrodes(mean_cell, fit.parameters)
        x_0_charge = fit.parameters.alignment.x_0_charge
        self._mean = _MeanRows(
            positive_charge=mean.positive_charge,
            negative_charge=mean.negative_charge,
            positive_q=mean.positive_charge - fit.lithium_loss - x_0_charge,
            negative_q=mean.negative_charge - x_0_charge,
            ocv_v=U_p.at(mean.positive_charge) - U_n.at(mean.negative_charge),
            overpotential_v=mean.overpotential_v,
            changed=_changes_so_far(record),
            Q_Li=1 - float(fit.lithium_loss[-1]) - x_0_charge,
        )

        # One cell may be far from the others in its lithium or size. But a narrow part of a plateau has one landmark,
        # and a size that is fitted to that would magnify any error in it.
        size_is_seen = not top_knee or np.ptp(fit.charge) > WIDE_SWING * self.Q_Li
        self._long_tailed = [LITHIUM, SIZE] if size_is_seen else [LITHIUM]

        self.usable = np.full(len(record), True)
        if top_knee:
            # Where the pack turns round on a plateau, the curve was seen from one side only, and its slope is a guess.
            # An error there would pass for a second landmark, and so for a size. The foot is too steep to mislead.
            at_the_edge = mean.negative_charge < mean.negative_charge.min() + DEVIATION.edge_charge
            in_the_foot = self._mean.negative_q < ALIGNMENT.foot_x
            self.usable = (mean.positive_charge < PARTING_CHARGE) & (in_the_foot | ~at_the_edge)
        self._on_shoulder = mean.positive_charge > (SHOULDER_CHARGE if top_knee else np.inf)
        self._lowest = mean.negative_charge.min() - BEYOND_CHARGE
        self._highest = KNEE_CHARGE if top_knee else mean.positive_charge.max() + BEYOND_CHARGE
        self._gentle = abs(mean.negative_charge - fit.charge + fit.lithium_loss) < GENTLE_LEAD
        self.repeats = max(len(record) / DEVIATION.independent_rows, 1)

        self._c_rate = record["c_rate"]
        self._days = days = record.steps("clock_s") / 86400
        self._after_gap = record.steps("gaps") > 0
        self._persistence = error_persistence(record)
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
        self._least_error_v = np.hypot(DEVIATION.error_v + rounding_v / 2, DEVIATION.error_charge * mean.slope_v)

    @property
    def Q_Li(self) -> float:
        return self._mean.Q_Li

    @property
    def can_see_changes(self) -> bool:
        return len(self._mean.changed) > 0

    def _surfaces(self, parameters: Floats, shift: Floats) -> tuple[Floats, Floats]:
        """Where the cell's positive and negative are, on the mean cell's charge axis."""
        positive = shift - parameters[LITHIUM] - parameters[SIZE] * self._mean.positive_q
        negative = shift - (parameters[SIZE] + parameters[NEGATIVE_SIZE]) * self._mean.negative_q
        if len(parameters) > PARAMETERS:
            resized, relithiated = parameters[PARAMETERS:].reshape(2, -1) @ self._mean.changed
            positive += resized * (self.Q_Li - self._mean.positive_q)
            negative += resized * (self.Q_Li - self._mean.negative_q) + relithiated
        return self._mean.positive_charge + positive, self._mean.negative_charge + negative

    def _prior_variance(self, parameters: Floats) -> Floats:
        sigmas = np.full(len(parameters), DEVIATION.change_sigma)
        sigmas[[LITHIUM, SIZE]] = DEVIATION.balance_sigma
        sigmas[NEGATIVE_SIZE] = DEVIATION.negative_size_sigma
        sigmas[OFFSET_V] = DEVIATION.offset_sigma_v
        sigmas[LOAD_SHARE] = DEVIATION.load_share_sigma
        sigmas[SHARPNESS] = SHARPNESS_SIGMA
        variance = sigmas**2
        variance[self._long_tailed] *= smoother.student_inflation(parameters**2 / variance)[self._long_tailed]
        return np.asarray(variance)

    def _step(self, deviation_v: Floats, guess: _Guess, surfaces: tuple[Floats, Floats]) -> Solution:
        """`surfaces` are those of the guess."""
        parameters, shift, error_v, inflation = guess
        positive, negative = surfaces
        used = self.usable & np.isfinite(deviation_v) & (positive < self._highest) & (negative > self._lowest)
        columns = np.empty((len(shift), 1 + len(parameters)))
        columns[:, 0] = np.where(used, deviation_v, 0)
        h = np.zeros((STATES, len(shift)))
        h[WALK] = self._c_rate
        h[ERROR] = error_v
        _linearise(self._electrodes, self._mean, surfaces, columns, h[CHARGE])

        process_variance = self._process_variance.copy()
        process_variance[CHARGE] += self._tinkered(shift) ** 2
        system = System(
            h=h,
            process_variance=process_variance,
            drift_time=-self._days,
            persistence=self._persistence,
            white_v2=np.where(used, (FIT.white_share * error_v) ** 2 * inflation, 1e9),
        )
        prior_precision = self.repeats / self._prior_variance(parameters)
        return smoother.solve(system, columns, np.zeros(len(parameters)), prior_precision)

    def _tinkered(self, shift: Floats) -> Floats:
        """By row, the sigma of what someone may have charged or bled. The more it seems so, the more it may be."""
        steps = np.append(0, shift[1:] - shift[:-1])
        if np.ptp(shift) <= 2 * FASTEST_LEAK:  # as in most cells
            return np.asarray(steps * self._after_gap)
        day = self._days.cumsum()
        over_two_days = np.interp(day + 1, day, shift) - np.interp(day - 1, day, shift)  # daily swings cancel in this
        sudden = (abs(over_two_days) > 2 * FASTEST_LEAK) & (steps * over_two_days > 0)
        sudden &= ~self._on_shoulder  # where a knee that has come nearer would pass for a step
        return np.asarray(steps * np.where(sudden, SUDDEN_GAIN, self._after_gap))

    def fit(self, deviation_v: Floats, first_lithium: float, may_change: bool) -> CellFit:
        """Starts from a cell that has this much more lithium than the mean cell, and is as near to full."""
        parameters = np.zeros(PARAMETERS + 2 * len(self._mean.changed) * may_change)
        parameters[LITHIUM] = first_lithium
        shift = np.full(len(deviation_v), first_lithium)
        inflation = np.ones(len(deviation_v))
        error_v = FIRST_ERROR_RATIO * self._least_error_v
        used = self.usable & np.isfinite(deviation_v)
        for step in range(MOST_STEPS):
            guess = _Guess(parameters, shift, error_v, inflation)
            surfaces = self._surfaces(parameters, shift)
            solution = self._step(deviation_v, guess, surfaces)
            solved_negative = self._surfaces(solution.parameters, solution.states[CHARGE])[1]
            moved = abs(solved_negative - surfaces[1]).max()
            if step > 1 and moved < SETTLED_CHARGE:
                break
            damping = 1 / max(moved / MOST_CHARGE_STEP, 1)
            parameters = parameters + damping * (solution.parameters - parameters)
            shift = shift + damping * (solution.states[CHARGE] - shift)
            if used.any():
                error_v = np.maximum(error_v * smoother.robust_sigma(solution.innovations[used]), self._least_error_v)
            inflation = smoother.student_inflation((used * solution.white_v / (FIT.white_share * error_v)) ** 2)
        return CellFit(solution, guess)

    def one_step_towards_a_change(self, deviation_v: Floats, steady: CellFit) -> CellFit:
        no_changes = np.zeros(2 * len(self._mean.changed))
        guess = steady.guess._replace(parameters=np.append(steady.guess.parameters, no_changes))
        return CellFit(self._step(deviation_v, guess, self._surfaces(steady.guess.parameters, guess.shift)), guess)

    def error_ratio(self, fit: CellFit) -> float:
        """Its error, over the least that any cell's is taken to be."""
        return float(np.mean(fit.guess.error_v / self._least_error_v))

    def repeats_since(self, changes: Floats) -> float:
        """Like `repeats`, for the rows that can show these changes."""
        rows = np.average(self._mean.changed.sum(axis=1), weights=(changes**2).sum(axis=0) + 1e-18)
        return max(float(rows) / DEVIATION.independent_rows, 1.0)

    def gained(self, fit: CellFit, intervals: int | None = None) -> float:
        """The change of capacity in the last so many intervals, or in all."""
        resized, relithiated = fit.changes[:, -(intervals or 0) :].sum(axis=1)
        return float(self.Q_Li * resized + relithiated)

    def as_of_last_row(self, fit: CellFit) -> CellNow:
        solution = fit.solution
        summing = fit.summing
        covariance = solution.covariance[STATES:, STATES:]

        # The capacity and the charge headroom are both linear in the parameters. The headroom also has the shift's own
        # error, which unlike theirs does not grow with the repeats.
        shift_gradient = np.linalg.solve(covariance, solution.covariance[STATES:, CHARGE])
        own_variance = solution.covariance[CHARGE, CHARGE] - shift_gradient @ covariance @ shift_gradient
        capacity = capacity_gradient(self.Q_Li) @ summing[BALANCE]
        headroom = np.where(np.arange(len(capacity)) < PARAMETERS, capacity, 0) - shift_gradient
        covariance = self.repeats * covariance
        explained = (capacity @ covariance @ headroom) ** 2 / (headroom @ covariance @ headroom + own_variance)
        return CellNow(
            parameters=fit.last_parameters,
            covariance=summing[BALANCE] @ covariance @ summing[BALANCE].T,
            shift=solution.states[CHARGE] + self.gained(fit),
            knee_variance=float(capacity @ covariance @ capacity - explained),
        )

    def residuals_below(self, deviation_v: Floats, fit: CellFit) -> tuple[Floats, Floats]:
        """The charges at which that cell went lower than the mean cell ever did, and its residuals there."""
        parameters, states = fit.solution.parameters, fit.solution.states
        positive, negative = self._surfaces(parameters, states[CHARGE])
        U_p, U_n = self._electrodes
        residual_v = deviation_v - (U_p.at(positive) - U_n.at(negative) - self._mean.ocv_v)
        residual_v -= parameters[OFFSET_V] + parameters[LOAD_SHARE] * self._mean.overpotential_v
        residual_v -= states[WALK] * self._c_rate
        mean_lowest = self._mean.negative_charge[self._gentle].min(initial=1)
        below = (negative < mean_lowest) & self._gentle & np.isfinite(residual_v)
        return negative[below], residual_v[below]
