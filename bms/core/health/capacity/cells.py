"""Parting the ledger into the mean cell's readings and each cell's deviation, in which the common errors cancel.

    log capacity[entry, cell] = mean[entry] + deviation[cell] + noise

It is a weighted least-squares solve. All methods read one model, and misread a cell in much the same way each time.
So the surest entries have most of the weight, and together they weigh no more than the best one.
"""

from typing import NamedTuple

import numpy as np

from bms.core.health.capacity.ledger import Ledger
from bms.core.health.capacity.tuning import POSTERIOR
from bms.core.health.measurement import unshared
from bms.core.numeric import Bools, Floats

SPREAD = 0.15  # design: the prior sigma of a deviation; it widens for a cell that stands out
RECENT = 3  # design: the median of so many of a cell's readings says where it is now. So a change takes two
AGREEING_SIGMAS = 2.0  # design: a reading that is further from those is an outlier, or is from before a change
DETAILED_ENTRIES = 8  # design: so many keep each cell's reading, besides each method's newest


class Parted(NamedTuple):
    """Logarithms. The first two are by entry, and the others by cell."""

    mean: Floats
    mean_sigma: Floats
    deviation: Floats
    deviation_sigma: Floats


def _own_variance(ledger: Ledger, variance: Floats) -> Floats:
    stated = (ledger.own_sigma_ah / ledger.capacity_ah) ** 2
    return np.where(np.isnan(stated), unshared(variance, POSTERIOR.own_share), stated)


def _solve(logs: Floats, variance: Floats, prior_variance: Floats) -> tuple[Floats, Floats]:
    """The deviations and their variance. Each entry's mean is eliminated from the normal equations."""
    weight = 1 / variance
    best_precision = weight.max(axis=0)
    weight = weight**2 * best_precision / (weight**2).sum(axis=0).clip(1e-300)
    share = weight / weight.sum(axis=1, keepdims=True).clip(1e-300)
    precision = weight.sum(axis=0) + 1 / prior_variance
    centred = logs - (share * logs).sum(axis=1, keepdims=True)
    return np.linalg.solve(np.diag(precision) - weight.T @ share, (weight * centred).sum(axis=0)), 1 / (
        best_precision + 1 / prior_variance
    )


def _recent_median(values: Floats, is_read: Bools) -> Floats:
    """By cell; NaN for one that was never read."""
    newest = np.argsort(is_read, axis=0, kind="stable")[-RECENT:]
    ordered = np.sort(np.take_along_axis(np.where(is_read, values, np.nan), newest, axis=0), axis=0)
    count = np.isfinite(ordered).sum(axis=0)
    return np.asarray(np.take_along_axis(ordered, np.array([(count - 1) // 2, count // 2]), axis=0).mean(axis=0))


def folded(ledger: Ledger) -> Ledger:
    """The older entries keep only what they say of the mean cell, so that a large pack's ledger stays small."""
    methods = ledger.entries["method"]
    is_detailed = ~np.isposinf(ledger.own_sigma_ah).all(axis=1)
    is_superseded = np.triu(methods == methods[:, None], 1).any(axis=1)
    older = np.flatnonzero(is_detailed & is_superseded)[:-DETAILED_ENTRIES]
    if not len(older):
        return ledger
    parted = part(ledger)
    capacity_ah, sigma_ah, own_sigma_ah = np.array([ledger.capacity_ah, ledger.sigma_ah, ledger.own_sigma_ah])
    for entry in older:
        is_read = np.isfinite(capacity_ah[entry])
        mean_ah = np.float32(np.exp(parted.mean[entry] + parted.deviation[is_read].mean()))
        capacity_ah[entry, is_read] = mean_ah
        sigma_ah[entry], own_sigma_ah[entry] = np.float32(mean_ah * parted.mean_sigma[entry]), np.inf
    return Ledger(ledger.entries, capacity_ah, sigma_ah, own_sigma_ah)


def part(ledger: Ledger) -> Parted:
    is_read = np.isfinite(ledger.capacity_ah)
    logs = np.where(is_read, np.log(ledger.capacity_ah), 0)
    variance = np.where(is_read, (ledger.sigma_ah / ledger.capacity_ah) ** 2, np.inf)
    own_variance = _own_variance(ledger, variance)
    age_cycles = ledger.entries["cycles"][-1] - ledger.entries["cycles"]
    aged_variance = own_variance + POSTERIOR.cell_walk_per_cycle**2 * age_cycles[:, None]

    def mean_of(values: Floats, variance: Floats) -> Floats:
        return np.asarray(np.average(values, axis=1, weights=1 / variance))

    deviation, _ = _solve(logs, aged_variance, np.full(logs.shape[1], SPREAD**2))
    shown = logs - mean_of(logs - deviation, variance)[:, None]
    is_compared = np.isfinite(own_variance) & (is_read.sum(axis=1, keepdims=True) > 1)
    recent = _recent_median(shown, is_compared)
    recent_variance = _recent_median(own_variance, is_compared)
    allowed = AGREEING_SIGMAS**2 * (aged_variance + recent_variance)
    sharpness = np.minimum(aged_variance / recent_variance, 1)  # vague readings do not outvote a sharp one
    misfit = np.where(is_compared, sharpness * ((shown - recent) ** 2 - allowed), 0).clip(0)
    prior_variance = SPREAD**2 + np.nan_to_num(recent) ** 2
    deviation, deviation_variance = _solve(logs, aged_variance + misfit, prior_variance)
    mean = mean_of(logs - deviation, variance + misfit)
    return Parted(mean, np.sqrt(variance.min(axis=1)), deviation, np.sqrt(deviation_variance))
