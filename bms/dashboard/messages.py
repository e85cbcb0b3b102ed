"""What the dashboard takes from a message. All of it comes from a broker, so all of it is checked and bounded."""

from typing import Any

from bms import MAX_CELLS

_TEXTS = ("name", "status", "soh_source", "charge_stage", "full_charge_wanted", "capacity_test")
_COLUMNS = (
    *("voltage_v", "soc_pct", "soc_sigma_pct", "capacity_ah", "capacity_sigma_ah", "soh_pct", "soh_sigma_pct"),
    *("resistance_mohm", "self_discharge_pct_month", "bleed_ah", "rest_deviation_mv", "rest_deviation_sigma_mv"),
    *("resistance_deviation_mohm", "resistance_deviation_sigma_mohm", "rank", "module"),
)

Data = dict[str, Any]


def number(value: Any) -> float | None:
    return value if type(value) in (int, float) and abs(value) < 1e12 else None


def _text(value: Any, length: int = 400) -> str:
    return value[:length].encode(errors="replace").decode() if isinstance(value, str) else ""


def _items(value: Any, most: int) -> list[Any]:
    return value[:most] if isinstance(value, list) else []


def _fields(value: Any, numbers: str, texts: str) -> Data:
    given = value if isinstance(value, dict) else {}
    return {key: number(given.get(key)) for key in numbers.split()} | {
        key: _text(given.get(key)) for key in texts.split()
    }


def state_of(data: Data) -> Data:
    state: Data = {key[:40]: number(value) for key, value in list(data.items())[:100]}
    state |= {key: _text(data.get(key), 64) for key in _TEXTS}
    life = data.get("remaining_life_days")
    return state | {
        "alarms": [
            {"level": "critical" if alarm.get("level") == "critical" else "warning"}
            | _fields(alarm, "cell", "name text")
            for alarm in _items(data.get("alarms"), 24)
            if isinstance(alarm, dict)
        ],
        "findings": [
            _fields(finding, "cell since_s trend_s", "cause text")
            | {"trend": [number(value) for value in _items(finding.get("trend"), 50)]}
            for finding in _items(data.get("findings"), 24)
            if isinstance(finding, dict)
        ],
        "packs": [_fields(pack, "", "name state") for pack in _items(data.get("packs"), 16)],
        "learning": _fields(data.get("learning"), "days lowest_soc_pct highest_soc_pct", "stage advice"),
        "remaining_life_days": [number(life.get(end)) for end in ("low", "high")] if isinstance(life, dict) else None,
        "fade_trend_pct": [number(value) for value in _items(data.get("fade_trend_pct"), 50)],
        "checked": [_text(cause, 40) for cause in _items(data.get("checked"), 20)],
        "drifting_cells": [number(cell) for cell in _items(data.get("drifting_cells"), 20)],
    }


def cells_of(data: Data) -> dict[str, list[float | None]]:
    count = len(_items(data.get("voltage_v"), MAX_CELLS))
    return {key: ([number(v) for v in _items(data.get(key), count)] + [None] * count)[:count] for key in _COLUMNS}


def event_of(data: Data) -> Data:
    return _fields(data, "time_s", "kind text")
