"""Each pack as it is now, and what of that goes into its history."""

import json
import logging
import math
import sqlite3
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import zip_longest
from typing import Any

from bms.core.jobs import ROUTINE
from bms.dashboard.database import TRENDS
from bms.dashboard.history import History, Point, merged
from bms.dashboard.messages import Data, cells_of, event_of, number, state_of
from bms.dashboard.queries import RANGES_S, Row, Span, columns_of
from bms.outputs.checks import actions, all_clear_words, checked_words, comparison_words
from bms.outputs.words import PLUS_MINUS, advice_words, answer_words

MOST_PACKS = 500
MOST_BYTES = 1_000_000
QUIET_S = 10.0  # or three of the pack's own periods
RECENT_STEP_S = 5.0  # the last hour is also kept this finely, in memory
STATUSES = ("starting", "ok", "degraded", "stale")
LIVE = ("ok", "degraded")
LEVELS = ("critical", "offline", "stale", "warning", "degraded", "starting", "ok")  # the worst first
_AT_A_GLANCE = (
    *("name", "soc_pct", "soc_sigma_pct", "soh_pct", "soh_sigma_pct", "soh_source", "power_w", "remaining_kwh"),
    *("time_to_full_s", "time_to_empty_s"),
)
MOST_ACTIONS_AT_A_GLANCE = 2

log = logging.getLogger(__name__)


class Record:
    def __init__(self, pack_id: str, history: History, last: Data | None = None) -> None:
        self._id, self._history = pack_id, history
        self.online: bool | None = None
        self.state: Data = state_of({}) | (last["state"] if last else {})
        self.cells: dict[str, list[float | None]] = cells_of(last["cells"] if last else {})
        self._has_heard_cells = bool(last and last["cells"])
        self.event_count, self.unsaved = 0, False
        self.heard_s, self._period_s = -math.inf, 0.0
        self.live_s = -math.inf  # when it last had fresh readings
        self._recent: deque[Row] = deque(maxlen=round(RANGES_S["hour"] / RECENT_STEP_S))
        self._minute: tuple[float, int, Point] | None = None  # its start, and the count and mean of its points

    def take_state(self, data: Data) -> None:
        state, now_s = state_of(data), time.monotonic()
        self._period_s = min(now_s - self.heard_s, 300) if math.isfinite(self.heard_s) else 0.0
        before, self.state, self.heard_s, self.unsaved = self.state, state, now_s, True
        if state["status"] in LIVE:
            self.live_s = now_s
        if (time_s := state.get("time_s")) is None:
            return
        named = [
            [(finding["cell"], finding["cause"]) for finding in one.get("findings", ())] for one in (before, state)
        ]
        if named[0] != named[1]:
            self._history.set_findings(self._id, time_s, state["findings"])
        if state["status"] in LIVE:
            self._add_point(time_s, [state.get(name) for name in TRENDS])

    def _add_point(self, time_s: float, point: Point) -> None:
        if self._recent and time_s < self._recent[-1][0] - RECENT_STEP_S:  # the pack's clock was set back
            self._recent.clear()
        if not self._recent or time_s >= self._recent[-1][0] + RECENT_STEP_S:
            self._recent.append((time_s, *point))
        if self._minute and self._minute[0] != time_s // 60 * 60:
            self.end_minute()
        _, count, mean = self._minute or (0, 0, point)
        self._minute = time_s // 60 * 60, count + 1, merged(mean, count, point)

    def end_minute(self) -> None:
        if minute := self._minute:
            self._minute = None
            self._history.add_point(self._id, minute[0], minute[2])

    def take_cells(self, data: Data) -> None:
        self.cells = cells = cells_of(data)
        self._has_heard_cells = True
        if cells["voltage_v"] and (time_s := number(data.get("time_s")) or self.state.get("time_s")):
            methods = data["method"] if isinstance(data.get("method"), list) else []
            measured = [
                None if method == "assumed" else ah for ah, method in zip_longest(cells["capacity_ah"], methods)
            ]
            self._history.set_cells(self._id, time_s, measured[: len(cells["capacity_ah"])], cells["resistance_mohm"])

    def take_event(self, data: Data) -> None:
        self._history.add_event(self._id, **event_of(data))
        self.event_count += 1

    @property
    def name(self) -> str:
        return str(self.state["name"] or self._id)

    def _status(self, connected: bool) -> str:
        if self.online is False or not connected:
            return "offline"
        is_quiet = time.monotonic() - self.heard_s > max(QUIET_S, 3 * self._period_s)
        return "stale" if is_quiet or self.state["status"] not in STATUSES else str(self.state["status"])

    def _age_s(self) -> float | None:
        """Of its last fresh readings."""
        if math.isinf(self.heard_s) and self.state.get("time_s"):  # it was last heard before this dashboard started
            return number(round(time.time() - self.state["time_s"]))
        return number(round(time.monotonic() - self.live_s, 0))

    def glance(self, connected: bool) -> Data:
        """All that the overview needs. Its `level` is the worst thing that is true."""
        status, todo = self._status(connected), actions(self.state)
        return {key: self.state.get(key) for key in _AT_A_GLANCE} | {
            "id": self._id,
            "status": status,
            "level": min([status, *(action["level"] for action in todo)], key=LEVELS.index),
            "age_s": None if status in LIVE else self._age_s(),
            "actions": todo[:MOST_ACTIONS_AT_A_GLANCE],
            "action_count": len(todo),
            "all_clear": all_clear_words(self.state),
            "cells_shown": len(self.cells["voltage_v"]),
        }

    def summary(self, connected: bool) -> Data:
        state, cells = self.state, self.cells
        words = {
            "answer": answer_words(state, cells if self._has_heard_cells else {}),
            "advice": advice_words(state),
            "checked": checked_words(state, cells) if self._has_heard_cells else [],
            "compared": comparison_words(state, cells),
            "plus_minus": PLUS_MINUS,
        }
        more = {"actions": actions(state), "event_count": self.event_count, "words": words, "cells": cells}
        return state | self.glance(connected) | more

    def span(self, name: str) -> Span:
        return Span(self._history, self._id, self.state.get("time_s") or time.time(), name)

    def past(self, name: str, cell: int) -> Data:
        span, start_s = self.span(name), (self.state.get("time_s") or 0) - RANGES_S[name]
        rows: list[Row] = [row for row in self._recent if row[0] >= start_s]
        if not rows or span.length_s > rows[-1][0] - rows[0][0] + 120:  # the file reaches further back
            rows = span.points()
        return {
            "trends": columns_of(rows),
            "cells": span.cell_lines(cell),
            "events": [
                {"time_s": at_s, "text": text, "routine": kind in ROUTINE} for at_s, kind, text in span.events()
            ],
            "cleared": [{"since_s": row[0], "cleared_s": row[1], "text": row[-1]} for row in span.findings() if row[1]],
        }


class Packs:
    """A disk that fails costs history, and never the live page."""

    def __init__(self, history: History) -> None:
        self._history = history
        self.by_id = {name: Record(name, history, last) for name, last in history.last_seen(MOST_PACKS).items()}

    def _remove(self, pack_id: str) -> None:
        if self.by_id.pop(pack_id, None):
            self._history.set_last(pack_id, None)

    def _record(self, pack_id: str) -> Record:
        if pack_id not in self.by_id:
            if len(self.by_id) >= MOST_PACKS:
                self._remove(min(self.by_id, key=lambda other: self.by_id[other].heard_s))
            self.by_id[pack_id] = Record(pack_id, self._history)
        return self.by_id[pack_id]

    def _take(self, pack_id: str, topic: str, payload: bytes, retained: bool) -> None:
        if topic == "availability":
            if payload in (b"online", b"offline"):
                self._record(pack_id).online = payload == b"online"
            elif not payload:  # clearing the retained message removes a pack
                self._remove(pack_id)
            return
        taker = {"state": Record.take_state, "cells": Record.take_cells, "event": Record.take_event}.get(topic)
        try:
            data: Any = json.loads(payload) if taker and not retained else None
        except (ValueError, RecursionError):
            return
        if taker and isinstance(data, dict):
            taker(self._record(pack_id), data)

    def take(self, pack_id: str, topic: str, payload: bytes, retained: bool) -> None:
        """Whatever makes no sense is dropped. Only availability is believed when it is a retained message."""
        if len(payload) <= MOST_BYTES and 0 < len(pack_id) <= 100:
            with _surviving():
                self._take(pack_id, topic, payload, retained)

    def save(self) -> None:
        with _surviving():
            for pack_id, record in self.by_id.items():
                record.end_minute()
                if record.unsaved:
                    self._history.set_last(pack_id, {"state": record.state, "cells": record.cells})
                    record.unsaved = False
            self._history.commit()


@contextmanager
def _surviving() -> Iterator[None]:
    try:
        yield
    except sqlite3.Error as error:
        log.warning("The history cannot be written (%s). Check its disk. Going on, and trying again", error)
