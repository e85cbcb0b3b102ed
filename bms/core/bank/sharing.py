"""How packs in parallel share a current, and which of them are connected.

    pack_a = now_a + share (bank_a - the bank's now_a)

`now_a` is measured, so the limit that follows from this is exact where it matters, close to the present current.
"""

import math

import numpy as np

from bms.core.numeric import Bools, Floats

SMOOTHING_S = 2.0  # design: the packs' frames do not come at one instant
STEP_S = 6.0  # design: a change of the bank's current within this time,
STEP_C_RATE = 0.05  # design: of at least this much,
FOLLOW_SHARE = 0.2  # design: moves each pack's share by this much towards what it showed
CAUTION = (1.15, 2.5)  # design: the range of the factor on a share; it starts at the top
FADING = 0.02  # design: of that factor at each step; it is the most that a step has shown lately
LEAST_SHARE = 0.5  # design: no pack's share counts as less than this of its share of the rating
FLOWING_C_RATE = 0.03  # design: the other packs carry at least this,
IDLE_C_RATE = 0.005  # design: while one that may be off carries less than this
APART_V = 0.008  # physics: a connected pack whose cells are this far from the others' carries a current
OFF_S = 3.0  # design: within this time


class Sharing:
    def __init__(self, rated_ah: Floats, deadband_a: Floats) -> None:
        self._rated_ah = rated_ah
        self._idle_a = IDLE_C_RATE * rated_ah + deadband_a
        self._weight = rated_ah.copy()  # like a conductance
        self._caution = np.full(len(rated_ah), CAUTION[1])  # a sudden step is shared otherwise than a slow change
        self.now_a, self._before_a, self._apart_s = np.zeros((3, len(rated_ah)))
        self.off: Bools = np.zeros(len(rated_ah), bool)
        self._elapsed_s = 0.0
        self._heard = False

    def keep_shares(self, before: "Sharing") -> None:
        self._weight = before._weight.copy()
        self._caution = before._caution.copy()
        self.now_a = before.now_a.copy()

    def watch(self, step_s: float, current_a: Floats, mean_v: Floats) -> None:
        """NaN for a pack that is silent. That leaves it as it was last seen, on or off."""
        heard = np.isfinite(current_a)
        was_off = self.off
        followed = 1 - math.exp(-step_s / SMOOTHING_S) if self._heard else 1.0
        self.now_a += (np.nan_to_num(current_a) - self.now_a) * followed
        self._heard = bool(heard.any())
        flowing = abs(current_a) > self._idle_a
        total_a = float(np.nansum(current_a))
        # A full pack also takes nothing, but its voltage is then no lower than the others'.
        driven = flowing & np.isfinite(mean_v) & (abs(total_a) > FLOWING_C_RATE * self._rated_ah[flowing].sum())
        pushed_v = math.copysign(1, total_a) * (mean_v[driven].mean() - mean_v) if driven.any() else 0 * mean_v
        self._apart_s = np.where(heard & ~flowing & (pushed_v > APART_V), self._apart_s + step_s, 0.0)
        self.off = (was_off | (self._apart_s >= OFF_S)) & ~(abs(current_a) > 2 * self._idle_a)
        self._learn(step_s, heard & ~was_off, flowing)

    def _learn(self, step_s: float, on: Bools, flowing: Bools) -> None:
        self._before_a[~on] = np.nan
        self._elapsed_s += step_s
        if self._elapsed_s < STEP_S:
            return
        change_a = self.now_a - self._before_a
        self._before_a = self.now_a.copy()
        self._elapsed_s = 0.0
        seen = np.isfinite(change_a) & flowing
        if seen.sum() > 1 and abs(change_a[seen].sum()) > STEP_C_RATE * self._rated_ah.sum():
            shares = change_a[seen] / change_a[seen].sum()
            if shares.min() > 0:  # else one has come or gone
                weight = shares * self._weight[seen].sum()
                shown = CAUTION[0] * weight / self._weight[seen]
                self._caution[seen] = np.maximum(shown, (1 - FADING) * self._caution[seen]).clip(*CAUTION)
                self._weight[seen] += FOLLOW_SHARE * (weight - self._weight[seen])

    def most_a(self, on: Bools, limits_a: Floats) -> Floats:
        """The bank's current at which the first pack reaches its own limit. Those are [pack, way, horizon]."""
        share = self._weight[on] / self._weight[on].sum()
        rated_ah = self._rated_ah[on]
        share = np.maximum(share, LEAST_SHARE * rated_ah / rated_ah.sum())[:, None, None]
        now_a = np.outer(self.now_a[on], [1, -1])[..., None]
        spare_a = limits_a[on] - now_a
        most_share = (self._caution[on, None, None] * share).clip(max=1)
        most_a = (now_a.sum(axis=0) + spare_a / np.where(spare_a > 0, most_share, share)).min(axis=0)
        return np.where(limits_a[on].min(axis=0) > 0, most_a.clip(0, limits_a[on].sum(axis=0)), 0.0)
