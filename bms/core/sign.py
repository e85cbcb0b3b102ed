"""Which way a current is positive. This needs no model of the cell."""

import math

import numpy as np

from bms.core.numeric import Floats
from bms.core.sample import LONGEST_STEP_S

ROWS_APART = (1, 3)  # design: the second is for a current and voltages that are logged in turns
LEAST_STEP_V = 0.001  # design: a smaller change of the mean cell may be noise
LEAST_DRIFT_V = 0.02  # design: under a steady current
LARGE_SHARE = 0.2  # design: of the largest current; a smaller one, or a smaller step, says nothing
LARGEST_QUANTILE = 0.98  # design: of the rows; it gives that largest current
LEAST_STEPS = 3  # design
MAJORITY = 0.3  # design: the share by which one sign must outnumber the other, beyond chance


def weigh_sign(steps: int, balance: float, products: float, drift_v: float) -> int:
    """1 if a cell's voltage rises with the current, -1 if it falls, and 0 if this cannot tell.

    A step of the current moves the voltage the same way at once. `products` is the sum of those two steps' products,
    and `balance` that of their signs. Under a steady current, the voltage drifts that way too, in all by `drift_v`.
    """
    if steps >= LEAST_STEPS and abs(balance) > MAJORITY * steps + math.sqrt(steps) and balance * products > 0:
        sign = int(np.sign(balance))
        # As a charger tapers, the current steps down while the voltage rises.
        return sign if sign * drift_v > -LEAST_DRIFT_V * steps / LEAST_STEPS else 0
    return int(np.sign(drift_v)) if abs(drift_v) > LEAST_DRIFT_V else 0


def sign_shown(time_s: Floats, current: Floats, voltage_v: Floats) -> int:
    """By rows of one voltage."""
    read = np.isfinite(current + voltage_v)
    if read.sum() <= LEAST_STEPS:
        return 0
    time_s, current, voltage_v = time_s[read], current[read], voltage_v[read]
    large = LARGE_SHARE * np.quantile(abs(current), LARGEST_QUANTILE)
    is_steady = (np.diff(time_s) <= LONGEST_STEP_S) & (abs(np.diff(current)) <= large) & (abs(current[1:]) > large)
    drift_v = (np.sign(current[1:]) * np.diff(voltage_v))[is_steady].sum()
    for apart in ROWS_APART:
        step, step_v = current[apart:] - current[:-apart], voltage_v[apart:] - voltage_v[:-apart]
        stepped = time_s[apart:] - time_s[:-apart] <= LONGEST_STEP_S
        stepped &= (abs(step) > large) & (abs(step_v) > LEAST_STEP_V)
        products = (step * step_v)[stepped]
        steps = len(products), np.sign(products).sum(), products.sum()
        if weigh_sign(*steps, drift_v=0.0):
            break
    return weigh_sign(*steps, drift_v)
