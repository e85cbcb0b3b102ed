"""Electrode alignment: where the negative lies, and so where the cell is empty, from the part of the OCV that was seen.

Every alignment on a grid is weighed by how well it explains that part, given how much real electrodes differ in shape.
The same day repeated sharpens the curve, but not this: the rest is extrapolation, and its sigma says so.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bms.core.identify.meancell import USUAL_SOH
from bms.core.identify.potentials import (
    BROAD_SPACING,
    CHARGE_GRID,
    OWN_NEGATIVE,
    Alignment,
    Potentials,
    broad_basis,
    on_grid,
)
from bms.core.identify.tuning import ALIGNMENT, PRIOR
from bms.core.numeric import Floats, Ints

POINT_SPACING = 0.025  # numerical: of charge, between the points of the OCV that are compared
X_0_CHARGES = np.arange(-0.35, 0.75, 0.0125)  # numerical: the alignments that are tried
LOG_SIZES = np.arange(-0.75, 0.4, 0.03)  # numerical: likewise, of Q_n over the model's
LEAST_SIGMA = 0.005  # numerical: what that grid can resolve
SHORTLIST_ERROR_V = 0.005  # numerical: a first look, with this white error, passes on the best
SHORTLIST = 150  # numerical: so many
SHORTLISTED_AT_ONCE = 500  # numerical: more take more memory
WEIGHED_AT_ONCE = 25  # numerical: likewise
SLOPE_X = 0.01  # numerical: the slope of U_n is taken this far to each side
OWN_MAKE_CHANCE = 0.4  # design: that the cells are of the built-in model's own make
OWN_MAKE_SHARE = 0.3  # design: they then differ from it by this share of what makes differ by
SOH_SIGMA = 0.08  # design: about the usual SOH
RESIZED_SOH_SIGMA = 0.2  # design: likewise, without a rating: identification keeps a size that is 40 % off
FREEDOM = 6.0  # design: of Student's t for the priors of SOH and size, as a rating may be wrong


@dataclass(frozen=True)
class Aligned:
    alignment: Alignment
    sigma: float  # of its x_0_charge
    other_make_chance: float


class OcvErrors(NamedTuple):
    """What the OCV was seen through. The larger these are, the less its details can be trusted."""

    load_v: float
    rounding_v: float
    is_resized: bool  # its charges are shares of a size that was itself read from this curve


class _Trials(NamedTuple):
    """Alignments, as arrays."""

    x_0_charge: Floats
    Q_n: Floats
    blur: Floats
    log_chance: Floats

    def take(self, which: Ints) -> "_Trials":
        return _Trials._make(array[which] for array in self)

    def x_at(self, charges: Floats) -> Floats:
        """[trial, charge]"""
        return (charges - self.x_0_charge[:, None]) / self.Q_n[:, None]


def _correlation(charges: Floats, width: float) -> Floats:
    return np.exp(-0.5 * ((charges[:, None] - charges) / width) ** 2)


def _batches(numbers: Ints, size: int) -> list[Ints]:
    return np.split(numbers, range(size, len(numbers), size))


def _log_student(sigmas: Floats) -> Floats:
    return -(FREEDOM + 1) / 2 * np.log1p(sigmas**2 / FREEDOM)


def _positive_covariance_v2(potentials: Potentials, charges: Floats, make_share: float) -> Floats:
    """Of all in the OCV that is not the negative's. `make_share` scales what differs between makes of cell."""
    usual_slope_v = potentials.usual_slope_v
    level_v2 = (make_share * PRIOR.level_v) ** 2
    broad_v = make_share * ALIGNMENT.broad_charge * usual_slope_v * broad_basis(charges)
    ripple_v2 = ALIGNMENT.ripple_v**2 + (ALIGNMENT.ripple_charge * usual_slope_v) ** 2
    knee_v = (on_grid(potentials.positive_v).slope_at(charges) - usual_slope_v).clip(0) * ALIGNMENT.stage_shape_width
    edge_v = ALIGNMENT.edge_v * np.exp((charges[0] - charges) / POINT_SPACING)
    white_v2 = ALIGNMENT.noise_v**2 + knee_v**2 + edge_v**2
    ripples_v2 = ripple_v2 * _correlation(charges, ALIGNMENT.ripple_width)
    return np.asarray(level_v2 + broad_v @ broad_v.T + ripples_v2 + np.diag(white_v2))


def _log_likelihood(
    potentials: Potentials, trials: _Trials, charges: Floats, shown_v: Floats, common_v2: Floats, make_share: float
) -> Floats:
    """`shown_v` is [trial, charge]: U_n as the OCV shows it, which is a Gaussian process about the trial's."""
    x = trials.x_at(charges)
    blur = trials.blur[0]  # they are of one make
    slope_v = (potentials.negative_v(x + SLOPE_X, blur) - potentials.negative_v(x - SLOPE_X, blur)) / (2 * SLOPE_X)
    slope_v *= make_share * (x / ALIGNMENT.foot_x).clip(max=1)  # the foot cannot shift: it defines x = 0
    shape_covariance = ALIGNMENT.stage_shape**2 * _correlation(charges, ALIGNMENT.stage_shape_width)
    shift_covariance = ALIGNMENT.stage_shift**2 + shape_covariance

    # With the residual as a last row and column, the last row of the Cholesky factor is the whitened residual.
    count = len(charges)
    bordered = np.full((len(x), count + 1, count + 1), 1e12)
    bordered[:, :count, :count] = common_v2 + shift_covariance * slope_v[:, None] * slope_v[..., None]
    bordered[:, count, :count] = bordered[:, :count, count] = shown_v - potentials.negative_v(x, blur)
    factor = np.linalg.cholesky(bordered)
    half_log_determinant = np.log(np.diagonal(factor, 0, 1, 2)[:, :count]).sum(axis=1)
    return np.asarray(-half_log_determinant - (factor[:, count, :count] ** 2).sum(axis=1) / 2)


def _grid_of_trials(
    potentials: Potentials, lowest: float, full: float, own_make: bool, soh_sigma: float
) -> tuple[_Trials, Floats]:
    """Each with its prior; and each one's Q_p."""
    below = X_0_CHARGES[: max(np.count_nonzero(lowest > X_0_CHARGES), 1)]
    x_0_charge, log_size = (grid.ravel() for grid in np.meshgrid(below, LOG_SIZES))
    soh = (full - x_0_charge).clip(POINT_SPACING) / potentials.soh
    usual_soh = ALIGNMENT.oxide_soh if potentials.any_oxide else USUAL_SOH
    log_oversize = log_size - (0 if own_make else ALIGNMENT.log_size)
    log_chance = np.log(OWN_MAKE_CHANCE if own_make else 1 - OWN_MAKE_CHANCE)
    log_chance += _log_student((soh - usual_soh) / soh_sigma)
    log_chance += _log_student((log_oversize - ALIGNMENT.size_by_capacity * np.log(soh)) / ALIGNMENT.log_size_sigma)
    Q_p = (soh * np.exp(log_oversize)) ** ALIGNMENT.positive_by_size
    blur = np.full(len(soh), OWN_NEGATIVE if own_make else ALIGNMENT.blur)
    return _Trials(x_0_charge, potentials.soh * np.exp(log_size), blur, log_chance), Q_p


def _weigh(
    potentials: Potentials, ocv_v: Floats, seen: tuple[float, float], full: float, *, errors: OcvErrors, own_make: bool
) -> _Trials:
    """The likeliest alignments of the model's own electrodes, or of any make's, with their posterior."""
    charges = np.linspace(*seen, max(round((seen[1] - seen[0]) / POINT_SPACING), 2) + 1)
    voltage_v = on_grid(ocv_v).at(charges)
    make_share = OWN_MAKE_SHARE if own_make and potentials.any_graphite else 1
    common_v2 = _positive_covariance_v2(potentials, charges, make_share)
    common_v2 += (ALIGNMENT.load_share * errors.load_v) ** 2 * _correlation(charges, BROAD_SPACING)
    common_v2 += errors.rounding_v**2 * _correlation(charges, POINT_SPACING)
    soh_sigma = RESIZED_SOH_SIGMA if errors.is_resized else SOH_SIGMA
    trials, Q_p = _grid_of_trials(potentials, seen[0], full, own_make, soh_sigma)
    U_p = on_grid(potentials.own_positive_v if own_make else potentials.positive_v)

    def shown_negative_v(some: Ints) -> Floats:
        on_positive = 1 + (charges - full) / Q_p[some, None]
        return np.asarray(U_p.at(on_positive.clip(CHARGE_GRID[0], CHARGE_GRID[-1])) - voltage_v)

    whitening = np.linalg.inv(np.linalg.cholesky(common_v2 + SHORTLIST_ERROR_V**2 * np.eye(len(charges))))
    rough_cost = -trials.log_chance
    for some in _batches(np.arange(len(Q_p)), SHORTLISTED_AT_ONCE):
        negative_v = potentials.negative_v(trials.take(some).x_at(charges), trials.blur[0])
        rough_cost[some] += (((shown_negative_v(some) - negative_v) @ whitening.T) ** 2).sum(axis=1) / 2
    best = np.argsort(rough_cost)[:SHORTLIST]
    for some in _batches(best, WEIGHED_AT_ONCE):
        found = _log_likelihood(potentials, trials.take(some), charges, shown_negative_v(some), common_v2, make_share)
        trials.log_chance[some] += ALIGNMENT.likelihood_weight * found
    return trials.take(best)


def align_negative(
    potentials: Potentials, ocv_v: Floats, seen: tuple[float, float], full: float, errors: OcvErrors
) -> Aligned:
    """`ocv_v` is over CHARGE_GRID, and holds between the charges `seen`. `full` is where it meets the top cut-off."""
    makes = (True, False) if potentials.any_graphite else (True,)
    trials = _Trials._make(
        np.hstack([_weigh(potentials, ocv_v, seen, full, errors=errors, own_make=own) for own in makes])
    )
    chance = np.exp(trials.log_chance - trials.log_chance.max())
    chance /= chance.sum()
    x_0_charge = float(chance @ trials.x_0_charge)
    other_make_chance = float(chance @ (trials.blur != OWN_NEGATIVE))
    blur = ALIGNMENT.blur if other_make_chance > 0.5 else OWN_NEGATIVE
    variance = chance @ (trials.x_0_charge - x_0_charge) ** 2 + LEAST_SIGMA**2
    if potentials.any_hard_carbon:
        variance += (ALIGNMENT.hard_carbon_share * (seen[0] - x_0_charge)) ** 2
    if potentials.may_hold_silicon and np.interp(seen[0], CHARGE_GRID, ocv_v) > ALIGNMENT.silicon_seen_v:
        variance += (ALIGNMENT.silicon_sigma * other_make_chance) ** 2
    return Aligned(Alignment(x_0_charge, float(chance @ trials.Q_n), blur), float(np.sqrt(variance)), other_make_chance)
