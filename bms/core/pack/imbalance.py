"""How much more room each cell has than the others. It changes slowly, and is measured only where the curve is steep.

The least of many noisy SOCs on LFP's plateau is too low, and moves with the time of day. So the string's figures come
from the room that the cells have in common, and from this.
"""

import math

import numpy as np

from bms.core.filter.view import CAPACITY_AH, SLOPE_V, SOC, SOC_VARIANCE, STARTED, Correction, Instant, View
from bms.core.numeric import Floats, Records, Saved, clamp, inlined

# Sigmas are shares of a cell's capacity.
APART_V, LEAST_SIGMA = 0.003, 0.003  # design: two cells at one SOC read this far apart; and no SOC is surer
STEEP_V, LEAST_SLOPE_V = 0.25, 0.02  # physics: per unit of SOC; LFP's plateaus are flatter than the first
SURE_SIGMA = 0.06  # design: a vaguer cell may not be on the steep part at all
WANDER_A_DAY = 0.002  # physics: a leak or a balancer moves a cell by about this
FOLLOW_S, HELD_DAYS = 900.0, 7.0  # design: how fast it follows the filter, and how long surer evidence stands
FULL_SIGMA, UNMEASURED_SIGMA = 0.007, 0.03  # design: of the fullest LFP cell after a taper, and of an imbalance
UNKNOWN = 1.0  # numerical: a variance

EXTRA_AH, VARIANCE, STORED_AH, FOLLOWED_S, SEEN_AH, ROWS = range(6)


@inlined
def _room_ah(rows: Floats, c: int) -> float:
    room_ah: float = (1 - clamp(rows[SOC, c], 0.0, 1.0)) * rows[CAPACITY_AH, c]
    return room_ah


@inlined
def _noise(rows: Floats, c: int) -> float:
    variance: float = max(APART_V / max(rows[SLOPE_V, c], LEAST_SLOPE_V), LEAST_SIGMA) ** 2
    return variance


@inlined
def _common_ah(cells: Floats, rows: Floats) -> float:
    weights = total_ah = 0.0
    for c in range(rows.shape[1]):
        weight = rows[STARTED, c] / (rows[SOC_VARIANCE, c] + LEAST_SIGMA**2)
        weights, total_ah = weights + weight, total_ah + weight * (_room_ah(rows, c) - cells[EXTRA_AH, c])
    return total_ah / weights


@inlined
def steady(cells: Floats, rows: Floats, readings: Records, step_s: float) -> None:
    """Fill STORED_AH, which is NaN for a cell that has not been read."""
    common_ah = _common_ah(cells, rows)
    for c in range(rows.shape[1]):
        if rows[CAPACITY_AH, c] != cells[SEEN_AH, c]:
            cells[SEEN_AH, c], cells[VARIANCE, c] = rows[CAPACITY_AH, c], UNKNOWN
        cells[VARIANCE, c] += WANDER_A_DAY**2 * step_s / 86400
        # On a steep part, a cell that reads like the others is as full as they are, whatever their filters say.
        most_ah = (2 * abs(readings[c].beside_v) / STEEP_V + UNMEASURED_SIGMA) * rows[CAPACITY_AH, c]
        if (
            rows[STARTED, c]
            and abs(_room_ah(rows, c) - common_ah) < most_ah
            and rows[SLOPE_V, c] > STEEP_V
            and rows[SOC_VARIANCE, c] < SURE_SIGMA**2
            and _noise(rows, c) <= cells[VARIANCE, c]
        ):
            cells[FOLLOWED_S, c] = 0.0 if cells[VARIANCE, c] >= UNKNOWN else min(cells[FOLLOWED_S, c], FOLLOW_S)
            cells[FOLLOWED_S, c] += step_s + 1e-9
            gain = (step_s + 1e-9) / cells[FOLLOWED_S, c]
            cells[EXTRA_AH, c] += gain * (_room_ah(rows, c) - common_ah - cells[EXTRA_AH, c])
            cells[VARIANCE, c] = _noise(rows, c)
    common_ah = _common_ah(cells, rows)
    for c in range(rows.shape[1]):
        cells[STORED_AH, c] = rows[CAPACITY_AH, c] - common_ah - cells[EXTRA_AH, c] if rows[STARTED, c] else math.nan


class Imbalance:
    def __init__(self, view: View) -> None:
        self._view, self.cells = view, np.zeros((ROWS, view.rows.shape[1]))
        self.forget()

    def forget(self) -> None:
        self.cells[EXTRA_AH], self.cells[VARIANCE], self.cells[STORED_AH] = 0, UNKNOWN, np.nan

    def _mark_seen(self) -> None:
        self.cells[FOLLOWED_S], self.cells[SEEN_AH] = FOLLOW_S, self._view.rows[CAPACITY_AH]

    def take(self, room_ah: Floats) -> None:
        """Each cell's room at one instant, from evidence that is surer than any one reading."""
        self.cells[EXTRA_AH], self.cells[VARIANCE] = room_ah - room_ah.mean(), -(WANDER_A_DAY**2) * HELD_DAYS
        self._mark_seen()

    def at_full(self, instant: Instant) -> Correction:
        """Where the cells are, when the fullest is full."""
        extra_ah, variance = self.cells[EXTRA_AH], self.cells[VARIANCE]
        soc = 1 - (extra_ah - extra_ah[self._view.started].min()) / self._view.rows[CAPACITY_AH]
        sigma = np.sqrt(FULL_SIGMA**2 + variance.clip(0, UNMEASURED_SIGMA**2))
        return Correction(instant, soc, sigma, self._view.started)

    @property
    def extra_room_ah(self) -> Floats:
        return self.cells[EXTRA_AH].copy()  # type: ignore[no-any-return]

    def export(self) -> Saved:
        return {"extra_room_ah": self.cells[EXTRA_AH], "variance": self.cells[VARIANCE]}

    def restore(self, saved: Saved) -> None:
        self.cells[EXTRA_AH], self.cells[VARIANCE] = saved["extra_room_ah"], saved["variance"]
        self._mark_seen()
