"""Two-point recalibration (Dubarry et al. 2015), over two or more rests, with each cell's curve free to age.

For one OCV curve, each rest gives an SOC, and SOC against counted charge is a line of slope 1 / capacity (eq. 6).
That line is fitted for every curve that ageing could have given the cell (eq. 12), and the answers are weighed.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bms.cell.electrodes import aged_curve
from bms.cell.model import ERROR, HYSTERESIS, OCV_SOC, SHIFT, TABLE_SOC, CellModel
from bms.numeric import Floats, compiled

LITHIUM_LOSSES = np.arange(0, 0.37, 0.015)
NEGATIVE_LOSSES = np.arange(0, 0.25, 0.02)
SIZE_SIGMAS = (0.025, 0.25)  # of a cell's size about its rating: as rated, or rated wrongly
SIZE_CHANCES = (0.7, 0.3)
SHAPE_SIGMA = 0.03  # of SOC in mid-range, for each unit of loss: the split into electrodes is not exact
LEAST_SPREAD = 0.025  # of capacity, among the cells of a pack
GAIN_SIGMA = 0.005  # of the current sensor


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


def rest_soc(
    model: CellModel, ocv: Floats, voltage_v: Floats, sigma_v: Floats, temperature_c: float, branch: float,
    branch_sigma: float,
) -> tuple[Floats, Floats]:  # fmt: skip
    """SOC and its sigma for each voltage; `ocv` is [curve, SOC] and the results are [curve, voltage]."""
    table = model.at(temperature_c)
    lift_v = np.interp(OCV_SOC, TABLE_SOC, table[SHIFT] + branch * table[HYSTERESIS])
    error_v = np.interp(OCV_SOC, TABLE_SOC, np.hypot(table[ERROR], branch_sigma * table[HYSTERESIS]))
    return _invert(ocv + lift_v, error_v, voltage_v, sigma_v, model.errors.soc)


@compiled
def _invert(curves: Floats, error_v: Floats, voltage_v: Floats, sigma_v: Floats, least: float) -> tuple[Floats, Floats]:
    """The mean and sigma of SOC given a voltage. On a plateau they are those of the whole plateau."""
    soc, sigma = np.full((2, len(curves), len(voltage_v)), np.nan)
    step = 1 / (curves.shape[1] - 1)
    for m in range(len(curves)):
        for c in range(len(voltage_v)):
            if math.isnan(voltage_v[c]):
                continue
            reading_v = min(max(voltage_v[c], curves[m, 0]), curves[m, -1])
            total = first = second = 0.0
            for g in range(curves.shape[1] - 1):
                rise_v = curves[m, g + 1] - curves[m, g]
                variance = error_v[g] ** 2 + sigma_v[c] ** 2 + rise_v**2 / 4
                squared = (reading_v - curves[m, g] - rise_v / 2) ** 2 / variance
                if squared < 30:
                    weight, place = math.exp(-squared / 2) / math.sqrt(variance), (g + 0.5) * step
                    total, first, second = total + weight, first + weight * place, second + weight * place**2
            soc[m, c] = first / total
            sigma[m, c] = math.sqrt(max(second / total - soc[m, c] ** 2, 0.0) + least**2)
    return soc, sigma


class AgedCurves:
    """The OCV curves that a cell may have come to, and how likely each is beforehand."""

    def __init__(self, model: CellModel) -> None:
        self.model = model
        self.lithium, self.negative = (grid.ravel() for grid in np.meshgrid(LITHIUM_LOSSES, NEGATIVE_LOSSES))
        # Cells lose lithium first, and seldom more of the negative electrode than of it.
        spread = 0.01 + 0.3 * self.lithium
        self.log_prior = (
            -0.5 * ((self.negative - 0.3 * self.lithium) / spread) ** 2 - np.log(spread) - self.lithium / 0.3
        )
        if not model.generic:  # as likely as not, the cells are still as they were when the model was fitted
            self.log_prior[0] = np.log(np.exp(self.log_prior).sum())

    @cached_property
    def curves(self) -> tuple[Floats, Floats]:
        ocv, share = zip(
            *(aged_curve(self.model, *pair) for pair in zip(self.lithium, self.negative, strict=True)), strict=True
        )
        return np.array(ocv), np.array(share)


def _lines(
    soc: Floats, weight: Floats, charge: Floats, hours: Floats, drift_sigma: float, slope: Floats, slope_sigma: Floats
) -> tuple[Floats, Floats, Floats]:
    """Bayesian fits of soc = a + b charge + d hours, with priors on b and d. soc and weight are [curve, cell, rest].

    Returns the means and variances of (a, b, d), and the log evidence.
    """
    basis = np.stack([np.ones(len(charge)), charge, hours], axis=1)
    matrix = (weight @ (basis[:, :, None] * basis[:, None, :]).reshape(-1, 9)).reshape(*soc.shape[:2], 3, 3)
    vector = (weight * soc) @ basis
    matrix[..., 0, 0] += 1e-6
    matrix[..., 1, 1] += 1 / slope_sigma**2
    matrix[..., 2, 2] += 1 / drift_sigma**2
    vector[..., 1] += slope / slope_sigma**2
    covariance = np.linalg.inv(matrix)
    mean = (covariance @ vector[..., None])[..., 0]
    misfit = (weight * soc**2).sum(axis=-1) + (slope / slope_sigma) ** 2 - (mean * vector).sum(axis=-1)
    evidence = -0.5 * (misfit + np.linalg.slogdet(matrix)[1]) - np.log(slope_sigma)
    return mean, np.diagonal(covariance, axis1=-2, axis2=-1), evidence


def recalibrate(
    family: AgedCurves, anchors: Anchors, rated_ah: float, offset_sigma_a: float, aged: bool = True
) -> Recalibration:
    """With `aged` false, every cell keeps the fresh curve (the paper's RCVAcc)."""
    chosen = slice(None) if aged else slice(0, 1)
    ocv, share = (part[chosen] for part in family.curves)
    read = [
        rest_soc(family.model, ocv, *values)
        for values in zip(
            anchors.voltage_v, anchors.sigma_v, anchors.temperature_c, anchors.branch, anchors.branch_sigma, strict=True
        )
    ]
    soc, sigma = (np.stack(part, axis=-1) for part in zip(*read, strict=True))
    charge = anchors.charge_ah / rated_ah
    alike = np.exp(-0.5 * ((charge[:, None] - charge) / 0.04) ** 2).sum(axis=1)  # these share the model's error
    shape = SHAPE_SIGMA * (family.lithium + family.negative)[chosen, None, None] * np.sqrt(4 * soc * (1 - soc))
    weight = np.nan_to_num(1 / (alike * (sigma**2 + shape**2) + (anchors.charge_sigma_ah / rated_ah) ** 2))
    slope = 1 / share[:, None]
    fits = [
        _lines(np.nan_to_num(soc), weight, charge, anchors.hours, offset_sigma_a / rated_ah, slope, slope * size)
        for size in (SIZE_SIGMAS if aged else SIZE_SIGMAS[-1:])
    ]
    mean, variance, evidence = (np.stack(part) for part in zip(*fits, strict=True))  # [size, curve, cell, ...]
    evidence += family.log_prior[chosen, None]
    chance = np.exp(evidence - evidence.max(axis=(0, 1)))
    if aged:
        # A wrong rating is wrong for every cell, but the cells are not independent witnesses.
        support = np.log(chance.sum(axis=1) + 1e-300).mean(axis=1) * min(soc.shape[1], 3) + np.log(SIZE_CHANCES)
        chance *= (np.exp(support - support.max()) + 1e-3)[:, None, None]
    chance /= chance.sum(axis=(0, 1))
    unread = np.where(np.isnan(anchors.voltage_v[-1]), np.nan, 1.0)

    def moments(values: Floats, variances: Floats | float) -> tuple[Floats, Floats]:
        middle = (chance * values).sum(axis=(0, 1))
        return middle * unread, np.sqrt((chance * (variances + (values - middle) ** 2)).sum(axis=(0, 1))) * unread

    capacity = 1 / mean[..., 1].clip(0.2, 10)
    first_pass = moments(capacity, 0)[0]
    if aged and np.isfinite(first_pass).sum() >= 4:
        # Cells of one pack age alike. That decides where a plateau hides how much room a cell has.
        usual = np.nanmedian(first_pass)
        spread = max(1.48 * np.nanmedian(abs(first_pass - usual)), LEAST_SPREAD)
        at_top = sigma[0, :, charge.argmax()]
        hidden = at_top > 1.6 * np.nanmin(at_top, initial=1)
        chance *= np.where(hidden, (1 + ((capacity - usual) / spread) ** 2 / 15) ** -8 + 1e-4, 1)
        chance /= chance.sum(axis=(0, 1))
    capacity_ah, sigma_ah = moments(rated_ah * capacity, rated_ah**2 * variance[..., 1] * capacity**4)
    return Recalibration(
        *moments(mean[..., 0], variance[..., 0]),
        capacity_ah,
        np.hypot(sigma_ah, GAIN_SIGMA * capacity_ah),
        moments(family.lithium[chosen, None], 0)[0],
        moments(family.negative[chosen, None], 0)[0],
    )
