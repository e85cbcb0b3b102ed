"""From cells to the pack: the dominant cell, and the window that the string can use (Chun et al. 2014)."""

import math

import numpy as np

from bms.estimate.circuit import SOC
from bms.numeric import Floats, Records, boxed, compiled
from bms.settings import Pack

BALANCING = {"none": 0, "passive": 1, "active": 2}
SWITCH_MARGIN = 0.003  # of rated capacity: by how much a cell must lead to become dominant
RELEASE = 0.002  # of rated capacity: the charge that ends "full" or "empty"
UNSEEN = 0.05  # or this much by the voltages, if charge has moved uncounted
TAPER_S = 20.0
RECENT_S, GRADUAL_V = 30.0, 0.15
IDLE_C = 0.01

WINDOW = np.dtype(
    [("soc", float), ("sigma", float), ("capacity_ah", float), ("display", float), ("dominant", np.int64)]  # the result
    + [
        (name, float)
        for name in (
            "floor_ah",  # charge left in the dominant cell at the last cut-off (SOC_L)
            "ceiling_ah",  # room left when the last taper ended (SOC_H)
            "met_ah",  # the one of those two in force, when its limit was last met
            "min_v",  # the limits that they were learnt at
            "full_v",
            "taper_s",
            "since_limit_ah",
            "last_min_v",
            "recent_min_v",  # smoothed
        )
    ]
    + [("limit", np.int64), ("jumps", np.int64)]  # limit: 1 while full, -1 while empty
)
RULES = np.dtype([(name, float) for name in ("rated_ah", "min_v", "full_v", "taper_a")] + [("balancing", np.int64)])


@compiled
def stored_and_room(stored_ah: Floats, capacity_ah: Floats, balancing: int) -> tuple[float, float]:
    """What a string can give and take; their sum is eq. 1."""
    if balancing == 2:
        return stored_ah.mean(), (capacity_ah - stored_ah).mean()
    if balancing == 1:
        return stored_ah.min(), capacity_ah.min() - stored_ah.min()
    return stored_ah.min(), (capacity_ah - stored_ah).min()


@compiled
def _limit_met(
    window: Records, rules: Records, cells: Records, summary: Records, fresh_v: Floats, step_s: float, current_a: float
) -> int:  # fmt: skip
    """1 at the end of a taper, -1 at the cut-off, else 0. A reading that the filter rejects counts only if it lasts."""
    met, top_read = 0, not math.isnan(fresh_v[summary.max_cell])
    at_top = summary.max_v >= rules.full_v and summary.max_v - summary.mean_v < 0.45
    if not (at_top and -0.2 * rules.taper_a <= current_a <= 1.02 * rules.taper_a):
        window.taper_s = 0.0
    elif window.taper_s > 0 or (top_read and current_a > 0.1 * rules.taper_a):
        # A charger may stop the moment that its taper is done.
        at_once = current_a > 0.7 * rules.taper_a and not cells[summary.max_cell].outliers
        met = int(top_read and (at_once or window.taper_s >= TAPER_S))
        window.taper_s += step_s
    if not math.isnan(fresh_v[summary.min_cell]):
        gentle = -current_a <= 2 * rules.taper_a
        believed = not cells[summary.min_cell].outliers or window.recent_min_v < summary.min_v + GRADUAL_V
        approached = believed and window.last_min_v < rules.min_v + 0.6
        if current_a < 0 and approached and summary.min_v <= rules.min_v + (0.08 if gentle else 0.015):
            met = -1
        window.last_min_v = summary.min_v
    lag_v = window.recent_min_v - summary.min_v
    window.recent_min_v = summary.min_v + (0.0 if math.isnan(lag_v) else lag_v * math.exp(-step_s / RECENT_S))
    return met


@compiled
def _relearn(window: Records, rules: Records, met: int, stored_ah: float, room_ah: float) -> None:
    """Eqs. 3 and 4, in Ah."""
    if window.min_v != rules.min_v or window.full_v != rules.full_v:
        window.min_v = rules.min_v
        window.full_v = rules.full_v
        window.floor_ah = window.ceiling_ah = 0.0
        window.limit = 0
    if met or window.limit * window.since_limit_ah > 0:
        window.since_limit_ah = 0.0
    if met or abs(window.since_limit_ah) > RELEASE * rules.rated_ah:
        window.limit = met
    limit = window.limit
    if limit != 0:
        end_ah = room_ah if limit > 0 else stored_ah
        window.met_ah = end_ah if met else min(window.met_ah, end_ah)
        if end_ah > window.met_ah + UNSEEN * rules.rated_ah:
            end_ah = window.met_ah
            window.limit = 0
        if limit > 0:
            window.ceiling_ah = end_ah
        else:
            window.floor_ah = end_ah
    # A string that goes well past an end without meeting a limit had been stopped there by load or cold.
    if stored_ah < window.floor_ah - 0.02 * rules.rated_ah:
        window.floor_ah = 0.0
    if room_ah < window.ceiling_ah - 0.02 * rules.rated_ah:
        window.ceiling_ah = 0.0


@compiled
def _follow(window: Records, rules: Records, step_s: float, current_a: float) -> None:
    """Move the displayed SOC towards the estimate: without jumps, and never against the current."""
    if math.isnan(window.display):
        window.display = window.soc
    miss = window.soc - window.display
    counted = abs(current_a) * step_s / 3600 / window.capacity_ah
    reach = 2 * counted + step_s * (0.0005 if window.limit else 0.00002 + min(abs(miss), 0.3) / 600)
    if miss * current_a >= 0 or abs(current_a) < IDLE_C * rules.rated_ah:
        window.display = window.soc if abs(miss) <= reach else window.display + math.copysign(reach, miss)


@compiled
def _track(
    window_box: Records, rules_box: Records, x: Floats, p: Floats, cells: Records, summary_box: Records,
    fresh_v: Floats, work: Floats, step_s: float, current_a: float,
) -> None:  # fmt: skip
    window, rules, summary = window_box[0], rules_box[0], summary_box[0]
    count, least, fullest, least_ah, least_room_ah, held_ah = 0, -1, -1, math.inf, math.inf, math.inf
    jumps = 0
    for c in range(len(cells)):
        jumps += cells[c].jumps
        if cells[c].started:
            capacity_ah = cells[c].capacity_ah
            stored_ah = min(max(x[SOC, c], 0.0), 1.0) * capacity_ah
            work[0, count], work[1, count] = stored_ah, capacity_ah
            count += 1
            if stored_ah < least_ah:
                least, least_ah = c, stored_ah
            if capacity_ah - stored_ah < least_room_ah:
                fullest, least_room_ah = c, capacity_ah - stored_ah
            if c == window.dominant:
                held_ah = stored_ah
    if not count:
        window.soc = window.sigma = window.capacity_ah = math.nan
        return
    if held_ah > least_ah + SWITCH_MARGIN * rules.rated_ah:
        window.dominant = least
    stored_ah, room_ah = stored_and_room(work[0, :count], work[1, :count], rules.balancing)
    known = not math.isnan(current_a) and summary.live > 0
    met = _limit_met(window, rules, cells, summary, fresh_v, step_s, current_a) if known else 0
    window.since_limit_ah += current_a * step_s / 3600 if known else 0.0
    _relearn(window, rules, met, stored_ah, room_ah)
    window.capacity_ah = max(stored_ah + room_ah - window.floor_ah - window.ceiling_ah, 0.01 * rules.rated_ah)
    window.soc = min(max((stored_ah - window.floor_ah) / window.capacity_ah, 0.0), 1.0)
    if window.limit:
        window.soc = 1.0 if window.limit > 0 else 0.0
    # The two ends' errors have one cause, the model, so they add.
    low_ah = math.sqrt(p[SOC, SOC, least]) * cells[least].capacity_ah
    high_ah = math.sqrt(p[SOC, SOC, fullest]) * cells[fullest].capacity_ah if rules.balancing == 0 else low_ah
    window.sigma = min(((1 - window.soc) * low_ah + window.soc * high_ah) / window.capacity_ah, 0.5)
    if jumps != window.jumps and abs(window.soc - window.display) > UNSEEN:  # the pack was found somewhere else
        window.display = math.nan
    window.jumps = jumps
    if known or math.isnan(window.display):
        _follow(window, rules, step_s, current_a if known else 0.0)


class WindowTracker:
    SAVED = ("state",)

    def __init__(self, pack: Pack) -> None:
        values = pack.rated_ah, pack.min_v, pack.full_v, pack.taper_c * pack.rated_ah, BALANCING[pack.balancing]
        self._rules = np.array([values], RULES)
        self._work = np.zeros((2, pack.cell_count))
        self.state = np.zeros(1, WINDOW)[0]
        self.reset()

    def reset(self) -> None:
        for name in WINDOW.names or ():
            self.state[name] = (
                np.nan if name in ("soc", "sigma", "capacity_ah", "display") or name.endswith("_v") else 0
            )
        self.state["dominant"] = -1

    def step(
        self, x: Floats, p: Floats, cells: Records, summary: Records, fresh_v: Floats, step_s: float, current_a: float
    ) -> None:
        _track(boxed(self.state), self._rules, x, p, cells, boxed(summary), fresh_v, self._work, step_s, current_a)
