"""The mean cell's voltage in each row of the record, and its derivatives by the parameters.

    V = U_p(charge + lead_p) - U_n(charge + lead_n - lithium_loss) + arrhenius R(i) + hysteresis + entropy (T - 25)

Each lead is diffusion: how far that electrode's surface is ahead of its bulk.
"""

from dataclasses import dataclass

import numpy as np

from bms.core.cell.electrodes import Balance, Electrodes
from bms.core.cell.model import FAST_PAIRS, HYSTERESIS, R0, RC, REFERENCE_C, ZERO_C_K, CellModel
from bms.core.identify.potentials import CHARGE_GRID, Alignment, Potentials, nearest_point
from bms.core.identify.record import HYSTERESIS_SPANS, SLOW_TAU_S, Record
from bms.core.identify.tuning import PRIOR
from bms.core.numeric import Floats

# Each prior is a mean and a sigma.
ACTIVATION_K = (3000.0, 1200.0)  # physics
DIFMETHOD_LEAD = (0.015, 0.04)  # physics: of charge at 1 C, for the present current and for each slow one
ENTROPY_V_PER_K = (0.0, 0.00015)  # physics
ZERO_READING_C_RATE = (0.0, 0.003)  # design: what flows while the sensor reads exactly 0
# These are shares of the configured model's drop after a minute.
OHMIC = (1.0, 1.0)  # design
OHMIC_SHAPE = (0.0, 0.15)  # design: its change with charge
BUTLER_VOLMER = (0.3, 0.5)  # design
SLOW_PAIR = (0.05, 0.15)  # design

USUAL_SOH = 0.92  # design: of a pack in use
KNOTS = np.linspace(0, 1, 6)  # numerical: of charge, for the shapes of resistance and hysteresis
ENTROPY_KNOTS = np.linspace(0, 1, 3)  # numerical
REALIGNED_WITHIN_V = 0.0005  # numerical: how closely a new alignment keeps the OCV


def hats(charge: Floats, knots: Floats) -> Floats:
    """[knot, charge]: the basis of a function that is straight between the knots."""
    return np.asarray((1 - abs(charge.clip(0, 1) - knots[:, None]) / knots[1]).clip(0))


def inverse_kelvins(temperature_c: Floats) -> Floats:
    """1 / T - 1 / T_25. Resistance is its value at 25 degrees times exp(activation_k times this)."""
    return 1 / (temperature_c + ZERO_C_K) - 1 / (REFERENCE_C + ZERO_C_K)


@dataclass(frozen=True)
class Parameters:
    """Resistances are in volts at 1 C and 25 degrees."""

    alignment: Alignment
    positive_v: Floats  # the heights of the corrections to U_p
    negative_v: Floats  # and to U_n
    activation_k: Floats  # one value
    zero_reading_c_rate: Floats  # one value
    diffusion_lead: Floats  # the positive's three, and then the negative's
    resistance_v: Floats  # ohmic, its shape at KNOTS, Butler-Volmer, and the slow pairs
    hysteresis_v: Floats  # a part for each of HYSTERESIS_SPANS, and then the shape at KNOTS
    entropy_v_per_k: Floats  # at ENTROPY_KNOTS

    @property
    def vector(self) -> Floats:
        """All but the alignment, which is not fitted with them."""
        return np.concatenate([getattr(self, name) for name in FITTED])


FITTED = tuple(name for name in Parameters.__annotations__ if name != "alignment")


@dataclass(frozen=True)
class Prediction:
    """By row."""

    voltage_v: Floats
    positive_charge: Floats  # where each electrode's surface is, on the charge axis
    negative_charge: Floats
    positive_slope_v: Floats  # what each adds to dV / dcharge
    negative_slope_v: Floats
    overpotential_v: Floats

    @property
    def slope_v(self) -> Floats:
        return self.positive_slope_v + self.negative_slope_v


class MeanCell:
    def __init__(self, model: CellModel) -> None:
        self.model = model
        self.potentials = potentials = Potentials(model)
        self._last_electrodes: tuple[Parameters, Electrodes] | None = None
        middle = np.median(model.at(REFERENCE_C), axis=1)
        self.fast_v = float(middle[R0 : RC + FAST_PAIRS].sum())
        resistance_shares = [OHMIC, *[OHMIC_SHAPE] * len(KNOTS), BUTLER_VOLMER, *[SLOW_PAIR] * len(SLOW_TAU_S)]
        hysteresis_part = middle[HYSTERESIS] / len(HYSTERESIS_SPANS), PRIOR.hysteresis_v
        priors = {
            "positive_v": [(0.0, sigma_v) for sigma_v in potentials.positive_sigmas_v],
            "negative_v": [(0.0, sigma_v) for sigma_v in potentials.negative_sigmas_v],
            "activation_k": [ACTIVATION_K],
            "zero_reading_c_rate": [ZERO_READING_C_RATE],
            "diffusion_lead": [DIFMETHOD_LEAD] * 2 * (1 + len(SLOW_TAU_S)),
            "resistance_v": [(mean * self.fast_v, sigma * self.fast_v) for mean, sigma in resistance_shares],
            "hysteresis_v": [hysteresis_part] * len(HYSTERESIS_SPANS) + [(0, PRIOR.hysteresis_v)] * len(KNOTS),
            "entropy_v_per_k": [ENTROPY_V_PER_K] * len(ENTROPY_KNOTS),
        }
        ends = np.cumsum([len(priors[name]) for name in FITTED])
        self.part = {name: slice(end - len(priors[name]), end) for name, end in zip(FITTED, ends, strict=True)}
        self.prior_mean, self.prior_sigma = np.concatenate([priors[name] for name in FITTED]).T
        self.never_negative = np.zeros(len(self.prior_mean), bool)
        self.never_negative[self.part["diffusion_lead"]] = True
        self.never_negative[self.part["resistance_v"]][-len(SLOW_TAU_S) :] = True

    def parameters(self, alignment: Alignment, vector: Floats) -> Parameters:
        return Parameters(alignment, **{name: vector[part] for name, part in self.part.items()})

    def prior(self) -> Parameters:
        """The configured model; if that is a built-in one, somewhat worn."""
        model = self.model
        soh = model.soh * (USUAL_SOH if model.of_any_make else 1)
        return self.parameters(Alignment(x_0_charge=1 - soh, Q_n=model.soh), self.prior_mean)

    def electrodes(self, parameters: Parameters) -> Electrodes:
        """The last are kept, as they are often asked for again."""
        last = self._last_electrodes  # one read, as jobs and the tick share this
        if last is None or last[0] is not parameters:
            made = self.potentials.electrodes(parameters.alignment, parameters.positive_v, parameters.negative_v)
            self._last_electrodes = last = parameters, made
        return last[1]

    def ocv_v(self, parameters: Parameters, lithium_loss: float = 0.0) -> Floats:
        """Over CHARGE_GRID."""
        return self.electrodes(parameters).ocv_v(Balance(Q_Li=1 - lithium_loss), CHARGE_GRID - lithium_loss)

    def realigned(self, parameters: Parameters, alignment: Alignment, ocv_v: Floats, kept: Floats) -> Parameters:
        """With another alignment, and the smallest corrections that still give this OCV at the charges `kept`."""
        corrections = slice(self.part["positive_v"].start, self.part["negative_v"].stop)
        vector = parameters.vector
        vector[corrections] = 0
        points = nearest_point(kept)
        residual_v = (ocv_v - self.ocv_v(self.parameters(alignment, vector)))[points]
        basis = np.hstack([self.potentials.positive_basis[points], -self.potentials.negative_basis[points]])
        effects = basis * self.prior_sigma[corrections] / REALIGNED_WITHIN_V
        normal = effects.T @ effects + np.eye(effects.shape[1])
        sigmas = np.linalg.solve(normal, effects.T @ residual_v / REALIGNED_WITHIN_V)
        vector[corrections] = sigmas * self.prior_sigma[corrections]
        return self.parameters(alignment, vector)

    def predict(
        self,
        parameters: Parameters,
        record: Record,
        charge: Floats,
        lithium_loss: Floats,
        jacobian_v: Floats | None = None,
    ) -> Prediction:
        """Fills `jacobian_v`, [row, parameter], with the effect of one prior sigma of each parameter."""
        U_p, U_n = self.electrodes(parameters)
        coldness = inverse_kelvins(record["temperature_c"])
        arrhenius = np.exp(parameters.activation_k[0] * coldness)
        c_rates = np.array([record["c_rate"], record["slow_0_c_rate"], record["slow_1_c_rate"]])
        diffusing = np.sqrt(arrhenius) * c_rates
        positive_lead, negative_lead = parameters.diffusion_lead.reshape(2, -1) @ diffusing
        positive_charge = charge + positive_lead
        negative_charge = charge + negative_lead - lithium_loss
        positive_slope_v = U_p.slope_at(positive_charge)
        negative_slope_v = -U_n.slope_at(negative_charge)

        # What each linear parameter multiplies, as [parameter, row]
        shape = hats(charge, KNOTS)
        states = np.array([record["hysteresis_0"], record["hysteresis_1"], record["hysteresis_2"]])
        currents = np.vstack([c_rates[0], shape * c_rates[0], record["butler_volmer_c_rate"], c_rates[1:]])
        derivatives = {
            "resistance_v": arrhenius * currents,
            "hysteresis_v": np.vstack([states, shape * states.mean(axis=0)]),
            "entropy_v_per_k": hats(charge, ENTROPY_KNOTS) * (record["temperature_c"] - REFERENCE_C),
        }
        overpotential_v = parameters.resistance_v @ derivatives["resistance_v"]
        hysteresis_v = parameters.hysteresis_v @ derivatives["hysteresis_v"]
        entropy_v = parameters.entropy_v_per_k @ derivatives["entropy_v_per_k"]
        voltage_v = U_p.at(positive_charge) - U_n.at(negative_charge) + overpotential_v + hysteresis_v + entropy_v

        if jacobian_v is not None:
            diffusion_v = positive_slope_v * positive_lead + negative_slope_v * negative_lead
            derivatives |= {
                "positive_v": self.potentials.positive_basis[nearest_point(positive_charge)].T,
                "negative_v": -self.potentials.negative_basis[nearest_point(negative_charge)].T,
                "activation_k": ((overpotential_v + diffusion_v / 2) * coldness)[None],
                "zero_reading_c_rate": np.zeros((1, len(charge))),  # it acts through the charge, which the fit counts
                "diffusion_lead": np.vstack([diffusing * positive_slope_v, diffusing * negative_slope_v]),
            }
            for name, part in self.part.items():
                np.multiply(derivatives[name].T, self.prior_sigma[part], out=jacobian_v[:, part])
        return Prediction(
            voltage_v, positive_charge, negative_charge, positive_slope_v, negative_slope_v, overpotential_v
        )
