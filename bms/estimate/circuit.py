"""The filter's states, and the voltage that the circuit gives for them.

All cells carry one current, so the RC pairs and hysteresis are run once, for the string. Each cell's states say
how it differs from that. Model error lasts for minutes, so it is a state too: taken for white noise, it would
make the filter sure and wrong.
"""

import math

import numpy as np

from bms.cell.model import ERROR, FAST_PAIRS, HYSTERESIS, PAIRS, R0, RC, SHIFT, TRANSFER, transfer_c
from bms.numeric import Floats, Records, compiled, inlined

STATES = 8
SOC = 0
OFFSET = 1  # of the current sensor, as a C-rate
GAIN = 2  # relative error of charge over capacity
RESISTANCE = 3  # this cell's, over the model's
STATIC_ERROR = 4  # of the OCV, in volts; it changes as SOC moves
LOAD_ERROR = 5  # of the overpotential, in volts; it changes within minutes
SLOW_CURRENT = 6  # what the slowest pair held before we watched, as a C-rate
BRANCH = 7  # where h lies between its bounds, from -1 to 1

# Rows of the curves over SOC that one instant's currents give.
TOTAL_V, LASTING_V, FAST_V, R0_V, ERROR_V, LOAD_V, SLOW_V, BRANCH_V = range(8)
CURVES = 8

CONSTANTS = np.dtype(
    [("tau_s", float, PAIRS)]
    + [
        (name, float)
        for name in (
            "rated_ah",
            "hysteresis_soc",
            "load_share",
            "noise_v",
            "soc_error",
            "top_soc",
            "deadband_c",
        )
    ]
)
STRING = np.dtype(
    [
        ("pair_c", float, PAIRS),  # the current in each RC pair's resistor
        ("unknown_c", float, PAIRS),  # its sigma, after a start or a gap
        ("h_low", float),  # hysteresis lies between these; they meet once enough charge has moved
        ("h_high", float),
        ("current_c", float),
        ("offset_c", float),
        ("awake_s", float),  # since a cold start
        ("awake_cs", float),  # the charge since then: a guide to what came before
        ("history_c", float),
        ("history_branch", float),
    ]
)
CELL = np.dtype(
    [
        ("capacity_ah", float),
        ("gain_sigma", float),  # of that capacity, as a share of it
        ("started", bool),
        ("found_resistance", float),  # the factor with which its SOC was found
        ("unwatched_s", float),  # time without a current since the last reading
        ("unread_s", float),
        ("outliers", np.int64),  # in a row
        ("outlier_s", float),
        ("jumps", np.int64),  # times that the voltage overruled the count
        ("static_v2", float),  # the variance that each model error has been granted so far
        ("load_v2", float),
        ("residual_v", float),  # the last reading, less the circuit's voltage
    ]
)


@inlined
def lookup(curves: Floats, row: int, soc: float) -> float:
    """A curve on an even grid over 0..1, extended in a straight line."""
    place = soc * (curves.shape[1] - 1)
    index = np.uint64(min(max(int(place), 0), curves.shape[1] - 2))  # unsigned: no wrap-around check
    low: float = curves[np.uint64(row), index]
    high: float = curves[np.uint64(row), index + np.uint64(1)]
    value: float = low + (place - float(index)) * (high - low)
    return value


@compiled
def advance_string(string: Records, constants: Records, step_s: float, current_c: float) -> None:
    for k in range(PAIRS):
        decay = math.exp(-step_s / constants.tau_s[k])
        string.pair_c[k] = decay * string.pair_c[k] + (1 - decay) * current_c
        string.unknown_c[k] *= decay
    shift = 2 * current_c * step_s / 3600 / constants.hysteresis_soc
    string.h_low = min(max(string.h_low + shift, -1.0), 1.0)
    string.h_high = min(max(string.h_high + shift, -1.0), 1.0)
    string.current_c = current_c


@compiled
def fill_curves(curves: Floats, table: Floats, string: Records, constants: Records) -> None:
    transfer = transfer_c(string.pair_c[0])
    for g in range(table.shape[1]):
        fast_v = table[R0, g] * string.current_c + table[TRANSFER, g] * transfer
        slow_v = load_v = unknown_v2 = 0.0
        for k in range(PAIRS):
            pair_v = table[RC + k, g] * string.pair_c[k]
            if k < FAST_PAIRS:
                fast_v += pair_v
            else:
                slow_v += pair_v
            load_v += abs(pair_v)
            if k < PAIRS - 1:
                unknown_v2 += (table[RC + k, g] * string.unknown_c[k]) ** 2
        load_v += (table[R0, g] + table[TRANSFER, g]) * abs(string.pair_c[FAST_PAIRS - 1])
        resting_v = table[SHIFT, g] + table[HYSTERESIS, g] * (string.h_low + string.h_high) / 2
        curves[TOTAL_V, g] = resting_v + fast_v + slow_v
        curves[LASTING_V, g] = resting_v + slow_v / 2
        curves[FAST_V, g] = fast_v
        curves[R0_V, g] = table[R0, g]
        curves[ERROR_V, g] = table[ERROR, g]
        curves[LOAD_V, g] = math.sqrt((constants.load_share * load_v) ** 2 + unknown_v2)
        curves[SLOW_V, g] = table[RC + PAIRS - 1, g]
        curves[BRANCH_V, g] = table[HYSTERESIS, g] * (string.h_high - string.h_low) / 2


@inlined
def observe(curves: Floats, ocv: Floats, x: Floats, c: int, soc: float, extra_c: float, h: Floats) -> float:
    """Cell c's voltage at an SOC, without the two model errors. Fills its column of H but for SOC;
    the model errors' rows get their sigmas.

    extra_c is how far the current at the reading's instant was above the step's mean.
    """
    inside = min(max(soc, 0.0), 1.0)
    extra_v = lookup(curves, R0_V, inside) * extra_c
    h[RESISTANCE, c] = lookup(curves, FAST_V, inside) + extra_v
    h[STATIC_ERROR, c] = lookup(curves, ERROR_V, inside)
    h[LOAD_ERROR, c] = lookup(curves, LOAD_V, inside) * max(x[RESISTANCE, c] / 1.5, 1.0)  # a poor cell is slow too
    h[SLOW_CURRENT, c] = lookup(curves, SLOW_V, inside)
    h[BRANCH, c] = lookup(curves, BRANCH_V, inside)
    own_v: float = (
        (x[RESISTANCE, c] - 1) * h[RESISTANCE, c]
        + x[SLOW_CURRENT, c] * h[SLOW_CURRENT, c]
        + x[BRANCH, c] * h[BRANCH, c]
    )
    return lookup(ocv, c, soc) + lookup(curves, TOTAL_V, inside) + extra_v + own_v
