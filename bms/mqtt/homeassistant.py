"""Home Assistant's device discovery."""

from typing import Any

from bms import __version__

# field: name, unit, device class, state class, digits shown
_SENSORS: dict[str, tuple[str, str | None, str | None, str | None, int]] = {
    "display_soc_pct": ("State of charge", "%", "battery", "measurement", 1),
    "soc_sigma_pct": ("State of charge sigma", "%", None, "measurement", 1),
    "soh_pct": ("State of health", "%", None, "measurement", 1),
    "capacity_ah": ("Capacity", "Ah", None, "measurement", 1),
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
    "dominant_cell": ("Dominant cell", None, None, None, 0),
}
_CELL_SENSORS = {
    "voltage_v": ("voltage", "V", "voltage", "measurement", 3),
    "soc_pct": ("state of charge", "%", None, "measurement", 1),
    "capacity_ah": ("capacity", "Ah", None, "measurement", 2),
}
_FIELDS = ("name", "unit_of_measurement", "device_class", "state_class", "suggested_display_precision")


def _sensor(values: tuple[Any, ...], topic: str, value: str) -> dict[str, Any]:
    described = {field: item for field, item in zip(_FIELDS, values, strict=True) if item is not None}
    return {"p": "sensor", **described, "state_topic": topic, "value_template": f"{{{{ {value} }}}}"}


def discovery(name: str, pack_id: str, root: str, cell_count: int) -> dict[str, Any]:
    state = f"{root}/state"
    alive = {"topic": f"{root}/availability"}
    fresh = {
        "topic": state,
        "value_template": "{{ 'online' if value_json.status in ('ok', 'degraded') else 'offline' }}",
    }
    components = {field: _sensor(values, state, f"value_json.{field}") for field, values in _SENSORS.items()}
    for cell in range(cell_count):
        for field, (words, *rest) in _CELL_SENSORS.items():
            sensor = _sensor((f"Cell {cell + 1} {words}", *rest), f"{root}/cells", f"value_json.{field}[{cell}]")
            components[f"cell_{cell + 1}_{field}"] = sensor | {
                "enabled_by_default": False,
                "entity_category": "diagnostic",
            }
    for component in components.values():
        component |= {"availability": [alive, fresh], "availability_mode": "all"}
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
    }
    components |= {key: component | {"availability": [alive]} for key, component in texts.items()}
    return {
        "dev": {"ids": [f"bms_{pack_id}"], "name": name, "mdl": f"{cell_count} cells in series", "sw": __version__},
        "o": {"name": "bms", "sw": __version__},
        "cmps": {key: component | {"unique_id": f"bms_{pack_id}_{key}"} for key, component in components.items()},
    }
