"""The engine's state as plain data, with the field names that MQTT and `--json` share. Unknown is None."""

import math
from typing import Any

import numpy as np

from bms.cell.model import OCV_SOC
from bms.engine import Engine, Snapshot
from bms.health.measurement import METHODS
from bms.numeric import Floats, rounded
from bms.protect.limits import HORIZONS_S
from bms.work import Event

Payload = dict[str, Any]
MOVING_C = 0.01


def _listed(values: Floats, digits: int) -> list[float | None]:
    return [value if math.isfinite(value) else None for value in (values.round(digits) + 0.0).tolist()]


def remaining_wh(engine: Engine, snapshot: Snapshot) -> float:
    """The energy at open circuit from here down to the pack's 0 %."""
    cells = engine.cells
    if math.isnan(snapshot.soc):
        return math.nan
    left_ah, started = snapshot.soc * snapshot.capacity_ah, np.flatnonzero(cells.cells["started"])
    passed = cells.soc[started, None] - left_ah * np.arange(0.05, 1, 0.1) / cells.cells["capacity_ah"][started, None]
    points = (passed.clip(0, 1) * (len(OCV_SOC) - 1)).round().astype(int)
    return float(cells.ocv[started[:, None], points].mean() * engine.pack.cell_count * left_ah)


def pack_payload(engine: Engine, snapshot: Snapshot, clock_offset_s: float = 0.0) -> Payload:
    """`clock_offset_s` turns the engine's time into the time to publish."""
    s, health, pack = snapshot, snapshot.health, engine.pack
    mean_a = float(engine.cells.string["pair_c"][-2]) * pack.rated_ah if s.status in ("ok", "degraded") else 0.0
    mean_a = mean_a if mean_a * s.current_a > 0 and abs(s.current_a) > MOVING_C * pack.rated_ah else 0.0
    hours = s.capacity_ah / abs(mean_a) if abs(mean_a) > MOVING_C * pack.rated_ah else math.nan
    capacity = engine.health.capacity
    sigma_ah = float(capacity.sigma_ah[capacity.capacity_ah.argmin()]) if s.capacity_ah > 0 else math.nan
    limits = {
        f"{way}_limit_{horizon_s:.0f}s_{unit}": math.floor(s.limits[u, w, h] * 100) / 100
        for u, unit in enumerate("aw")
        for w, way in enumerate(("charge", "discharge"))
        for h, horizon_s in enumerate(HORIZONS_S)
    }
    life = health.life
    return {
        "time_s": rounded(s.time_s + clock_offset_s, 3),
        "status": s.status,
        "soc_pct": rounded(100 * s.soc, 2),
        "soc_sigma_pct": rounded(100 * s.soc_sigma, 2),
        "display_soc_pct": rounded(100 * s.display_soc, 2),
        "soh_pct": rounded(100 * s.soh, 2),
        "soh_sigma_pct": rounded(100 * sigma_ah / pack.rated_ah, 2),
        "soh_source": health.source,
        "soh_measured_s": rounded(health.measured_s + clock_offset_s, 0),
        "capacity_ah": rounded(s.capacity_ah, 4),
        "capacity_sigma_ah": rounded(sigma_ah, 4),
        "rated_ah": pack.rated_ah,
        "dominant_cell": s.dominant_cell,
        "current_a": rounded(s.current_a, 3),
        "current_offset_a": rounded(engine.cells.string["offset_c"] * pack.rated_ah, 4),
        "voltage_v": rounded(s.voltage_v, 3),
        "power_w": rounded(s.voltage_v * s.current_a, 1),
        "temperature_min_c": rounded(s.temperature_min_c, 1),
        "temperature_max_c": rounded(s.temperature_max_c, 1),
        "cell_count": pack.cell_count,
        "cells_seen": s.cells_seen,
        "cell_min_v": rounded(s.cell_min_v, 4),
        "cell_max_v": rounded(s.cell_max_v, 4),
        "net_charge_ah": rounded(engine.net_charge_ah, 5),
        "energy_in_kwh": rounded(engine.energy_in_wh / 1000, 4),
        "energy_out_kwh": rounded(engine.energy_out_wh / 1000, 4),
        "remaining_kwh": rounded(remaining_wh(engine, s) / 1000, 4),
        "time_to_empty_s": rounded(3600 * hours * s.soc, 0) if mean_a < 0 else None,
        "time_to_full_s": rounded(3600 * hours * (1 - s.soc), 0) if mean_a > 0 else None,
        "ageing_loss_ah": rounded(health.ageing_loss_ah, 4),
        "imbalance_loss_ah": rounded(health.imbalance_loss_ah, 4),
        "replace_cell": health.replace_cell,
        "drifting_cells": list(health.drifting_cells),
        "remaining_life_days": life
        and {"low": round(life.low_days), "likely": round(life.days), "high": round(life.high_days)},
        **limits,
        "charge_voltage_limit_v": rounded(s.charge_voltage_v, 3),
        "discharge_voltage_limit_v": rounded(s.discharge_voltage_v, 3),
        "alarms": [{"name": a.name, "level": a.level, "cell": a.cell, "text": a.text} for a in s.alarms],
    }


def cell_columns(engine: Engine, clock_offset_s: float = 0.0) -> dict[str, list[Any]]:
    """One list for each quantity, in the cells' order."""
    health, rated_ah, readings = engine.health, engine.pack.rated_ah, engine.readings
    capacity, alignment = health.capacity, health.alignment
    unknown = np.full(engine.pack.cell_count, np.nan)
    aligned = capacity.measured.any() and np.isfinite(alignment.soc).any()
    fresh = (readings["age_s"] <= readings["max_age_s"]) & ~readings["stuck"]
    return {
        "voltage_v": _listed(np.where(fresh, readings["voltage_v"], np.nan), 4),
        "soc_pct": _listed(100 * alignment.soc, 2),
        "soc_sigma_pct": _listed(100 * engine.cells.soc_sigma, 2),
        "capacity_ah": _listed(capacity.capacity_ah, 4),
        "capacity_sigma_ah": _listed(capacity.sigma_ah, 4),
        "soh_pct": _listed(100 * capacity.capacity_ah / rated_ah, 2),
        "soh_sigma_pct": _listed(100 * capacity.sigma_ah / rated_ah, 2),
        "method": [METHODS[method] for method in capacity.method],
        "measured_s": _listed(capacity.measured_s + clock_offset_s, 0),
        "resistance_mohm": _listed(1000 * health.resistance_ohm, 4),
        "self_discharge_pct_month": _listed(3000 * health.history.self_discharge_ah_day()[0] / rated_ah, 2),
        "tf_pct": _listed(100 * alignment.tf if aligned else unknown, 2),
        "sf": _listed(alignment.sf if aligned else unknown, 4),
        "bleed_ah": _listed(alignment.bleed_ah if aligned else unknown, 4),
    }


def whole_payload(engine: Engine, snapshot: Snapshot) -> Payload:
    """The pack's fields, and `cells`: one object for each."""
    columns = cell_columns(engine)
    rows = zip(range(1, engine.pack.cell_count + 1), *columns.values(), strict=True)
    return pack_payload(engine, snapshot) | {"cells": [dict(zip(("cell", *columns), row, strict=True)) for row in rows]}


def event_payload(event: Event, clock_offset_s: float = 0.0) -> Payload:
    return {"time_s": rounded(event.time_s + clock_offset_s, 3), "kind": event.kind, "text": event.text, **event.data}
