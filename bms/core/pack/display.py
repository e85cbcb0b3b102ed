"""The SOC to show to people."""

import math

from bms.core.numeric import Records, inlined

IDLE_C_RATE = 0.01  # design: under this, the display may move either way
COUNT_RATIO = 2.0  # design: it moves at up to this many times the counted charge,
CREEP_PER_S = 0.00002  # design: and this much more,
AT_END_PER_S = 0.0005  # design: or this much more when the pack is full or empty
CATCH_UP_S = 600.0  # design: it closes a difference from the estimate in about this time,
MOST_DIFFERENCE = 0.3  # design: if that is no larger than this


@inlined
def follow(window: Records, step_s: float, current_a: float) -> None:
    """Move the displayed SOC towards the estimate: without jumps, and never against the current."""
    if math.isnan(window.display):
        window.display = window.soc
    difference = window.soc - window.display
    counted = abs(current_a) * step_s / 3600 / window.capacity_ah
    per_s = AT_END_PER_S if window.end else CREEP_PER_S + min(abs(difference), MOST_DIFFERENCE) / CATCH_UP_S
    reach = COUNT_RATIO * counted + step_s * per_s
    if difference * current_a >= 0 or abs(current_a) < IDLE_C_RATE * window.rated_ah:
        window.display = window.soc if abs(difference) <= reach else window.display + math.copysign(reach, difference)
