"""What the dashboard remembers of each pack. All of it comes from a broker, so all of it is checked and bounded."""

import json
import math
import time
from array import array
from collections import deque
from typing import Any

from bms import MAX_CELLS

MOST_PACKS = 500
MOST_EVENTS = 100
MOST_POINTS = 720
LONGEST_TREND_S = 7 * 86400.0
MOST_BYTES = 1_000_000
QUIET_S = 10.0  # or three of the pack's own periods
TRENDS = ("time_s", "soc_pct", "soc_sigma_pct", "power_w", "cell_min_v", "cell_max_v", "capacity_ah")
STATUSES = ("starting", "ok", "degraded", "stale")
_TEXTS = ("name", "status", "soh_source")
_COLUMNS = ("voltage_v", "soc_pct", "soc_sigma_pct", "capacity_ah", "capacity_sigma_ah", "resistance_mohm", "bleed_ah")


def _number(value: Any) -> float | None:
    return value if type(value) in (int, float) and abs(value) < 1e12 else None


def _text(value: Any, length: int = 300) -> str:
    return value[:length] if isinstance(value, str) else ""


def _items(value: Any, most: int) -> list[Any]:
    return value[:most] if isinstance(value, list) else []


class Record:
    def __init__(self) -> None:
        self.online: bool | None = None
        self.state: dict[str, Any] = {}
        self.cells: dict[str, list[float | None]] = {}
        self.events: deque[dict[str, Any]] = deque(maxlen=MOST_EVENTS)
        self.event_count = 0
        self.heard_s, self._period_s = -math.inf, 0.0
        self._trends, self._spacing_s = [array("d") for _ in TRENDS], 1.0

    def take_state(self, data: dict[str, Any]) -> None:
        state: dict[str, Any] = {key[:40]: _number(value) for key, value in list(data.items())[:100]}
        state |= {key: _text(data.get(key), 64) for key in _TEXTS}
        state["alarms"] = [
            {"level": "critical" if alarm.get("level") == "critical" else "warning", "text": _text(alarm.get("text"))}
            for alarm in _items(data.get("alarms"), 12)
            if isinstance(alarm, dict)
        ]
        life = data.get("remaining_life_days")
        state["remaining_life_days"] = (
            [_number(life.get(end)) for end in ("low", "high")] if isinstance(life, dict) else None
        )
        state["drifting_cells"] = [_number(cell) for cell in _items(data.get("drifting_cells"), 20)]
        now_s = time.monotonic()
        self._period_s = min(now_s - self.heard_s, 300) if self.state else 0.0
        self.state, self.heard_s = state, now_s
        if state.get("time_s") is not None:
            self._add_point(state)

    def _add_point(self, state: dict[str, Any]) -> None:
        times_s, time_s = self._trends[0], state["time_s"]
        if times_s and time_s < times_s[-1] - 60:  # the pack's clock was set back: move its past along
            self._trends[0] = times_s = array("d", (t + time_s - times_s[-1] - self._spacing_s for t in times_s))
        if times_s and time_s < times_s[-1] + self._spacing_s:
            return
        live = state["status"] in ("ok", "degraded")
        for key, trend in zip(TRENDS, self._trends, strict=True):
            value = state.get(key) if live or key == "time_s" else None
            trend.append(math.nan if value is None else value)
        if len(times_s) > MOST_POINTS:  # thin out until the points span a week; after that, drop the oldest
            thin = self._spacing_s * MOST_POINTS < LONGEST_TREND_S
            self._spacing_s *= 2 if thin else 1
            self._trends = [trend[::2] if thin else trend[1:] for trend in self._trends]

    def take_cells(self, data: dict[str, Any]) -> None:
        count = len(_items(data.get("voltage_v"), MAX_CELLS))
        self.cells = {
            key: ([_number(v) for v in _items(data.get(key), count)] + [None] * count)[:count] for key in _COLUMNS
        }

    def take_event(self, data: dict[str, Any]) -> None:
        self.events.append(
            {
                "time_s": _number(data.get("time_s")),
                "kind": _text(data.get("kind"), 20),
                "text": _text(data.get("text")),
            }
        )
        self.event_count += 1

    def summary(self, connected: bool) -> dict[str, Any]:
        age_s, status = time.monotonic() - self.heard_s, self.state.get("status")
        if self.online is False or not connected:
            status = "offline"
        elif age_s > max(QUIET_S, 3 * self._period_s) or status not in STATUSES:
            status = "stale"
        return (
            {"alarms": []} | self.state | {"status": status, "age_s": _number(round(age_s, 1) if self.state else None)}
        )

    def detail(self) -> dict[str, Any]:
        trends = {key: [_number(value) for value in trend] for key, trend in zip(TRENDS, self._trends, strict=True)}
        return {"cells": self.cells, "events": list(self.events), "trends": trends}


class Packs:
    def __init__(self) -> None:
        self.by_id: dict[str, Record] = {}

    def _record(self, pack_id: str) -> Record:
        if pack_id not in self.by_id and len(self.by_id) >= MOST_PACKS:
            del self.by_id[min(self.by_id, key=lambda other: self.by_id[other].heard_s)]
        return self.by_id.setdefault(pack_id, Record())

    def take(self, pack_id: str, topic: str, payload: bytes, retained: bool) -> None:
        """Whatever makes no sense is dropped. Only availability is believed when it is a retained message."""
        if len(payload) > MOST_BYTES or not 0 < len(pack_id) <= 100:
            return
        if topic == "availability":
            if payload in (b"online", b"offline"):
                self._record(pack_id).online = payload == b"online"
            elif not payload:  # clearing the retained message removes a pack
                self.by_id.pop(pack_id, None)
            return
        taker = {"state": Record.take_state, "cells": Record.take_cells, "event": Record.take_event}.get(topic)
        try:
            data = json.loads(payload) if taker and not retained else None
        except (ValueError, RecursionError):
            return
        if taker and isinstance(data, dict):
            taker(self._record(pack_id), data)
