"""Electrode alignment: where the negative lies, and so where the cell is empty, from the part of the OCV that was seen.

Every alignment on a grid is weighed by how well it explains that part, given how much real electrodes differ in shape.
The same day repeated sharpens the curve, but not this: the rest is extrapolation, and its sigma says so.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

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
from bms.core.numeric import Floats, Ints, chances, correlation

POINT_SPACING = 0.025  # numerical: of charge, between the points of the OCV that are compared
DEPTHS = 0.85 * np.linspace(0.02, 1, 36) ** 1.5  # numerical: of the empty end, under the lowest charge that was seen
LOWEST_X_0_CHARGE = -0.35  # numerical: the charge axis ends soon after
LOG_SIZES = np.arange(-0.75, 0.4, 0.05)  # numerical: of Q_n over the model's
LEAST_SIGMA = 0.005  # numerical: what that grid can resolve
WEIGHED_AT_ONCE = 50  # numerical: more take more memory
SLOPE_X = 0.01  # numerical: the slope of U_n is taken this far to each side
OWN_MAKE_CHANCE = 0.4  # design: that the cells are of the built-in model's own make
OWN_MAKE_SHARE = 0.3  # design: they then differ from it by this share of what makes differ by
TAIL_SHARE = 0.6  # design: a capacity that is lowered by one sigma loses a variance of this squared
FREEDOM = 6.0  # design: of Student's t, for the negative's size and for a capacity that is expected


class Capacity(NamedTuple):
    """From the empty end to the top, as a share of the rating."""

    mean: float
    sigma: float


@dataclass(frozen=True)
class Aligned:
    """The alignment allows for the capacity that was expected. `measured` is from the curve alone."""

    alignment: Alignment
    sigma: float  # of its x_0_charge
    other_make_chance: float
    measured: Capacity


class OcvErrors(NamedTuple):
    """What the OCV was seen through. The larger these are, the less its details can be trusted."""

    load_v: float
    rounding_v: float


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
    ripples_v2 = ripple_v2 * correlation(charges, ALIGNMENT.ripple_width)
    return np.asarray(level_v2 + broad_v @ broad_v.T + ripples_v2 + np.diag(white_v2))


def _log_likelihood(
    potentials: Potentials, trials: _Trials, charges: Floats, shown_v: Floats, common_v2: Floats, make_share: float
) -> Floats:
    """`shown_v` is [trial, charge]: U_n as the OCV shows it, which is a Gaussian process about the trial's."""
    x = trials.x_at(charges)
    blur = trials.blur[0]  # they are of one make
    slope_v = (potentials.negative_v(x + SLOPE_X, blur) - potentials.negative_v(x - SLOPE_X, blur)) / (2 * SLOPE_X)
    slope_v *= make_share * (x / ALIGNMENT.foot_x).clip(max=1)  # the foot cannot shift: it defines x = 0
    shape_covariance = ALIGNMENT.stage_shape**2 * correlation(charges, ALIGNMENT.stage_shape_width)
    shift_covariance = ALIGNMENT.stage_shift**2 + shape_covariance

    # With the residual as a last row and column, the last row of the Cholesky factor is the whitened residual.
    count = len(charges)
    bordered = np.full((len(x), count + 1, count + 1), 1e12)
    bordered[:, :count, :count] = common_v2 + shift_covariance * slope_v[:, None] * slope_v[..., None]
    bordered[:, count, :count] = bordered[:, :count, count] = shown_v - potentials.negative_v(x, blur)
    factor = np.linalg.cholesky(bordered)
    half_log_determinant = np.log(np.diagonal(factor, 0, 1, 2)[:, :count]).sum(axis=1)
    return np.asarray(-half_log_determinant - (factor[:, count, :count] ** 2).sum(axis=1) / 2)


def without_upward_bias(capacity: Capacity, passes: float) -> Capacity:
    """A curve shows that a cell is not empty yet, but little of how much further it goes.

    So more of the cells that would fit are too large than too small, and their mean reads high. Against that stands
    that owners use much of what they have, which one pass does not show yet: the chance of a capacity falls as a power
    of it. That is the same at every size, so the rating has no part in it. Some owners do use little, so it moves a
    capacity by about its sigma at most, and narrows it only by the upper tail that it takes away.
    """
    sigma = capacity.sigma / capacity.mean
    sigmas = ALIGNMENT.swept_power * sigma * max(passes - 1, 0) / (passes + 1)
    sigmas /= math.hypot(1, sigmas / ALIGNMENT.most_swept_sigmas)
    return Capacity(capacity.mean * math.exp(-sigmas * sigma), capacity.sigma / math.hypot(1, TAIL_SHARE * sigmas))


def _grid_of_trials(potentials: Potentials, lowest: float, full: float, own_make: bool) -> tuple[_Trials, Floats]:
    """Each with its prior; and each one's Q_p."""
    count = max(np.count_nonzero(lowest - DEPTHS > LOWEST_X_0_CHARGE), 1)
    x_0_charge, log_size = (grid.ravel() for grid in np.meshgrid(lowest - DEPTHS[:count], LOG_SIZES))
    spacing = np.tile(np.gradient(DEPTHS)[:count], len(LOG_SIZES))
    soh = (full - x_0_charge).clip(POINT_SPACING) / potentials.soh
    log_oversize = log_size - (0 if own_make else ALIGNMENT.log_size)
    log_chance = np.log(spacing * (OWN_MAKE_CHANCE if own_make else 1 - OWN_MAKE_CHANCE))
    log_chance += _log_student((log_oversize - ALIGNMENT.size_by_capacity * np.log(soh)) / ALIGNMENT.log_size_sigma)
    Q_p = (soh * np.exp(log_oversize)) ** ALIGNMENT.positive_by_size
    blur = np.full(len(soh), OWN_NEGATIVE if own_make else ALIGNMENT.blur)
    return _Trials(x_0_charge, potentials.soh * np.exp(log_size), blur, log_chance), Q_p


def _weigh(
    potentials: Potentials, ocv_v: Floats, seen: tuple[float, float], full: float, *, errors: OcvErrors, own_make: bool
) -> _Trials:
    """The alignments of the model's own electrodes, or of any make's, with their posterior."""
    charges = np.linspace(*seen, max(round((seen[1] - seen[0]) / POINT_SPACING), 2) + 1)
    voltage_v = on_grid(ocv_v).at(charges)
    make_share = OWN_MAKE_SHARE if own_make and potentials.any_graphite else 1
    common_v2 = _positive_covariance_v2(potentials, charges, make_share)
    common_v2 += (ALIGNMENT.load_share * errors.load_v) ** 2 * correlation(charges, BROAD_SPACING)
    common_v2 += errors.rounding_v**2 * correlation(charges, POINT_SPACING)
    trials, Q_p = _grid_of_trials(potentials, seen[0], full, own_make)
    U_p = on_grid(potentials.own_positive_v if own_make else potentials.positive_v)
    for some in _batches(np.arange(len(Q_p)), WEIGHED_AT_ONCE):
        on_positive = 1 + (charges - full) / Q_p[some, None]
        shown_v = U_p.at(on_positive.clip(CHARGE_GRID[0], CHARGE_GRID[-1])) - voltage_v
        found = _log_likelihood(potentials, trials.take(some), charges, shown_v, common_v2, make_share)
        trials.log_chance[some] += ALIGNMENT.likelihood_weight * found
    return trials


def align_negative(
    potentials: Potentials,
    ocv_v: Floats,
    seen: tuple[float, float],
    full: float,
    errors: OcvErrors,
    expected: Capacity | None = None,
) -> Aligned:
    """`ocv_v` is over CHARGE_GRID, and holds between the charges `seen`. `full` is where it meets the top cut-off."""
    makes = (True, False) if potentials.any_graphite else (True,)
    trials = _Trials._make(
        np.hstack([_weigh(potentials, ocv_v, seen, full, errors=errors, own_make=own) for own in makes])
    )
    is_other_make = trials.blur != OWN_NEGATIVE
    may_hide_silicon = potentials.may_hold_silicon and np.interp(seen[0], CHARGE_GRID, ocv_v) > ALIGNMENT.silicon_seen_v

    def capacity(chance: Floats) -> Capacity:
        x_0_charge = float(chance @ trials.x_0_charge)
        variance = chance @ (trials.x_0_charge - x_0_charge) ** 2 + LEAST_SIGMA**2
        if potentials.any_hard_carbon:
            variance += (ALIGNMENT.hard_carbon_share * (seen[0] - x_0_charge)) ** 2
        if may_hide_silicon:
            variance += (ALIGNMENT.silicon_sigma * (chance @ is_other_make)) ** 2
        return Capacity(full - x_0_charge, float(np.sqrt(variance)))

    chance = chances(trials.log_chance)
    measured = capacity(chance)
    if expected:
        unexpected_sigmas = (full - trials.x_0_charge - expected.mean) / expected.sigma
        chance = chances(trials.log_chance + _log_student(unexpected_sigmas))
    other_make_chance = float(chance @ is_other_make)
    blur = ALIGNMENT.blur if other_make_chance > 0.5 else OWN_NEGATIVE
    alignment = Alignment(float(chance @ trials.x_0_charge), float(chance @ trials.Q_n), blur)
    return Aligned(alignment, capacity(chance).sigma, other_make_chance, measured)
