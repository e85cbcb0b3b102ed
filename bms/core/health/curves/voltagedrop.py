"""SOC and SOH from the voltage and its rate of fall under a steady discharge (Huang et al. 2017)."""

import numpy as np

from bms.core.cell.model import CellModel, VoltageDrop
from bms.core.health.curves.curve import Curve
from bms.core.health.measurement import Declined, Measurement, check_conditions
from bms.core.numeric import Floats

INTERVAL_S = 30.0  # paper: over which the fall is taken
LEAST_POINTS = 15  # design
LEAST_FALL_MV_S = 0.01  # numerical: its inverse is used
WORST_SIGMA = 0.15  # design: of rated capacity


def readings(time_s: Floats, voltage_v: Floats, low_v: float, high_v: float) -> tuple[Floats, Floats, Floats]:
    """Time, V and 1/V' (in s/mV) every 30 s, inside the valid range of voltage."""
    grid_s = np.arange(time_s[0], time_s[-1], INTERVAL_S)
    sampled_v = np.interp(grid_s, time_s, voltage_v)
    fall_mv_s = -np.diff(sampled_v) * 1000 / INTERVAL_S
    valid = (sampled_v[1:] > low_v) & (sampled_v[1:] < high_v) & (fall_mv_s > LEAST_FALL_MV_S)
    return grid_s[1:][valid], sampled_v[1:][valid], 1 / fall_mv_s[valid]


def estimate(coefficients: VoltageDrop, voltage_v: Floats, slowness: Floats) -> tuple[Floats, Floats]:
    """SOC (eq. 9) and SOH (eqs. 11 and 12) at each reading."""
    (a, b, c), (gain, base) = coefficients.soc, coefficients.soh
    soc = a * voltage_v + b * slowness + c
    return soc, np.polyval(coefficients.alpha, soc.clip(0, 1)) * (gain * slowness + base)


def measure(curve: Curve, model: CellModel, rated_ah: float) -> Measurement:
    coefficients, steady = model.voltage_drop, curve.steady()
    if coefficients is None:
        raise Declined("the cell model has no ageing cycles")
    if steady is None:
        raise Declined("the current was not steady")
    check_conditions(steady.c_rate(rated_ah), curve.temperature_c, coefficients.rate_c, coefficients.temperature_c)
    found = np.full((2, steady.voltage_v.shape[1]), np.nan)
    for cell, trace_v in enumerate(steady.voltage_v.T):
        _, voltage_v, slowness = readings(steady.time_s, trace_v, coefficients.low_v, coefficients.high_v)
        if len(voltage_v) >= LEAST_POINTS:
            soh = estimate(coefficients, voltage_v, slowness)[1]
            found[:, cell] = soh.mean(), np.hypot(coefficients.error_soh, soh.std() / 2)
    reason = f"too little of it lay between {coefficients.low_v} and {coefficients.high_v} V"
    return Measurement("voltage_drop", *(found * rated_ah)).or_decline(WORST_SIGMA * rated_ah, reason)
