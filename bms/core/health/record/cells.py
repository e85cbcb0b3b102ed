"""Each cell beside the typical one. They share the current, the history and the weather, so the model's error cancels.

    v_cell - v_mean = offset + resistance(t) i + positive'(shift(t) - lithium - size u) + negative'(shift(t) - size u)

`u` is the charge above the negative's zero. `shift` and `size` are the tf and sf of Dubarry et al. 2015. A cell with
more `lithium` reaches its top later. Charges are shares of the rating, and resistances are in volts per C-rate.
"""

from dataclasses import dataclass
from typing import cast

import numpy as np

from bms.core.health.record.fit import KNEE_PLACE, KNEE_V, Fit, lasting
from bms.core.health.record.rows import Rows
from bms.core.health.record.smoother import PLACE, SLOW, STATES, Regression, Solution, System, spread_of
from bms.core.health.record.voltage import TypicalCell
from bms.core.numeric import Bools, Floats

LITHIUM, SIZE, NEGATIVE_SIZE, OFFSET_V, LOAD_SHARE, SLOW_V, BRANCH_V, PARAMETERS = range(8)
SIGMAS = np.array([0.02, 0.015, 0.006, 0.003, 0.15, 0.01, 0.001])  # tuned on lives: their priors
SHIFT, RESISTANCE_V, LEAK_A_DAY = 0.04, 0.1, 0.0003  # design: the sigmas of the states at the first row
SHIFT_A_DAY, RESISTANCE_A_DAY, LEAK_CHANGE_A_DAY = 0.0004, 0.002, 0.0001  # tuned on lives: how they wander
BLEED_AN_HOUR, BLEED_PLACE = 0.001, 0.1  # tuned on lives: and the shift, within this of the highest that was seen
GAP = 0.0005  # design: and over a silence, unless the voltages say that someone has balanced it
ERROR_V, PLACE_ERROR, LOAD_ERROR, WHITE_SHARE = 0.0002, 0.001, 0.005, 0.7  # tuned on lives
INDEPENDENT_ROWS = 70  # tuned on lives: more rows than this repeat the model's error
BEYOND, BIN = 0.01, 0.01  # design: past the typical cell's places; and the width of a mean there,
LEAST_IN_BIN, DEEPEST_ROWS = 2, 20  # design: of this many rows. The emptiest cell is the lowest in so many
GENTLE_LAG = 0.02  # design: and only where its surface is this near its bulk
PLATEAU_PLACE = 0.96  # physics: above this, LFP's cells part in their top knees
FREEDOM, STEPS, MOST_MOVE, SETTLED = 4.0, 12, 0.03, 0.002  # design: of Student's t; the others are numerical


@dataclass(frozen=True)
class Beside:
    parameters: Floats  # [cell, parameter]
    covariance: Floats  # [cell, 3, 3]: of the first three
    shift_sigma: Floats  # at the last row
    shift: Floats  # [row, cell], as is the next
    resistance_v: Floats


def balancer_may_work(rows: Rows, fit: Fit, is_lfp: bool) -> Bools:
    if is_lfp:
        return np.asarray(rows["voltage_v"] + np.fmax.reduce(rows.beside_v, axis=1) > KNEE_V + 2 * SIGMAS[OFFSET_V])
    return np.asarray(fit.place > fit.place.max() - BLEED_PLACE)


class _CellFitter:
    def __init__(self, typical: TypicalCell, rows: Rows, fit: Fit) -> None:
        self._seen = seen = typical.predict(fit.parameters, rows, fit.place, fit.lost)
        self._shapes, zero = typical.shapes(fit.parameters), fit.parameters.placing.zero
        self._places = seen.positive_place, seen.negative_stored
        self._charges = seen.positive_place - fit.lost - zero, seen.negative_stored - zero
        self._typical_v = sum(shape.at(at)[0] for shape, at in zip(self._shapes, self._places, strict=True))
        is_lfp, days, self._kept = typical.model.chemistry == "lfp", rows.steps("clock_s") / 86400, lasting(rows)
        self._usable = seen.positive_place < (PLATEAU_PLACE if is_lfp else np.inf)
        self._lowest = seen.negative_stored.min() - BEYOND  # further out, the typical cell's curve is a guess
        self._highest = KNEE_PLACE if is_lfp else seen.positive_place.max() + BEYOND
        self._gentle = abs(seen.negative_stored - fit.place + fit.lost) < GENTLE_LAG
        self.repeats = max(len(rows) / INDEPENDENT_ROWS, 1)
        self._current, self._days, self._after_gap = rows["current"], days, rows.steps("gaps") > 0
        self._linear = np.array([1 + 0 * days, seen.load_v, rows["lag_1"], rows["branch_1"]])
        bled_h = balancer_may_work(rows, fit, is_lfp) * rows["duration_s"] / 3600
        shift = SHIFT_A_DAY**2 * days + BLEED_AN_HOUR**2 * bled_h + GAP**2 * self._after_gap
        self._wander = np.array([shift, RESISTANCE_A_DAY**2 * days, LEAK_CHANGE_A_DAY**2 * days, 1 - self._kept**2])
        self._wander[:, 0] = SHIFT**2, RESISTANCE_V**2, LEAK_A_DAY**2, 1
        slope_v = seen.positive_slope_v + seen.negative_slope_v
        self._error_v = np.sqrt(ERROR_V**2 + (PLACE_ERROR * slope_v) ** 2 + (LOAD_ERROR * seen.load_v) ** 2)

    def _moves(self, values: Floats, shift: Floats) -> tuple[Floats, Floats]:
        """How far the cell's positive and negative are from the typical cell's."""
        return (
            shift - values[LITHIUM] - values[SIZE] * self._charges[0],
            shift - (values[SIZE] + values[NEGATIVE_SIZE]) * self._charges[1],
        )

    def below(self, beside_v: Floats) -> tuple[Floats, Floats]:
        """Where that cell's negative went lower than the typical cell's ever did, and the curve's miss there."""
        solution = self.fit(beside_v)
        values, states = solution.parameters, solution.states
        places = [at + move for at, move in zip(self._places, self._moves(values, states[PLACE]), strict=True)]
        own_v = sum(shape.at(at)[0] for shape, at in zip(self._shapes, places, strict=True)) - self._typical_v
        miss_v = beside_v - own_v - values[OFFSET_V:] @ self._linear - states[SLOW] * self._current
        lower = (places[1] < self._places[1][self._gentle].min(initial=1)) & self._gentle & np.isfinite(miss_v)
        return places[1][lower], miss_v[lower]

    def _step(self, beside_v: Floats, values: Floats, shift: Floats, error_v: Floats, excess: Floats) -> Solution:
        (positive, negative), (above_positive, above_negative) = self._shapes, self._charges
        moves = self._moves(values, shift)
        positive_v, positive_slope_v = positive.at(self._places[0] + moves[0])
        negative_v, negative_slope_v = negative.at(self._places[1] + moves[1])
        used = self._usable & np.isfinite(beside_v) & (self._places[0] + moves[0] < self._highest)
        used &= self._places[1] + moves[1] > self._lowest
        columns = np.empty((len(shift), 1 + PARAMETERS))
        columns[:, 0] = np.where(used, beside_v, 0) - (positive_v + negative_v - self._typical_v)
        columns[:, 0] += positive_slope_v * moves[0] + negative_slope_v * moves[1]
        columns[:, 1 + LITHIUM], columns[:, 1 + NEGATIVE_SIZE] = -positive_slope_v, -negative_slope_v * above_negative
        columns[:, 1 + SIZE] = columns[:, 1 + NEGATIVE_SIZE] - positive_slope_v * above_positive
        columns[:, 1 + OFFSET_V :] = self._linear.T
        wander = self._wander.copy()
        wander[PLACE] += self._after_gap * np.diff(shift, prepend=shift[0]) ** 2
        h = np.array([positive_slope_v + negative_slope_v, self._current, 0 * shift, error_v])
        noise_v2 = np.where(used, (WHITE_SHARE * error_v) ** 2 * excess, 1e9)
        precision = self.repeats / SIGMAS**2
        return Regression(System(h, wander, -self._days, self._kept, noise_v2), columns).solve(0 * values, precision)

    def fit(self, beside_v: Floats) -> Solution:
        values, shift, excess, error_v = np.zeros(PARAMETERS), 0 * self._days, 1 + 0 * self._days, 3 * self._error_v
        used = self._usable & np.isfinite(beside_v)
        for step in range(STEPS):
            solution = self._step(beside_v, values, shift, error_v, excess)
            move = solution.states[PLACE] - shift
            share = 1 / max(abs(move).max() / MOST_MOVE, 1)
            values, shift = values + share * (solution.parameters - values), shift + share * move
            if step > 1 and abs(move).max() < SETTLED:
                break
            if used.any():
                error_v = np.maximum(error_v * spread_of(solution.innovations[used]), self._error_v)
            excess = (FREEDOM + (used * solution.white_v / (WHITE_SHARE * error_v)) ** 2) / FREEDOM
        return solution


def fit_cells(typical: TypicalCell, rows: Rows, fit: Fit) -> Beside:
    fitter, count = _CellFitter(typical, rows, fit), rows.beside_v.shape[1]
    parameters, covariance = np.empty((count, PARAMETERS)), np.empty((count, OFFSET_V, OFFSET_V))
    shift_sigma = np.empty(count)
    shift, resistance_v = cast(Floats, np.empty((2, len(rows), count), np.float32))
    for cell in range(count):
        solution, own = fitter.fit(rows.beside_v[:, cell].astype(float)), slice(STATES, STATES + OFFSET_V)
        parameters[cell], covariance[cell] = solution.parameters, fitter.repeats * solution.covariance[own, own]
        shift_sigma[cell] = np.sqrt(solution.covariance[PLACE, PLACE])
        shift[:, cell], resistance_v[:, cell] = solution.states[PLACE], solution.states[SLOW]
    return Beside(parameters, covariance, shift_sigma, shift, resistance_v)


def emptiest_cells_misses(typical: TypicalCell, rows: Rows, fit: Fit) -> tuple[Floats, Floats]:
    """The emptiest cell shows more of the curve than the typical one. Returns places, rising, and the misses there."""
    deepest = np.nan_to_num(rows.beside_v[np.argsort(fit.place)[:DEEPEST_ROWS]].astype(float))
    stored, miss_v = _CellFitter(typical, rows, fit).below(rows.beside_v[:, deepest.sum(axis=0).argmin()].astype(float))
    bins = np.round(stored / BIN)
    groups = [group for group in (bins == number for number in np.unique(bins)) if group.sum() >= LEAST_IN_BIN]
    return np.array([stored[g].mean() for g in groups]), np.array([np.median(miss_v[g]) for g in groups])
