"""The current that the weakest cell can bear for 2, 10 and 30 s.

Each cell's voltage is predicted as a change from its last reading, so an error in SOC or OCV cancels. What is left,
the error in resistance, is taken two sigmas against us.
"""

import math
from typing import NamedTuple

import numpy as np

from bms.core.cell.model import EXCHANGE_C_RATE, FAST_PAIRS, PAIRS, R0, RC, TRANSFER, transfer_c_rate
from bms.core.filter.view import CAPACITY_AH, RESISTANCE, RESISTANCE_VARIANCE, SOC, SOC_VARIANCE, View
from bms.core.numeric import Floats, Records, clamp, inlined, kernel, lookup
from bms.core.protect.alarms import CHARGE, DISCHARGE
from bms.core.protect.bounds import BOTTOM_GUARD_V, TOP_GUARD_V
from bms.core.screen.readings import Screen
from bms.core.settings import Pack

HORIZONS_S = (2.0, 10.0, 30.0)  # design: the usual ones of vehicles and inverters
CAUTION_SIGMAS = 2.0  # design: resistance and SOC are taken this far against us
SURFACE_SOC = 0.08  # tuned on Panasonic pulses: a hard pulse empties the particles' surface by this much more
SLOPE_SOC = 0.01  # numerical: the OCV's slope is taken this far to each side
DERATING_K = 10.0  # design: a limit tapers to 0 over this many degrees

FAST_OHM, SLOW_OHM, FAST_NOW_V, SLOW_NOW_V, TRANSFER_OHM, RESPONSES = range(6)
_END_V, _MOST_A, _RECOVERY_A_PER_S = range(3)  # columns of `ways`, whose rows are charge and discharge
_DOUBT, _DEEP_SOC, _DRIFT_V_PER_S = range(3)  # rows of `work`; the last is one for each way


class _Arrays(NamedTuple):
    limits: Floats  # [amperes or watts, charge or discharge, horizon]
    ways: Floats
    response: Floats
    work: Floats
    readings: Records
    rows: Floats
    shared: Records
    table: Floats


@inlined
def fill_response(response: Floats, table: Floats, string: Records, horizon_s: float) -> None:
    """Over SOC: the volts per C-rate that a current held this long adds, and the volts that it replaces."""
    transfer = transfer_c_rate(string["pair_c_rate"][0])
    for g in range(table.shape[1]):
        response[FAST_OHM, g], response[TRANSFER_OHM, g] = table[R0, g], table[TRANSFER, g]
        response[FAST_NOW_V, g] = table[R0, g] * string["current_c_rate"] + table[TRANSFER, g] * transfer
        response[SLOW_OHM, g] = response[SLOW_NOW_V, g] = 0.0
    for k in range(PAIRS):
        filled, slow = 1 - math.exp(-horizon_s / string["tau_s"][k]), int(k >= FAST_PAIRS)
        for g in range(table.shape[1]):
            response[FAST_OHM + slow, g] += table[RC + k, g] * filled
            response[FAST_NOW_V + slow, g] += table[RC + k, g] * filled * string["pair_c_rate"][k]


@inlined
def pulse_terms(response: Floats, factor: float, soc: float) -> tuple[float, float, float]:
    """A pulse of i moves the voltage by linear i + transfer asinh(i) - now_v, and by the OCV's change."""
    linear = factor * lookup(response, FAST_OHM, soc) + lookup(response, SLOW_OHM, soc)
    now_v = factor * lookup(response, FAST_NOW_V, soc) + lookup(response, SLOW_NOW_V, soc)
    return linear, factor * lookup(response, TRANSFER_OHM, soc), now_v


@inlined
def _solve_c_rate(allowed_v: float, linear: float, transfer: float) -> float:
    """The C-rate at which the voltage moves by `allowed_v`. Newton's method comes from below: the curve is concave."""
    c_rate = allowed_v / (linear + transfer)
    for _ in range(3):
        gradient = linear + transfer / math.sqrt(1 + (c_rate / EXCHANGE_C_RATE) ** 2)
        c_rate += max(allowed_v - linear * c_rate - transfer * transfer_c_rate(c_rate), 0.0) / gradient
    return c_rate


@inlined
def _fill_cautions(arrays: _Arrays, ocv: Floats) -> None:
    """For each cell: a factor on its resistance, the lowest SOC that a pulse may meet, and how fast 1 C moves it."""
    rows, work, string = arrays.rows, arrays.work, arrays.shared[0]
    for c in range(rows.shape[1]):
        soc, reach = clamp(rows[SOC, c], 0.0, 1.0), CAUTION_SIGMAS * math.sqrt(rows[SOC_VARIANCE, c])
        share = math.sqrt(rows[RESISTANCE_VARIANCE, c] / rows[RESISTANCE, c] ** 2 + string.load_share**2)
        work[_DOUBT, c], work[_DEEP_SOC, c] = 1 + CAUTION_SIGMAS * share, max(soc - reach - SURFACE_SOC, 0.0)
        for way in range(2):
            worst = clamp(soc + (1 - 2 * way) * reach, SLOPE_SOC, 1 - SLOPE_SOC)
            slope_v = max(lookup(ocv, c, worst + SLOPE_SOC) - lookup(ocv, c, worst - SLOPE_SOC), 0.0) / (2 * SLOPE_SOC)
            work[_DRIFT_V_PER_S + way, c] = slope_v * string.rated_ah / (3600 * rows[CAPACITY_AH, c])


@inlined
def _bearable(arrays: _Arrays, way: int, horizon_s: float) -> float:
    """The C-rate that takes no cell past its end."""
    rows, work, sign = arrays.rows, arrays.work, 1 - 2 * way
    limit_c_rate: float = arrays.ways[way, _MOST_A] / arrays.shared[0].rated_ah
    bent_c_rate = transfer_c_rate(limit_c_rate)
    for c in range(rows.shape[1]):
        linear, transfer, now_v = pulse_terms(arrays.response, rows[RESISTANCE, c], clamp(rows[SOC, c], 0.0, 1.0))
        doubt = work[_DOUBT, c]
        if way:  # resistance climbs steeply near empty
            deeper = pulse_terms(arrays.response, rows[RESISTANCE, c], work[_DEEP_SOC, c])
            doubt *= max((deeper[0] + deeper[1]) / (linear + transfer + 1e-9), 1.0)
        headroom_v = sign * (arrays.ways[way, _END_V] - arrays.readings[c].voltage_v)
        allowed_v = (headroom_v / doubt if headroom_v > 0 else headroom_v * doubt) + sign * now_v
        linear += work[_DRIFT_V_PER_S + way, c] * horizon_s + 1e-6
        if linear * limit_c_rate + transfer * bent_c_rate > allowed_v:
            limit_c_rate = min(limit_c_rate, _solve_c_rate(max(allowed_v, 0.0), linear, transfer))
            bent_c_rate = transfer_c_rate(limit_c_rate)
    return limit_c_rate


@kernel
def _fill_limits(arrays: _Arrays, ocv: Floats, step_s: float) -> None:
    limits, rows, string = arrays.limits, arrays.rows, arrays.shared[0]
    _fill_cautions(arrays, ocv)
    for at in range(len(HORIZONS_S)):
        fill_response(arrays.response, arrays.table, string, HORIZONS_S[at])
        resting_v = linear_sum = transfer_sum = 0.0
        for c in range(rows.shape[1]):
            linear, transfer, now_v = pulse_terms(arrays.response, rows[RESISTANCE, c], clamp(rows[SOC, c], 0.0, 1.0))
            resting_v += arrays.readings[c].voltage_v - now_v
            linear_sum, transfer_sum = linear_sum + linear, transfer_sum + transfer
        for way in range(2):
            recovered_a = limits[0, way, at] + arrays.ways[way, _RECOVERY_A_PER_S] * step_s
            current_a = min(_bearable(arrays, way, HORIZONS_S[at]) * string.rated_ah, recovered_a)
            if at:
                current_a = min(current_a, limits[0, way, at - 1])
            c_rate = (1 - 2 * way) * current_a / string.rated_ah
            voltage_v = resting_v + linear_sum * c_rate + transfer_sum * transfer_c_rate(c_rate)
            limits[0, way, at], limits[1, way, at] = current_a, current_a * max(voltage_v, 0.0)


def _derating(low_c: float, high_c: float, allowed_c: tuple[float, float]) -> float:
    if math.isnan(low_c):
        return 1.0
    return max(min(low_c - allowed_c[0], allowed_c[1] - high_c, DERATING_K), 0.0) / DERATING_K


class Limits:
    """Limits fall at once, and take `recover_s` to come back from 0 to their maximum."""

    def __init__(self, pack: Pack, view: View, screen: Screen) -> None:
        self._pack, self._view, self._screen = pack, view, screen
        self.values = np.zeros((2, 2, len(HORIZONS_S)))
        ways = [
            [pack.max_v - TOP_GUARD_V, 0, pack.max_charge_a / pack.limits.recover_s],
            [pack.min_v + BOTTOM_GUARD_V, 0, pack.max_discharge_a / pack.limits.recover_s],
        ]
        self._arrays = _Arrays(
            limits=self.values,
            ways=np.array(ways),
            response=np.zeros((RESPONSES, view.table.shape[1])),
            work=np.zeros((_DRIFT_V_PER_S + 2, pack.cell_count)),
            readings=screen.readings,
            rows=view.rows,
            shared=view.string,
            table=view.table,
        )

    def step(self, step_s: float, stopped: int) -> None:
        pack, ways, extremes_c = self._pack, self._arrays.ways, self._screen.extremes_c
        if stopped == CHARGE | DISCHARGE:
            self.values[:] = 0
            return
        charge = 0 if stopped & CHARGE else _derating(*extremes_c, pack.limits.charge_temperature_c)
        discharge = 0 if stopped & DISCHARGE else _derating(*extremes_c, pack.limits.discharge_temperature_c)
        ways[0, _MOST_A], ways[1, _MOST_A] = pack.max_charge_a * charge, pack.max_discharge_a * discharge
        _fill_limits(self._arrays, self._view.ocv, step_s)
