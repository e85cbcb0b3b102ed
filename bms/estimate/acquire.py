"""Finding SOC from one voltage: at the start, after a gap, or after a run of outliers.

One linearisation cannot do this on a plateau, so the posterior is summed over a grid of SOC.
"""

import math

from bms.estimate import kalman
from bms.estimate.circuit import LOAD_ERROR, RESISTANCE, SOC, STATES, STATIC_ERROR, lookup, observe
from bms.numeric import Floats, Records, compiled

GRID = 500
IDLE_CHANCE = 0.9  # that nothing flowed while we were not watching
UNSEEN_C = 0.5  # otherwise, the sigma of what did
IGNORANT_VARIANCE = 1 / 12  # of an SOC that is anywhere in 0..1


@compiled
def _density(
    x: Floats, p: Floats, h: Floats, curves: Floats, ocv: Floats, constants: Records,
    c: int, soc: float, voltage_v: float, extra_c: float,
) -> tuple[float, float]:  # fmt: skip
    """The likelihood of a reading at an SOC, and the sigma of that reading."""
    miss_v = voltage_v - observe(curves, ocv, x, c, soc, extra_c, h)
    # The slope towards the reading: the steep foot of the curve cannot excuse a voltage far above it.
    reach = math.copysign(max(3 * constants.soc_error, 0.005), miss_v)
    slope_v = (lookup(ocv, c, soc + reach) - lookup(ocv, c, soc)) / reach
    variance = constants.noise_v**2 + (0.1 * h[RESISTANCE, c]) ** 2 + (slope_v * constants.soc_error) ** 2
    for state in range(RESISTANCE, STATES):
        variance += h[state, c] ** 2 * (1.0 if state in (STATIC_ERROR, LOAD_ERROR) else p[state, state, c])
    # Resistance is spread by ratios, so its tail is long: a sag may be a poor cell, not an empty one.
    if miss_v * h[RESISTANCE, c] > 0 and p[RESISTANCE, RESISTANCE, c] > 0.25:
        excess = min(miss_v / h[RESISTANCE, c] / x[RESISTANCE, c], 10.0)
        variance += h[RESISTANCE, c] ** 2 * p[RESISTANCE, RESISTANCE, c] * excess
    # Student's t with 23 degrees of freedom: a voltage that fits nowhere still has a best place.
    return (1 + miss_v**2 / variance / 23) ** -12 / math.sqrt(variance), math.sqrt(variance)


@compiled
def acquire(
    x: Floats, p: Floats, h: Floats, curves: Floats, ocv: Floats, constants: Records,
    c: int, voltage_v: float, extra_c: float, unwatched_s: float,
) -> bool:  # fmt: skip
    """Weigh "nothing flowed" against "something did". True if the reading replaced the old SOC."""
    old, old_variance = x[SOC, c], p[SOC, SOC, c]
    moved_variance = min(old_variance + (UNSEEN_C * min(unwatched_s, 1e6) / 3600) ** 2, 100.0)
    prior = moved = first = second = near_prior = kept = 0.0
    for g in range(GRID + 1):
        soc = g / GRID
        density, _ = _density(x, p, h, curves, ocv, constants, c, soc, voltage_v, extra_c)
        far = math.exp(-0.5 * (soc - old) ** 2 / (moved_variance + 1e-4))
        near = math.exp(-0.5 * (soc - old) ** 2 / (old_variance + 1e-4))
        prior, near_prior, kept = prior + far, near_prior + near, kept + near * density
        moved, first, second = moved + far * density, first + far * density * soc, second + far * density * soc**2
    if not moved > 0:
        return False
    mean = first / moved
    variance = max(second / moved - mean**2, constants.soc_error**2)
    if math.isfinite(unwatched_s):
        chance = 1 / (1 + IDLE_CHANCE / (1 - IDLE_CHANCE) * (kept / near_prior) / (moved / prior))
        if chance < 0.5:
            p[SOC, SOC, c] += chance * (variance + (mean - old) ** 2)
            return False
    kalman.forget(x, p, SOC, c, mean, variance)
    for state in range(RESISTANCE, STATES):
        kalman.forget(x, p, state, c, x[state, c], p[state, state, c])
    # The new SOC's error is whatever the other states' errors did to this reading.
    _, sigma_v = _density(x, p, h, curves, ocv, constants, c, mean, voltage_v, extra_c)
    for state in (STATIC_ERROR, LOAD_ERROR):
        kalman.forget(x, p, state, c, 0.0, h[state, c] ** 2)
        h[state, c] = 1.0
    explained = math.sqrt(max(0.9 - variance / IGNORANT_VARIANCE, 0.0) * variance)
    for state in range(RESISTANCE, STATES):
        p[SOC, state, c] = -explained * h[state, c] * p[state, state, c] / sigma_v
    return True
