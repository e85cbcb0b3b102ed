"""Which cell, and is it the cell, its connection, or only the balance?"""

import math

import numpy as np

from bms.core.findings import Finding
from bms.core.identify.trends import POINTS, Trends
from bms.core.numeric import MAD_TO_SIGMA, Bools, Floats, Saved
from bms.core.pack.alignment import Alignment
from bms.core.settings import Pack

# Charges are shares of the rating.
LEAST_CELLS, LEAST_DAYS = 3, 8.0  # design: to have a usual cell; and of a trend
DEVIATIONS = 5.0  # tuned on lives: a cell stands apart from the others' scatter by this many sigmas
LEAK_A_DAY, LEAST_DRAINED = 0.0004, 0.012  # tuned on lives: the least leak, a day and in all,
STEADY_SHARE = 0.25  # tuned on lives: with this share in each half of the time
RECENT_DAYS = 12.0  # design: a leak that has not shown for this long has stopped
JOINT_SHARE, JOINT_FOLLOW_DAYS = 0.15, 200.0  # tuned on lives: of a cell's resistance; slower growth is ageing
ONSET_SHARE = 0.1  # design: of that growth, where it began
SMALL, SMALL_SIGMAS, DRIFTING = 0.03, 3.0, 0.08  # design: a cell that is smaller by the last also raises the alarm
IMBALANCE = 0.05  # design
KEPT_SHARE = 0.6  # design: a finding stands until its size is under this share of what raises it
LEAK, JOINT, CAPACITY, KINDS = range(4)


def _scatter(values: Floats) -> Floats:
    return np.asarray(
        MAD_TO_SIGMA * np.median(abs(values - np.median(values, axis=-1, keepdims=True)), axis=-1, keepdims=True)
    )


class Diagnosis:
    def __init__(self, pack: Pack) -> None:
        self._pack, count = pack, pack.tracked
        self._since_s, self._size = np.full((2, KINDS, count), np.nan)  # of each kind that stands
        self._trend, self._trend_s = np.zeros((JOINT + 1, POINTS, count), np.float32), 0.0
        self.leak_a_day, self._usual_v = np.full((2, count), np.nan)  # the second is each cell's resistance when sound
        self._examined_s, self._imbalance_s = 0.0, math.nan

    def _note(self, kind: int, found: Bools, size: Floats, since_s: Floats | float) -> None:
        self._since_s[kind] = np.where(
            found, np.where(np.isnan(self._since_s[kind]), since_s, self._since_s[kind]), np.nan
        )
        self._size[kind] = np.where(found, size, np.nan)

    def _bar(self, kind: int) -> Floats:
        return np.where(np.isnan(self._since_s[kind]), 1, KEPT_SHARE)

    def _leaks(self, seen: Trends, clock_s: float) -> None:
        """Tries each point as the onset."""
        days, drained = np.linspace(seen.days, 0, POINTS), seen.drained
        onsets = np.flatnonzero(days >= LEAST_DAYS)
        middles, span = (onsets + POINTS - 1) // 2, days[onsets, None]
        whole, late = drained[-1] - drained[onsets], drained[-1] - drained[middles]
        least = np.maximum(np.maximum(LEAST_DRAINED, LEAK_A_DAY * span), DEVIATIONS * _scatter(whole)) * self._bar(LEAK)
        least = np.fmax(least, self._size[CAPACITY] / 2 / self._pack.rated_ah)
        # A cell that is unlike the others swings about with the pack's SOC. A leak goes further than it has swung.
        beyond = drained[-1] - np.maximum.accumulate(drained)[onsets]
        fits = beyond > np.maximum(least, SMALL_SIGMAS * _scatter(np.diff(drained.T)).T * self._bar(LEAK))
        fits &= np.minimum(late, whole - late) > STEADY_SHARE * whole
        lately = drained[-1] - drained[np.argmax(days <= RECENT_DAYS)]
        best, cells = np.where(fits, whole**2 / span, -1).argmax(axis=0), np.arange(drained.shape[1])
        found = fits.any(axis=0) & (lately > LEAK_A_DAY * KEPT_SHARE * min(RECENT_DAYS, seen.days))
        self.leak_a_day = np.where(found, whole[best, cells] / span[best, 0], (drained[-1] - drained[0]) / seen.days)
        self._note(LEAK, found, self.leak_a_day, clock_s - 86400 * span[best, 0])

    def _joints(self, seen: Trends, clock_s: float, fast_v: float) -> None:
        trend_v, now_v = seen.resistance_v, seen.resistance_v[-2:].mean(axis=0)
        self._usual_v = np.where(np.isnan(self._usual_v), np.median(trend_v[: POINTS // 4], axis=0), self._usual_v)
        grown_v = now_v - self._usual_v
        found = grown_v > np.maximum(
            JOINT_SHARE * (fast_v + self._usual_v.clip(0)), DEVIATIONS * _scatter(grown_v)
        ) * self._bar(JOINT)
        sound = (trend_v - self._usual_v < ONSET_SHARE * grown_v)[::-1]
        days = np.where(sound.any(axis=0), sound.argmax(axis=0) / (POINTS - 1), 1) * seen.days
        self._note(JOINT, found, grown_v / self._pack.rated_ah, clock_s - 86400 * days)
        self._usual_v += ~found * grown_v * min((clock_s - self._examined_s) / 86400 / JOINT_FOLLOW_DAYS, 1)

    def examine(self, seen: Trends, clock_s: float, fast_v: float) -> None:
        if self._pack.extremes_only or self._pack.tracked < LEAST_CELLS or seen.days < LEAST_DAYS:
            return
        self._leaks(seen, clock_s)
        self._joints(seen, clock_s, fast_v)
        self._trend[LEAK] = 100 * (seen.drained - seen.drained[0])
        self._trend[JOINT] = 1000 * (seen.resistance_v - self._usual_v) / self._pack.rated_ah
        self._examined_s, self._trend_s = clock_s, 86400 * seen.days

    def weigh(self, now: Alignment, beside_sigma_ah: Floats, clock_s: float) -> None:
        """`now` has NaN for a capacity that has not been measured."""
        rated_ah, known = self._pack.rated_ah, np.isfinite(now.stored_ah)
        if self._pack.extremes_only or known.sum() < min(LEAST_CELLS, len(known)) or len(known) == 1:
            return
        short_ah = np.nanmedian(now.capacity_ah) - now.capacity_ah
        least_ah = np.maximum(
            np.maximum(SMALL * rated_ah, SMALL_SIGMAS * beside_sigma_ah), SMALL_SIGMAS * _scatter(short_ah[known])
        )
        self._note(CAPACITY, short_ah > least_ah * self._bar(CAPACITY), short_ah, clock_s)
        bar = IMBALANCE * rated_ah * (1 if math.isnan(self._imbalance_s) else KEPT_SHARE)
        lost_ah = np.nanmin(now.capacity_ah) - now.pack_ah
        apart = (
            lost_ah > max(bar, SMALL_SIGMAS * float(np.nanmedian(beside_sigma_ah)))
            and np.isnan(self._since_s[LEAK]).all()
        )
        self._imbalance_s = min(clock_s, self._imbalance_s) if apart else math.nan

    def _finding(self, kind: int, cell: int, now: Alignment) -> Finding:
        size, since_s, name = float(self._size[kind, cell]), float(self._since_s[kind, cell]), f"Cell {cell + 1}"
        if kind == CAPACITY:
            others_ah = np.nanmin(np.delete(now.capacity_ah, cell))
            gain_ah = max(others_ah - np.nanmin(now.capacity_ah), 0)
            text = f"{name} holds {size:.3g} Ah less than the usual cell: replacing it would win {gain_ah:.3g} Ah."
            if not gain_ah:
                text = f"{name} holds {size:.3g} Ah less than the usual cell, but another is smaller: leave it for now."
            return Finding(cell + 1, "capacity", since_s, size, "Ah", text)
        evidence = tuple(self._trend[kind, :, cell].tolist()), self._trend_s
        if kind == LEAK:
            text = (
                f"{name} loses at least {100 * size:.2f} % of its charge a day more than the others: "
                "look for a stuck balancer or a load on it, and if there is none, replace it."
            )
            return Finding(cell + 1, "self_discharge", since_s, 100 * size, "%/day", text, *evidence)
        text = f"{name}'s resistance has grown by {1000 * size:.2g} milliohm: clean and tighten its connections."
        return Finding(cell + 1, "connection", since_s, 1000 * size, "mohm", text, *evidence)

    def findings(self, now: Alignment) -> tuple[Finding, ...]:
        stands = np.isfinite(self._since_s)
        stands[JOINT] &= ~self._is_worn_out()  # then it is the cell
        stands[CAPACITY] &= np.isfinite(now.capacity_ah).sum() > 1
        found = [self._finding(kind, cell, now) for kind, cell in np.argwhere(stands).tolist()]
        if math.isfinite(self._imbalance_s) and np.isfinite(now.stored_ah).any():
            lost_ah, lowest = float(np.nanmin(now.capacity_ah) - now.pack_ah), int(np.nanargmin(now.stored_ah)) + 1
            text = f"Balancing would win {lost_ah:.3g} Ah: charge cell {lowest}, or take from each cell its bleed_ah."
            found.append(Finding(None, "imbalance", self._imbalance_s, lost_ah, "Ah", text))
        return tuple(found)

    def _is_worn_out(self) -> Bools:
        return np.asarray(self._size[CAPACITY] > DRIFTING * self._pack.rated_ah)

    @property
    def drifting_cells(self) -> tuple[int, ...]:
        return tuple(
            (np.flatnonzero(np.isfinite(self._since_s[:CAPACITY]).any(axis=0) | self._is_worn_out()) + 1).tolist()
        )

    def forget(self, cell: int) -> None:
        self._since_s[:, cell] = self._size[:, cell] = self.leak_a_day[cell] = self._usual_v[cell] = np.nan

    def export(self) -> Saved:
        cells = np.flatnonzero(np.isfinite(self._since_s[:CAPACITY]).any(axis=0))
        return {
            "since_s": self._since_s,
            "size": self._size,
            "trend": self._trend[:, :, cells],
            "trend_s": self._trend_s,
            "leak_a_day": self.leak_a_day.astype(np.float32),
            "usual_v": self._usual_v.astype(np.float32),
            "examined_s": self._examined_s,
            "imbalance_s": self._imbalance_s,
        }

    def restore(self, saved: Saved) -> None:
        self._since_s[:], self._size[:] = saved["since_s"], saved["size"]
        self._trend[:, :, np.isfinite(self._since_s[:CAPACITY]).any(axis=0)] = saved["trend"]
        self.leak_a_day, self._usual_v = saved["leak_a_day"].astype(float), saved["usual_v"].astype(float)
        self._trend_s, self._examined_s, self._imbalance_s = (
            float(saved[key]) for key in ("trend_s", "examined_s", "imbalance_s")
        )
