"""Capacity from part of a discharge, by matching it against a sister cell's discharges at every age.

Curves change shape with age, so each reference age is tried, stretched to each capacity. A shift in voltage (other
contacts) and an error in the starting SOC are integrated out.
"""

import math

import numpy as np

from bms.core.cell.model import CellModel
from bms.core.health.curves.curve import Curve
from bms.core.health.curves.tuning import CURVE, MATCH
from bms.core.health.measurement import Declined, Measurement, check_conditions
from bms.core.health.tuning import METHOD
from bms.core.numeric import Floats, compiled, inlined, lookup

# Charges and capacities are shares of the rating.
LEAST_AGEING = 0.05  # design: among the references
LEAST_SPAN = 0.25  # design: of the curve
STEP = 0.02  # numerical: between the points that are compared
CAPACITIES = np.arange(0.4, 1.25, 0.005)  # numerical: that are tried,
MOST_SIZE_SIGMAS = 5.0  # numerical: this near to a reference's
SLOPE_SOC = 0.01  # numerical


@inlined
def _cost(
    references_v: Floats, age: int, drawn: Floats, voltage_v: Floats, capacity: float, start: tuple[float, float]
) -> float:
    """Squared sigmas of the residuals r = a shift + b (the error in the starting SOC) + an error that lasts.

    Each point's share of the one before is taken out, and the sums of products then solve for those two unknowns.
    """
    start_soc, start_sigma = start
    persistence = math.exp(-STEP / MATCH.shape_length)
    new_v = math.hypot(MATCH.shape_sigma_v * math.sqrt(1 - persistence**2), MATCH.noise_v)
    rr = ra = rb = ab = last_residual_v = last_effect_v = 0.0
    aa = bb = 1.0  # the priors
    for n in range(len(drawn)):
        soc = max(start_soc - drawn[n] / capacity, 0.0)
        expected_v = lookup(references_v, age, soc)
        residual_v = voltage_v[n] - expected_v
        effect_v = (expected_v - lookup(references_v, age, soc - SLOPE_SOC)) / SLOPE_SOC * start_sigma
        carried = persistence if n else 0.0
        sigma_v = new_v if n else MATCH.shape_sigma_v
        r = (residual_v - carried * last_residual_v) / sigma_v
        a = MATCH.shift_sigma_v * (1 - carried) / sigma_v
        b = (effect_v - carried * last_effect_v) / sigma_v
        rr += r * r
        ra += r * a
        rb += r * b
        aa += a * a
        ab += a * b
        bb += b * b
        last_residual_v = residual_v
        last_effect_v = effect_v
    return rr - (ra * ra * bb - 2 * ra * rb * ab + rb * rb * aa) / (aa * bb - ab * ab)


@compiled
def match(
    references_v: Floats, soh: Floats, drawn: Floats, voltage_v: Floats, start: float, start_sigma: float
) -> tuple[float, float]:
    """The capacity and its sigma."""
    costs = np.full((len(soh), len(CAPACITIES)), np.inf)
    for age in range(len(soh)):
        for k, capacity in enumerate(CAPACITIES):
            size_sigmas = (capacity / soh[age] - 1) / MATCH.size_sigma
            if abs(size_sigmas) <= MOST_SIZE_SIGMAS and drawn[-1] <= capacity * (start + SLOPE_SOC):
                cost = _cost(references_v, age, drawn, voltage_v, capacity, (start, start_sigma))
                costs[age, k] = cost + size_sigmas**2
    inflation = max(costs.min() / len(drawn), 1.0)  # a poor best match makes every match less sure
    chance = np.exp((costs.min() - costs) / (2 * inflation)).sum(axis=0)
    mean = (chance * CAPACITIES).sum() / chance.sum()
    variance = (chance * (CAPACITIES - mean) ** 2).sum() / chance.sum()
    return mean, math.sqrt(variance + CURVE.least_sigma**2 * inflation)


def measure(curve: Curve, model: CellModel, rated_ah: float) -> Measurement:
    reference = model.discharge
    steady = curve.steady()
    if reference is None or np.ptp(reference.soh) < LEAST_AGEING:
        raise Declined("the cell model has no ageing cycles")
    if steady is None or steady.span_ah < LEAST_SPAN * rated_ah:
        raise Declined("the current was not steady for long enough")
    check_conditions(steady.c_rate(rated_ah), curve.temperature_c, reference.rate_c, reference.temperature_c)
    drawn = np.arange(steady.charge_ah[0] / rated_ah + CURVE.settling, steady.charge_ah[-1] / rated_ah, STEP)
    references_v = np.array(reference.voltage_v)
    soh = np.array(reference.soh)
    found = np.array(
        [
            match(references_v, soh, drawn, np.interp(drawn * rated_ah, steady.charge_ah, voltage_v), start, sigma)
            if np.isfinite(voltage_v[0] + start)
            else (np.nan, np.nan)
            for voltage_v, start, sigma in zip(steady.voltage_v.T, curve.start_soc, curve.start_sigma, strict=True)
        ]
    )
    return Measurement("curve_match", *(found.T * rated_ah)).or_decline(
        METHOD.vaguest_sigma * rated_ah, "no reference curve is like it"
    )
