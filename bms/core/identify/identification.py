"""One identification, which runs off the tick. Charges are shares of the rating.

1. Fit the mean cell to the whole record, and extend its curve to the cut-offs. That is the next candidate, and it
   gives the mean capacity.
2. Try the last candidate on the rows that have come since it was fitted, and adopt it if it predicts them better.
3. Under the adopted model, fit each cell's deviation from the mean cell. That gives every capacity.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from bms.core.cell.model import REFERENCE_C, drop_v
from bms.core.identify import ends, placing
from bms.core.identify.adoption import HELD_STEPS, predicts_better
from bms.core.identify.alignment import Capacity
from bms.core.identify.circuit import cell_model
from bms.core.identify.deviations import CHANGING, fit_deviations
from bms.core.identify.ends import DeeperDischarge
from bms.core.identify.fit import MOST_CHARGE_STEP, Fit, Fitter
from bms.core.identify.meancell import MeanCell, Parameters
from bms.core.identify.models import KEPT_DEVIATIONS, MeanCellModel, PackModel
from bms.core.identify.record import Record
from bms.core.identify.smoother import CHARGE, DRIFT
from bms.core.identify.topknee import with_top_knees
from bms.core.identify.trends import Trends, trends
from bms.core.identify.tuning import DEVIATION, FIT
from bms.core.numeric import Bools, Floats
from bms.core.settings import Pack

FIRST_STEPS = 14  # numerical: of Gauss-Newton, from the filter's SOC
LATER_STEPS = 8  # numerical: and from the last fit's trajectory
UNSEEN_CHARGE = 0.1  # design: so far under what was seen, a curve is no more than a guess
LEAST_CAPACITY = 0.35  # design: the model check finds a smaller pack, so a fit that gives one has diverged,
LEAST_CELL_CAPACITY = 0.05  # numerical: as has one that leaves a cell less than this
LEAST_CELL_ROWS = 200  # design: of a cell that has been replaced, before it has a capacity


@dataclass(frozen=True)
class Trajectory:
    """The mean cell's way through the record, from which the next fit starts."""

    clock_s: Floats
    charge: Floats
    lithium_loss: Floats


@dataclass(frozen=True)
class Inputs:
    mean_cell: MeanCell
    pack: Pack
    record: Record
    adopted: MeanCellModel | None
    candidate: MeanCellModel | None
    candidate_s: float  # the clock of the last row that the candidate was fitted to
    trajectory: Trajectory | None
    expected: Capacity | None = None  # by all the evidence so far


@dataclass(frozen=True)
class PackEstimate:
    """The pack at the record's last row, under the adopted model. Arrays are by cell."""

    model: PackModel
    known: Bools  # the cells that the record has enough of
    changing: Bools  # the cells whose capacity has moved in the last days
    over_mean: Floats  # each cell's capacity over that of the fitted curve, which has the fullest cell's top
    capacity: Floats
    stored: Floats  # the charge above the cell's empty end
    stored_sigma: Floats
    trends: Trends
    fast_v: float  # the mean cell's drop after a minute at 1 C and 25 degrees


@dataclass(frozen=True)
class Result:
    candidate: MeanCellModel  # the new one
    trajectory: Trajectory
    adopts: bool  # the last candidate is now the adopted model
    estimate: PackEstimate | None
    deeper: DeeperDischarge | None
    measured: Capacity  # the mean cell's, by the new fit alone


def _first_guess(inputs: Inputs, parameters: Parameters, trajectory: Trajectory | None) -> Fit:
    """Rows that have not been fitted yet are put where the filter had them.

    If they lead down off a plateau for the first time, they follow by the count. The filter's SOC jumps there, and a
    fit would keep that jump.
    """
    clock_s = inputs.record["clock_s"]
    empty, full = ends.ends_of(inputs.mean_cell, parameters, inputs.pack)
    charge = empty + inputs.record["soc"] * (full - empty)
    if not trajectory:
        return Fit(parameters, charge, np.zeros(len(charge)))
    fitted = clock_s <= trajectory.clock_s[-1]
    charge[fitted] = np.interp(clock_s[fitted], trajectory.clock_s, trajectory.charge)
    if inputs.pack.plateau and fitted.any() and charge.min() < trajectory.charge.min() - UNSEEN_CHARGE:
        last, counted = np.flatnonzero(fitted)[-1], inputs.record["charge"]
        follows = ~fitted & (inputs.record.runs == inputs.record.runs[last])
        charge[follows] = charge[last] + counted[follows] - counted[last]
    return Fit(parameters, charge, np.interp(clock_s, trajectory.clock_s, trajectory.lithium_loss))


def _fit_mean_cell(inputs: Inputs, fitter: Fitter) -> Fit:
    """From the last candidate; and from the prior too, if there is none or that fits badly."""
    fits = []
    if last := inputs.candidate:
        start = replace(_first_guess(inputs, last.parameters, inputs.trajectory), error_v=2 * last.error_v)
        fits.append(fitter.refine(start, LATER_STEPS if inputs.trajectory else FIRST_STEPS))
    if not fits or fits[0].error_v > FIT.restart_error_v:
        fits.append(fitter.refine(_first_guess(inputs, inputs.mean_cell.prior(), None), FIRST_STEPS))
    return min(fits, key=lambda fit: fit.error_v)


def _estimate_pack(inputs: Inputs, fitter: Fitter, mean: MeanCellModel, guess: Fit) -> PackEstimate | None:
    """None if the fit has diverged: past a top knee, nothing draws the states back."""
    mean_cell = inputs.mean_cell
    pack = inputs.pack
    record = inputs.record
    top_knee = mean_cell.model.properties.top_knee
    fit = fitter.refine(replace(guess, parameters=mean.parameters), HELD_STEPS, free=False)
    assert fit.solution and guess.solution
    if abs(np.median(fit.charge - guess.charge)) > (HELD_STEPS - 1) * MOST_CHARGE_STEP:  # each step was at its limit
        return None
    x_0_charge = mean.parameters.alignment.x_0_charge
    Q_Li = fitted_Q_Li = 1 - float(fit.lithium_loss[-1]) - x_0_charge
    deviations = fit_deviations(mean_cell, record, fit, pack.rounding_v)
    if top_knee:
        deviations, Q_Li = with_top_knees(mean_cell, record, fit, deviations, Q_Li)
    # Under a held model, the offset would take up that model's error under the part of a plateau that it knows.
    has_gone_lower = pack.plateau and guess.charge.min() < mean.seen_charge[0] - UNSEEN_CHARGE
    model = PackModel(
        mean=mean,
        Q_Li=Q_Li,
        full_sigma=ends.full_sigma(mean_cell, pack, fit),
        deviations=deviations.parameters[:, :KEPT_DEVIATIONS],
        deviation_sigma=np.hypot(deviations.capacity_sigma(Q_Li), DEVIATION.least_sigma),
        offset_c_rate=float((guess.solution if has_gone_lower else fit.solution).states[DRIFT, -1]),
    )
    windows = model.cell_windows(mean_cell, pack)
    capacity = np.array([window.capacity for window in windows])
    if not (np.median(capacity) > LEAST_CAPACITY and capacity.min() > LEAST_CELL_CAPACITY):  # or is NaN
        return None
    q = fit.charge[-1] - fit.lithium_loss[-1] - x_0_charge + deviations.shift[-1]
    q_variance = fit.solution.covariance[CHARGE, CHARGE] + deviations.shift_sigma**2
    fast_v = drop_v(cell_model(mean_cell, model, pack).at(REFERENCE_C))
    return PackEstimate(
        model=model,
        known=np.isfinite(record.deviation_v).sum(axis=0) >= min(LEAST_CELL_ROWS, len(record) / 2),
        changing=abs(deviations.lately_gained) > CHANGING,
        over_mean=capacity - replace(model, Q_Li=fitted_Q_Li).mean_window(mean_cell, pack).capacity,
        capacity=capacity,
        stored=q - [window.q_0 for window in windows],
        stored_sigma=np.sqrt(q_variance + DEVIATION.least_sigma**2),
        trends=trends(record, fit, deviations, top_knee, fast_v),
        fast_v=fast_v,
    )


def _joined(inputs: Inputs) -> Inputs:
    """After a gap, a plateau says too little of where the rows lie. The full charges on each side say it."""
    top_knee = inputs.mean_cell.model.properties.top_knee
    record = inputs.record
    if not top_knee or not record.runs[-1]:
        return inputs
    placed = placing.charge_below_knees(inputs.mean_cell, record, top_knee)
    record = placing.joined_at_knees(record, placed)
    empty, full = ends.ends_of(inputs.mean_cell, inputs.mean_cell.prior(), inputs.pack)
    record.rows["soc"] = np.where(np.isnan(placed), record["soc"], (placed - empty) / (full - empty))
    return replace(inputs, record=record)


def identify(inputs: Inputs) -> Result:
    inputs = _joined(inputs)
    mean_cell = inputs.mean_cell
    pack = inputs.pack
    record = inputs.record
    fitter = Fitter(mean_cell, record)
    fit = _fit_mean_cell(inputs, fitter)
    candidate, fit, capacity = ends.extend_to_cut_offs(mean_cell, pack, record, fit, inputs.expected)
    uncounted_sigma = placing.UNCOUNTED_SIGMA * placing.idle_share(record, fit.charge)
    sigma = math.hypot(capacity.sigma, ends.full_sigma(mean_cell, pack, fit), uncounted_sigma)
    measured = Capacity(capacity.mean, sigma)
    trajectory = Trajectory(record["clock_s"], fit.charge, fit.lithium_loss)
    unseen_rows = int(np.count_nonzero(record["clock_s"] > inputs.candidate_s))
    adopts = inputs.candidate is not None and predicts_better(
        mean_cell, record, fit, candidate=inputs.candidate, adopted=inputs.adopted, unseen_rows=unseen_rows
    )
    adopted = inputs.candidate if adopts else inputs.adopted
    estimate = _estimate_pack(inputs, fitter, adopted, fit) if adopted and fit.error_v < FIT.worst_error_v else None
    if not adopted or not estimate:
        return Result(candidate, trajectory, adopts=False, estimate=None, deeper=None, measured=measured)
    deeper = (
        ends.deeper_discharge(mean_cell, pack, adopted, ends.usual_load_v(mean_cell, record, fit)) if adopts else None
    )
    return Result(candidate, trajectory, adopts, estimate, deeper, measured)
