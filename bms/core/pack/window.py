"""From cells to the pack: the dominant cell, and the window that the string can use (Chun et al. 2014)."""

import math
from typing import NamedTuple

import numpy as np

from bms.core.cell.model import CellModel
from bms.core.filter.view import CAPACITY_AH, JUMPS, SHOWN_VARIANCE, STARTED, View
from bms.core.numeric import Floats, Records, Saved, boxed, clamp, inlined, kernel, record
from bms.core.pack import display, ends
from bms.core.pack.imbalance import STORED_AH, Imbalance, steady
from bms.core.pack.tuning import WINDOW_TUNING
from bms.core.settings import Pack

# These are shares of rated capacity.
RELEASE = 0.002  # design: the counted charge that ends "full" or "empty",
UNSEEN = 0.05  # design: or this much by the voltages, if charge has moved uncounted
PASSED = 0.02  # design: a string that goes this far past a learnt end had been stopped there by load or cold
LEARNT_END = 0.01  # design: a learnt capacity is that at open circuit, which no one hard stop should undo
HARD_FULL_V = 0.1  # design: a cell this near max_v is full, whatever the others do
KNEE_HEADROOM = 0.005  # physics: a cell that tapers in its top knee has less headroom than this
LEAST_CAPACITY = 0.01  # numerical

NONE, PASSIVE, ACTIVE = range(3)
FULL = 1
EMPTY = -1
WINDOW = record(
    "soc",
    "sigma",
    "capacity_ah",
    "display",
    "rated_ah",
    "min_v",
    "full_v",
    "hard_full_v",
    "taper_a",
    "most_ceiling_ah",
    "most_end_ah",  # that a hard load or a charger can cut off
    "end_a",  # the current when an end was last met
    "floor_ah",  # charge left in the dominant cell at the last cut-off (the paper's SOC_L)
    "ceiling_ah",  # headroom left when the last taper ended (SOC_H)
    "met_ah",  # whichever of those two is in force, when its end was last met
    "since_end_ah",
    "taper_s",
    "last_min_v",
    "recent_min_v",
    dominant=np.int64,
    end=np.int64,  # FULL, EMPTY or 0
    jumps=np.int64,
    balancing=np.int64,
)
_KEYS = {  # of the saved state, and the fields that they hold
    "display_soc": "display",
    "dominant_cell": "dominant",
    "floor_ah": "floor_ah",
    "ceiling_ah": "ceiling_ah",
    "met_ah": "met_ah",
    "since_end_ah": "since_end_ah",
    "taper_s": "taper_s",
    "last_min_v": "last_min_v",
    "recent_min_v": "recent_min_v",
    "end": "end",
    "jumps": "jumps",
}


class WindowArrays(NamedTuple):
    window: Records  # an array of one
    cells: Floats  # of the imbalance


@inlined
def _stored_and_headroom(window: Records, rows: Floats, cells: Floats) -> tuple[float, float, int, int]:
    """What the string can give and take (their sum is eq. 1), its emptiest cell, and its fullest. Moves `dominant`."""
    least_ah = least_headroom_ah = smallest_ah = dominant_ah = math.inf
    count = 0
    stored_sum_ah = 0.0
    headroom_sum_ah = 0.0
    emptiest = -1
    fullest = -1
    for c in range(rows.shape[1]):
        if rows[STARTED, c]:
            stored_ah = cells[STORED_AH, c]
            headroom_ah = rows[CAPACITY_AH, c] - stored_ah
            smallest_ah = min(smallest_ah, rows[CAPACITY_AH, c])
            count = count + 1
            stored_sum_ah = stored_sum_ah + stored_ah
            headroom_sum_ah = headroom_sum_ah + headroom_ah
            if stored_ah < least_ah:
                emptiest = c
                least_ah = stored_ah
            if headroom_ah < least_headroom_ah:
                fullest = c
                least_headroom_ah = headroom_ah
            if c == window.dominant:
                dominant_ah = stored_ah
    if dominant_ah > least_ah + WINDOW_TUNING.switch_margin * window.rated_ah:
        window.dominant = emptiest
    if window.balancing == ACTIVE:
        return stored_sum_ah / count, headroom_sum_ah / count, emptiest, emptiest
    if window.balancing == PASSIVE:
        return least_ah, smallest_ah - least_ah, emptiest, emptiest
    return least_ah, least_headroom_ah, emptiest, fullest


@inlined
def _relearn(window: Records, met: int, stored_ah: float, headroom_ah: float, most_floor_ah: float) -> None:
    """Eqs. 3 and 4, in Ah: wherever a cell meets its limit is the window's end."""
    if met == FULL:  # all that was charged since the last end lies above the floor
        window.floor_ah = clamp(stored_ah - window.since_end_ah, 0.0, window.floor_ah)
    if met or window.end * window.since_end_ah > 0:
        window.since_end_ah = 0.0
    if met or abs(window.since_end_ah) > RELEASE * window.rated_ah:
        window.end = met
    end = window.end
    if end:
        end_ah = max((headroom_ah if end == FULL else stored_ah) - abs(window.since_end_ah), 0.0)
        window.met_ah = end_ah if met else min(window.met_ah, end_ah)
        if end_ah > window.met_ah + UNSEEN * window.rated_ah:
            end_ah = window.met_ah
            window.end = 0
        if end == FULL:
            window.ceiling_ah = min(end_ah, window.most_ceiling_ah, window.most_end_ah)
        else:
            window.floor_ah = min(end_ah, most_floor_ah)
    if stored_ah < window.floor_ah - PASSED * window.rated_ah:
        window.floor_ah = 0.0
    if headroom_ah < window.ceiling_ah - PASSED * window.rated_ah:
        window.ceiling_ah = 0.0


@kernel
def follow_window(
    window_box: Records,
    summary_box: Records,
    rows: Floats,
    cells: Floats,
    readings: Records,
    fresh_v: Floats,
    step_s: float,
    current_a: float,
) -> tuple[float, float, float, float, int, bool, bool]:
    """Returns SOC, its sigma, the capacity, the displayed SOC, and the dominant cell, counted from 0.

    Then whether the pack is full, and whether that is news to the filter.
    """
    window = window_box[0]
    summary = summary_box[0]
    steady(cells, rows, readings, step_s)
    stored_ah, headroom_ah, emptiest, fullest = _stored_and_headroom(window, rows, cells)
    if emptiest < 0:
        return math.nan, math.nan, math.nan, math.nan, -1, False, False
    known = not math.isnan(current_a) and summary.live > 0
    met = 0
    if known:
        met = FULL if ends.is_full(window, summary, rows, fresh_v, step_s, current_a) else 0
        met = EMPTY if ends.is_empty(window, summary, rows, fresh_v, step_s, current_a) else met
        window.end_a = current_a if met else window.end_a
        window.since_end_ah += current_a * step_s / 3600
    missed_ah = headroom_ah if met == FULL and headroom_ah > window.most_ceiling_ah else 0.0
    stored_ah = stored_ah + missed_ah
    headroom_ah = headroom_ah - missed_ah
    newly_full = met == FULL != window.end and window.most_ceiling_ah < math.inf
    _relearn(
        window, met, stored_ah, headroom_ah, math.inf if ends.is_gentle(window, window.end_a) else window.most_end_ah
    )
    usable_ah = stored_ah + headroom_ah - window.floor_ah - window.ceiling_ah
    window.capacity_ah = max(usable_ah, LEAST_CAPACITY * window.rated_ah)
    window.soc = clamp((stored_ah - window.floor_ah) / window.capacity_ah, 0.0, 1.0)
    if window.end:
        window.soc = 1.0 if window.end == FULL else 0.0
    # The two ends' errors have one cause, the model, so they add.
    low_ah = math.sqrt(rows[SHOWN_VARIANCE, emptiest]) * rows[CAPACITY_AH, emptiest]
    high_ah = math.sqrt(rows[SHOWN_VARIANCE, fullest]) * rows[CAPACITY_AH, fullest]
    window.sigma = min(((1 - window.soc) * low_ah + window.soc * high_ah) / window.capacity_ah, 0.5)
    jumps = 0
    for c in range(rows.shape[1]):
        jumps += int(rows[JUMPS, c])
    if jumps != window.jumps and abs(window.soc - window.display) > UNSEEN:  # the pack was found somewhere else
        window.display = math.nan
    window.jumps = jumps
    if known or math.isnan(window.display):
        display.follow(window, step_s, current_a if known else 0.0)
    proved_full = missed_ah > 0 or newly_full
    # A learnt capacity is that at open circuit. The little that a charger leaves unfilled has not been lost.
    capacity_ah = window.capacity_ah + (window.ceiling_ah if window.most_end_ah < math.inf else 0.0)
    return window.soc, window.sigma, capacity_ah, window.display, window.dominant, met == FULL, proved_full


class Window:
    def __init__(self, pack: Pack, view: View) -> None:
        self.imbalance = Imbalance(view)
        self._state = state = np.zeros(1, WINDOW)[0]
        state["rated_ah"] = pack.rated_ah
        state["min_v"] = pack.min_v
        state["full_v"] = pack.full_v
        state["hard_full_v"] = pack.max_v - HARD_FULL_V
        state["taper_a"] = pack.taper_c_rate * pack.rated_ah
        full_in_knee = pack.top_knee and pack.full_v >= pack.top_knee.full_v
        state["most_ceiling_ah"] = KNEE_HEADROOM * pack.rated_ah if full_in_knee else np.inf
        state["balancing"] = {"none": NONE, "passive": PASSIVE, "active": ACTIVE}[pack.balancing]
        self.arrays = WindowArrays(boxed(state), self.imbalance.cells)
        self.forget()

    def forget(self) -> None:
        for field in _KEYS.values():
            self._state[field] = np.nan if field in ("display", "last_min_v", "recent_min_v") else 0
        self._state["dominant"] = -1
        self.imbalance.forget()

    def forget_ends(self) -> None:
        self._state["floor_ah"] = self._state["ceiling_ah"] = self._state["met_ah"] = 0

    def take_model(self, model: CellModel) -> None:
        self._state["most_end_ah"] = LEARNT_END * model.capacity_ah if model.is_learnt else np.inf

    def export(self) -> Saved:
        limits_v = np.array([self._state["min_v"], self._state["full_v"]])
        return {key: self._state[field] for key, field in _KEYS.items()} | {"limits_v": limits_v}

    def restore(self, saved: Saved) -> None:
        """Ends that were learnt at other voltage limits are dropped."""
        state = self._state
        for key, field in _KEYS.items():
            state[field] = saved[key]
        if saved["limits_v"].tolist() != [state["min_v"], state["full_v"]]:
            state["floor_ah"] = state["ceiling_ah"] = state["end"] = 0
