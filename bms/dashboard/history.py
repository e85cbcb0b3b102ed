"""Writing each pack's history: fine for a week, coarser for years, and bounded.

Changes wait in one open transaction, which this connection's queries see. So the flash is written seldom, and a kill
loses only what came since the last commit.
"""

import json
import sqlite3
from collections.abc import Sequence
from typing import Any

import numpy as np

from bms.core.jobs import ROUTINE
from bms.dashboard.database import TRENDS

KEPT_POINTS = {60: 8 * 1440, 3600: 400 * 24, 86400: 30 * 366}  # by their period in seconds
DAILY_CELLS_DAYS = 400  # before these, one day in seven stays
MOST_EVENTS, MOST_FINDINGS = 1000, 500  # of each pack; routine events and the others each have so many
MOST_BYTES = 200 * 2**20

Point = Sequence[float | None]  # in the order of TRENDS


def merged(point: Point, count: int, more: Point) -> list[float | None]:
    """A mean of `count` values with one more. The extreme cells stay extremes."""
    result = []
    for name, old, new in zip(TRENDS, point, more, strict=True):
        if old is None or new is None:
            result.append(new if old is None else old)
        elif name in ("cell_min_v", "cell_max_v"):
            result.append(min(old, new) if name == "cell_min_v" else max(old, new))
        else:
            result.append(old + (new - old) / (count + 1))
    return result


class History:
    def __init__(self, database: sqlite3.Connection) -> None:
        self.database, self._run = database, database.execute
        self._changed: set[int] = set()

    def find(self, pack_id: str) -> int | None:
        row = self._run("SELECT pack FROM packs WHERE id = ?", (pack_id,)).fetchone()
        return row[0] if row else None

    def _key(self, pack_id: str) -> int:
        key = self.find(pack_id) or self._run("INSERT INTO packs (id) VALUES (?)", (pack_id,)).lastrowid
        assert key
        self._changed.add(key)
        return key

    def last_seen(self, most: int) -> dict[str, dict[str, Any]]:
        rows = self._run("SELECT id, last FROM packs WHERE last IS NOT NULL ORDER BY pack DESC LIMIT ?", (most,))
        return {pack_id: json.loads(last) for pack_id, last in rows}

    def set_last(self, pack_id: str, last: dict[str, Any] | None) -> None:
        """What to show of a pack after a restart. None leaves it out, and keeps its history."""
        self._run("UPDATE packs SET last = ? WHERE pack = ?", (last and json.dumps(last), self._key(pack_id)))

    def add_point(self, pack_id: str, time_s: float, point: Point) -> None:
        """The mean of a minute."""
        for period_s in KEPT_POINTS:
            place = self._key(pack_id), period_s, int(time_s // period_s)
            row = self._run("SELECT * FROM points WHERE (pack, period_s, bucket) = (?, ?, ?)", place).fetchone()
            values = (row[3] + 1, *merged(row[4:], row[3], point)) if row else (1, *point)
            self._run(f"REPLACE INTO points VALUES (?, ?, ?{', ?' * len(values)})", (*place, *values))

    def set_cells(self, pack_id: str, time_s: float, capacity_ah: Point, resistance_mohm: Point) -> None:
        """Each day keeps its last."""
        blobs = (np.array(values, "<f4").tobytes() for values in (capacity_ah, resistance_mohm))
        self._run("REPLACE INTO cells VALUES (?, ?, ?, ?)", (self._key(pack_id), int(time_s // 86400), *blobs))

    def add_event(self, pack_id: str, time_s: float | None, kind: str, text: str) -> None:
        self._run(
            "INSERT INTO events VALUES (?, ?, ?, ?, ?)", (self._key(pack_id), kind in ROUTINE, time_s, kind, text)
        )

    def set_findings(self, pack_id: str, time_s: float, findings: list[dict[str, Any]]) -> None:
        """Those that stand now. The others have cleared."""
        key, new = self._key(pack_id), {(finding["cell"], finding["cause"]): finding for finding in findings}
        stood = self._run("SELECT rowid, cell, cause FROM findings WHERE pack = ? AND cleared_s IS NULL", (key,))
        for row, cell, cause in stood.fetchall():
            if not new.pop((cell, cause), None):
                self._run("UPDATE findings SET cleared_s = ? WHERE rowid = ?", (time_s, row))
        for (cell, cause), finding in new.items():
            values = key, cell, cause, finding["since_s"], finding["text"]
            self._run("INSERT INTO findings VALUES (?, ?, ?, ?, NULL, ?)", values)

    def _keep(self, table: str, order: str, most: int, where: str) -> None:
        """By count, not by age: one message from a clock that is years out then costs nothing."""
        last = f"SELECT {order} FROM {table} WHERE {where} ORDER BY {order} DESC LIMIT 1 OFFSET {most}"
        self._run(f"DELETE FROM {table} WHERE {where} AND {order} <= ({last})")

    def _trim(self, key: int, share: float = 1.0) -> None:
        for period_s, most in KEPT_POINTS.items():
            self._keep("points", "bucket", int(share * most), f"pack = {key} AND period_s = {period_s}")
        for routine in (0, 1):
            self._keep("events", "rowid", int(share * MOST_EVENTS), f"pack = {key} AND routine = {routine}")
        self._keep("findings", "rowid", int(share * MOST_FINDINGS), f"pack = {key}")
        self._keep("cells", "day", int(share * DAILY_CELLS_DAYS * 6 / 7), f"pack = {key} AND day % 7")
        self._keep("cells", "day", int(share * KEPT_POINTS[86400] / 7), f"pack = {key} AND day % 7 = 0")

    @property
    def used_bytes(self) -> int:
        pages, free, size = (
            self._run(f"PRAGMA {key}").fetchone()[0] for key in ("page_count", "freelist_count", "page_size")
        )
        return int((pages - free) * size)

    def commit(self) -> None:
        """Past the size limit, every pack keeps ever less, and those that are no longer shown keep nothing."""
        for key in self._changed:
            self._trim(key)
        share = 1.0
        while self.used_bytes > MOST_BYTES and (share := 0.8 * share) > 1e-3:
            for key, shown in self._run("SELECT pack, last IS NOT NULL FROM packs").fetchall():
                self._trim(key, share * shown)
            self._run("DELETE FROM packs WHERE last IS NULL")
        self._changed.clear()
        self.database.commit()
