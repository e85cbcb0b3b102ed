"""A string of two-electrode cells under a charger and a load. Charges are shares of the rating, currents C-rates."""

import math
from typing import NamedTuple

import numpy as np

from bms.core.numeric import Floats, compiled

MODES, MODE_SHARES = (1.0, 0.2, 0.04), (0.55, 0.3, 0.15)  # of diffusion: each one's time and lag, over the whole
HEAT_S, HEAT_K = 5400.0, 12.0  # the cells' thermal time, and their warming at a steady 1 C


class Cells(NamedTuple):
    """The positive's fill is 1 - (lithium - charge) / positive, and the negative's is charge / negative."""

    positive_v: Floats
    negative_v: Floats
    lithium: Floats
    positive: Floats
    negative: Floats
    charge: Floats
    ohmic_v: Floats  # at 1 C and 25 degrees
    link_v: Floats
    warmer_k: Floats
    transfer_v: float
    lag: float  # of the negative's surface behind its bulk, at 1 C
    positive_lag: float
    diffusion_s: float
    activation_k: float
    hysteresis_v: float
    hysteresis_spans: tuple[float, float]
    entropy_v_per_k: float
    fade_a_day: Floats


class Faults(NamedTuple):
    leak: Floats
    leak_from_s: Floats
    joint_v: Floats  # at 1 C, once it has grown
    joint_from_s: Floats
    joint_grows_s: float


class Controls(NamedTuple):
    top_v: float  # of the highest cell
    mean_top_v: float
    floor_soc: float  # the load is switched off here
    absorb_s: float  # at the top; then the charger only floats
    balance_v: float
    bleed: float
    active: bool


@compiled
def _at(curve: Floats, fill: float) -> float:
    place = fill * (len(curve) - 1)
    index = min(max(int(place), 0), len(curve) - 2)
    return float(curve[index] + (place - index) * (curve[index + 1] - curve[index]))


@compiled
def _open_v(cells: Cells, c: int, at_positive: float, at_negative: float) -> float:
    positive_v = _at(cells.positive_v, 1 - (cells.lithium[c] - at_positive) / cells.positive[c])
    return float(positive_v - _at(cells.negative_v, at_negative / cells.negative[c]))


@compiled
def charge_at(cells: Cells, voltage_v: float) -> Floats:
    found = np.zeros(len(cells.charge))
    for c in range(len(found)):
        low, high = -0.1, 1.5
        for _ in range(30):
            found[c] = (low + high) / 2
            low, high = (found[c], high) if _open_v(cells, c, found[c], found[c]) < voltage_v else (low, found[c])
    return found


@compiled
def _try(cells: Cells, state: Floats, current: float, step_s: float, heat_c: float, voltage_v: Floats) -> Floats:
    """The lags and hysteresis after a step; fills `voltage_v`."""
    after, moved = state.copy(), current * step_s / 3600
    cold = math.exp(cells.activation_k * (1 / (heat_c + 273.15) - 1 / 298.15))
    lag = 0.0
    for k in range(3):
        after[k] += (current - state[k]) * (1 - math.exp(-step_s / (cells.diffusion_s * MODES[k] * cold**0.6)))
        lag += MODE_SHARES[k] * after[k] * cold**0.6
    for k in range(2):
        after[3 + k] += (math.copysign(1, current) - state[3 + k]) * (
            1 - math.exp(-abs(moved) / cells.hysteresis_spans[k])
        )
    for c in range(len(voltage_v)):
        charge = cells.charge[c] + moved
        fill = min(max(charge / cells.negative[c], 0.02), 0.98)
        own_cold = cold * (1 - cells.activation_k * cells.warmer_k[c] / 298.15**2)
        transfer = cells.transfer_v / 0.051 * own_cold / (2 * math.sqrt(fill * (1 - fill)))
        voltage_v[c] = (
            _open_v(cells, c, charge + cells.positive_lag * lag, charge + cells.lag * lag)
            + cells.hysteresis_v * (0.6 * after[3] + 0.4 * after[4]) * (1.25 - 0.6 * fill)
            + 0.051 * math.asinh(transfer * current)
            + cells.ohmic_v[c] * math.sqrt(own_cold) * current
            + cells.entropy_v_per_k * (heat_c + cells.warmer_k[c] - 25) * math.tanh((fill - 0.3) / 0.15)
        )
    return after


@compiled
def live(
    cells: Cells, faults: Faults, controls: Controls, use: Floats, step_s: float, cut_offs_v: tuple[float, float]
) -> tuple[Floats, Floats, Floats]:
    """`use` has the rows: current wanted, ambient temperature, and the SOC under which a charge may begin.

    Returns the rows current, temperature, pack SOC and pack capacity; each cell's voltage; and the last capacities.
    """
    steps, count = use.shape[1], len(cells.charge)
    pack, voltage_v, state = np.zeros((4, steps)), np.zeros((steps, count)), np.zeros(5)
    heat_c, top_s, soc, off, charging = use[1, 0], 0.0, 0.5, False, False
    empty = full = np.zeros(count)
    for n in range(steps):
        time_s, wanted, now_v = n * step_s, use[0, n], voltage_v[n]
        if n % int(21600 / step_s) == 0:
            cells.lithium[:] -= cells.fade_a_day / 4
            cells.charge[:] -= cells.fade_a_day / 4
            empty, full = charge_at(cells, cut_offs_v[0]), charge_at(cells, cut_offs_v[1])
        off = soc < controls.floor_soc + 0.03 * off
        charging = wanted > 0 and (charging or soc < use[2, n])
        top_s *= soc > 0.9 * (controls.absorb_s < 1e8)
        current = wanted * (charging and top_s < controls.absorb_s) if wanted > 0 else wanted * (not off)
        after = _try(cells, state, current, step_s, heat_c, now_v)
        if current > 0 and (now_v.max() > controls.top_v or now_v.mean() > controls.mean_top_v):
            low, high, top_s = 0.0, current, top_s + step_s
            for _ in range(12):
                current = (low + high) / 2
                after = _try(cells, state, current, step_s, heat_c, now_v)
                over = now_v.max() > controls.top_v or now_v.mean() > controls.mean_top_v
                low, high = (low, current) if over else (current, high)
        state, lowest, highest = after, now_v.argmin(), now_v.argmax()
        for c in range(count):
            bled = controls.bleed * (now_v[c] > max(controls.balance_v, now_v[lowest] + 0.015))
            if controls.active:
                bled *= c == highest
                cells.charge[lowest] += 0.85 * bled * step_s / 3600
            cells.charge[c] += (current - bled - faults.leak[c] * (time_s > faults.leak_from_s[c])) * step_s / 3600
        grown = np.minimum(np.maximum(time_s - faults.joint_from_s, 0) / faults.joint_grows_s, 1)
        now_v += (cells.link_v + faults.joint_v * grown) * current
        heat_c += (use[1, n] + HEAT_K * current**2 - heat_c) * step_s / HEAT_S
        stored, room = (cells.charge - empty).min(), (full - cells.charge).min()
        soc = min(max(stored / (stored + room), 0.0), 1.0)
        pack[0, n], pack[1, n], pack[2, n], pack[3, n] = current, heat_c, soc, stored + room
    return pack, voltage_v, full - empty
