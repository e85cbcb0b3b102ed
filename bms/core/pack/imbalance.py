"""How much more headroom each cell has than the others. It is slow, and is measured only where the curve is steep.

The least of many noisy SOCs on a plateau is too low, and moves with the time of day. So the string's figures come
from the headroom that the cells have in common, and from this.
"""

import math

import numpy as np

from bms.core.filter.view import CAPACITY_AH, SLOPE_V, SOC, SOC_VARIANCE, STARTED, Correction, Instant, View
from bms.core.numeric import Floats, Records, Saved, clamp, inlined

# Sigmas are shares of a cell's capacity.
APART_V = 0.003  # design: two cells at one SOC read this far apart
LEAST_SIGMA = 0.003  # design: of any SOC
STEEP_V = 0.25  # physics: per unit of SOC; a plateau is flatter than this
LEAST_SLOPE_V = 0.02  # numerical
SURE_SIGMA = 0.06  # design: a vaguer cell may not be on the steep part at all
DRIFT_PER_DAY = 0.002  # physics: the process noise; a leak or a balancer moves a cell by about this
FOLLOW_S = 900.0  # design: how fast it follows the filter
HELD_DAYS = 7.0  # design: how long surer evidence stands
FULL_SIGMA = 0.007  # design: of the fullest cell, after a taper in its top knee
UNMEASURED_SIGMA = 0.03  # design: of an imbalance that has not been measured
REVISED = 0.01  # design: a capacity that moves by this share more than the others voids what was known of its balance
UNKNOWN = 1.0  # numerical: a variance

EXTRA_AH, VARIANCE, STORED_AH, FOLLOWED_S, SEEN_AH, ROWS = range(6)


@inlined
def _headroom_ah(rows: Floats, c: int) -> float:
    headroom_ah: float = (1 - clamp(rows[SOC, c], 0.0, 1.0)) * rows[CAPACITY_AH, c]
    return headroom_ah


@inlined
def _noise(rows: Floats, c: int) -> float:
    variance: float = max(APART_V / max(rows[SLOPE_V, c], LEAST_SLOPE_V), LEAST_SIGMA) ** 2
    return variance


@inlined
def _common_ah(cells: Floats, rows: Floats) -> float:
    weights = total_ah = 0.0
    for c in range(rows.shape[1]):
        weight = rows[STARTED, c] / (rows[SOC_VARIANCE, c] + LEAST_SIGMA**2)
        weights = weights + weight
        total_ah = total_ah + weight * (_headroom_ah(rows, c) - cells[EXTRA_AH, c])
    return total_ah / weights


@inlined
def steady(cells: Floats, rows: Floats, readings: Records, step_s: float) -> None:
    """Fill STORED_AH, which is NaN for a cell that has not been read."""
    common_ah = _common_ah(cells, rows)
    revised_ah = 0.0
    for c in range(rows.shape[1]):
        revised_ah = revised_ah + (rows[CAPACITY_AH, c] - cells[SEEN_AH, c]) / rows.shape[1]
    for c in range(rows.shape[1]):
        if abs(rows[CAPACITY_AH, c] - cells[SEEN_AH, c] - revised_ah) > REVISED * rows[CAPACITY_AH, c]:
            cells[VARIANCE, c] = UNKNOWN
        cells[SEEN_AH, c] = rows[CAPACITY_AH, c]
        cells[VARIANCE, c] += DRIFT_PER_DAY**2 * step_s / 86400
        # On a steep part, a cell that reads like the others is as full as they are, whatever their filters say.
        most_ah = (2 * abs(readings[c].deviation_v) / STEEP_V + UNMEASURED_SIGMA) * rows[CAPACITY_AH, c]
        if (
            rows[STARTED, c]
            and abs(_headroom_ah(rows, c) - common_ah) < most_ah
            and rows[SLOPE_V, c] > STEEP_V
            and rows[SOC_VARIANCE, c] < SURE_SIGMA**2
            and _noise(rows, c) <= cells[VARIANCE, c]
        ):
            cells[FOLLOWED_S, c] = 0.0 if cells[VARIANCE, c] >= UNKNOWN else min(cells[FOLLOWED_S, c], FOLLOW_S)
            cells[FOLLOWED_S, c] += step_s + 1e-9
            gain = (step_s + 1e-9) / cells[FOLLOWED_S, c]
            cells[EXTRA_AH, c] += gain * (_headroom_ah(rows, c) - common_ah - cells[EXTRA_AH, c])
            cells[VARIANCE, c] = _noise(rows, c)
    common_ah = _common_ah(cells, rows)
    for c in range(rows.shape[1]):
        cells[STORED_AH, c] = rows[CAPACITY_AH, c] - common_ah - cells[EXTRA_AH, c] if rows[STARTED, c] else math.nan


class Imbalance:
    def __init__(self, view: View) -> None:
        self._view = view
        self.cells = np.zeros((ROWS, view.rows.shape[1]))
        self.forget()

    def forget(self) -> None:
        self.cells[EXTRA_AH] = 0
        self.cells[VARIANCE] = UNKNOWN
        self.cells[STORED_AH] = np.nan

    def _mark_seen(self) -> None:
        self.cells[FOLLOWED_S] = FOLLOW_S
        self.cells[SEEN_AH] = self._view.rows[CAPACITY_AH]

    def take(self, headroom_ah: Floats) -> None:
        """Each cell's headroom at one instant, from evidence that is surer than any one reading."""
        self.cells[EXTRA_AH] = headroom_ah - headroom_ah.mean()
        self.cells[VARIANCE] = -(DRIFT_PER_DAY**2) * HELD_DAYS
        self._mark_seen()

    def at_full(self, instant: Instant) -> Correction:
        """Where the cells are, when the fullest is full."""
        extra_ah = self.cells[EXTRA_AH]
        variance = self.cells[VARIANCE]
        soc = 1 - (extra_ah - extra_ah[self._view.started].min()) / self._view.rows[CAPACITY_AH]
        sigma = np.sqrt(FULL_SIGMA**2 + variance.clip(0, UNMEASURED_SIGMA**2))
        return Correction(instant, soc, sigma, self._view.started)

    @property
    def extra_headroom_ah(self) -> Floats:
        return self.cells[EXTRA_AH].copy()  # type: ignore[no-any-return]

    @property
    def sigma_ah(self) -> Floats:
        """Of each cell's extra headroom."""
        variance = self.cells[VARIANCE].clip(LEAST_SIGMA**2, UNMEASURED_SIGMA**2)
        return np.asarray(np.sqrt(variance) * self._view.rows[CAPACITY_AH])

    def export(self) -> Saved:
        return {"extra_room_ah": self.cells[EXTRA_AH], "variance": self.cells[VARIANCE]}

    def restore(self, saved: Saved) -> None:
        self.cells[EXTRA_AH] = saved["extra_room_ah"]
        self.cells[VARIANCE] = saved["variance"]
        self._mark_seen()
