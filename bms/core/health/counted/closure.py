"""A closed count: from full to empty, and back to full.

Both ways move the same charge, so the sensor's offset cancels between them, and whatever else the count missed shows as
a misclosure. It gives what the string holds, far better than it gives any one cell.

    capacity = (discharge * hours of charge + charge * hours of discharge) / hours of both
"""

import math
from typing import NamedTuple

MISCLOSURE_SHARE = 0.25  # design: the sigma of its error; it is none if it is an offset, and about half if it is not
FASTEST_C_RATE = 0.2  # design: a faster discharge has little offset to cancel, and diffusion hides its end
LEAST_SIGMA = 0.008  # design: of the capacity; what lies beyond two ends, however near to them the pack came


class Sweep(NamedTuple):
    """One way, between the cut-offs. Charges are as the sensor read them."""

    charge_ah: float
    flowing_h: float
    variance_ah2: float  # of the ends, and of what may have flowed unseen


def close(down: Sweep, up: Sweep, offset_a: float) -> tuple[float, float]:
    """The capacity, and its sigma. `offset_a` is what the sensor is thought to add, which may be wrong."""
    hours = down.flowing_h + up.flowing_h
    down_share = up.flowing_h / hours
    capacity_ah = down_share * down.charge_ah + (1 - down_share) * up.charge_ah
    misclosure_ah = up.charge_ah - down.charge_ah
    unexplained_ah = min(abs(misclosure_ah), abs(misclosure_ah - offset_a * hours))
    variance_ah2 = down_share * down.variance_ah2 + (1 - down_share) * up.variance_ah2
    variance_ah2 += (MISCLOSURE_SHARE * unexplained_ah) ** 2 + (LEAST_SIGMA * capacity_ah) ** 2
    return capacity_ah, math.sqrt(variance_ah2)
