"""The equations of a string of simulated cells, which scenarios and histories both run on.

Each cell has two electrodes, whose surfaces lag their bulk by diffusion. Its voltage is

    U_p(surface) - U_n(surface) + hysteresis + Butler-Volmer term + ohmic drop + entropic term.

Charges are shares of the rated capacity, and currents are C-rates that are positive in a charge.
"""

import math
from typing import NamedTuple

import numpy as np

from bms.core.numeric import Floats, compiled

HOUR_S, DAY_S = 3600.0, 86400.0
REFERENCE_C, REFERENCE_K, ZERO_CELSIUS_K = 25.0, 298.15, 273.15
THERMAL_V = 0.051  # 2 R T / F
# Diffusion is three first-order modes: each one's share of the diffusion time, and of the steady lag.
MODE_TIMES, MODE_SHARES = (1.0, 0.2, 0.04), (0.55, 0.3, 0.15)
# The state that all cells share: the filtered current of each mode, two hysteresis states, and the faradaic current.
HYSTERESIS, FARADAIC, STATE_SIZE = 3, 5, 6


class Parameters(NamedTuple):
    """The negative's state of charge is charge / negative, and the positive's is 1 - (lithium - charge) / positive."""

    positive_v: Floats  # the potentials, on an even grid of the electrode's state of charge
    negative_v: Floats
    lithium: Floats  # from here to `warmer_k`, one value for each cell
    positive: Floats
    negative: Floats
    charge: Floats  # the lithium that is in the negative
    ohmic_v: Floats  # at 1 C and 25 degrees
    transfer_v: Floats  # the charge-transfer resistance, likewise
    warmer_k: Floats  # than the pack's thermometer
    double_layer_s: float
    negative_lag: float  # of the surface behind the bulk, at a steady 1 C
    positive_lag: float
    diffusion_s: float
    activation_k: float  # E / R
    hysteresis_v: float
    hysteresis_spans: tuple[float, float]  # the charge over which each state turns round
    entropy_v_per_k: float
    thermal_s: float
    heating_k: float  # at a steady 1 C


class Balancer(NamedTuple):
    start_v: float
    c_rate: float
    active: bool  # an active one moves charge from the highest cell to the lowest; a passive one burns it


@compiled
def _potential_v(curve_v: Floats, soc: float) -> float:
    position = soc * (len(curve_v) - 1)
    index = min(max(int(position), 0), len(curve_v) - 2)
    return float(curve_v[index] + (position - index) * (curve_v[index + 1] - curve_v[index]))


@compiled
def _ocv_v(cells: Parameters, cell: int, positive_charge: float, negative_charge: float) -> float:
    positive_v = _potential_v(cells.positive_v, 1 - (cells.lithium[cell] - positive_charge) / cells.positive[cell])
    return float(positive_v - _potential_v(cells.negative_v, negative_charge / cells.negative[cell]))


@compiled
def charge_at(cells: Parameters, ocv_v: float) -> Floats:
    """The charge at which each cell rests at this voltage, by bisection."""
    charge = np.zeros(len(cells.charge))
    for cell in range(len(charge)):
        low, high = -0.1, 1.5
        for _ in range(30):
            charge[cell] = (low + high) / 2
            if _ocv_v(cells, cell, charge[cell], charge[cell]) < ocv_v:
                low = charge[cell]
            else:
                high = charge[cell]
    return charge


@compiled
def respond(
    cells: Parameters, state: Floats, c_rate: float, step_s: float, temperature_c: float, voltage_v: Floats
) -> Floats:
    """What a step at this current would do. Returns the state after it, and writes each cell's `voltage_v`."""
    after = state.copy()
    moved = c_rate * step_s / HOUR_S
    arrhenius = math.exp(cells.activation_k * (1 / (temperature_c + ZERO_CELSIUS_K) - 1 / REFERENCE_K))
    slowing = arrhenius**0.6  # diffusion has a lower activation energy than charge transfer
    lagging_c_rate = 0.0
    for mode in range(3):
        time_constant_s = cells.diffusion_s * MODE_TIMES[mode] * slowing
        after[mode] += (c_rate - state[mode]) * (1 - math.exp(-step_s / time_constant_s))
        lagging_c_rate += MODE_SHARES[mode] * after[mode] * slowing
    for branch in range(2):  # Plett 2004
        turned = 1 - math.exp(-abs(moved) / cells.hysteresis_spans[branch])
        after[HYSTERESIS + branch] += (math.copysign(1, c_rate) - state[HYSTERESIS + branch]) * turned
    hysteresis = 0.6 * after[HYSTERESIS] + 0.4 * after[HYSTERESIS + 1]
    after[FARADAIC] = c_rate
    if cells.double_layer_s > 0:
        after[FARADAIC] += (state[FARADAIC] - c_rate) * math.exp(-step_s / cells.double_layer_s)
    for cell in range(len(voltage_v)):
        charge = cells.charge[cell] + moved
        x = min(max(charge / cells.negative[cell], 0.02), 0.98)  # the negative's stoichiometry
        own_arrhenius = arrhenius * (1 - cells.activation_k * cells.warmer_k[cell] / REFERENCE_K**2)
        # The exchange current goes as sqrt(x (1 - x)).
        per_exchange_current = cells.transfer_v[cell] / THERMAL_V * own_arrhenius / (2 * math.sqrt(x * (1 - x)))
        positive_surface = charge + cells.positive_lag * lagging_c_rate
        negative_surface = charge + cells.negative_lag * lagging_c_rate
        above_reference_k = temperature_c + cells.warmer_k[cell] - REFERENCE_C
        voltage_v[cell] = (
            _ocv_v(cells, cell, positive_surface, negative_surface)
            + cells.hysteresis_v * hysteresis * (1.25 - 0.6 * x)
            + THERMAL_V * math.asinh(per_exchange_current * after[FARADAIC])
            + cells.ohmic_v[cell] * math.sqrt(own_arrhenius) * c_rate
            + cells.entropy_v_per_k * above_reference_k * math.tanh((x - 0.3) / 0.15)
        )
    return after


@compiled
def move_charge(
    cells: Parameters, balancer: Balancer, voltage_v: Floats, c_rate: float, leak_c_rate: Floats, step_s: float
) -> None:
    """Charge the cells by the current, less what the balancer and their own leaks take."""
    lowest, highest = voltage_v.argmin(), voltage_v.argmax()
    for cell in range(len(voltage_v)):
        bled_c_rate = balancer.c_rate * (voltage_v[cell] > max(balancer.start_v, voltage_v[lowest] + 0.015))
        if balancer.active:
            bled_c_rate *= cell == highest
            cells.charge[lowest] += 0.85 * bled_c_rate * step_s / HOUR_S
        cells.charge[cell] += (c_rate - bled_c_rate - leak_c_rate[cell]) * step_s / HOUR_S


@compiled
def warmed_c(cells: Parameters, temperature_c: float, ambient_c: float, c_rate: float, step_s: float) -> float:
    """The temperature after a step: a first-order lag towards the ambient plus the Joule heating."""
    return temperature_c + (ambient_c + cells.heating_k * c_rate**2 - temperature_c) * step_s / cells.thermal_s
