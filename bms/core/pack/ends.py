"""Noticing that the pack is full or empty."""

import math

from bms.core.filter.view import OUTLIERS, SOC, SOC_VARIANCE
from bms.core.numeric import Floats, Records, inlined

MOST_LEAD_V = 0.45  # design: a cell further above the mean than this is a bad reading, not a full cell
TAPER_S = 20.0  # design: a taper must last this long,
SUDDEN_END_SHARE = 0.7  # design: unless it is over this share of its end current, as chargers stop right there
TAPER_SHARES = (-0.2, 0.1, 1.02)  # design: of the end current: the least in a taper, the least to begin one, the most
LEVEL_V = 0.01  # design: if the mean cell is further than this under full,
UNEVEN_SHARE = 0.2  # design: the current must fall to this share of the end current
GENTLE_TAPERS = 2.0  # design: a discharge under this many times the end current is gentle
GENTLE_MARGIN_V = 0.08  # design: over min_v, where a gentle discharge counts as empty
MARGIN_V = 0.015  # design: and where a hard one does
SAG_SOC = 0.12  # design: a cell that surely holds more than this is not empty, whatever a hard load does to it
APPROACH_V = 0.6  # design: the reading before must be this near min_v
GRADUAL_V = 0.15  # design: an outlier counts if it is within this of the recent readings,
RECENT_S = 30.0  # design: which are those of this long


@inlined
def is_full(window: Records, summary: Records, rows: Floats, fresh_v: Floats, step_s: float, current_a: float) -> bool:
    """At the end of a taper. A reading that the filter rejects counts only if it lasts."""
    share = current_a / window.taper_a
    read = not math.isnan(fresh_v[summary.max_cell])
    at_top = summary.max_v >= window.full_v and summary.max_v - summary.mean_v < MOST_LEAD_V
    # One cell may be held short of max_v for hours, while a balancer lets the others fill.
    level = summary.max_v >= window.hard_full_v or summary.mean_v >= window.full_v - LEVEL_V
    if not (at_top and TAPER_SHARES[0] <= share <= (TAPER_SHARES[2] if level else UNEVEN_SHARE)):
        window.taper_s = 0.0
    elif window.taper_s > 0 or (read and share > TAPER_SHARES[1]):
        ended: bool = window.taper_s >= TAPER_S or (share > SUDDEN_END_SHARE and not rows[OUTLIERS, summary.max_cell])
        window.taper_s += step_s
        return read and ended
    return False


@inlined
def is_gentle(window: Records, current_a: float) -> bool:
    return bool(-current_a <= GENTLE_TAPERS * window.taper_a)


@inlined
def is_empty(window: Records, summary: Records, rows: Floats, fresh_v: Floats, step_s: float, current_a: float) -> bool:
    """At the lowest cell's cut-off."""
    empty = False
    if not math.isnan(fresh_v[summary.min_cell]):
        c = summary.min_cell
        gentle = is_gentle(window, current_a)
        margin_v = GENTLE_MARGIN_V if gentle else MARGIN_V
        left = rows[SOC, c] - 2 * math.sqrt(rows[SOC_VARIANCE, c])
        believed = not rows[OUTLIERS, summary.min_cell] or window.recent_min_v < summary.min_v + GRADUAL_V
        approached = believed and window.last_min_v < window.min_v + APPROACH_V
        # Under a hard load the voltage may sag that far, with much charge left.
        plausible = gentle or left < SAG_SOC
        empty = plausible and current_a < 0 and approached and summary.min_v <= window.min_v + margin_v
        window.last_min_v = summary.min_v
    lag_v = window.recent_min_v - summary.min_v
    window.recent_min_v = summary.min_v + (0.0 if math.isnan(lag_v) else lag_v * math.exp(-step_s / RECENT_S))
    return empty
