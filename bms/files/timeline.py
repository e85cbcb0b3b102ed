"""The times of a table's rows, which must never fall."""

import logging
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from bms.core.numeric import Floats, Ints
from bms.errors import InputError
from bms.files.account import OUT_OF_TIME, Account
from bms.files.dates import Dates

HOUR_S = 3600.0
EARLIEST_DATE_S = 1e8  # a later time is one since 1970
MOST_DISPLACED = 50  # rows. A row that is further from its place has a wrong time; a nearer one is put there
MOST_MOVED_SHARE = 0.25  # of the rows; if more are out of order, the clock has begun again
HELD_ROWS = 4 * MOST_DISPLACED  # of each block, until the next has shown that they are in order
WILD_S = 365 * 86400.0  # so far from all the other rows,
MOST_WILD_ROWS = 20  # so few are from a clock that had not been set
CLOCK_CHANGE_MONTHS = (3, 4, 10, 11)
SUNDAY = 6
log = logging.getLogger(__name__)


def wild_rows_at_start(time_s: Floats) -> int:
    """Of times that rise or that fall."""
    leaps = np.flatnonzero(abs(np.diff(time_s[: MOST_WILD_ROWS + 1])) > WILD_S)
    count = int(leaps.max(initial=-1)) + 1
    return count if 2 * count < len(time_s) else 0


def _may_end_summer_time(time_s: float) -> bool:
    if not EARLIEST_DATE_S < time_s < 100 * EARLIEST_DATE_S:
        return False
    day = datetime.fromtimestamp(time_s + 2 * HOUR_S, UTC)
    return day.weekday() == SUNDAY and day.month in CLOCK_CHANGE_MONTHS


class Timeline:
    """With `dates`, the times count from the first row, whose own is `origin_s`."""

    def __init__(self, path: Path, account: Account, dates: Dates | None, zone_is_known: bool) -> None:
        self._path, self._account, self._dates, self._zone_is_known = path, account, dates, zone_is_known
        self.origin_s = np.nan
        self._last_s = np.nan  # of the last row that was read
        self._shift_s = 0.0  # for the hours that the clocks have gone back

    def follow(self, earlier: "Timeline", first_s: float) -> None:
        """This table goes on from that one, which has been read. The clocks may have gone back in it, or between."""
        self._shift_s = earlier._shift_s
        step_s = first_s + self._shift_s - earlier._last_s
        if step_s >= 0 or _may_end_summer_time(first_s):  # on another day, the two merely overlap
            self._last_s = earlier._last_s

    def _mend_summer_time(self, time_s: Floats, lines: Ints) -> None:
        """In autumn, local time repeats an hour. With its zone known, the rows after that hour are right again."""
        steps_s = np.diff(time_s, prepend=self._last_s)
        for row in np.flatnonzero(abs(steps_s) > HOUR_S / 2):
            at_night = self._zone_is_known or time_s[row] % 86400 < 4 * HOUR_S
            if -HOUR_S <= steps_s[row] < 0 and at_night:
                log.warning(
                    "%s, line %d: the clock goes back, which is taken as summer time's end", self._path, lines[row]
                )
                change_s = HOUR_S
            elif self._zone_is_known and self._shift_s and steps_s[row] > HOUR_S:
                change_s = -self._shift_s
            else:
                continue
            time_s[row:] += change_s
            self._shift_s += change_s

    def _mend(self, time_s: Floats, lines: Ints) -> None:
        """A blank time is that of the row before."""
        if self._dates and self._dates.local:
            time_s += self._shift_s
            self._mend_summer_time(time_s, lines)
        if (is_blank := np.isnan(time_s)).any():
            if is_blank.all() and np.isnan(self._last_s):
                raise InputError(f"{self._path}, line {lines[0]}: the time is blank. Fill it in.")
            before_s = time_s[is_blank.argmin()] if np.isnan(self._last_s) else self._last_s
            last_given = np.maximum.accumulate(np.where(is_blank, 0, np.arange(1, len(time_s) + 1)))
            time_s[:] = np.append(before_s, time_s)[last_given]
        self._last_s = time_s[-1]

    def _sorted(self, rows: Floats, lines: Ints) -> tuple[Floats, Ints]:
        steps_s = np.diff(rows[:, 0])
        if not (steps_s < 0).any():
            return rows, lines
        order = rows[:, 0].argsort(kind="stable")
        kept = order[abs(order - np.arange(len(order))) <= MOST_DISPLACED]
        moved = np.count_nonzero(kept != np.sort(kept))
        if len(order) - len(kept) > MOST_DISPLACED or moved > MOST_MOVED_SHARE * len(kept):
            raise InputError(
                f"{self._path}, line {lines[steps_s.argmin() + 1]}: time goes back by {-steps_s.min():g} s. Sort the "
                "rows by time. If another recording begins here, split the file, and replay each part alone."
            )
        self._account.left_out[OUT_OF_TIME] += len(order) - len(kept)
        return rows[kept], lines[kept]

    def _from_origin(self, rows: Floats) -> Floats:
        if np.isnan(self.origin_s):
            wild = wild_rows_at_start(rows[:, 0])
            self._account.left_out[OUT_OF_TIME] += wild
            rows = rows[wild:]
            self.origin_s = rows[0, 0] if self._dates and rows[0, 0] > EARLIEST_DATE_S else 0.0
        if self.origin_s:
            rows[:, 0] = np.round(rows[:, 0] - self.origin_s, 6)
        return rows

    def ordered(self, blocks: Iterator[tuple[Floats, Ints]]) -> Iterator[Floats]:
        """Of blocks whose first column is the time, each with its rows' line numbers."""
        held: tuple[Floats, Ints] | None = None
        for rows, lines in blocks:
            self._mend(rows[:, 0], lines)
            if held:
                rows, lines = np.concatenate([held[0], rows]), np.concatenate([held[1], lines])
            rows, lines = self._sorted(rows, lines)
            ready = len(rows) - HELD_ROWS if len(rows) > 2 * HELD_ROWS else 0
            held = rows[ready:], lines[ready:]
            if ready:
                yield self._from_origin(rows[:ready])
        if held:
            wild = wild_rows_at_start(held[0][::-1, 0])
            self._account.left_out[OUT_OF_TIME] += wild
            yield self._from_origin(held[0][: len(held[0]) - wild])
