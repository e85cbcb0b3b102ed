"""Reading a pack's history, for the page's charts and as CSV."""

import csv
import io
import math
import re
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np

from bms.dashboard.database import TRENDS
from bms.dashboard.history import KEPT_POINTS, History

RANGES_S = {"hour": 3600, "day": 86400, "week": 7 * 86400, "month": 31 * 86400, "year": 366 * 86400, "all": 1e12}
MOST_POINTS, MOST_LINES, SHOWN_EVENTS = 750, 32, 100
TABLES = ("trends", "cells", "events", "findings")
GAP_STEPS = 5  # a line is broken where so many points are missing
_GROUPED = ", ".join(f"{ {'cell_min_v': 'min', 'cell_max_v': 'max'}.get(name, 'avg') }({name})" for name in TRENDS)
_FORMULA = re.compile(r"""(?:^|(?<=[;\t\r\n]))(?=[\s"]*[=+\-@])""")  # the place before one, where a field may begin

Row = tuple[Any, ...]


def columns_of(rows: list[Row]) -> dict[str, list[float | None]]:
    """From rows of a time and TRENDS."""
    usual_s = float(np.median(np.diff([row[0] for row in rows]))) if len(rows) > 1 else 0.0
    broken: list[Row] = []
    for row in rows:
        if broken and row[0] - broken[-1][0] > GAP_STEPS * usual_s:
            broken.append((broken[-1][0] + usual_s, *[None] * len(TRENDS)))
        broken.append(row)
    return {name: [row[n] and round(row[n], 4) for row in broken] for n, name in enumerate(("time_s", *TRENDS))}


def _listed(values: Any) -> list[float | None]:
    return [round(value, 4) if math.isfinite(value) else None for value in values.tolist()]


def _date(time_s: float | None) -> str:
    if time_s is None or abs(time_s) > 6e10:
        return ""
    return (datetime.fromtimestamp(0, UTC) + timedelta(seconds=time_s)).strftime("%Y-%m-%dT%H:%M:%SZ")


def as_text(value: Any) -> Any:
    """A spreadsheet would take it for a formula. One that splits on semicolons or tabs pays no heed to our quotes."""
    return _FORMULA.sub("'", value) if isinstance(value, str) else value


class Span:
    """One pack's history over a range that ends at `end_s`."""

    def __init__(self, history: History, pack_id: str, end_s: float, name: str) -> None:
        self._run, self._key, self._end_s = history.database.execute, history.find(pack_id), end_s
        self._start_s = end_s - RANGES_S[name]
        # The finest points that still reach back to the start
        for period_s, kept in KEPT_POINTS.items():
            self._period_s = period_s
            place = self._key, period_s, self._start_s // period_s, end_s // period_s
            self._where = "FROM points WHERE pack = ? AND period_s = ? AND bucket BETWEEN ? AND ?", place
            first, count = self._run(f"SELECT min(bucket), count() {self._where[0]}", place).fetchone()
            self.length_s = end_s - first * period_s if count else 0.0
            if count < kept:
                break

    def points(self, most: float = MOST_POINTS) -> list[Row]:
        each, (where, place) = max(math.ceil(self.length_s / self._period_s / most), 1), self._where
        times = f"avg(bucket + 0.5) * {self._period_s}"
        return self._run(f"SELECT {times}, {_GROUPED} {where} GROUP BY bucket / {each} ORDER BY 1", place).fetchall()

    def _cells(self) -> tuple[list[float], Any]:
        """Times, and [day, capacity or resistance, cell]. Days with another count of cells are left out."""
        days = self._key, self._start_s // 86400, self._end_s // 86400
        rows = self._run("SELECT * FROM cells WHERE pack = ? AND day BETWEEN ? AND ? ORDER BY day", days).fetchall()
        rows = [row for row in rows if len(row[2]) == len(rows[-1][2])]
        values = np.array([[np.frombuffer(blob, "<f4") for blob in row[2:]] for row in rows])
        return [min(86400.0 * (row[1] + 1), self._end_s) for row in rows], values

    def cell_lines(self, chosen: int) -> dict[str, Any]:
        """Of a large pack: the chosen cell, the two ends, and others evenly between them."""
        times_s, values = self._cells()
        lines: dict[str, Any] = {"time_s": times_s}
        for row, name in enumerate(("capacity_ah", "resistance_mohm") if times_s else ()):
            ranked = np.argsort(np.nan_to_num(values[-1, row]))
            cells = {*ranked[np.linspace(0, len(ranked) - 1, MOST_LINES).round().astype(int)].tolist()}
            cells |= {chosen - 1} if 0 < chosen <= len(ranked) else set()
            lines[name] = {cell + 1: _listed(values[:, row, cell]) for cell in sorted(cells)}
        return lines

    def events(self, most: int = SHOWN_EVENTS) -> list[Row]:
        """The latest routine ones, and the latest others."""
        query = (
            "SELECT rowid, time_s, kind, text FROM events WHERE pack = ? AND routine = ? AND coalesce(time_s >= ?, 1)"
        )
        places = [(self._key, routine, self._start_s, most) for routine in (0, 1)]
        rows = [row for place in places for row in self._run(f"{query} ORDER BY rowid DESC LIMIT ?", place)]
        return [row[1:] for row in sorted(rows)]

    def findings(self) -> list[Row]:
        query = (
            "SELECT since_s, cleared_s, cell, cause, text FROM findings WHERE pack = ? AND coalesce(cleared_s >= ?, 1)"
        )
        return self._run(f"{query} ORDER BY rowid", (self._key, self._start_s)).fetchall()

    def _table(self, what: str) -> Iterator[Row]:
        if what == "trends":
            yield "time", *TRENDS
            yield from ((_date(time_s), *(v and round(v, 4) for v in rest)) for time_s, *rest in self.points(math.inf))
        elif what == "cells":
            yield "time", "cell", "capacity_ah", "resistance_mohm"
            for time_s, day in zip(*self._cells(), strict=True):
                date = _date(time_s)
                yield from ((date, cell, *pair) for cell, pair in enumerate(zip(*map(_listed, day), strict=True), 1))
        elif what == "events":
            yield "time", "kind", "text"
            yield from ((_date(time_s), *rest) for time_s, *rest in self.events(-1))
        else:
            yield "since", "cleared", "cell", "cause", "text"
            yield from ((_date(since_s), _date(cleared_s), *rest) for since_s, cleared_s, *rest in self.findings())

    def as_csv(self, what: str) -> str:
        csv.writer(file := io.StringIO()).writerows(map(as_text, row) for row in self._table(what))
        return file.getvalue()
