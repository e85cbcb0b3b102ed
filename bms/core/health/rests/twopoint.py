"""Two-point recalibration (Dubarry et al. 2015), over two or more rests, with each cell's curve free to age.

For one OCV curve, each rest gives an SOC, and SOC against counted charge is a line of slope 1 / capacity (eq. 6).
That line is fitted for every curve that ageing could have given the cell (eq. 12), and the answers are weighed.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bms.core.cell.electrodes import aged_windows
from bms.core.cell.model import ERROR, HYSTERESIS, OCV_SOC, SHIFT, TABLE_SOC, CellModel
from bms.core.health.rests.tuning import TWO_POINT
from bms.core.numeric import MAD_TO_SIGMA, Bools, Floats, clamp, inlined, kernel, summing_kernel
from bms.core.sample import GAIN_SIGMA

# Losses, sizes and spreads are shares of capacity.
LITHIUM_LOSSES = np.arange(0, 0.37, 0.015)  # numerical: of the curves that are tried
NEGATIVE_LOSSES = np.arange(0, 0.25, 0.02)  # numerical: likewise
MOST_WITNESSES = 3  # design: a pack's cells count as this many, on whether the rating is wrong
LEAST_RATING_CHANCE = 0.001  # design: that it is right, and that it is wrong
LEAST_CELLS = 4  # design: for a spread of capacity among the cells of a pack
LEAST_SPREAD = 0.025  # design
HEADROOM_FREEDOM = 4.0  # design: of Student's t, as a leaking cell may be far from full
SLOPES = (0.2, 10.0)  # numerical: the range of SOC against charge
FAR_SIGMAS2 = 30.0  # numerical: a point of the curve that is this far from every reading is passed over
MOST_SIGMAS2 = 80.0  # numerical
MOST_AT_ONCE = 4000  # numerical: pairs of a curve and a cell, which bounds the memory
_SOC, _VOLTAGE_V, _VARIANCE_V2 = range(3)  # rows of `near`


@dataclass(frozen=True)
class Anchors:
    """Rests, oldest first. Arrays are [rest] or [rest, cell]."""

    voltage_v: Floats
    sigma_v: Floats
    charge_ah: Floats  # counted since the newest
    charge_sigma_ah: Floats  # what may have gone uncounted since then
    hours: Floats  # of counting, since the newest
    temperature_c: Floats
    branch: Floats  # of hysteresis, from -1 to 1
    branch_sigma: Floats


@dataclass(frozen=True)
class Recalibration:
    """By cell; NaN for a cell without readings."""

    soc: Floats  # at the newest rest
    soc_sigma: Floats
    capacity_ah: Floats
    capacity_sigma_ah: Floats
    lithium_loss: Floats
    negative_loss: Floats


def _at_rest(model: CellModel, anchors: Anchors, rest: int) -> tuple[Floats, Floats, float]:
    """What temperature and hysteresis add to the OCV at that rest, its error, and the model's error along SOC."""
    temperature_c = anchors.temperature_c[rest]
    branch = anchors.branch[rest]
    branch_sigma = anchors.branch_sigma[rest]
    table = model.at(temperature_c)
    offset_v = np.interp(OCV_SOC, TABLE_SOC, table[SHIFT] + branch * table[HYSTERESIS])
    error_v = np.interp(OCV_SOC, TABLE_SOC, np.hypot(table[ERROR], branch_sigma * table[HYSTERESIS]))
    return offset_v, error_v, model.soc_error(temperature_c)


def rest_soc(model: CellModel, ocv: Floats, anchors: Anchors, rest: int) -> tuple[Floats, Floats]:
    """SOC and its sigma at one rest; `ocv` is [curve, SOC] and the results are [curve, cell]."""
    offset_v, error_v, least = _at_rest(model, anchors, rest)
    soc, sigma = _invert(ocv + offset_v, error_v, anchors.voltage_v[rest], anchors.sigma_v[rest], least)
    return soc, np.hypot(sigma, TWO_POINT.make_share * model.make_error_soc(soc))


def own_soc(model: CellModel, ocv: Floats, anchors: Anchors) -> Floats:
    """Each cell's SOC and its sigma at the newest rest, on its own curve."""
    offset_v, error_v, least = _at_rest(model, anchors, -1)
    cells = zip(ocv[:, None] + offset_v, anchors.voltage_v[-1, :, None], anchors.sigma_v[-1, :, None], strict=True)
    soc, sigma = np.array([_invert(curve, error_v, v, sigma_v, least) for curve, v, sigma_v in cells])[:, :, 0, 0].T
    return np.array([soc, np.hypot(sigma, model.make_error_soc(soc))])


@inlined
def _gather_near(curve_v: Floats, error_v: Floats, read_v: tuple[float, float], noise_v2: float, near: Floats) -> int:
    """Fill `near` with the curve's points that a reading between those two may have come from. Returns their number."""
    low_v = clamp(read_v[0], curve_v[0], curve_v[-1])
    high_v = clamp(read_v[1], curve_v[0], curve_v[-1])
    count = 0
    for g in range(len(curve_v) - 1):
        rise_v = curve_v[g + 1] - curve_v[g]
        here_v = curve_v[g] + rise_v / 2
        model_v2 = error_v[g] ** 2 + rise_v**2 / 4
        if max(low_v - here_v, here_v - high_v, 0.0) ** 2 <= FAR_SIGMAS2 * (model_v2 + noise_v2):
            near[_SOC, count] = (g + 0.5) / (len(curve_v) - 1)
            near[_VOLTAGE_V, count] = here_v
            near[_VARIANCE_V2, count] = model_v2
            count += 1
    return count


@summing_kernel
def _posterior(near: Floats, count: int, reading_v: float, noise_v2: float) -> tuple[float, float]:
    """The mean and variance of SOC, over so many of those points."""
    total = first = second = 0.0
    for k in range(count):
        precision = 1 / (near[_VARIANCE_V2, k] + noise_v2)
        # exp(-x / 2) as (1 - x / 2^9) ** 2^8, which compiles to vector instructions
        weight = 1 - min((reading_v - near[_VOLTAGE_V, k]) ** 2 * precision, MOST_SIGMAS2) / 2**9
        for _ in range(8):
            weight *= weight
        weight *= math.sqrt(precision)
        total += weight
        first += weight * near[_SOC, k]
        second += weight * near[_SOC, k] ** 2
    return first / total, second / total - (first / total) ** 2


@kernel
def _fill_posteriors(
    curves: Floats, error_v: Floats, readings: Floats, bounds: tuple[float, float, float], near: Floats, found: Floats
) -> None:
    """`readings` has a voltage and its variance for each cell, and `found` is [mean or variance, curve, cell].

    `bounds` are the readings' lowest and highest voltage, and their largest variance.
    """
    for m in range(len(curves)):
        count = _gather_near(curves[m], error_v, (bounds[0], bounds[1]), bounds[2], near)
        for c in range(len(readings)):
            reading_v = clamp(readings[c, 0], curves[m, 0], curves[m, -1])
            found[0, m, c], found[1, m, c] = _posterior(near, count, reading_v, readings[c, 1])


def _invert(curves: Floats, error_v: Floats, voltage_v: Floats, sigma_v: Floats, least: float) -> tuple[Floats, Floats]:
    """The mean and sigma of SOC given a voltage. On a plateau they are those of the whole plateau."""
    found = np.full((2, len(curves), len(voltage_v)), np.nan)
    read = np.isfinite(voltage_v + sigma_v)
    if read.any():
        readings = np.array([voltage_v, sigma_v**2], float).T.copy()
        bounds = readings[read, 0].min(), *readings[read].max(axis=0)
        _fill_posteriors(curves, error_v, readings, bounds, np.empty((3, curves.shape[1])), found)
        found[:, :, ~read] = np.nan
    return found[0], np.sqrt(np.maximum(found[1], 0) + least**2)


class AgedCurves:
    """The OCV curves that a cell may have come to, and how likely each is beforehand."""

    def __init__(self, model: CellModel) -> None:
        self.model = model
        self.lithium, self.negative = (grid.ravel() for grid in np.meshgrid(LITHIUM_LOSSES, NEGATIVE_LOSSES))
        # Cells lose lithium first, and seldom more of the negative electrode than of it.
        spread = TWO_POINT.least_negative_sigma + TWO_POINT.negative_share * self.lithium
        self.log_prior = -0.5 * ((self.negative - TWO_POINT.negative_share * self.lithium) / spread) ** 2
        self.log_prior -= np.log(spread)
        if model.is_learnt or not model.generic:  # as likely as not, the cells are as they were when it was fitted
            self.log_prior[0] = np.log(np.exp(self.log_prior).sum())

    @cached_property
    def curves(self) -> tuple[Floats, Floats]:
        """Each one's OCV, and its capacity as a share of the rating."""
        windows = aged_windows(self.model, zip(self.lithium, self.negative, strict=True))
        return np.array([one.ocv_v for one in windows]), np.array([one.capacity for one in windows]) * self.model.soh


def _sums(soc: Floats, weight: Floats, basis: Floats) -> tuple[Floats, Floats, Floats]:
    """Over the rests: the normal equations' upper triangle, their right side, and the sum of squares.

    soc and weight are [curve, cell, rest], and `basis` has a row of (1, charge, hours) for each rest.
    """
    rows, columns = np.triu_indices(3)
    weighted = weight * soc
    triangle = np.tensordot(basis[:, rows] * basis[:, columns], weight, (0, 2))
    return triangle, np.tensordot(basis, weighted, (0, 2)), (weighted * soc) @ np.ones(len(basis))


def _lines(
    sums: tuple[Floats, Floats, Floats], slope_prior: tuple[Floats, Floats], drift_sigma: float
) -> tuple[Floats, Floats, Floats]:
    """Bayesian fits of soc = a + b charge + d hours, with priors on b and d, as [curve, cell].

    Returns the mean and variance of (a, b), and the evidence.
    """
    slope, slope_sigma = slope_prior
    (aa, ab, ad, bb, bd, dd), right_side, squares = sums
    aa = aa + 1e-6
    bb = bb + 1 / slope_sigma**2
    dd = dd + 1 / drift_sigma**2
    vector = right_side.copy()
    vector[1] += slope / slope_sigma**2
    # The inverse by cofactors: LAPACK takes ten times as long over so many small matrices.
    first = ad * bd - ab * dd
    second = ab * bd - ad * bb
    third = ab * ad - aa * bd
    adjugate = np.array(
        [[bb * dd - bd**2, first, second], [first, aa * dd - ad**2, third], [second, third, aa * bb - ab**2]]
    )
    determinant = aa * adjugate[0, 0] + ab * first + ad * second
    mean = (adjugate * vector).sum(axis=1) / determinant
    misfit = squares + (slope / slope_sigma) ** 2 - (mean * vector).sum(axis=0)
    evidence = -0.5 * (misfit + np.log(determinant)) - np.log(slope_sigma)
    return np.moveaxis(mean[:2], 0, -1), np.diagonal(adjugate)[..., :2] / determinant[..., None], evidence


def _read_rests(model: CellModel, ocv: Floats, anchors: Anchors) -> tuple[Floats, Floats]:
    """SOC and its sigma, as [curve, cell, rest]."""
    rests = range(len(anchors.hours))
    soc, sigma = np.stack([rest_soc(model, ocv, anchors, rest) for rest in rests], axis=-1)
    return soc, sigma


def _fit_curves(
    family: AgedCurves, curves: slice, anchors: Anchors, rated_ah: float, offset_sigma_a: float, sizes: Sequence[float]
) -> list[Floats]:
    """What `_lines` gives for some of the curves, as [size, curve, cell, ...]."""
    ocv, share = (part[curves] for part in family.curves)
    soc, sigma = _read_rests(family.model, ocv, anchors)
    charge = anchors.charge_ah / rated_ah
    slope = 1 / share[:, None]
    # Rests at nearly one charge share the model's error, so together they count as one.
    alike = np.exp(-0.5 * ((charge[:, None] - charge) / TWO_POINT.alike_charge) ** 2).sum(axis=1)
    shape = (
        TWO_POINT.shape_sigma * (family.lithium + family.negative)[curves, None, None] * np.sqrt(4 * soc * (1 - soc))
    )
    weight = np.nan_to_num(1 / (alike * (sigma**2 + shape**2) + (anchors.charge_sigma_ah / rated_ah) ** 2))
    basis = np.stack([np.ones(len(charge)), charge, anchors.hours], axis=1)
    sums = _sums(np.nan_to_num(soc), weight, basis)
    fits = [_lines(sums, (slope, slope * size), offset_sigma_a / rated_ah) for size in sizes]
    return [np.stack(part) for part in zip(*fits, strict=True)]


def _rating_chances(chance: Floats) -> Floats:
    """That the rating is right, and that it is wrong. The cells are not independent witnesses of that."""
    witnesses = min(chance.shape[-1], MOST_WITNESSES)
    support = np.log(chance.sum(axis=1) + 1e-300).mean(axis=1) * witnesses
    return np.asarray(np.exp(support - support.max()) + LEAST_RATING_CHANCE)


def _student(sigmas: Floats, freedom: float) -> Floats:
    """The density of Student's t, but for a constant factor."""
    return np.asarray((1 + sigmas**2 / freedom) ** -((freedom + 1) / 2))


def _like_the_others(values: Floats, first_pass: Floats) -> Floats:
    """About the usual cell's value, as wide as the cells' spread."""
    usual = np.nanmedian(first_pass)
    spread = max(MAD_TO_SIGMA * np.nanmedian(abs(first_pass - usual)), LEAST_SPREAD)
    return _student((values - usual) / spread, TWO_POINT.spread_freedom)


def _once_balanced(headroom: Floats) -> Floats:
    """About no headroom. Where few cells show a top, nothing else keeps them all from seeming large."""
    return _student(headroom.clip(0) / TWO_POINT.headroom_sigma, HEADROOM_FREEDOM)


def _shows_no_top(family: AgedCurves, anchors: Anchors) -> Bools:
    """The cells that never left the plateau."""
    top_sigma = rest_soc(family.model, family.curves[0][:1], anchors, int(anchors.charge_ah.argmax()))[1][0]
    return np.asarray(top_sigma > TWO_POINT.hidden_ratio * np.nanmin(top_sigma, initial=1))


def recalibrate(
    family: AgedCurves, anchors: Anchors, rated_ah: float, offset_sigma_a: float, aged: bool = True
) -> Recalibration:
    """With `aged` false, every cell keeps the fresh curve (the paper's RCVAcc)."""
    count = len(family.lithium) if aged else 1
    cell_count = anchors.voltage_v.shape[1]
    sizes = TWO_POINT.size_sigmas if aged else TWO_POINT.size_sigmas[-1:]
    batch = MOST_AT_ONCE // cell_count + 1
    batches = [slice(first, min(first + batch, count)) for first in range(0, count, batch)]
    fits = (_fit_curves(family, curves, anchors, rated_ah, offset_sigma_a, sizes) for curves in batches)

    # From here on, arrays are [size, curve, cell].
    mean, variance, evidence = (np.concatenate(part, axis=1) for part in zip(*fits, strict=True))
    evidence += family.log_prior[:count, None]
    chance = np.exp(evidence - evidence.max(axis=(0, 1)))
    if aged:
        chance *= _rating_chances(chance)[:, None, None]
    chance /= chance.sum(axis=(0, 1))
    unread = np.where(np.isnan(anchors.voltage_v[-1]), np.nan, 1.0)

    def moments(values: Floats, variances: Floats | float) -> tuple[Floats, Floats]:
        middle = (chance * values).sum(axis=(0, 1))
        sigma = np.sqrt((chance * (variances + (values - middle) ** 2)).sum(axis=(0, 1)))
        return middle * unread, sigma * unread

    capacity = 1 / mean[..., 1].clip(*SLOPES)
    first_pass = moments(capacity, 0)[0]
    if aged and np.isfinite(first_pass).sum() >= LEAST_CELLS:
        # Cells of one pack age alike, and are charged alike. So the others give a prior to a cell that shows no top.
        headroom = capacity * (1 - mean[..., 0]) - anchors.charge_ah.max() / rated_ah
        prior = _like_the_others(capacity, first_pass) * _like_the_others(headroom, moments(headroom, 0)[0])
        prior *= _once_balanced(headroom)
        chance *= np.where(_shows_no_top(family, anchors), prior, 1)
        chance /= chance.sum(axis=(0, 1))
    capacity_ah, sigma_ah = moments(rated_ah * capacity, rated_ah**2 * variance[..., 1] * capacity**4)
    return Recalibration(
        *moments(mean[..., 0], variance[..., 0]),
        capacity_ah,
        np.hypot(sigma_ah, GAIN_SIGMA * capacity_ah),
        moments(family.lithium[:count, None], 0)[0],
        moments(family.negative[:count, None], 0)[0],
    )
