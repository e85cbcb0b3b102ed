"""The SOC to show to people."""

import math

from bms.core.numeric import Records, inlined

IDLE_C_RATE = 0.01  # design: under this, the display may move either way
COUNT_RATIO = 2.0  # design: it moves at up to this many times the counted charge,
CREEP_PER_S, AT_END_PER_S = 0.00002, 0.0005  # design: and this much more, or this much when full or empty,
CATCH_UP_S, MOST_MISS = 600.0, 0.3  # design: and closes a miss of up to that much in about this time


@inlined
def follow(window: Records, step_s: float, current_a: float) -> None:
    """Move the displayed SOC towards the estimate: without jumps, and never against the current."""
    if math.isnan(window.display):
        window.display = window.soc
    miss = window.soc - window.display
    counted = abs(current_a) * step_s / 3600 / window.capacity_ah
    per_s = AT_END_PER_S if window.end else CREEP_PER_S + min(abs(miss), MOST_MISS) / CATCH_UP_S
    reach = COUNT_RATIO * counted + step_s * per_s
    if miss * current_a >= 0 or abs(current_a) < IDLE_C_RATE * window.rated_ah:
        window.display = window.soc if abs(miss) <= reach else window.display + math.copysign(reach, miss)
