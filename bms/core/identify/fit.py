"""Fitting the mean cell to the record, by Gauss-Newton steps through the smoother.

The smoother's states are here the error of the counted charge, the loss of lithium inventory (WALK), the current
sensor's offset (DRIFT), and the model's own error.
"""

from dataclasses import dataclass, replace

import numpy as np

from bms.core.cell.chemistry import TopKnee
from bms.core.cell.electrodes import Potential
from bms.core.filter import tuning as filter_tuning
from bms.core.identify import smoother
from bms.core.identify.meancell import MeanCell, Parameters, Prediction
from bms.core.identify.potentials import CHARGE_GRID
from bms.core.identify.record import Record
from bms.core.identify.smoother import CHARGE, DRIFT, WALK, Solution, System
from bms.core.identify.tuning import FIT
from bms.core.numeric import Bools, Floats

# Charges are shares of the rating.
FIRST_LITHIUM_SIGMA = 0.04  # design: of the loss of lithium inventory at the first row
OFFSET_SIGMA_C_RATE = 0.004  # design: of the current sensor's offset
OFFSET_C_RATE_PER_DAY = 0.00007  # design: its process noise
GAP_SIGMA = 0.001  # design: of the charge that a silence moves, unless the voltages say more
PINNED_SIGMA = 0.002  # numerical: of a first state that only fixes the axis
KNOWN_SIGMA = 1e-6  # numerical: of a state that is known
FIRST_ERROR_RATIO = 3.0  # numerical: a fit begins with this many times the usual error
KNEE_CHARGE = 0.992  # physics: above this, a top knee says where the cell is, whatever the model's error,
KNEE_LOAD_SHARE = 0.7  # design: and whether or not the resistance is this much higher
KNEE_LEAD_V = 0.012  # physics: a cell over the knee's foot that leads the mean by this much is in its knee
CURVATURE_SHARE = 0.2  # physics: of the rise within a row; its mean voltage is that of its mean charge only on a line,
KNEE_SLOPE_V = 10.0  # physics: and the steeper a curve is, up to this slope, the more it bends
MOST_CHARGE_STEP = 0.04  # numerical: in one step of Gauss-Newton
MOST_STEP_SIGMAS = 4.0  # numerical: likewise, of a parameter
SETTLED_CHARGE = 0.003  # numerical: the fit has converged when the last step was under this,
SETTLED_SHARE = 0.98  # numerical: in this share of the rows
BOUND_PRECISION = 1000.0  # numerical: of a bound, over that of the prior
MOST_INFLATION = 1e4  # numerical: of an outlier's variance


@dataclass(frozen=True)
class Fit:
    parameters: Parameters
    charge: Floats  # by row
    lithium_loss: Floats  # by row
    error_v: float = FIRST_ERROR_RATIO * FIT.error_v  # the model's, at rest on a flat part of the curve
    solution: Solution | None = None


def fitted_voltage_v(record: Record, top_knee: TopKnee | None) -> Floats:
    """The mean cell's. It gets the top knee of the fullest cell, as the others may never reach theirs."""
    if not top_knee:
        return record["voltage_v"]
    lead_v = record.highest_deviation_v
    in_knee_v = np.minimum(lead_v - KNEE_LEAD_V, record["voltage_v"] + lead_v - top_knee.foot_v)
    return np.asarray(record["voltage_v"] + np.minimum(2 * in_knee_v.clip(0), lead_v))


def error_persistence(record: Record) -> Floats:
    """The share of the model's error that each row has from the one before."""
    by_time = record.steps("clock_s") / FIT.error_lasts_s
    by_throughput = record.steps("throughput") / FIT.error_lasts_charge
    persistence = np.exp(-by_time - by_throughput)
    persistence[0] = 0
    return np.asarray(persistence)


def _linearise_knee(U_p: Potential, predicted: Prediction, residual_v: Floats) -> tuple[Floats, Prediction, Bools]:
    """A reading in the top knee is linearised where it is, and any other no higher than the knee's foot.

    Returns the residuals and the prediction about those points, and which rows are in the knee.
    """
    reading_v = U_p.at(predicted.positive_charge) + residual_v
    steep = CHARGE_GRID >= KNEE_CHARGE
    in_knee = reading_v - KNEE_LOAD_SHARE * abs(predicted.overpotential_v) > U_p.voltage_v[steep][0]
    read_charge = np.interp(reading_v, U_p.voltage_v[steep], CHARGE_GRID[steep])
    charge = np.where(in_knee, read_charge, predicted.positive_charge.clip(max=KNEE_CHARGE))
    slope_v = U_p.slope_at(charge)
    residual_v = reading_v - U_p.at(charge) + slope_v * (charge - predicted.positive_charge)
    return residual_v, replace(predicted, positive_slope_v=slope_v), in_knee


class Fitter:
    def __init__(self, cell: MeanCell, record: Record, charge_is_known: bool = False) -> None:
        """If the charge is known, it is the record's own, and neither the voltages nor a top knee move it."""
        self._cell = cell
        self._record = record
        self._top_knee = top_knee = None if charge_is_known else cell.model.properties.top_knee
        self._voltage_v = fitted_voltage_v(record, top_knee)
        self._knee_fixes_axis = bool(top_knee and self._voltage_v.max() > top_knee.full_v)
        self._counted = record["charge"] - record["charge"][0]
        self._zero_h = record["zero_h"] - record["zero_h"][0]
        self._after_gap = record.steps("gaps") > 0
        self._may_be_uncounted = self._after_gap | (record.steps("flowing_h") == 0)
        self._may_be_uncounted[0] = False
        self._persistence = error_persistence(record)
        self._drift_time = -record.steps("flowing_h")
        days = record.steps("clock_s") / 86400
        counting_variance = (
            filter_tuning.DRIFT.counting_soc**2 * record.steps("throughput")
            + FIT.zero_reading_per_day**2 * record.steps("zero_h") * 3600 / 86400
            + np.where(self._after_gap, GAP_SIGMA**2, record.steps("missed_variance"))
        )
        self._process_variance = np.array(
            [
                counting_variance,
                FIT.lithium_loss_per_day**2 * days,
                OFFSET_C_RATE_PER_DAY**2 * days,
                1 - self._persistence**2,
            ]
        )
        self._process_variance[:, 0] = 1, FIRST_LITHIUM_SIGMA**2, OFFSET_SIGMA_C_RATE**2, 1
        if charge_is_known:
            self._process_variance[[CHARGE, WALK, DRIFT]] = KNOWN_SIGMA**2
            self._may_be_uncounted[:] = False
            self._zero_h = np.zeros(len(record))

    def _system(self, fit: Fit, predicted: Prediction, inflation: Floats) -> System:
        slope_v = predicted.slope_v
        usual_error_v = np.sqrt(
            FIT.error_v**2 + (FIT.error_charge * slope_v) ** 2 + (FIT.error_load_share * predicted.overpotential_v) ** 2
        )
        error_v = usual_error_v * fit.error_v / FIT.error_v
        curvature_v = CURVATURE_SHARE * self._record["span"] * slope_v * (abs(slope_v) / KNEE_SLOPE_V).clip(max=1)
        # A gap, or a reading of exactly 0, may have hidden any charge: the more it seems to, the more it may.
        uncounted = fit.charge - self._counted - fit.parameters.zero_reading_c_rate[0] * self._zero_h
        process_variance = self._process_variance.copy()
        process_variance[CHARGE] += self._may_be_uncounted * np.diff(uncounted, prepend=0) ** 2
        return System(
            h=np.array([slope_v, -predicted.negative_slope_v, np.zeros_like(slope_v), error_v]),
            process_variance=process_variance,
            drift_time=self._drift_time,
            persistence=self._persistence,
            white_v2=((FIT.white_share * error_v) ** 2 + curvature_v**2) * inflation,
        )

    def _step(self, fit: Fit, first_loss: float, free: bool, inflation: Floats) -> tuple[Fit, System]:
        cell = self._cell
        count = len(cell.prior_mean) if free else 0
        columns = np.empty((len(self._record), 1 + count))
        jacobian_v = columns[:, 1:] if free else None
        predicted = cell.predict(fit.parameters, self._record, fit.charge, fit.lithium_loss, jacobian_v)
        residual_v = self._voltage_v - predicted.voltage_v
        if self._top_knee:
            residual_v, predicted, in_knee = _linearise_knee(cell.electrodes(fit.parameters).U_p, predicted, residual_v)
            columns[in_knee] = 0  # such a row says where the cell is, and nothing of the parameters
        system = self._system(fit, predicted, inflation)
        if free and not self._knee_fixes_axis:  # otherwise the charges and the curve could slide along together
            system.process_variance[[CHARGE, WALK], 0] = PINNED_SIGMA**2

        # The states are solved for whole, and the parameters as a change in prior sigmas.
        counted = fit.charge[0] + self._counted + fit.parameters.zero_reading_c_rate[0] * self._zero_h
        columns[:, 0] = residual_v
        columns[:, 0] += system.h[CHARGE] * (fit.charge - counted) + system.h[WALK] * (fit.lithium_loss - first_loss)
        zero_reading = cell.part["zero_reading_c_rate"].start
        if free:
            columns[:, 1 + zero_reading] = system.h[CHARGE] * cell.prior_sigma[zero_reading] * self._zero_h
        to_prior = (cell.prior_mean - fit.parameters.vector) / cell.prior_sigma
        prior_precision = np.full(len(to_prior), max(len(columns) / FIT.independent_rows, 1.0))
        # A parameter that no cell could have is drawn firmly back to 0.
        impossible = cell.never_negative & (fit.parameters.vector < 0)
        to_prior[impossible] = -(fit.parameters.vector / cell.prior_sigma)[impossible]
        prior_precision[impossible] *= BOUND_PRECISION
        solution = smoother.solve(system, columns, to_prior[:count], prior_precision[:count])

        change_sigmas = solution.parameters if free else np.zeros_like(to_prior)
        change = change_sigmas * cell.prior_sigma
        damping = 1 / max(abs(change_sigmas).max() / MOST_STEP_SIGMAS, 1)
        charge_step = counted + change[zero_reading] * self._zero_h + solution.states[CHARGE] - fit.charge
        loss_step = first_loss + solution.states[WALK] - fit.lithium_loss
        stepped = Fit(
            parameters=cell.parameters(fit.parameters.alignment, fit.parameters.vector + damping * change),
            charge=fit.charge + (damping * charge_step).clip(-MOST_CHARGE_STEP, MOST_CHARGE_STEP),
            lithium_loss=fit.lithium_loss + damping * loss_step.clip(-MOST_CHARGE_STEP, MOST_CHARGE_STEP),
            error_v=fit.error_v,
            solution=solution,
        )
        return stepped, system

    def refine(self, fit: Fit, most_steps: int, free: bool = True) -> Fit:
        """Unless `free`, the parameters and the size of the error are held, and only the states are fitted."""
        first_loss = float(fit.lithium_loss[0])
        inflation = np.ones(len(self._record))
        for step in range(most_steps):
            charge_before = fit.charge
            fit, system = self._step(fit, first_loss, free, inflation)
            assert fit.solution
            squared_sigmas = fit.solution.white_v**2 * inflation / system.white_v2
            inflation = smoother.student_inflation(squared_sigmas).clip(1, MOST_INFLATION)
            if free:  # the error is scaled until the innovations have a sigma of 1
                ratio = float(np.clip(smoother.robust_sigma(fit.solution.innovations), 0.5, 2))
                fit = replace(fit, error_v=max(fit.error_v * ratio, FIT.least_error_v))
            if step and np.quantile(abs(fit.charge - charge_before), SETTLED_SHARE) < SETTLED_CHARGE:
                break
        return fit
