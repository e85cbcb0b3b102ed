"""Capacity from part of a discharge, by matching it against a sister cell's discharges at every age.

Curves change shape with age, so each reference age is tried, stretched to each capacity. A shift in voltage (other
contacts) and an error in the starting SOC are integrated out.
"""

import math

import numpy as np

from bms.cell.model import CellModel
from bms.estimate.circuit import lookup
from bms.health.curve import Curve
from bms.health.measurement import Declined, Measurement, check_conditions
from bms.numeric import Floats, compiled

SIZE_SIGMA = 0.04  # between two cells at the same stage of life
SHIFT_SIGMA_V = 0.02
SHAPE_SIGMA_V, SHAPE_LENGTH = 0.003, 0.4  # what is left: its size, and the charge over which it lasts
STEP = 0.02  # of rated capacity
CAPACITIES = np.arange(0.4, 1.25, 0.005)


@compiled
def _match(
    references_v: Floats, soh: Floats, drawn: Floats, voltage_v: Floats, start: float, start_sigma: float
) -> tuple[float, float]:
    keep = math.exp(-STEP / SHAPE_LENGTH)
    fresh_v = math.hypot(SHAPE_SIGMA_V * math.sqrt(1 - keep**2), 0.0007)
    costs = np.full((len(soh), len(CAPACITIES)), np.inf)
    for age in range(len(soh)):
        for k, capacity in enumerate(CAPACITIES):
            size = (capacity / soh[age] - 1) / SIZE_SIGMA
            if abs(size) > 5 or drawn[-1] > capacity * (start + 0.01):
                continue
            # Whiten the misses (r) and the two nuisance directions (a, b) as a first-order Markov process.
            rr = ra = rb = ab = last_r = last_b = 0.0
            aa = bb = 1.0
            for n in range(len(drawn)):
                soc = max(start - drawn[n] / capacity, 0.0)
                expected_v = lookup(references_v, age, soc)
                miss_v, lift_v = (
                    voltage_v[n] - expected_v,
                    (expected_v - lookup(references_v, age, soc - 0.01)) * 100 * start_sigma,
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
    return mean, math.sqrt((chance * (CAPACITIES - mean) ** 2).sum() / chance.sum() + 0.007**2 * strain)


def measure(curve: Curve, model: CellModel, rated_ah: float) -> Measurement:
    reference, steady = model.discharge, curve.steady()
    if reference is None or np.ptp(reference.soh) < 0.05:
        raise Declined("the cell model has no ageing cycles")
    if steady is None or steady.span_ah < 0.25 * rated_ah:
        raise Declined("the current was not steady for long enough")
    check_conditions(steady.rate_c(rated_ah), curve.temperature_c, reference.rate_c, reference.temperature_c)
    drawn = np.arange(steady.charge_ah[0] / rated_ah + 0.025, steady.charge_ah[-1] / rated_ah, STEP)
    references_v, soh = np.array(reference.voltage_v), np.array(reference.soh)
    found = np.array(
        [
            _match(references_v, soh, drawn, np.interp(drawn * rated_ah, steady.charge_ah, voltage_v), start, sigma)
            if np.isfinite(voltage_v[0] + start)
            else (np.nan, np.nan)
            for voltage_v, start, sigma in zip(steady.voltage_v.T, curve.start_soc, curve.start_sigma, strict=True)
        ]
    )
    return Measurement("curve_match", *(found.T * rated_ah)).or_decline(
        0.06 * rated_ah, "no reference curve is like it"
    )
