"""Two-point recalibration (Dubarry et al. 2015), over two or more rests, with each cell's curve free to age.

For one OCV curve, each rest gives an SOC, and SOC against counted charge is a line of slope 1 / capacity (eq. 6).
That line is fitted for every curve that ageing could have given the cell (eq. 12), and the answers are weighed.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bms.core.cell.electrodes import aged_window
from bms.core.cell.model import ERROR, HYSTERESIS, OCV_SOC, SHIFT, TABLE_SOC, CellModel
from bms.core.numeric import MAD_TO_SIGMA, Floats, compiled

# Losses, sizes and spreads are shares of capacity.
LITHIUM_LOSSES, NEGATIVE_LOSSES = np.arange(0, 0.37, 0.015), np.arange(0, 0.25, 0.02)  # numerical: the curves tried
USUAL_LITHIUM_LOSS = 0.3  # tuned on packs: the scale of its exponential prior
NEGATIVE_SHARE, LEAST_NEGATIVE_SIGMA = 0.3, 0.01  # tuned on packs: the negative's loss, and its sigma, over lithium's
SIZE_SIGMAS, SIZE_CHANCES = (0.025, 0.25), (0.7, 0.3)  # tuned on packs: a cell is as rated, or is rated wrongly
MOST_WITNESSES, LEAST_SIZE_CHANCE = 3, 0.001  # design: a pack's cells count as this many, on which of those it is
SHAPE_SIGMA = 0.03  # tuned on packs: of SOC in mid-range, for each unit of loss; the split into electrodes is not exact
ALIKE_CHARGE = 0.04  # tuned on packs: rests this close share the model's error
LEAST_CELLS, LEAST_SPREAD = 4, 0.025  # design: for a spread among the cells of a pack
HIDDEN_RATIO = 1.6  # tuned on packs: a cell whose top rest is this much vaguer than the best one's is on the plateau
SPREAD_FREEDOM, STRAY_CHANCE = 15, 1e-4  # tuned on packs: Student's t for such a cell about the rest, and its floor
GAIN_SIGMA = 0.005  # design: of the current sensor
SLOPES = (0.2, 10.0)  # numerical: of SOC against charge
FAR_SIGMAS2, MOST_SIGMAS2 = 30.0, 80.0  # numerical: a point this far from every reading is passed over, or capped
MOST_AT_ONCE = 4000  # numerical: pairs of a curve and a cell, which bounds the memory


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
    """What lifts the OCV at that rest, its error, and the model's error along SOC."""
    temperature_c, branch, branch_sigma = anchors.temperature_c[rest], anchors.branch[rest], anchors.branch_sigma[rest]
    table = model.at(temperature_c)
    lift_v = np.interp(OCV_SOC, TABLE_SOC, table[SHIFT] + branch * table[HYSTERESIS])
    error_v = np.interp(OCV_SOC, TABLE_SOC, np.hypot(table[ERROR], branch_sigma * table[HYSTERESIS]))
    return lift_v, error_v, model.soc_error(temperature_c)


def rest_soc(model: CellModel, ocv: Floats, anchors: Anchors, rest: int) -> tuple[Floats, Floats]:
    """SOC and its sigma at one rest; `ocv` is [curve, SOC] and the results are [curve, cell]."""
    lift_v, error_v, least = _at_rest(model, anchors, rest)
    return _invert(ocv + lift_v, error_v, anchors.voltage_v[rest], anchors.sigma_v[rest], least)


def own_soc(model: CellModel, ocv: Floats, anchors: Anchors) -> Floats:
    """Each cell's SOC and its sigma at the newest rest, on its own curve."""
    lift_v, error_v, least = _at_rest(model, anchors, -1)
    cells = zip(ocv[:, None] + lift_v, anchors.voltage_v[-1, :, None], anchors.sigma_v[-1, :, None], strict=True)
    return np.array([_invert(curve, error_v, v, sigma_v, least) for curve, v, sigma_v in cells])[:, :, 0, 0].T


@compiled
def _invert(curves: Floats, error_v: Floats, voltage_v: Floats, sigma_v: Floats, least: float) -> tuple[Floats, Floats]:
    """The mean and sigma of SOC given a voltage. On a plateau they are those of the whole plateau."""
    soc, sigma = np.full((2, len(curves), len(voltage_v)), np.nan)
    read = np.flatnonzero(np.isfinite(voltage_v + sigma_v))
    if not len(read):
        return soc, sigma
    noise_v2, step = sigma_v[read] ** 2, 1 / (curves.shape[1] - 1)
    noisiest_v2 = noise_v2.max()
    for m in range(len(curves)):
        reading_v = np.clip(voltage_v[read], curves[m, 0], curves[m, -1])
        low_v, high_v = reading_v.min(), reading_v.max()
        total, first, second = np.zeros(len(read)), np.zeros(len(read)), np.zeros(len(read))
        for g in range(curves.shape[1] - 1):
            rise_v, place = curves[m, g + 1] - curves[m, g], (g + 0.5) * step
            here_v, model_v2 = curves[m, g] + rise_v / 2, error_v[g] ** 2 + rise_v**2 / 4
            if max(low_v - here_v, here_v - high_v, 0.0) ** 2 > FAR_SIGMAS2 * (model_v2 + noisiest_v2):
                continue
            for c in range(len(read)):
                precision = 1 / (model_v2 + noise_v2[c])
                # exp(-x / 2) as (1 - x / 2^9) ** 2^8, which compiles to vector instructions
                weight = 1 - min((reading_v[c] - here_v) ** 2 * precision, MOST_SIGMAS2) / 2**9
                for _ in range(8):
                    weight *= weight
                weight *= math.sqrt(precision)
                total[c] += weight
                first[c] += weight * place
                second[c] += weight * place**2
        for c, cell in enumerate(read):
            soc[m, cell] = first[c] / total[c]
            sigma[m, cell] = math.sqrt(max(second[c] / total[c] - soc[m, cell] ** 2, 0.0) + least**2)
    return soc, sigma


class AgedCurves:
    """The OCV curves that a cell may have come to, and how likely each is beforehand."""

    def __init__(self, model: CellModel) -> None:
        self.model = model
        self.lithium, self.negative = (grid.ravel() for grid in np.meshgrid(LITHIUM_LOSSES, NEGATIVE_LOSSES))
        # Cells lose lithium first, and seldom more of the negative electrode than of it.
        spread = LEAST_NEGATIVE_SIGMA + NEGATIVE_SHARE * self.lithium
        self.log_prior = (
            -0.5 * ((self.negative - NEGATIVE_SHARE * self.lithium) / spread) ** 2
            - np.log(spread)
            - self.lithium / USUAL_LITHIUM_LOSS
        )
        if (
            model.soh_sigma or not model.generic
        ):  # as likely as not, the cells are still as they were when the model was fitted
            self.log_prior[0] = np.log(np.exp(self.log_prior).sum())

    @cached_property
    def curves(self) -> tuple[Floats, Floats]:
        """Each one's OCV, and its capacity as a share of the rating."""
        windows = [aged_window(self.model, *losses) for losses in zip(self.lithium, self.negative, strict=True)]
        return np.array([one.ocv_v for one in windows]), np.array([one.capacity for one in windows]) * self.model.soh


def _lines(
    soc: Floats, weight: Floats, basis: Floats, slope_prior: tuple[Floats, Floats], drift_sigma: float
) -> tuple[Floats, Floats, Floats]:
    """Bayesian fits of soc = a + b charge + d hours, with priors on b and d. soc and weight are [curve, cell, rest].

    `basis` has a row of (1, charge, hours) for each rest. Returns the mean and variance of (a, b), and the evidence.
    """
    slope, slope_sigma = slope_prior
    rows, columns = np.triu_indices(3)
    aa, ab, ad, bb, bd, dd = np.moveaxis(weight @ (basis[:, rows] * basis[:, columns]), -1, 0)
    aa, bb, dd = aa + 1e-6, bb + 1 / slope_sigma**2, dd + 1 / drift_sigma**2
    vector = np.moveaxis((weight * soc) @ basis, -1, 0)
    vector[1] += slope / slope_sigma**2
    # The inverse by cofactors: LAPACK takes ten times as long over so many small matrices.
    first, second, third = ad * bd - ab * dd, ab * bd - ad * bb, ab * ad - aa * bd
    adjugate = np.array(
        [[bb * dd - bd**2, first, second], [first, aa * dd - ad**2, third], [second, third, aa * bb - ab**2]]
    )
    determinant = aa * adjugate[0, 0] + ab * first + ad * second
    mean = (adjugate * vector).sum(axis=1) / determinant
    misfit = (weight * soc**2).sum(axis=-1) + (slope / slope_sigma) ** 2 - (mean * vector).sum(axis=0)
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
    charge, slope = anchors.charge_ah / rated_ah, 1 / share[:, None]
    alike = np.exp(-0.5 * ((charge[:, None] - charge) / ALIKE_CHARGE) ** 2).sum(axis=1)  # these share the model's error
    shape = SHAPE_SIGMA * (family.lithium + family.negative)[curves, None, None] * np.sqrt(4 * soc * (1 - soc))
    weight = np.nan_to_num(1 / (alike * (sigma**2 + shape**2) + (anchors.charge_sigma_ah / rated_ah) ** 2))
    basis = np.stack([np.ones(len(charge)), charge, anchors.hours], axis=1)
    fits = [
        _lines(np.nan_to_num(soc), weight, basis, (slope, slope * size), offset_sigma_a / rated_ah) for size in sizes
    ]
    return [np.stack(part) for part in zip(*fits, strict=True)]


def recalibrate(
    family: AgedCurves, anchors: Anchors, rated_ah: float, offset_sigma_a: float, aged: bool = True
) -> Recalibration:
    """With `aged` false, every cell keeps the fresh curve (the paper's RCVAcc)."""
    count, cell_count = len(family.lithium) if aged else 1, anchors.voltage_v.shape[1]
    chosen, sizes, batch = slice(count), SIZE_SIGMAS if aged else SIZE_SIGMAS[-1:], MOST_AT_ONCE // cell_count + 1
    fits = (
        _fit_curves(family, slice(first, min(first + batch, count)), anchors, rated_ah, offset_sigma_a, sizes)
        for first in range(0, count, batch)
    )
    mean, variance, evidence = (np.concatenate(part, axis=1) for part in zip(*fits, strict=True))
    evidence += family.log_prior[chosen, None]
    chance = np.exp(evidence - evidence.max(axis=(0, 1)))
    if aged:
        # A wrong rating is wrong for every cell, but the cells are not independent witnesses.
        support = np.log(chance.sum(axis=1) + 1e-300).mean(axis=1) * min(cell_count, MOST_WITNESSES) + np.log(
            SIZE_CHANCES
        )
        chance *= (np.exp(support - support.max()) + LEAST_SIZE_CHANCE)[:, None, None]
    chance /= chance.sum(axis=(0, 1))
    unread = np.where(np.isnan(anchors.voltage_v[-1]), np.nan, 1.0)

    def moments(values: Floats, variances: Floats | float) -> tuple[Floats, Floats]:
        middle = (chance * values).sum(axis=(0, 1))
        return middle * unread, np.sqrt((chance * (variances + (values - middle) ** 2)).sum(axis=(0, 1))) * unread

    capacity = 1 / mean[..., 1].clip(*SLOPES)
    first_pass = moments(capacity, 0)[0]
    if aged and np.isfinite(first_pass).sum() >= LEAST_CELLS:
        # A cell that never left the plateau shows no top. Cells of one pack age alike, so it is drawn to the others.
        usual = np.nanmedian(first_pass)
        spread = max(MAD_TO_SIGMA * np.nanmedian(abs(first_pass - usual)), LEAST_SPREAD)
        at_top = _read_rests(family.model, family.curves[0][:1], anchors)[1][0, :, anchors.charge_ah.argmax()]
        hidden = at_top > HIDDEN_RATIO * np.nanmin(at_top, initial=1)
        student = (1 + ((capacity - usual) / spread) ** 2 / SPREAD_FREEDOM) ** -((SPREAD_FREEDOM + 1) // 2)
        chance *= np.where(hidden, student + STRAY_CHANCE, 1)
        chance /= chance.sum(axis=(0, 1))
    capacity_ah, sigma_ah = moments(rated_ah * capacity, rated_ah**2 * variance[..., 1] * capacity**4)
    return Recalibration(
        *moments(mean[..., 0], variance[..., 0]),
        capacity_ah,
        np.hypot(sigma_ah, GAIN_SIGMA * capacity_ah),
        moments(family.lithium[chosen, None], 0)[0],
        moments(family.negative[chosen, None], 0)[0],
    )
