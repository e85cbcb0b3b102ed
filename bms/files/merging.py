"""Series with times of their own, merged into rows."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from bms.core.numeric import Floats
from bms.core.sample import GAP_S, HABIT_RATIO, LONGEST_STEP_S
from bms.errors import InputError
from bms.files.account import OUT_OF_TIME
from bms.files.overlaps import one_series
from bms.files.series import Series, Spool
from bms.files.timeline import HOUR_S, WILD_S, wild_rows_at_start

BURST_S = 0.5  # design: values that come closer together than this were read from the battery at once
LONGEST_BURST_S = 3.0  # design: a stream with no pause is cut into rows of this length
WINDOW_POINTS = 100_000  # numerical: about this many are merged at a time
_MARK_EVERY = 500


def _with_ends(points: Floats, changes_only: bool) -> Floats:
    """Adds a NaN wherever the last value can no longer be trusted."""
    steps_s = np.diff(points[:, 0])
    if changes_only:  # after its last, it may hold as long as any other did
        ends_s = points[-1:, 0] + max(LONGEST_STEP_S, steps_s.max(initial=0))
    else:
        hold_s = max(GAP_S, HABIT_RATIO * np.median(steps_s)) if len(steps_s) else GAP_S
        ends_s = points[np.append(steps_s, np.inf) > hold_s, 0] + hold_s
    ends = np.column_stack([ends_s, np.full(len(ends_s), np.nan)])
    return np.insert(points, points[:, 0].searchsorted(ends_s), ends, axis=0)


def _row_times(times_s: Floats) -> Floats:
    """The last time of each burst."""
    begins = np.diff(times_s, prepend=-np.inf) > BURST_S
    began_s = np.maximum.accumulate(np.where(begins, times_s, -np.inf))
    begins |= np.diff((times_s - began_s) // LONGEST_BURST_S, prepend=0) > 0
    return np.asarray(times_s[np.append(begins[1:], True)])


class Merged:
    """Blocks as a Table gives them, with the time counted from `origin_s`. The first series is the current.

    Two columns have it: `current_a` is its mean since the last row, and `paired_a` its value at this one.
    """

    def __init__(self, spool: Spool, chosen: dict[str, Series], place: str) -> None:
        self._spool = spool
        self.keys = ["time_s", "paired_a", *chosen]
        self._firsts, self._counts, marks_s = [], [], []
        self.origin_s, self._end_s = np.inf, -np.inf
        self._period_s = 1.0  # at which the current is measured
        self.left_out: Counter[str] = Counter()
        earliest_s, latest_s = -np.inf, np.inf  # that the current makes believable
        for key, series in chosen.items():
            if series.problem:
                raise InputError(series.problem)
            is_current = key == "current_a"
            # The series of a wide table share their rows, which are counted once.
            left_out = self.left_out if is_current or series.has_own_rows else Counter()
            points = one_series(spool.by_file(series), left_out, must_agree=is_current)
            if is_current and len(points):
                earliest_s = points[wild_rows_at_start(points[:, 0]), 0] - WILD_S
                latest_s = points[-1 - wild_rows_at_start(points[::-1, 0]), 0] + WILD_S
            first, last = points[:, 0].searchsorted([earliest_s, latest_s])
            left_out[OUT_OF_TIME] += int(len(points) - (last - first))
            points = points[first:last]
            points[np.isinf(points[:, 1]), 1] = np.nan
            if len(points):
                self.origin_s, self._end_s = min(self.origin_s, points[0, 0]), max(self._end_s, points[-1, 0])
                if is_current and len(points) > 1:
                    self._period_s = float(np.quantile(np.diff(points[:, 0]), 0.5))
                points = _with_ends(points, series.changes_only)
            self._firsts.append(spool.write(points))
            self._counts.append(len(points))
            marks_s.append(points[::_MARK_EVERY, 0].copy())
        if self._end_s < self.origin_s:
            raise InputError(
                f"{place}: no rows of data for the battery with both a time and a value. Check the export."
            )
        self._marks_s = marks_s
        self._reached_s = self.origin_s

    def progress(self) -> float:
        return float((self._reached_s - self.origin_s) / max(self._end_s - self.origin_s, 1))

    def _windows(self) -> Iterator[list[Floats]]:
        """Each series' points, a stretch of time at a time."""
        marks_s = np.sort(np.concatenate(self._marks_s))
        edges_s = marks_s[WINDOW_POINTS // _MARK_EVERY :: WINDOW_POINTS // _MARK_EVERY] + BURST_S
        taken = [0] * len(self._firsts)
        for edge_s in [*edges_s[edges_s < self._end_s], self._end_s]:
            window = []
            for n, first in enumerate(self._firsts):
                most = min(int(self._marks_s[n].searchsorted(edge_s, "right")) * _MARK_EVERY, self._counts[n])
                points = self._spool.read(first + taken[n], most - taken[n])
                window.append(points[: points[:, 0].searchsorted(edge_s, "right")])
                taken[n] += len(window[-1])
            self._reached_s = edge_s
            yield window

    def _mean_a(self, block: Floats, last_s: float, last_a: float) -> Floats:
        """A current that was not logged had not changed, so the old one held until it was last measured.

        But Home Assistant gives older days as hourly means, each stamped with the end of its hour.
        """
        new_a = block[:, 1]
        old_a = np.append(last_a, new_a[:-1])
        steps_s = np.diff(block[:, 0], prepend=last_s)
        is_hourly = (steps_s == HOUR_S) & (block[:, 0] % HOUR_S == 0)
        new_share = np.where(is_hourly | (steps_s < HABIT_RATIO * self._period_s), 1.0, self._period_s / steps_s)
        return np.where(np.isnan(old_a), np.where(new_share == 1, new_a, np.nan), old_a + (new_a - old_a) * new_share)

    def __iter__(self) -> Iterator[Floats]:
        held = np.full(len(self._firsts), np.nan)
        last_s = self.origin_s - self._period_s
        for window in self._windows():
            times_s = np.sort(np.concatenate([points[:, 0] for points in window]))
            if not len(times_s):
                continue
            rows_s = _row_times(times_s)
            block = np.empty((len(rows_s), len(self.keys)))
            block[:, 0] = rows_s
            for n, points in enumerate(window):
                block[:, 2 + n] = np.append(held[n], points[:, 1])[points[:, 0].searchsorted(rows_s, "right")]
            block[:, 1] = block[:, 2]
            last_a, held = held[0], block[-1, 2:].copy()
            block[:, 2] = self._mean_a(block, last_s, last_a)
            last_s = rows_s[-1]
            block[:, 0] = np.round(rows_s - self.origin_s, 6)
            yield block
