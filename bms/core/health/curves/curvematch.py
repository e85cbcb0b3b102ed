"""Capacity from part of a discharge, by matching it against a sister cell's discharges at every age.

Curves change shape with age, so each reference age is tried, stretched to each capacity. A shift in voltage (other
contacts) and an error in the starting SOC are integrated out.
"""

import math

import numpy as np

from bms.core.cell.model import CellModel
from bms.core.health.curves.curve import Curve
from bms.core.health.measurement import Declined, Measurement, check_conditions
from bms.core.numeric import Floats, compiled, lookup

# Charges and capacities are shares of the rating.
SIZE_SIGMA = 0.04  # tuned on ageing: between two cells at the same stage of life
SHIFT_SIGMA_V = 0.02  # tuned on ageing: of the whole curve, by other contacts
SHAPE_SIGMA_V, SHAPE_LENGTH = 0.003, 0.4  # tuned on ageing: what is left, and the charge over which it lasts
NOISE_V = 0.0007  # tuned on ageing: from point to point
LEAST_SIGMA, WORST_SIGMA = 0.007, 0.06  # tuned on ageing: of a result
LEAST_AGEING, LEAST_SPAN = 0.05, 0.25  # design: among the references, and of the curve
SETTLING = 0.025  # tuned on ageing: the first charge is left out, as the voltage is still falling to the current
STEP, CAPACITIES, SLOPE_SOC = 0.02, np.arange(0.4, 1.25, 0.005), 0.01  # numerical


@compiled
def match(
    references_v: Floats, soh: Floats, drawn: Floats, voltage_v: Floats, start: float, start_sigma: float
) -> tuple[float, float]:
    keep = math.exp(-STEP / SHAPE_LENGTH)
    fresh_v = math.hypot(SHAPE_SIGMA_V * math.sqrt(1 - keep**2), NOISE_V)
    costs = np.full((len(soh), len(CAPACITIES)), np.inf)
    for age in range(len(soh)):
        for k, capacity in enumerate(CAPACITIES):
            size = (capacity / soh[age] - 1) / SIZE_SIGMA
            if abs(size) > 5 or drawn[-1] > capacity * (start + SLOPE_SOC):
                continue
            # r is the miss, a the effect of a shift in voltage, and b that of an error in the starting SOC. Each
            # point's share of the one before is taken out, and the sums of products then solve for a and b.
            rr = ra = rb = ab = last_r = last_b = 0.0
            aa = bb = 1.0
            for n in range(len(drawn)):
                soc = max(start - drawn[n] / capacity, 0.0)
                expected_v = lookup(references_v, age, soc)
                miss_v, lift_v = (
                    voltage_v[n] - expected_v,
                    (expected_v - lookup(references_v, age, soc - SLOPE_SOC)) / SLOPE_SOC * start_sigma,
                )
                carried, scale = (keep, fresh_v) if n else (0.0, SHAPE_SIGMA_V)
                r, b = (miss_v - carried * last_r) / scale, (lift_v - carried * last_b) / scale
                a = SHIFT_SIGMA_V * (1 - carried) / scale
                rr, ra, rb, aa, ab, bb = rr + r * r, ra + r * a, rb + r * b, aa + a * a, ab + a * b, bb + b * b
                last_r, last_b = miss_v, lift_v
            costs[age, k] = rr - (ra * ra * bb - 2 * ra * rb * ab + rb * rb * aa) / (aa * bb - ab * ab) + size**2
    strain = max(costs.min() / len(drawn), 1.0)  # a poor best match makes every match less sure
    chance = np.exp((costs.min() - costs) / (2 * strain)).sum(axis=0)
    mean = (chance * CAPACITIES).sum() / chance.sum()
    return mean, math.sqrt((chance * (CAPACITIES - mean) ** 2).sum() / chance.sum() + LEAST_SIGMA**2 * strain)


def measure(curve: Curve, model: CellModel, rated_ah: float) -> Measurement:
    reference, steady = model.discharge, curve.steady()
    if reference is None or np.ptp(reference.soh) < LEAST_AGEING:
        raise Declined("the cell model has no ageing cycles")
    if steady is None or steady.span_ah < LEAST_SPAN * rated_ah:
        raise Declined("the current was not steady for long enough")
    check_conditions(steady.c_rate(rated_ah), curve.temperature_c, reference.rate_c, reference.temperature_c)
    drawn = np.arange(steady.charge_ah[0] / rated_ah + SETTLING, steady.charge_ah[-1] / rated_ah, STEP)
    references_v, soh = np.array(reference.voltage_v), np.array(reference.soh)
    found = np.array(
        [
            match(references_v, soh, drawn, np.interp(drawn * rated_ah, steady.charge_ah, voltage_v), start, sigma)
            if np.isfinite(voltage_v[0] + start)
            else (np.nan, np.nan)
            for voltage_v, start, sigma in zip(steady.voltage_v.T, curve.start_soc, curve.start_sigma, strict=True)
        ]
    )
    return Measurement("curve_match", *(found.T * rated_ah)).or_decline(
        WORST_SIGMA * rated_ah, "no reference curve is like it"
    )
