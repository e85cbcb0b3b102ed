"""Where each cell with a top knee is full. Only that knee says so, and a cell that others hold back never shows it."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bms.core.identify.cellfit import BALANCE, OFFSET_V, capacity_gradient
from bms.core.identify.deviations import Deviations
from bms.core.identify.fit import KNEE_CHARGE, Fit, fitted_voltage_v
from bms.core.identify.meancell import MeanCell
from bms.core.identify.potentials import CHARGE_GRID
from bms.core.identify.record import Record
from bms.core.identify.trends import DAYS as TREND_DAYS
from bms.core.identify.tuning import TOP
from bms.core.numeric import Floats

GENTLE_C_RATE = 0.03  # physics: under this current, a cell's voltage in the knee is its own
MEMORY_DAYS = 3.0  # design: a cell may be failing, so earlier tops count for less
STILL_SHOWS_SHARE = 0.2  # design: of the recent rows at the top; for a cell that shows its knee in fewer,
LONG_MEMORY_DAYS = 10.0  # design: the memory is this long
ROUNDS = 8  # numerical
TRUNCATION_SIGMAS = (-8.0, 6.0)  # numerical: beyond these, the ratio below cannot be computed


class _Tops(NamedTuple):
    """By cell."""

    q: Floats  # when it is full; NaN if its knee never showed
    least_q: Floats  # the least that this can be
    fallen: Floats  # by how much it has fallen over the days of a trend
    drained: Floats  # what it has lost since those tops, which may be charge or lithium


def _tops(mean_cell: MeanCell, record: Record, fit: Fit, deviations: Deviations) -> _Tops | None:
    U_p = mean_cell.electrodes(fit.parameters).U_p
    predicted = mean_cell.predict(fit.parameters, record, fit.charge, fit.lithium_loss)
    all_but_positive_v = predicted.voltage_v - U_p.at(predicted.positive_charge)
    steep = 2 * TOP.knee_shows_charge - KNEE_CHARGE < CHARGE_GRID

    def charge_in_knee(positive_v: Floats) -> Floats:
        return np.asarray(np.interp(positive_v, np.maximum.accumulate(U_p.voltage_v[steep]), CHARGE_GRID[steep]))

    fullest = charge_in_knee(fitted_voltage_v(record, mean_cell.model.properties.top_knee) - all_but_positive_v)
    rows = np.flatnonzero((fullest > KNEE_CHARGE) & (abs(record["c_rate"]) < GENTLE_C_RATE))
    if not len(rows):
        return None

    # From here on, arrays are [row at the top, cell].
    own_v = deviations.parameters[:, OFFSET_V] + deviations.resistance_v[rows] * record["c_rate"][rows, None]
    charge = charge_in_knee((record["voltage_v"] - all_but_positive_v)[rows, None] + record.deviation_v[rows] - own_v)
    q = (fit.charge - fit.lithium_loss)[rows, None] - fit.parameters.alignment.x_0_charge + deviations.shift[rows]
    age_days = (record["clock_s"][rows[-1]] - record["clock_s"][rows, None]) / 86400
    recency = np.exp(-age_days / MEMORY_DAYS) + 1e-9
    shown = charge > TOP.knee_shows_charge

    def mean_of_shown(values: Floats, weight: Floats) -> Floats:
        total = (shown * weight).sum(axis=0)
        return np.asarray((shown * weight * np.nan_to_num(values)).sum(axis=0) / np.where(total, total, np.nan))

    # A cell that seldom shows its knee may only seem to, so there many tops are averaged.
    still_shows = (recency * shown).sum(axis=0) > STILL_SHOWS_SHARE * recency.sum()
    weight = np.where(still_shows, recency, np.exp(-age_days / LONG_MEMORY_DAYS) + 1e-9)
    tops = mean_of_shown(q + 1 - charge, weight)
    drained = mean_of_shown(deviations.shift[rows] - deviations.shift[-1], weight)
    earlier_tops = mean_of_shown(q + 1 - charge, np.exp(-abs(age_days - TREND_DAYS) / MEMORY_DAYS) + 1e-12)
    read = recency * np.isfinite(charge) + 1e-12
    least = (read * (q + 1 - TOP.knee_shows_charge)).sum(axis=0) / read.sum(axis=0)
    return _Tops(tops, least, still_shows * np.nan_to_num(earlier_tops - tops).clip(0), drained.clip(0))


def _truncated_normal(bound: Floats, mean: Floats, sigma: Floats) -> tuple[Floats, Floats]:
    """The mean and variance of a normal distribution that is cut off below a bound."""
    alpha = ((bound - mean) / sigma).clip(*TRUNCATION_SIGMAS)
    upper_tail = np.array([math.erfc(sigmas / math.sqrt(2)) / 2 for sigmas in alpha])
    mills_ratio = np.exp(-(alpha**2) / 2) / math.sqrt(2 * math.pi) / upper_tail
    return np.maximum(mean + sigma * mills_ratio, bound), sigma**2 * (1 + alpha * mills_ratio - mills_ratio**2)


def with_top_knees(
    mean_cell: MeanCell, record: Record, fit: Fit, deviations: Deviations, Q_Li: float
) -> tuple[Deviations, float]:
    """Update each cell's lithium and size, and the mean cell's Q_Li, by where the knees did and did not show."""
    if (found := _tops(mean_cell, record, fit, deviations)) is None:
        return deviations, Q_Li
    tops, least, fallen, drained = found
    shown = np.isfinite(tops)
    gradient = capacity_gradient(Q_Li)
    prior = deviations.capacity(Q_Li)
    cross_covariance = deviations.covariance @ gradient
    prior_variance = cross_covariance @ gradient
    for _ in range(ROUNDS):  # the deviations must have a mean of 0, and moving Q_Li for that moves each bound
        posterior, variance = _truncated_normal(least - Q_Li, prior, np.sqrt(prior_variance))
        posterior = np.where(shown, tops - Q_Li, posterior)
        variance = np.where(shown, deviations.knee_variance, variance)
        Q_Li += posterior.mean()
        posterior -= posterior.mean()
    gain = cross_covariance / prior_variance[:, None]
    parameters = deviations.parameters.copy()
    parameters[:, BALANCE] += gain * (posterior - prior)[:, None]
    variance += np.nan_to_num(drained) ** 2
    covariance = deviations.covariance - gain[:, None] * gain[..., None] * (prior_variance - variance)[:, None, None]
    return replace(deviations, parameters=parameters, covariance=covariance, top_fallen=fallen), Q_Li
