"""Telling the owner of a critical alarm, a finding or a silent pack, and of each one's end.

Each is a row in the history's file, from when it begins until its end has been told. So it is told once, also across a
restart, and what could not be sent is not lost.
"""

import asyncio
import logging
import math
import sqlite3
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from bms.dashboard.packs import LIVE, Packs, Record
from bms.dashboard.services import Services

LOOK_S = 1.0
GONE_S = 60.0  # before an end is told, so that what comes and goes is one alert
BURST, REFILL_S = 6, 600.0  # so many messages at once, and then one in this time
RETRY_S = 60.0
MOST_LINES = 8  # in a message; some services take no more
STOP_S = 10.0  # that a stop waits for a message under way
SILENT, ALARM = "silent", "alarm"
# Chat services make a call to everybody of these, even in plain text.
_NO_MENTIONS = str.maketrans({"@": "\N{FULLWIDTH COMMERCIAL AT}", "<": "\N{FULLWIDTH LESS-THAN SIGN}"})

log = logging.getLogger(__name__)


def _conditions(record: Record) -> dict[str, str]:
    alarms = [
        alarm for alarm in record.state["alarms"] if alarm["level"] == "critical" and alarm["name"] != "stale_data"
    ]
    return {f"{ALARM} {alarm['name']}": f"Critical: {alarm['text']}" for alarm in alarms} | {
        f"finding {finding['cause']} {finding['cell']}": finding["text"] for finding in record.state["findings"]
    }


class Alerts:
    def __init__(self, packs: Packs, database: sqlite3.Connection, services: Services) -> None:
        self._packs = packs
        self._database = database
        self._services = services
        self._started_s = self._filled_s = time.monotonic()
        self._spare_messages = float(BURST)
        self._retry_s = -math.inf
        self._gone_s: dict[tuple[str, str], float] = {}  # since when

    def _standing(self, now_s: float) -> dict[tuple[str, str], str]:
        standing: dict[tuple[str, str], str] = {}
        for pack_id, record in self._packs.by_id.items():
            found = _conditions(record) if math.isfinite(record.heard_s) else {}
            if now_s - max(record.live_s, self._started_s) > self._services.silent_s:
                found[SILENT] = "It has gone silent: bms has no fresh readings of it."
            standing |= {(pack_id, what): f"{record.name}: {text}" for what, text in found.items()}
        return standing

    def _note(self, now_s: float) -> None:
        """Nothing ends while its pack is unseen."""
        run, standing = self._database.execute, self._standing(now_s)
        for pack_id, what, ended in run("SELECT id, what, ended FROM alerts").fetchall():
            key, record = (pack_id, what), self._packs.by_id.get(pack_id)
            stands = standing.pop(key, None) is not None
            if stands or not record or record.state["status"] not in LIVE or math.isinf(record.live_s):
                self._gone_s.pop(key, None)
            elif not ended and record.live_s - self._gone_s.setdefault(key, record.live_s) >= GONE_S:
                run("UPDATE alerts SET ended = 1 WHERE (id, what) = (?, ?)", key)
                del self._gone_s[key]
            if stands and ended:
                run("UPDATE alerts SET ended = 0 WHERE (id, what) = (?, ?)", key)
            if not record:
                run("DELETE FROM alerts WHERE id = ?", (pack_id,))
        for key, text in standing.items():
            run("INSERT INTO alerts VALUES (?, ?, ?, 0, 0)", (*key, " ".join(text.translate(_NO_MENTIONS).split())))

    def _may_send(self, now_s: float) -> bool:
        self._spare_messages = min(self._spare_messages + (now_s - self._filled_s) / REFILL_S, BURST)
        self._filled_s = now_s
        return self._spare_messages >= 1 and now_s >= self._retry_s

    async def look(self, now_s: float) -> None:
        """All that is due goes in one message, with the alarms first."""
        self._note(now_s)
        run = self._database.execute
        due = run("SELECT rowid, * FROM alerts WHERE NOT told OR ended ORDER BY ended, what, id").fetchall()
        if not due or not self._may_send(now_s):
            return
        self._database.commit()  # what cannot be written down would be sent again and again
        lines = [
            (f"Ended: {text}" if told else f"Came and went: {text}") if ended else text
            for *_, text, told, ended in due[:MOST_LINES]
        ]
        lines += [f"And {len(due) - MOST_LINES} more: see the dashboard."] * (len(due) > MOST_LINES)
        _, _, what, _, _, ended = due[0]
        kind = "success" if ended else "failure" if what.startswith(ALARM) else "warning"
        self._retry_s = now_s + RETRY_S
        if not any(await self._services.send("Battery", "\n".join(lines), kind)):
            return
        self._spare_messages -= 1
        self._retry_s = now_s
        for row, *_, ended in due:
            run("DELETE FROM alerts WHERE rowid = ?" if ended else "UPDATE alerts SET told = 1 WHERE rowid = ?", (row,))
        self._database.commit()

    async def _keep_looking(self, stopping: asyncio.Event) -> None:
        while not stopping.is_set():
            try:
                await self.look(time.monotonic())
            except sqlite3.Error as error:
                log.warning("Alerts cannot be written to the history (%s). Check its disk", error)
                await asyncio.sleep(RETRY_S)
            with suppress(TimeoutError):
                await asyncio.wait_for(stopping.wait(), LOOK_S)

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        looking = asyncio.create_task(self._keep_looking(stopping := asyncio.Event()))
        try:
            yield
        finally:
            stopping.set()
            with suppress(TimeoutError):
                await asyncio.wait_for(looking, STOP_S)
