"""The current that the weakest cell can bear for 2, 10 and 30 s.

Each cell's voltage is predicted as a change from its last reading, so an error in SOC or OCV cancels. What is left,
the error in resistance, is taken two sigmas against us.
"""

import math

import numpy as np

from bms.cell.model import EXCHANGE_C, FAST_PAIRS, PAIRS, R0, RC, TRANSFER, transfer_c
from bms.estimate.circuit import RESISTANCE, SOC, lookup
from bms.estimate.ekf import CellFilter
from bms.numeric import Floats, Records, boxed, compiled, inlined
from bms.protect.alarms import CHARGE, DISCHARGE
from bms.protect.bounds import BOTTOM_GUARD_V, TOP_GUARD_V
from bms.settings import Pack

HORIZONS_S = (2.0, 10.0, 30.0)
SURFACE_SOC = 0.08
DERATING_K = 10.0  # a limit tapers to 0 over this many degrees
FAST_OHM, SLOW_OHM, FAST_NOW_V, SLOW_NOW_V, TRANSFER_OHM = range(5)


@compiled
def fill_response(response: Floats, table: Floats, string: Records, constants: Records, horizon_s: float) -> None:
    """Over SOC: the volts per C-rate that a current held this long adds, and the volts that it replaces."""
    response[:] = 0
    response[TRANSFER_OHM] = table[TRANSFER]
    transfer = transfer_c(string.pair_c[0])
    for g in range(table.shape[1]):
        response[FAST_OHM, g] = table[R0, g]
        response[FAST_NOW_V, g] = table[R0, g] * string.current_c + table[TRANSFER, g] * transfer
    for k in range(PAIRS):
        filled, slow = 1 - math.exp(-horizon_s / constants.tau_s[k]), int(k >= FAST_PAIRS)
        for g in range(table.shape[1]):
            response[FAST_OHM + slow, g] += table[RC + k, g] * filled
            response[FAST_NOW_V + slow, g] += table[RC + k, g] * filled * string.pair_c[k]


@inlined
def _terms(response: Floats, factor: float, soc: float) -> tuple[float, float, float]:
    linear = factor * lookup(response, FAST_OHM, soc) + lookup(response, SLOW_OHM, soc)
    now_v = factor * lookup(response, FAST_NOW_V, soc) + lookup(response, SLOW_NOW_V, soc)
    return linear, factor * lookup(response, TRANSFER_OHM, soc), now_v


@compiled
def predicted_rise_v(response: Floats, x: Floats, ocv: Floats, c: int, current_c: float, moved_soc: float) -> float:
    """The change in cell c's voltage from now to the end of a pulse."""
    soc = min(max(x[SOC, c], 0.0), 1.0)
    linear, transfer, now_v = _terms(response, x[RESISTANCE, c], soc)
    return (
        linear * current_c
        + transfer * transfer_c(current_c)
        - now_v
        + lookup(ocv, c, soc + moved_soc)
        - lookup(ocv, c, soc)
    )


@inlined
def _solve_c(allowed_v: float, straight: float, transfer: float) -> float:
    """The C-rate at which the voltage moves by `allowed_v`. Newton's method comes from below: the curve is concave."""
    current_c = allowed_v / (straight + transfer)
    for _ in range(3):
        gradient = straight + transfer / math.sqrt(1 + (current_c / EXCHANGE_C) ** 2)
        current_c += max(allowed_v - straight * current_c - transfer * transfer_c(current_c), 0.0) / gradient
    return current_c


@compiled
def _bearable(
    out: Floats, response: Floats, x: Floats, p: Floats, cells: Records, string_box: Records, constants_box: Records,
    table: Floats, ocv: Floats, readings: Records, bounds: Floats, step_s: float,
) -> None:  # fmt: skip
    """`out` is [amperes or watts, charge or discharge, horizon]. Each row of `bounds` is a direction's voltage,
    its most current now, and its recovery in amperes a second."""
    string, constants = string_box[0], constants_box[0]
    doubt, deep_soc, drift_v = np.empty(len(cells)), np.empty(len(cells)), np.empty((2, len(cells)))
    for c in range(len(cells)):
        soc, reach = min(max(x[SOC, c], 0.0), 1.0), 2 * math.sqrt(p[SOC, SOC, c])
        doubt[c] = 1 + 2 * math.sqrt(p[RESISTANCE, RESISTANCE, c] / x[RESISTANCE, c] ** 2 + constants.load_share**2)
        # Resistance climbs steeply near empty, and a hard pulse empties the particles' surface first.
        deep_soc[c] = max(soc - reach - SURFACE_SOC, 0.0)
        for way in range(2):  # how fast 1 C moves the OCV, in volts a second
            worst = min(max(soc + (1 - 2 * way) * reach, 0.01), 0.99)
            slope_v = max(lookup(ocv, c, worst + 0.01) - lookup(ocv, c, worst - 0.01), 0.0) * 50
            drift_v[way, c] = slope_v * constants.rated_ah / (3600 * cells[c].capacity_ah)
    for at, horizon_s in enumerate(HORIZONS_S):
        fill_response(response, table, string, constants, horizon_s)
        limits_c = bounds[:, 1] / constants.rated_ah
        bent_c = np.array([transfer_c(limits_c[0]), transfer_c(limits_c[1])])
        resting_v = linear_sum = transfer_sum = 0.0
        for c in range(len(cells)):
            linear, transfer, now_v = _terms(response, x[RESISTANCE, c], min(max(x[SOC, c], 0.0), 1.0))
            resting_v += readings[c].voltage_v - now_v
            linear_sum += linear
            transfer_sum += transfer
            deeper = _terms(response, x[RESISTANCE, c], deep_soc[c])
            doubts = doubt[c], doubt[c] * max((deeper[0] + deeper[1]) / (linear + transfer + 1e-9), 1.0)
            for way in range(2):
                sign = 1 - 2 * way
                headroom_v = sign * (bounds[way, 0] - readings[c].voltage_v)
                allowed_v = (headroom_v / doubts[way] if headroom_v > 0 else headroom_v * doubts[way]) + sign * now_v
                straight = linear + drift_v[way, c] * horizon_s + 1e-6
                if straight * limits_c[way] + transfer * bent_c[way] > allowed_v:
                    limits_c[way] = min(limits_c[way], _solve_c(max(allowed_v, 0.0), straight, transfer))
                    bent_c[way] = transfer_c(limits_c[way])
        for way in range(2):
            current_a = min(limits_c[way] * constants.rated_ah, out[0, way, at] + bounds[way, 2] * step_s)
            if at:
                current_a = min(current_a, out[0, way, at - 1])
            current_c = (1 - 2 * way) * current_a / constants.rated_ah
            voltage_v = resting_v + linear_sum * current_c + transfer_sum * transfer_c(current_c)
            out[0, way, at], out[1, way, at] = current_a, current_a * max(voltage_v, 0.0)


def _derating(low_c: float, high_c: float, allowed_c: tuple[float, float]) -> float:
    if math.isnan(low_c):
        return 1.0
    return max(min(low_c - allowed_c[0], allowed_c[1] - high_c, DERATING_K), 0.0) / DERATING_K


class Limits:
    """Limits fall at once, and take `recover_s` to come back from 0 to their maximum."""

    def __init__(self, pack: Pack, cells: CellFilter) -> None:
        self._pack, self._cells = pack, cells
        self.values = np.zeros((2, 2, len(HORIZONS_S)))
        self._response = np.zeros((5, cells.table.shape[1]))
        self._bounds = np.array(
            [
                [pack.max_v - TOP_GUARD_V, 0, pack.max_charge_a / pack.limits.recover_s],
                [pack.min_v + BOTTOM_GUARD_V, 0, pack.max_discharge_a / pack.limits.recover_s],
            ]
        )

    def step(self, step_s: float, readings: Records, low_c: float, high_c: float, stopped: int) -> None:
        pack, cells = self._pack, self._cells
        if stopped == CHARGE | DISCHARGE:
            self.values[:] = 0
            return
        charge = 0 if stopped & CHARGE else _derating(low_c, high_c, pack.limits.charge_temperature_c)
        discharge = 0 if stopped & DISCHARGE else _derating(low_c, high_c, pack.limits.discharge_temperature_c)
        self._bounds[0, 1], self._bounds[1, 1] = pack.max_charge_a * charge, pack.max_discharge_a * discharge
        _bearable(
            self.values, self._response, cells.x, cells.p, cells.cells, boxed(cells.string), boxed(cells.constants),
            cells.table, cells.ocv, readings, self._bounds, step_s,
        )  # fmt: skip
