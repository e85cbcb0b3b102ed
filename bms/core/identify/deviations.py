"""Every cell's deviation from the mean cell: which of its fits stands, and how sure that is.

Charges are shares of the rating, and resistances are volts at 1 C.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from bms.core.identify.cellfit import (
    BALANCE,
    LITHIUM,
    PARAMETERS,
    RECENT_INTERVALS,
    CellFit,
    CellFitter,
    capacity_gradient,
)
from bms.core.identify.fit import Fit
from bms.core.identify.meancell import MeanCell
from bms.core.identify.record import Record
from bms.core.identify.smoother import CHARGE, WALK
from bms.core.identify.tuning import DEVIATION
from bms.core.numeric import Bools, Floats, nanmedian

CHANGING = 0.015  # design: of capacity; a smaller change is none
OUTLIER_RATIO = 2.5  # design: a cell that deviates this many times as far as the median cell is unlike the others
LANDMARK_WIDTH = 0.1  # physics: of a graphite step, in charge
WORTH_FITTING = 0.3  # numerical: a change is fitted whole if its first step has this share of the evidence needed
POOR_FIT_RATIO = 1.8  # numerical: of a cell's error over the least, above which another minimum is looked for
DEEPEST_ROWS = 20  # design: the emptiest cell is the one that is lowest in so many
BIN_CHARGE = 0.01  # design: under the mean cell's lowest charge, residuals are averaged over this width,
LEAST_IN_BIN = 2  # design: where it has this many


@dataclass(frozen=True)
class Deviations:
    parameters: Floats  # [cell, parameter], as of the last row
    covariance: Floats  # [cell, 3, 3]: of BALANCE
    knee_variance: Floats  # by cell: of its capacity, if its top knee shows
    rival_variance: Floats  # by cell: what the fits that were turned down add to that of its capacity
    shift_sigma: Floats  # by cell, at the last row
    shift: Floats  # [row, cell], for those parameters
    resistance_v: Floats  # [row, cell]
    lately_gained: Floats  # by cell, of capacity
    top_fallen: Floats  # by cell: how much less it holds in its top knee than it did weeks ago

    def capacity(self, Q_Li: float) -> Floats:
        """Each cell's, less the mean cell's."""
        return self.parameters[:, BALANCE] @ capacity_gradient(Q_Li)

    def capacity_sigma(self, Q_Li: float) -> Floats:
        fitted_variance = self.covariance @ capacity_gradient(Q_Li) @ capacity_gradient(Q_Li)
        return np.asarray(np.sqrt(fitted_variance + self.rival_variance))


class _Choice(NamedTuple):
    fit: CellFit
    rival_variance: float


def _evidence(fit: CellFit, against: CellFit) -> float:
    """The log-likelihood by which one fit beats another, with every row counted."""
    used_by_both = np.maximum(fit.solution.sigma_v, against.solution.sigma_v) < 1
    return float((against.solution.row_costs - fit.solution.row_costs)[used_by_both].sum())


def _choose(fitter: CellFitter, usual: _Choice, unusual: _Choice, log_odds: float) -> _Choice:
    """Takes the likelier. The other widens its sigma by as much as it may yet be right."""
    chosen, rival = (unusual, usual) if log_odds > 0 else (usual, unusual)
    apart = rival.fit.last_parameters - chosen.fit.last_parameters
    rivals_chance = (1 - math.tanh(abs(log_odds) / 2)) / 2
    variance = rivals_chance * float(apart[BALANCE] @ capacity_gradient(fitter.Q_Li)) ** 2
    return _Choice(chosen.fit, chosen.rival_variance + variance)


def _steady_or_changed(fitter: CellFitter, deviation_v: Floats, first_lithium: float) -> _Choice:
    """A leak and a change of size can mimic each other, so a change stands only if it fits clearly better."""
    steady = fitter.fit(deviation_v, first_lithium, may_change=False)
    if not fitter.can_see_changes:
        return _Choice(steady, 0.0)

    def evidence_of(changed: CellFit) -> float:
        return _evidence(changed, against=steady) / fitter.repeats_since(changed.changes)

    changed = fitter.one_step_towards_a_change(deviation_v, steady)
    if evidence_of(changed) > WORTH_FITTING * DEVIATION.loss_evidence:
        changed = fitter.fit(deviation_v, first_lithium, may_change=True)
    needed = DEVIATION.gain_evidence if fitter.gained(changed) > 0 else DEVIATION.loss_evidence
    return _choose(fitter, _Choice(steady, 0.0), _Choice(changed, 0.0), evidence_of(changed) - needed)


def _fit_cell(fitter: CellFitter, deviation_v: Floats) -> _Choice:
    """The cost may have two minima, as a graphite step that has moved far down can pass for one that has moved up.

    So a cell that seems to have much more lithium, or that fits poorly, is fitted again from less. Cells lose
    lithium more often than they are replaced, so a cell with much more must fit clearly better.
    """
    nearest = _steady_or_changed(fitter, deviation_v, first_lithium=0.0)
    lithium = nearest.fit.last_parameters[LITHIUM]
    has_surplus = lithium > DEVIATION.balance_sigma
    if not has_surplus and fitter.error_ratio(nearest.fit) < POOR_FIT_RATIO:
        return nearest
    mirrored = _steady_or_changed(fitter, deviation_v, first_lithium=-max(lithium, DEVIATION.balance_sigma))
    surplus_is_avoidable = has_surplus and mirrored.fit.last_parameters[LITHIUM] < 0
    misfit = min(fitter.error_ratio(nearest.fit), fitter.error_ratio(mirrored.fit))  # the mean cell's curve is off
    evidence = _evidence(nearest.fit, against=mirrored.fit) / fitter.repeats / misfit**2
    return _choose(fitter, mirrored, nearest, evidence - DEVIATION.surplus_evidence * surplus_is_avoidable)


def _ordinary_cells(record: Record, rows: Bools) -> Bools:
    """Those whose voltages move as most cells' do in these rows, whatever their voltmeters' offsets."""
    spread_v = np.full(record.deviation_v.shape[1], np.nan)
    for cell, deviation_v in enumerate(record.deviation_v.T):
        read_v = deviation_v[rows & np.isfinite(deviation_v)]
        spread_v[cell] = read_v.std(dtype=float) if len(read_v) else np.nan
    return np.asarray(~(spread_v > OUTLIER_RATIO * nanmedian(spread_v)))


def _ordinary_deviation_v(record: Record, ordinary: Bools) -> Floats:
    """By row, the mean of those cells' deviations."""
    read = np.isfinite(record.deviation_v) & ordinary
    return np.asarray(record.deviation_v.sum(axis=1, where=read, dtype=float) / read.sum(axis=1).clip(1))


def fit_deviations(mean_cell: MeanCell, record: Record, fit: Fit, rounding_v: float) -> Deviations:
    """A failing cell draws the mean voltage with it, and would make each of the others seem to change too.

    So the cells are compared with the mean of the ordinary ones.
    """
    fitter = CellFitter(mean_cell, record, fit, rounding_v)
    ordinary_v = _ordinary_deviation_v(record, _ordinary_cells(record, fitter.usable))
    count = record.deviation_v.shape[1]
    found = Deviations(
        parameters=np.empty((count, PARAMETERS)),
        covariance=np.empty((count, BALANCE.stop, BALANCE.stop)),
        knee_variance=np.empty(count),
        rival_variance=np.empty(count),
        shift_sigma=np.empty(count),
        shift=cast(Floats, np.empty((len(record), count), np.float32)),  # a large pack has many
        resistance_v=cast(Floats, np.empty((len(record), count), np.float32)),
        lately_gained=np.empty(count),
        top_fallen=np.zeros(count),
    )
    for cell in range(count):
        chosen, found.rival_variance[cell] = _fit_cell(fitter, record.deviation_v[:, cell] - ordinary_v)
        now = fitter.as_of_last_row(chosen)
        found.parameters[cell] = now.parameters
        found.covariance[cell] = now.covariance
        found.knee_variance[cell] = now.knee_variance
        found.shift[:, cell] = now.shift
        found.lately_gained[cell] = fitter.gained(chosen, RECENT_INTERVALS)
        found.shift_sigma[cell] = np.sqrt(chosen.solution.covariance[CHARGE, CHARGE])
        found.resistance_v[:, cell] = chosen.solution.states[WALK]

    # Deviations from the mean cell must average 0. But its landmarks are not moved by a cell whose own lie far off.
    apart = found.capacity(fitter.Q_Li) - np.median(found.capacity(fitter.Q_Li))
    weights = np.exp(-((apart / LANDMARK_WIDTH) ** 2))
    weights /= weights.sum()
    found.parameters[:, BALANCE] -= weights @ found.parameters[:, BALANCE]
    found.shift[:] -= (found.shift @ weights.astype(np.float32))[:, None]
    return found


def emptiest_cells_residuals(mean_cell: MeanCell, record: Record, fit: Fit) -> tuple[Floats, Floats]:
    """The emptiest cell shows more of the curve than the mean cell. Returns rising charges, and the residuals there."""
    deepest_v = np.nan_to_num(record.deviation_v[np.argsort(fit.charge)[:DEEPEST_ROWS]].astype(float))
    deviation_v = record.deviation_v[:, deepest_v.sum(axis=0).argmin()].astype(float)
    fitter = CellFitter(mean_cell, record, fit)
    charges, residuals_v = fitter.residuals_below(deviation_v, _fit_cell(fitter, deviation_v).fit)
    numbers = np.round(charges / BIN_CHARGE)
    bins = [numbers == number for number in np.unique(numbers)]
    bins = [rows for rows in bins if rows.sum() >= LEAST_IN_BIN]
    return np.array([charges[rows].mean() for rows in bins]), np.array([np.median(residuals_v[rows]) for rows in bins])
