"""Home Assistant's device discovery."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from bms import __version__
from bms.config.broker import Mqtt
from bms.config.file import Config, Installation
from bms.core.settings import Pack

TOPIC = "home_assistant"
EXPIRY_S = 60.0
MOST_CELLS_IN_ONE = 128  # about 230 kB
CELLS_IN_A_PART = 8  # about 14 kB, as the pack's own message is

# field: name, unit, device class, state class, digits shown
_SENSORS: dict[str, tuple[str, str | None, str | None, str | None, int]] = {
    "display_soc_pct": ("State of charge", "%", "battery", "measurement", 1),
    "soc_sigma_pct": ("State of charge standard deviation", "%", None, "measurement", 1),
    "soh_pct": ("State of health", "%", None, "measurement", 1),
    "soh_sigma_pct": ("State of health standard deviation", "%", None, "measurement", 1),
    "fade_pct": ("Capacity lost to wear", "%", None, "measurement", 1),
    "fade_sigma_pct": ("Capacity lost to wear standard deviation", "%", None, "measurement", 1),
    "capacity_ah": ("Capacity", "Ah", None, "measurement", 1),
    "capacity_sigma_ah": ("Capacity standard deviation", "Ah", None, "measurement", 1),
    "voltage_v": ("Voltage", "V", "voltage", "measurement", 2),
    "current_a": ("Current", "A", "current", "measurement", 1),
    "power_w": ("Power", "W", "power", "measurement", 0),
    "energy_in_kwh": ("Energy in", "kWh", "energy", "total_increasing", 2),
    "energy_out_kwh": ("Energy out", "kWh", "energy", "total_increasing", 2),
    "remaining_kwh": ("Remaining energy", "kWh", "energy_storage", "measurement", 2),
    "temperature_max_c": ("Temperature", "\N{DEGREE SIGN}C", "temperature", "measurement", 1),
    "cell_min_v": ("Lowest cell", "V", "voltage", "measurement", 3),
    "cell_max_v": ("Highest cell", "V", "voltage", "measurement", 3),
    "charge_limit_30s_a": ("Charge limit", "A", "current", "measurement", 1),
    "discharge_limit_30s_a": ("Discharge limit", "A", "current", "measurement", 1),
    "time_to_empty_s": ("Time to empty", "s", "duration", None, 0),
    "time_to_full_s": ("Time to full", "s", "duration", None, 0),
    "battery_soc_pct": ("State of charge by its own BMS", "%", None, "measurement", 0),
    "battery_soh_pct": ("State of health by its own BMS", "%", None, "measurement", 0),
    "dominant_cell": ("Cell that empties first", None, None, None, 0),
}
_CELL_SENSORS = {
    "voltage_v": ("voltage", "V", "voltage", "measurement", 3),
    "soc_pct": ("state of charge", "%", None, "measurement", 1),
    "capacity_ah": ("capacity", "Ah", None, "measurement", 2),
}
_OF_PACKS_ALONE = ("battery_", "energy_", "fade_", "time_to_", "dominant_cell", "finding", "learning")
_WORDS = ("status", "soh_source", "charge_stage", "full_charge_wanted")
_FIELDS = ("name", "unit_of_measurement", "device_class", "state_class", "suggested_display_precision")


def _sensor(values: tuple[Any, ...], topic: str, value: str) -> dict[str, Any]:
    described = {field: item for field, item in zip(_FIELDS, values, strict=True) if item is not None}
    return {"p": "sensor", **described, "state_topic": topic, "value_template": f"{{{{ {value} }}}}"}


def _expiring(components: dict[str, dict[str, Any]], period_s: float) -> dict[str, dict[str, Any]]:
    """If all else fails, Home Assistant itself notices that the values have stopped."""
    return {key: one | {"expire_after": math.ceil(max(3 * period_s, EXPIRY_S))} for key, one in components.items()}


def _while_fresh(root: str) -> dict[str, Any]:
    fresh = "{{ 'online' if value_json.status in ('ok', 'degraded') else 'offline' }}"
    topics = [{"topic": f"{root}/availability"}, {"topic": f"{root}/{TOPIC}", "value_template": fresh}]
    return {"availability": topics, "availability_mode": "all"}


def _pack_components(root: str, is_bank: bool) -> dict[str, dict[str, Any]]:
    state = f"{root}/{TOPIC}"
    measured = {field: _sensor(values, state, f"value_json.{field}") for field, values in _SENSORS.items()}
    # These say what is wrong, so they stay available while the data is stale.
    texts = {
        "status": _sensor(("Status", None, "enum", None, None), state, "value_json.status")
        | {"options": ["starting", "ok", "degraded", "stale"]},
        "soh_source": _sensor(("State of health source", None, None, None, None), state, "value_json.soh_source"),
        "alarm_text": _sensor(
            ("Alarms", None, None, None, None),
            state,
            "(value_json.alarms | map(attribute='text') | join('; '))[:250] or 'OK'",
        ),
        "alarm": _sensor(("Alarm", None, "problem", None, None), state, "'ON' if value_json.alarms else 'OFF'")
        | {"p": "binary_sensor"},
        "findings": _sensor(
            ("Findings", None, None, None, None),
            state,
            "(value_json.findings | map(attribute='text') | join(' '))[:250] or 'None found'",
        ),
        "finding": _sensor(("Finding", None, "problem", None, None), state, "'ON' if value_json.findings else 'OFF'")
        | {"p": "binary_sensor"},
        "learning": _sensor(("Learning", None, None, None, None), state, "value_json.learning.stage"),
        "charge_stage": _sensor(("Charge stage", None, None, None, None), state, "value_json.charge_stage"),
        "full_charge": _sensor(
            ("Full charge wanted", None, None, None, None), state, "'ON' if value_json.full_charge_wanted else 'OFF'"
        )
        | {"p": "binary_sensor"},
    }
    alive = {"availability": [{"topic": f"{root}/availability"}]}
    components = {key: one | _while_fresh(root) for key, one in measured.items()}
    components |= {key: one | alive for key, one in texts.items()}
    return {key: one for key, one in components.items() if not (is_bank and key.startswith(_OF_PACKS_ALONE))}


def _cell_components(root: str, cells: range) -> dict[str, dict[str, Any]]:
    hidden = {"enabled_by_default": False, "entity_category": "diagnostic"} | _while_fresh(root)
    return {
        f"cell_{cell + 1}_{field}": hidden
        | _sensor((f"Cell {cell + 1} {words}", *rest), f"{root}/cells", f"value_json.{field}[{cell}]")
        for cell in cells
        for field, (words, *rest) in _CELL_SENSORS.items()
    }


class Pace:
    """Home Assistant stores every change of every entity. So its topic is rounded, and is slow unless there is news."""

    def __init__(self, period_s: float) -> None:
        self._period_s, self._due_s = period_s, -math.inf
        self._news: object = None

    def payload(self, state: dict[str, Any], now_s: float) -> dict[str, Any] | None:
        """Of the `state` that is being published. None if this topic is not due."""
        news = (
            [state.get(field) for field in _WORDS],
            [(alarm["name"], alarm["level"]) for alarm in state["alarms"]],
            [(finding["cell"], finding["cause"]) for finding in state.get("findings", ())],
        )
        if news == self._news and now_s < self._due_s:
            return None
        self._news, self._due_s = news, now_s + self._period_s
        payload: dict[str, Any] = {field: _rounded(field, state[field]) for field in _SENSORS if field in state}
        payload |= {field: state[field] for field in (*_WORDS, "alarms") if field in state}
        if "findings" in state:
            payload["findings"] = [{"text": finding["text"]} for finding in state["findings"]]
        if "learning" in state:
            payload["learning"] = {"stage": state["learning"]["stage"]}
        return payload


def _rounded(field: str, value: float | None) -> float | None:
    """To the digits that are shown. A limit is never rounded up, nor a small pack's figures to nothing."""
    if value is None:
        return None
    digits = _SENSORS[field][-1]
    if field.startswith("time_to_"):
        return 60 * round(value / 60)
    if "limit" in field:
        return float(math.floor(value * 10**digits) / 10**digits)
    return (
        round(value, digits + 2 * (field.endswith("_ah") and value < (0.5 if "sigma" in field else 10)))
        if digits
        else round(value)
    )


class Discovery:
    """One device, in messages that are made as they are sent. A small pack's cells go in the pack's own message."""

    def __init__(self, config: Installation, settings: Mqtt, pack: Pack) -> None:
        self._name, self._id, self._settings = config.name, f"bms_{config.id}", settings
        self._root, self._is_bank = f"{settings.prefix}/{config.id}", not isinstance(config, Config)
        self._count, self._cells = pack.cell_count, range(0 if self._is_bank or pack.extremes_only else pack.cell_count)
        self._reports = isinstance(config, Config) and bool(config.signals.reported)
        self.split = len(self._cells) > MOST_CELLS_IN_ONE

    def messages(self) -> dict[str, Callable[[], dict[str, Any]]]:
        """By topic."""
        device, cells = f"{self._settings.discovery_prefix}/device/{self._id}", self._cells
        own = {f"{device}/config": partial(self._payload, True, range(0) if self.split else cells)}
        return own | {
            f"{device}_cell_{first + 1}/config": partial(self._payload, False, cells[first : first + CELLS_IN_A_PART])
            for first in (cells[::CELLS_IN_A_PART] if self.split else ())
        }

    def _payload(self, with_pack: bool, cells: range) -> dict[str, Any]:
        period_s = max(self._settings.period_s, self._settings.home_assistant_period_s)
        components = _expiring(_pack_components(self._root, self._is_bank) if with_pack else {}, period_s)
        if not self._reports:
            components = {key: one for key, one in components.items() if not key.startswith("battery_")}
        components |= _expiring(_cell_components(self._root, cells), self._settings.cells_period_s)
        return {
            "dev": {"ids": [self._id], "name": self._name, "mdl": f"{self._count} cells in series", "sw": __version__},
            "o": {"name": "bms", "sw": __version__},
            "cmps": {key: component | {"unique_id": f"{self._id}_{key}"} for key, component in components.items()},
        }
