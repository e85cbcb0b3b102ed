"""The voltage of the pack's typical cell in each row of the record, and its derivatives.

    v = positive(place + lag) + negative(place + lag - lost)
        + hysteresis + cold(T) (r i + slow pairs) + entropy (T - 25)

`lag` is diffusion: how far each electrode's surface leads its bulk.
"""

from dataclasses import dataclass

import numpy as np

from bms.core.cell.model import FAST_PAIRS, HYSTERESIS, R0, RC, REFERENCE_C, ZERO_C_K, CellModel
from bms.core.health.record.rows import Rows
from bms.core.health.record.shapes import Electrodes, Placing, Shape, nearest, open_circuit_v
from bms.core.numeric import Floats

ACTIVATION_K = (3000.0, 1200.0)  # physics: the prior and its sigma, as are those below
LAG = (0.015, 0.04)  # physics: of each electrode, for 1 C now and in each slow pair
HYSTERESIS_SIGMA_V, HYSTERESIS_SHAPE_V = 0.008, 0.004  # tuned on lives
RESISTANCE_SHARE, RESISTANCE_SHAPE_SHARE = 1.0, 0.15  # design: sigmas, as shares of the model's
BEND_SHARE, SLOW_SHARE = (0.3, 0.5), (0.05, 0.15)  # design: priors and sigmas, likewise
ENTROPY_V_PER_K = 0.00015  # physics
ZERO_C_RATE = 0.003  # design: the sigma of the mean current while the sensor reads exactly 0
KEPT_V = 0.0005  # numerical
KNOTS, ENTROPY_KNOTS = np.linspace(0, 1, 6), np.linspace(0, 1, 3)  # numerical: of place


def hats(place: Floats, knots: Floats) -> Floats:
    return np.asarray((1 - abs(place.clip(0, 1) - knots[:, None]) / knots[1]).clip(0))


def cold(temperature_c: Floats, activation_k: float) -> Floats:
    """Resistance over that at 25 degrees."""
    return np.exp(activation_k * (1 / (temperature_c + ZERO_C_K) - 1 / (REFERENCE_C + ZERO_C_K)))


@dataclass(frozen=True)
class Parameters:
    placing: Placing
    sigmas: Floats  # the others, each in sigmas from its prior


@dataclass(frozen=True)
class Prediction:
    """By row."""

    voltage_v: Floats
    positive_place: Floats  # of each electrode's surface
    negative_stored: Floats
    positive_slope_v: Floats
    negative_slope_v: Floats
    load_v: Floats  # the drop in the resistances
    cold: Floats


class TypicalCell:
    def __init__(self, model: CellModel) -> None:
        self.model, self.electrodes = model, Electrodes(model)
        middle = np.median(model.at(REFERENCE_C), axis=1)
        self.fast_v = fast_v = float(middle[R0 : RC + FAST_PAIRS].sum())
        priors = {
            "positive": [(0.0, 1.0)] * self.electrodes.positive_lifts_v.shape[1],
            "negative": [(0.0, 1.0)] * self.electrodes.negative_lifts_v.shape[1],
            "activation": [ACTIVATION_K],
            "zero": [(0.0, ZERO_C_RATE)],
            "lags": [LAG] * 6,
            "resistance": [
                (fast_v, RESISTANCE_SHARE * fast_v),
                *[(0.0, RESISTANCE_SHAPE_SHARE * fast_v)] * len(KNOTS),
                *np.array([BEND_SHARE, SLOW_SHARE, SLOW_SHARE]) * fast_v,
            ],
            "hysteresis": [(middle[HYSTERESIS] / 3, HYSTERESIS_SIGMA_V)] * 3 + [(0, HYSTERESIS_SHAPE_V)] * len(KNOTS),
            "entropy": [(0.0, ENTROPY_V_PER_K)] * len(ENTROPY_KNOTS),
        }
        ends = np.cumsum([len(group) for group in priors.values()])
        self.part = {name: slice(end - len(priors[name]), end) for name, end in zip(priors, ends, strict=True)}
        self._mean, self._sigma = np.concatenate(list(priors.values())).T
        self.count = len(self._mean)

    def values(self, parameters: Parameters) -> dict[str, Floats]:
        """In their own units."""
        values = self._mean + self._sigma * parameters.sigmas
        return {name: values[part] for name, part in self.part.items()}

    def shapes(self, parameters: Parameters) -> tuple[Shape, Shape]:
        lifts = (parameters.sigmas[self.part[name]] for name in ("positive", "negative"))
        return self.electrodes.shapes(parameters.placing, *lifts)

    def replaced(self, parameters: Parameters, placing: Placing, ocv_v: Floats, kept: Floats) -> Parameters:
        """With another placing, and the lifts that give this curve at the places `kept`."""
        electrodes, at, moved = self.electrodes, nearest(kept), Parameters(placing, parameters.sigmas.copy())
        lifts = slice(self.part["positive"].start, self.part["negative"].stop)
        moved.sigmas[lifts] = 0
        miss_v = ocv_v - open_circuit_v(*self.shapes(moved), 0.0)
        effects = np.hstack([electrodes.positive_lifts_v[at], electrodes.negative_lifts_v[at]]) / KEPT_V
        normal = effects.T @ effects + np.eye(effects.shape[1])
        moved.sigmas[lifts] = np.linalg.solve(normal, effects.T @ miss_v[at] / KEPT_V)
        return moved

    def terms(self, rows: Rows, place: Floats) -> dict[str, Floats]:
        """What each linear parameter multiplies, as [parameter, row]. Resistances are also multiplied by `cold`."""
        knots, current = hats(place, KNOTS), rows["current"]
        branches = np.array([rows["branch_0"], rows["branch_1"], rows["branch_2"]])
        return {
            "resistance": np.vstack([current, knots * current, rows["bend"], rows["lag_0"], rows["lag_1"]]),
            "hysteresis": np.vstack([branches, knots * branches.mean(axis=0)]),
            "entropy": hats(place, ENTROPY_KNOTS) * (rows["temperature_c"] - REFERENCE_C),
        }

    def predict(
        self, parameters: Parameters, rows: Rows, place: Floats, lost: Floats, effects_v: Floats | None = None
    ) -> Prediction:
        """Fills `effects_v`, [row, parameter], with the derivatives. `zero` acts through `place`, so it has none."""
        values, (positive, negative), terms = self.values(parameters), self.shapes(parameters), self.terms(rows, place)
        factor = cold(rows["temperature_c"], values["activation"][0])
        leads = np.sqrt(factor) * np.array([rows["current"], rows["lag_0"], rows["lag_1"]])
        positive_lag, negative_lag = values["lags"].reshape(2, -1) @ leads
        surface, stored = place + positive_lag, place + negative_lag - lost
        (positive_v, positive_slope_v), (negative_v, negative_slope_v) = positive.at(surface), negative.at(stored)
        terms["resistance"] *= factor
        parts_v = {name: values[name] @ term for name, term in terms.items()}
        if effects_v is not None:
            by_cold_v = parts_v["resistance"] + (positive_slope_v * positive_lag + negative_slope_v * negative_lag) / 2
            terms |= {
                "positive": self.electrodes.positive_lifts_v[nearest(surface)].T,
                "negative": self.electrodes.negative_lifts_v[nearest(stored)].T,
                "activation": by_cold_v[None] * np.log(cold(rows["temperature_c"], 1.0)),
                "zero": 0 * place[None],
                "lags": np.vstack([leads * positive_slope_v, leads * negative_slope_v]),
            }
            for name, part in self.part.items():
                np.multiply(terms[name].T, self._sigma[part], out=effects_v[:, part])
        voltage_v = positive_v + negative_v + sum(parts_v.values())
        return Prediction(voltage_v, surface, stored, positive_slope_v, negative_slope_v, parts_v["resistance"], factor)
