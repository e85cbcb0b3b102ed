"""The current that the weakest cell can bear for 2, 10 and 30 s.

Each cell's voltage is predicted as a change from its last reading, so an error in SOC or OCV cancels. What is left,
the error in resistance, is taken two sigmas against us.
"""

import math
from typing import NamedTuple

import numpy as np

from bms.core.cell.model import FAST_PAIRS, PAIRS, R0, RC, TRANSFER, transfer_c_rate
from bms.core.cell.tuning import CIRCUIT
from bms.core.filter.view import CAPACITY_AH, RESISTANCE, RESISTANCE_VARIANCE, SOC, SOC_VARIANCE
from bms.core.numeric import Floats, Records, between, boxed, clamp, inlined, kernel, locate, lookup, new_record, record
from bms.core.protect.alarms import CHARGE, DISCHARGE
from bms.core.protect.bounds import BOTTOM_GUARD_V, TOP_GUARD_V
from bms.core.protect.managed import Reported
from bms.core.protect.tuning import LIMIT
from bms.core.screen.thermometers import is_unknown
from bms.core.settings import Pack

HORIZONS_S = (2.0, 10.0, 30.0)  # design: the usual ones of vehicles and inverters
CAUTION_SIGMAS = 2.0  # design: resistance and SOC are taken this far against us
SLOPE_SOC = 0.01  # numerical: the OCV's slope is taken this far to each side
DERATING_K = 10.0  # design: a limit tapers to 0 over this many degrees
HELD_C_RATE = 0.05  # design: while more than this is charged, a discharge limit as small as this does not fall
NO_THERMOMETER_SHARE = 0.5  # design: of the discharge limit while every thermometer is lost; a quarter of the heat

Ohms = tuple[float, float, float, float, float, float, float]  # r0, transfer and each pair, in volts per C-rate
_OHMS = RC - R0 + PAIRS
_TRANSFER = TRANSFER - R0
_END_V, _MOST_A, _RECOVERY_A_PER_S, _CELLS_EACH, _WEAKEST = range(5)  # columns of `ways`: charge, and then discharge
# Rows of `cells`, which has a column for each
_HERE = 0  # Ohms at its SOC,
_DEEP = _OHMS  # and at the lowest that its surface may be at
_DOUBT = 2 * _OHMS  # the factor on its resistance
_DRIFT_V_PER_S = _DOUBT + 1  # a row for each way
# Rows of `terms`, likewise. The last is how far a pulse may move the voltage, with a row for each way.
_LINEAR, _DEEP_LINEAR, _NOW_V, _ALLOWED_V = range(4)


@inlined
def resistances(table: Floats, soc: float, factor: float) -> Ohms:
    at = locate(table.shape[1], soc)
    return (
        factor * between(table, R0, at),
        factor * between(table, TRANSFER, at),
        factor * between(table, RC, at),
        factor * between(table, RC + 1, at),
        factor * between(table, RC + 2, at),
        between(table, RC + FAST_PAIRS, at),
        between(table, RC + FAST_PAIRS + 1, at),
    )


@inlined
def fill_weights(weights: Floats, string: Records, horizon_s: float) -> None:
    """For each of Ohms: the share of a pulse that it has met by then, and the present current that this replaces.

    Summed over Ohms, these give `linear` and `now_v`. A pulse of i then moves the voltage by
    linear i + transfer asinh(i) - now_v, and by the OCV's change.
    """
    weights[0, 0] = 1.0
    weights[1, 0] = string["current_c_rate"]
    weights[0, 1] = 0.0
    weights[1, 1] = transfer_c_rate(string["pair_c_rate"][0])
    for k in range(PAIRS):
        weights[0, RC - R0 + k] = filled = 1 - math.exp(-horizon_s / string["tau_s"][k])
        weights[1, RC - R0 + k] = filled * string["pair_c_rate"][k]


@inlined
def _solve_c_rate(allowed_v: float, linear: float, transfer: float) -> float:
    """The C-rate at which the voltage moves by `allowed_v`. Newton's method comes from below: the curve is concave."""
    c_rate = allowed_v / (linear + transfer)
    for _ in range(3):
        gradient = linear + transfer / math.sqrt(1 + (c_rate / CIRCUIT.exchange_c_rate) ** 2)
        c_rate += max(allowed_v - linear * c_rate - transfer * transfer_c_rate(c_rate), 0.0) / gradient
    return c_rate


@inlined
def _drift_v_per_s(ocv: Floats, c: int, soc: float, per_s: float) -> float:
    """How fast 1 C moves the OCV."""
    at = clamp(soc, SLOPE_SOC, 1 - SLOPE_SOC)
    return max(lookup(ocv, c, at + SLOPE_SOC) - lookup(ocv, c, at - SLOPE_SOC), 0.0) / (2 * SLOPE_SOC) * per_s


@inlined
def _look_up(cells: Floats, view: tuple[Floats, Records, Floats, Floats], c: int) -> None:
    """All that the horizons share."""
    rows, string, table, ocv = view
    soc = clamp(rows[SOC, c], 0.0, 1.0)
    reach = CAUTION_SIGMAS * math.sqrt(rows[SOC_VARIANCE, c])
    factor = rows[RESISTANCE, c]
    here = resistances(table, soc, factor)
    deep = resistances(table, max(soc - reach - LIMIT.surface_soc, 0.0), factor)
    for k in range(_OHMS):
        cells[_HERE + k, c] = here[k]
        cells[_DEEP + k, c] = deep[k]
    per_s = string.rated_ah / (3600 * rows[CAPACITY_AH, c])
    cells[_DRIFT_V_PER_S, c] = _drift_v_per_s(ocv, c, soc + reach, per_s)
    cells[_DRIFT_V_PER_S + 1, c] = _drift_v_per_s(ocv, c, soc - reach, per_s)
    cells[_DOUBT, c] = 1 + CAUTION_SIGMAS * math.sqrt(rows[RESISTANCE_VARIANCE, c] / factor**2 + string.load_share**2)


@inlined
def _doubted_v(headroom_v: float, doubt: float) -> float:
    return min(headroom_v / doubt, headroom_v * doubt)


@inlined
def _weigh(sums: Floats, weights: Floats, ohms: Floats) -> None:
    """`ohms` has a column for each cell. So simple a loop compiles to vector instructions."""
    each = weights[0], weights[1], weights[2], weights[3], weights[4], weights[5], weights[6]
    for c in range(len(sums)):
        total = 0.0
        for k in range(_OHMS):
            total += each[k] * ohms[k, c]
        sums[c] = total


@inlined
def _fill_terms(terms: Floats, cells: Floats, weights: Floats, guard_v: Floats, ends_v: tuple[float, float]) -> None:
    """Of one horizon."""
    _weigh(terms[_LINEAR], weights[0], cells[_HERE:])
    _weigh(terms[_DEEP_LINEAR], weights[0], cells[_DEEP:])
    _weigh(terms[_NOW_V], weights[1], cells[_HERE:])
    for c in range(guard_v.shape[1]):
        terms[_ALLOWED_V, c] = _doubted_v(ends_v[0] - guard_v[1, c], cells[_DOUBT, c]) + terms[_NOW_V, c]
    for c in range(guard_v.shape[1]):
        # Resistance climbs steeply near empty.
        deep = terms[_DEEP_LINEAR, c] + cells[_DEEP + _TRANSFER, c]
        steeper = max(deep / (terms[_LINEAR, c] + cells[_HERE + _TRANSFER, c] + 1e-9), 1.0)
        # That is so only in a discharge. What a charge adds to the voltage is taken off before it.
        charging_v = max(terms[_NOW_V, c], 0.0)
        footroom_v = guard_v[0, c] - cells[_DOUBT, c] * charging_v - ends_v[1]
        terms[_ALLOWED_V + 1, c] = _doubted_v(footroom_v, cells[_DOUBT, c] * steeper) - (terms[_NOW_V, c] - charging_v)


class _Work(NamedTuple):
    ways: Floats
    weights: Floats  # as `fill_weights` gives them
    cells: Floats
    terms: Floats


@inlined
def _most_c_rate(work: _Work, way: int, horizon_s: float, c_rate: float) -> float:
    """Lower the C-rate until it takes no cell past its end."""
    ways, _, cells, terms = work
    transfer_rate = transfer_c_rate(c_rate)
    # The cell that set this limit last goes first, so that few others lower it again.
    first = int(ways[way, _WEAKEST])
    for n in range(cells.shape[1]):
        c = np.uint64(first if n == 0 else 0 if n == first else n)
        linear = terms[_LINEAR, c] + 1e-6 + cells[_DRIFT_V_PER_S + way, c] * horizon_s
        transfer = cells[_HERE + _TRANSFER, c]
        allowed_v = terms[_ALLOWED_V + way, c]
        if c_rate > 0 and linear * c_rate + transfer * transfer_rate > allowed_v:
            c_rate = min(c_rate, _solve_c_rate(max(allowed_v, 0.0), linear, transfer))
            transfer_rate = transfer_c_rate(c_rate)
            ways[way, _WEAKEST] = c
    return c_rate


@inlined
def _string_terms(cells: Floats, terms: Floats, guard_v: Floats) -> tuple[float, float, float]:
    """At a C-rate i, the tracked cells' voltage is resting_v + linear i + transfer asinh(i)."""
    resting_v = linear = transfer = 0.0
    for c in range(cells.shape[1]):
        resting_v += guard_v[0, c] - terms[_NOW_V, c]
        linear += terms[_LINEAR, c]
        transfer += cells[_HERE + _TRANSFER, c]
    return resting_v, linear, transfer


@kernel
def _fill_limits(
    limits: Floats, work: _Work, guard_v: Floats, view: tuple[Floats, Records, Floats, Floats], step_s: float
) -> None:
    ways, weights, cells, terms = work
    rows, shared, table, ocv = view
    string = shared[0]
    for c in range(guard_v.shape[1]):
        _look_up(cells, (rows, string, table, ocv), c)
    for at in range(len(HORIZONS_S)):
        fill_weights(weights, string, HORIZONS_S[at])
        _fill_terms(terms, cells, weights, guard_v, (ways[0, _END_V], ways[1, _END_V]))
        resting_v, linear, transfer = _string_terms(cells, terms, guard_v)
        for way in range(2):
            most_a = min(ways[way, _MOST_A], limits[0, way, at] + ways[way, _RECOVERY_A_PER_S] * step_s)
            if at:
                most_a = min(most_a, limits[0, way, at - 1])
            current_a = min(most_a, _most_c_rate(work, way, HORIZONS_S[at], most_a / string.rated_ah) * string.rated_ah)
            if way and string.current_c_rate > HELD_C_RATE and math.isfinite(limits[0, way, at]):
                current_a = max(current_a, min(most_a, limits[0, way, at], HELD_C_RATE * string.rated_ah))
            c_rate = (1 - 2 * way) * current_a / string.rated_ah
            voltage_v = resting_v + linear * c_rate + transfer * transfer_c_rate(c_rate)
            limits[0, way, at] = current_a
            limits[1, way, at] = current_a * max(voltage_v, 0.0) * ways[way, _CELLS_EACH]


OWN = record(
    "max_charge_a",
    "max_discharge_a",
    "reported_charge_a",  # by a managed battery
    "reported_discharge_a",
    charge_c=(float, 2),  # the temperatures that are allowed
    discharge_c=(float, 2),
)


class LimitArrays(NamedTuple):
    own: Records  # an array of one
    work: _Work
    borne: Floats  # what the cells could bear when they were last seen
    values: Floats  # [amperes or watts, charge or discharge, horizon]


@inlined
def _derating(low_c: float, high_c: float, allowed_c: Floats) -> float:
    if math.isnan(low_c):
        return 1.0
    return float(max(min(low_c - allowed_c[0], allowed_c[1] - high_c, DERATING_K), 0.0) / DERATING_K)


@inlined
def _give(limits: LimitArrays, charge_share: float, discharge_share: float) -> None:
    for unit in range(2):
        for at in range(len(HORIZONS_S)):
            limits.values[unit, 0, at] = charge_share * limits.borne[unit, 0, at] if charge_share else 0.0
            limits.values[unit, 1, at] = discharge_share * limits.borne[unit, 1, at] if discharge_share else 0.0


@inlined
def weakest_cells_discharge_a(limits: LimitArrays) -> float:
    """The longest pulse's limit, if a cell sets that. Otherwise it is infinite."""
    limit_a = float(limits.borne[0, 1, -1])
    return limit_a if limit_a < limits.work.ways[1, _MOST_A] else math.inf


@inlined
def withhold(limits: LimitArrays) -> None:
    """In place of a step, while the cells or the current are unseen."""
    _give(limits, 0.0, 0.0)


@inlined
def forget_limits(limits: LimitArrays) -> None:
    """In place of a step whose limits nobody will see."""
    for way in range(2):
        for at in range(len(HORIZONS_S)):
            limits.borne[0, way, at] = math.inf


@inlined
def find_limits(
    limits: LimitArrays,
    view: tuple[Floats, Records, Floats, Floats],
    guard_v: Floats,
    heat: Records,
    step_s: float,
    stopped: int,
) -> None:
    """`view` is the filter's rows, string, table and OCV."""
    own = limits.own[0]
    ways = limits.work.ways
    charge_a = own.max_charge_a * _derating(heat.charge_min_c, heat.limit_max_c, own.charge_c)
    discharge_a = own.max_discharge_a * _derating(heat.discharge_min_c, heat.limit_max_c, own.discharge_c)
    ways[0, _MOST_A] = 0.0 if stopped & CHARGE else min(charge_a, own.reported_charge_a)
    ways[1, _MOST_A] = 0.0 if stopped & DISCHARGE else min(discharge_a, own.reported_discharge_a)
    _fill_limits(limits.borne, limits.work, guard_v, view, step_s)
    if is_unknown(heat):
        _give(limits, 0.0, NO_THERMOMETER_SHARE)  # frost would go unnoticed
    else:
        _give(limits, 1.0, 1.0)


class Limits:
    """Limits fall at once. One that the cells have cut takes `recover_s` to come back from 0 to its maximum.

    One that was withheld for want of readings, as at a start, is back as soon as they are: an off-grid inverter would
    shut down on a limit that climbs from 0.
    """

    def __init__(self, pack: Pack) -> None:
        self._ways = ways = np.zeros((2, _WEAKEST + 1))
        ways[:, _END_V] = pack.max_v - TOP_GUARD_V, pack.min_v + BOTTOM_GUARD_V
        ways[:, _RECOVERY_A_PER_S] = np.array([pack.max_charge_a, pack.max_discharge_a]) / pack.limits.recover_s
        ways[:, _CELLS_EACH] = pack.cell_count / pack.tracked
        self._own = new_record(
            OWN,
            max_charge_a=pack.max_charge_a,
            max_discharge_a=pack.max_discharge_a,
            charge_c=pack.limits.charge_temperature_c,
            discharge_c=pack.limits.discharge_temperature_c,
        )
        self.take_reported(Reported())
        work = _Work(
            ways=ways,
            weights=np.zeros((2, _OHMS)),
            cells=np.zeros((_DRIFT_V_PER_S + 2, pack.tracked)),
            terms=np.zeros((_ALLOWED_V + 2, pack.tracked)),
        )
        values = np.zeros((2, 2, len(HORIZONS_S)))
        self.arrays = LimitArrays(boxed(self._own), work, np.full_like(values, np.inf), values)

    def set_max_v(self, max_v: float) -> None:
        """Of one cell, in place of the configured one."""
        self._ways[0, _END_V] = max_v - TOP_GUARD_V

    def take_reported(self, reported: Reported) -> None:
        self._own["reported_charge_a"] = reported.charge_limit_a
        self._own["reported_discharge_a"] = reported.discharge_limit_a
