"""Where each LFP cell is full. Only its top knee says so, and a cell that others hold back never shows its own."""

import math
from dataclasses import replace

import numpy as np

from bms.core.health.record.cells import LITHIUM, NEGATIVE_SIZE, OFFSET_V, SIZE, Beside
from bms.core.health.record.fit import KNEE_PLACE, Fit, typical_v
from bms.core.health.record.rows import Rows
from bms.core.health.record.shapes import PLACE
from bms.core.health.record.voltage import TypicalCell
from bms.core.numeric import Floats

GENTLE_C_RATE = 0.03  # physics: under this current, a cell's voltage in the knee is its own
FOOT_PLACE = 0.987  # tuned on lives: a cell shows its knee above this,
FULLEST_PLACE = 0.994  # tuned on lives: when the fullest is above this
MEMORY_DAYS = 10.0  # design: cells age, so earlier tops count for less
SIGMA = 0.004  # tuned on lives: of a top that was seen
ROUNDS = 8  # numerical


def _seen_tops(typical: TypicalCell, rows: Rows, fit: Fit, beside: Beside) -> tuple[Floats, Floats] | None:
    """Each cell's charge when full, NaN if it never showed; and the least that it can be."""
    positive = typical.shapes(fit.parameters)[0]
    seen = typical.predict(fit.parameters, rows, fit.place, fit.lost)
    others_v = seen.voltage_v - positive.at(seen.positive_place)[0]
    steep = PLACE > 2 * FOOT_PLACE - KNEE_PLACE
    curve = np.maximum.accumulate(positive.voltage_v[steep]), PLACE[steep]
    fullest = np.interp(typical_v(rows, True) - others_v, *curve)
    at = np.flatnonzero((fullest > FULLEST_PLACE) & (abs(rows["current"]) < GENTLE_C_RATE))
    if not len(at):
        return None
    own_v = beside.parameters[:, OFFSET_V] + beside.resistance_v[at] * rows["current"][at, None]
    place = np.interp((rows["voltage_v"] - others_v)[at, None] + rows.beside_v[at] - own_v, *curve)
    charge = (fit.place - fit.lost)[at, None] - fit.parameters.placing.zero + beside.shift[at]
    recent = np.exp((rows["clock_s"][at, None] - rows["clock_s"][at[-1]]) / 86400 / MEMORY_DAYS) + 1e-9
    weight, tops = recent * (place > FOOT_PLACE), np.nan_to_num(charge + 1 - place)
    total, read = weight.sum(axis=0), recent * np.isfinite(place) + 1e-12
    least = (read * (charge + 1 - FOOT_PLACE)).sum(axis=0) / read.sum(axis=0)
    return (weight * tops).sum(axis=0) / np.where(total > 0, total, np.nan), least


def _above(bound: Floats, mean: Floats, sigma: Floats) -> tuple[Floats, Floats]:
    """The mean and variance of a normal distribution that is cut off below."""
    low = ((bound - mean) / sigma).clip(-8, 6)
    ratio = np.exp(-(low**2) / 2) * math.sqrt(2 / math.pi) / np.array([math.erfc(x / math.sqrt(2)) for x in low])
    return np.maximum(mean + sigma * ratio, bound), sigma**2 * (1 + low * ratio - ratio**2)


def with_tops(typical: TypicalCell, rows: Rows, fit: Fit, beside: Beside, span: float) -> tuple[Beside, float] | None:
    """Each cell's lithium and size, given its top; and the typical cell's `span`, from the zero to the top."""
    if (found := _seen_tops(typical, rows, fit, beside)) is None:
        return None
    (tops, least), h = found, np.array([1, span, 0])
    shown, spread = np.isfinite(tops), beside.covariance @ h
    prior, variance = beside.parameters[:, : NEGATIVE_SIZE + 1] @ h, spread @ h
    for _ in range(ROUNDS):
        mean, left = _above(least - span, prior, np.sqrt(variance))
        mean, left = np.where(shown, tops - span, mean), np.where(shown, SIGMA**2, left)
        span, mean = span + mean.mean(), mean - mean.mean()
    parameters, gain = beside.parameters.copy(), spread / variance[:, None]
    parameters[:, [LITHIUM, SIZE, NEGATIVE_SIZE]] += gain * (mean - prior)[:, None]
    covariance = beside.covariance - gain[:, None] * gain[..., None] * (variance - left)[:, None, None]
    return replace(beside, parameters=parameters, covariance=covariance), span
