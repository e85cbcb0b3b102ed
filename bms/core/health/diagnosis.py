"""Which cell, and is it the cell, its connection, or only the balance?"""

import math

import numpy as np

from bms.core.digits import with_error
from bms.core.findings import Finding
from bms.core.health.tuning import DIAGNOSIS
from bms.core.identify.trends import POINTS, Trends
from bms.core.numeric import MAD_TO_SIGMA, Bools, Floats, Saved, clamp, median, nanmedian
from bms.core.pack.alignment import Alignment
from bms.core.pack.gains import Gain, Gains
from bms.core.settings import Pack

# Charges are shares of the rating.
LEAST_CELLS = 3  # design: to have a median cell
LEAST_DAYS = 8.0  # design: of a trend
RECENT_DAYS = 12.0  # design: a leak that has not shown for this long has stopped
ONSET_SHARE = 0.1  # design: a joint's growth began where it was this share of what it is now
SMALL = 0.03  # design: a cell that is smaller than the median one by this is named,
SMALL_SIGMAS = 3.0  # design: if that is so many sigmas
WORN_OUT = 0.08  # design: one that is smaller by this also raises the alarm
SWING_SHARE = 0.7  # physics: of what a small cell lacks, it swings this far against the others as the pack is used
IMBALANCE = 0.05  # design: the least that balancing must win
KEPT_SHARE = 0.6  # design: a finding stands until its size is under this share of what raises it
LEAK, JOINT, CAPACITY, KINDS = range(4)


def _scatter(values: Floats) -> Floats:
    """A sigma along the last axis that outliers do not move."""
    deviations = abs(values - np.median(values, axis=-1, keepdims=True))
    return np.asarray(MAD_TO_SIGMA * np.median(deviations, axis=-1, keepdims=True))


class Diagnosis:
    def __init__(self, pack: Pack) -> None:
        count = pack.tracked
        self._pack = pack
        self._since_s = np.full((KINDS, count), np.nan)  # of each finding that stands
        self._size = np.full((KINDS, count), np.nan)
        self._trend = np.zeros((JOINT + 1, POINTS, count), np.float32)
        self._trend_s = 0.0
        self.leak_a_day = np.full(count, np.nan)
        self._usual_v = np.full(count, np.nan)  # each cell's resistance when it was sound
        self._examined_s = 0.0
        self._imbalance_s = math.nan
        self._is_doubted = np.zeros(count, bool)

    def take_doubt(self, doubt_soc: Floats, is_of_pack: bool) -> None:
        """No cell is newly blamed while its readings, or the pack's, are in doubt."""
        self._is_doubted = (np.maximum(doubt_soc, median(doubt_soc)) > SMALL) | is_of_pack

    def _note(self, kind: int, found: Bools, size: Floats, since_s: Floats | float) -> None:
        found = found & ~(self._is_doubted & np.isnan(self._since_s[kind]))
        earliest_s = np.where(np.isnan(self._since_s[kind]), since_s, self._since_s[kind])
        self._since_s[kind] = np.where(found, earliest_s, np.nan)
        self._size[kind] = np.where(found, size, np.nan)

    def _hysteresis(self, kind: int) -> Floats:
        """The factor on a threshold, which is lower for a finding that stands."""
        return np.where(np.isnan(self._since_s[kind]), 1, KEPT_SHARE)

    def _find_leaks(self, trends: Trends, clock_s: float) -> None:
        """Tries each point as the onset. Arrays are [onset, cell]."""
        drained = trends.drained
        days_ago = np.linspace(trends.days, 0, POINTS)
        onsets = np.flatnonzero(days_ago >= LEAST_DAYS)
        days = days_ago[onsets, None]
        since_onset = drained[-1] - drained[onsets]
        second_half = drained[-1] - drained[(onsets + POINTS - 1) // 2]
        steady = np.minimum(second_half, since_onset - second_half) > DIAGNOSIS.steady_share * since_onset

        # A cell that is unlike the others swings about with the pack's SOC. A leak goes further than it has swung.
        least = np.maximum(DIAGNOSIS.least_drained, DIAGNOSIS.least_leak_per_day * days)
        least = np.maximum(least, DIAGNOSIS.apart_sigmas * _scatter(since_onset))
        least = np.maximum(least, SMALL_SIGMAS * _scatter(np.diff(drained.T)).T) * self._hysteresis(LEAK)
        least = np.fmax(least, SWING_SHARE * self._size[CAPACITY] / self._pack.rated_ah)
        # Where the pack has not been before, cells of different sizes part from each other for the first time.
        least = np.maximum(least, DIAGNOSIS.parting_share * trends.lower_by[onsets, None])
        beyond_swing = drained[-1] - np.maximum.accumulate(drained)[onsets]
        fits = steady & (beyond_swing > least)

        lately = drained[-1] - drained[np.argmax(days_ago <= RECENT_DAYS)]
        goes_on = lately > DIAGNOSIS.least_leak_per_day * KEPT_SHARE * min(RECENT_DAYS, trends.days)
        found = fits.any(axis=0) & goes_on
        onset = np.where(fits, since_onset**2 / days, -1).argmax(axis=0)  # the least likely as a random walk
        leak_a_day = since_onset[onset, np.arange(len(onset))] / days[onset, 0]
        self.leak_a_day = np.where(found, leak_a_day, (drained[-1] - drained[0]) / trends.days)
        self._note(LEAK, found, self.leak_a_day, clock_s - 86400 * days[onset, 0])

    def _find_joints(self, trends: Trends, clock_s: float, fast_v: float) -> None:
        trend_v = trends.resistance_v
        at_first_v = np.median(trend_v[: POINTS // 4], axis=0)
        self._usual_v = np.where(np.isnan(self._usual_v), at_first_v, self._usual_v)
        grown_v = trend_v[-2:].mean(axis=0) - self._usual_v
        least_v = DIAGNOSIS.joint_share * (fast_v + self._usual_v.clip(0))
        least_v = np.maximum(least_v, DIAGNOSIS.apart_sigmas * _scatter(grown_v))
        found = grown_v > least_v * self._hysteresis(JOINT)
        was_sound = (trend_v - self._usual_v < ONSET_SHARE * grown_v)[::-1]  # the newest point first
        days = np.where(was_sound.any(axis=0), was_sound.argmax(axis=0) / (POINTS - 1), 1) * trends.days
        self._note(JOINT, found, grown_v / self._pack.rated_ah, clock_s - 86400 * days)
        followed = min((clock_s - self._examined_s) / 86400 / DIAGNOSIS.joint_follow_days, 1)
        self._usual_v += ~found * grown_v * followed

    def examine(self, trends: Trends, clock_s: float, fast_v: float) -> None:
        if self._pack.extremes_only or self._pack.tracked < LEAST_CELLS or trends.days < LEAST_DAYS:
            return
        self._find_leaks(trends, clock_s)
        self._find_joints(trends, clock_s, fast_v)
        self._trend[LEAK] = 100 * (trends.drained - trends.drained[0])
        self._trend[JOINT] = 1000 * (trends.resistance_v - self._usual_v) / self._pack.rated_ah
        self._examined_s = clock_s
        self._trend_s = 86400 * trends.days

    def weigh(self, now: Alignment, deviation_sigma_ah: Floats, clock_s: float) -> None:
        """`now` has NaN for a capacity that has not been measured."""
        rated_ah = self._pack.rated_ah
        known = np.isfinite(now.stored_ah)
        if self._pack.extremes_only or known.sum() < min(LEAST_CELLS, len(known)) or len(known) == 1:
            return
        short_ah = nanmedian(now.capacity_ah) - now.capacity_ah
        # Among cells that all differ, one must stand apart from the rest, unless it is worn out by any measure.
        scatter_ah = MAD_TO_SIGMA * median(abs(short_ah[known] - median(short_ah[known])))
        apart_ah = clamp(SMALL_SIGMAS * scatter_ah, SMALL * rated_ah, WORN_OUT * rated_ah)
        least_ah = np.maximum(apart_ah, SMALL_SIGMAS * deviation_sigma_ah)
        self._note(CAPACITY, short_ah > least_ah * self._hysteresis(CAPACITY), short_ah, clock_s)
        least_lost_ah = IMBALANCE * rated_ah * (1 if math.isnan(self._imbalance_s) else KEPT_SHARE)
        lost_ah = np.nanmin(now.capacity_ah) - now.pack_ah
        apart = (
            lost_ah > max(least_lost_ah, SMALL_SIGMAS * nanmedian(deviation_sigma_ah))
            and np.isnan(self._since_s[LEAK]).all()
        )
        self._imbalance_s = min(clock_s, self._imbalance_s) if apart else math.nan

    def _finding(self, kind: int, cell: int, gains: Gains | None) -> Finding:
        size = float(self._size[kind, cell])
        since_s = float(self._since_s[kind, cell])
        name = f"Cell {cell + 1}"
        gain = gains.of_replacing(cell) if gains and kind != JOINT else Gain()
        won = f"would win {with_error(gain.ah, gain.sigma_ah, 'Ah')}"
        if kind == CAPACITY:
            assert gains
            short = with_error(size, gains.capacity_sigma_ah[cell], "Ah")
            advice = f": replacing it alone {won}."
            if gain.ah < gain.sigma_ah:
                advice = ", but replacing it alone would win next to nothing, as another cell empties about as soon."
            text = f"{name} holds {short} less than the usual cell{advice}"
            return Finding(cell + 1, "capacity", since_s, size, "Ah", text, (), 0.0, *gain)
        evidence = tuple(self._trend[kind, :, cell].tolist()), self._trend_s
        if kind == LEAK:
            worth = f", which {won}" if gain.ah > gain.sigma_ah else ""
            text = (
                f"{name} loses at least {100 * size:.1g} % of its charge a day more than the others: look for a stuck "
                f"balancer or a load on it, and if there is none, replace it{worth}."
            )
            return Finding(cell + 1, "self_discharge", since_s, 100 * size, "%/day", text, *evidence, *gain)
        text = f"{name}'s resistance has grown by {1000 * size:.2g} milliohm: clean and tighten its connections."
        return Finding(cell + 1, "connection", since_s, 1000 * size, "mohm", text, *evidence)

    def findings(self, gains: Gains | None) -> tuple[Finding, ...]:
        """There are no `gains` until two cells have a measured capacity."""
        stands = np.isfinite(self._since_s)
        stands[JOINT] &= ~self._is_worn_out()  # then it is the cell
        stands[CAPACITY] &= gains is not None
        found = [self._finding(kind, cell, gains) for kind, cell in np.argwhere(stands).tolist()]
        if math.isfinite(self._imbalance_s) and gains:
            gain = gains.of_balancing
            lowest = int(np.nanargmin(gains.now.stored_ah)) + 1
            text = (
                f"Balancing alone would win {with_error(gain.ah, gain.sigma_ah, 'Ah')}: charge cell {lowest}, "
                "or take out of each cell what the table of cells gives."
            )
            found.append(Finding(None, "imbalance", self._imbalance_s, gain.ah, "Ah", text, (), 0.0, *gain))
        return tuple(found)

    @property
    def has_seen_trends(self) -> bool:
        return self._trend_s > 0

    def can_tell_sizes(self, deviation_sigma_ah: Floats) -> Bools:
        """For each cell, whether it would be named if it were worn out."""
        return np.asarray(SMALL_SIGMAS * deviation_sigma_ah < WORN_OUT * self._pack.rated_ah)

    def _is_worn_out(self) -> Bools:
        return np.asarray(self._size[CAPACITY] > WORN_OUT * self._pack.rated_ah)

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
        self._since_s[:] = saved["since_s"]
        self._size[:] = saved["size"]
        self._trend[:, :, np.isfinite(self._since_s[:CAPACITY]).any(axis=0)] = saved["trend"]
        self.leak_a_day = saved["leak_a_day"].astype(float)
        self._usual_v = saved["usual_v"].astype(float)
        self._trend_s, self._examined_s, self._imbalance_s = (
            float(saved[key]) for key in ("trend_s", "examined_s", "imbalance_s")
        )
