"""A Snapshot as plain data, with the field names that MQTT and `--json` share. Unknown is None.

`offset_s` turns the engine's time into the time to publish.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bms.core.bank.bank import BankSnapshot
from bms.core.findings import Finding
from bms.core.health.deviations import OHMS, REST
from bms.core.health.measurement import METHODS
from bms.core.health.summary import Learning
from bms.core.jobs import Event
from bms.core.numeric import Floats, rounded
from bms.core.protect.limits import HORIZONS_S
from bms.core.snapshot import Headline, Snapshot

Payload = dict[str, Any]
HEADLINE: dict[str, Callable[[Headline | Snapshot | BankSnapshot], Any]] = {
    "status": lambda s: s.status,
    "soc_pct": lambda s: rounded(100 * s.soc, 2),
    "soc_sigma_pct": lambda s: rounded(100 * s.soc_sigma, 2),
    "display_soc_pct": lambda s: rounded(100 * s.display_soc, 2),
    "soh_pct": lambda s: rounded(100 * s.soh, 2),
    "capacity_ah": lambda s: rounded(s.capacity_ah, 4),
    "capacity_sigma_ah": lambda s: rounded(s.capacity_sigma_ah, 4),
    "current_a": lambda s: rounded(s.current_a, 3),
}
_LIMITS = [
    (f"{way}_limit_{horizon_s:.0f}s_{unit}", u, w, h)
    for u, unit in enumerate("aw")
    for w, way in enumerate(("charge", "discharge"))
    for h, horizon_s in enumerate(HORIZONS_S)
]


def _listed(values: Floats, digits: int) -> list[float | None]:
    return [value if math.isfinite(value) else None for value in (values.round(digits) + 0.0).tolist()]


def _floored(limit: float) -> float | None:
    return None if math.isnan(limit) else math.floor(limit * 100) / 100


def learning_payload(learning: Learning) -> Payload:
    return {
        "stage": learning.stage,
        "days": round(learning.days, 1),
        "lowest_soc_pct": rounded(100 * learning.lowest_soc, 0),
        "highest_soc_pct": rounded(100 * learning.highest_soc, 0),
        "error_mv": rounded(1000 * learning.error_v, 1),
        "advice": learning.advice,
    }


def finding_payload(finding: Finding, offset_s: float) -> Payload:
    return {
        "cell": finding.cell,
        "cause": finding.cause,
        "since_s": rounded(finding.since_s + offset_s, 0),
        "size": rounded(finding.size, 4),
        "unit": finding.unit,
        "text": finding.text,
        "trend": [rounded(value, 3) for value in finding.trend],
        "trend_s": round(finding.trend_s),
        "gain_ah": rounded(finding.gain_ah, 4),
        "gain_sigma_ah": rounded(finding.gain_sigma_ah, 4),
    }


def _fade_payload(s: Snapshot, offset_s: float) -> Payload:
    if not (fade := s.health.fade):
        return {"fade_pct": None, "fade_sigma_pct": None, "fade_since_s": None, "fade_trend_pct": []}
    pct_per_ah = 100 / s.new_ah
    return {
        "fade_pct": rounded(pct_per_ah * fade.lost_ah, 2),
        "fade_sigma_pct": rounded(pct_per_ah * fade.sigma_ah, 2),
        "fade_since_s": rounded(fade.since_s + offset_s, 0),
        "fade_trend_pct": _listed(pct_per_ah * fade.trend_ah, 1),
    }


def _shared(s: Snapshot | BankSnapshot, offset_s: float) -> Payload:
    """The fields that a pack and a bank both have."""
    limits = s.limits.tolist()
    return {
        "time_s": rounded(s.time_s + offset_s, 3),
        **{name: value_of(s) for name, value_of in HEADLINE.items()},
        "soh_sigma_pct": rounded(100 * s.soh_sigma, 2),
        "rated_ah": s.pack.rated_ah,
        "min_v": s.pack.min_v,
        "max_v": s.pack.max_v,
        "voltage_v": rounded(s.voltage_v, 3),
        "power_w": rounded(s.voltage_v * s.current_a, 1),
        "temperature_min_c": rounded(s.temperature_min_c, 1),
        "temperature_max_c": rounded(s.temperature_max_c, 1),
        "cell_count": s.pack.cell_count,
        "cell_min_v": rounded(s.cell_min_v, 4),
        "cell_max_v": rounded(s.cell_max_v, 4),
        **{name: _floored(limits[u][w][h]) for name, u, w, h in _LIMITS},
        "charge_voltage_limit_v": rounded(s.charge_voltage_v, 3),
        "discharge_voltage_limit_v": rounded(s.discharge_voltage_v, 3),
        "charge_stage": s.stage,
        "full_charge_wanted": s.full_charge_wanted,
        "alarms": [{"name": a.name, "level": a.level, "cell": a.cell, "text": a.text} for a in s.alarms],
    }


def bank_payload(s: BankSnapshot, offset_s: float = 0.0, findings: Sequence[Finding] = ()) -> Payload:
    counted = [member.snapshot for member in s.members if member.state != "off"]
    return _shared(s, offset_s) | {
        "soh_source": "assumed" if any(one.health.source == "assumed" for one in counted) else "packs",
        "remaining_kwh": rounded(sum(one.remaining_wh for one in counted) / 1000, 4),
        "packs": [{"name": member.name, "state": member.state} for member in s.members],
        "findings": [finding_payload(finding, offset_s) for finding in findings],
    }


def pack_payload(s: Snapshot, offset_s: float = 0.0) -> Payload:
    health, life = s.health, s.health.life
    return _shared(s, offset_s) | {
        "soh_source": health.source,
        "soh_measured_s": rounded(health.measured_s + offset_s, 0),
        **_fade_payload(s, offset_s),
        "battery_soc_pct": rounded(100 * s.reported.soc, 2),
        "battery_soh_pct": rounded(100 * s.reported.soh, 2),
        "dominant_cell": s.dominant_cell,
        "limiting_cell": health.limiting_cell,
        "current_offset_a": rounded(s.current_offset_a, 4),
        "cells_seen": s.cells_seen,
        "net_charge_ah": rounded(s.net_charge_ah, 5),
        "energy_in_kwh": rounded(s.energy_in_wh / 1000, 4),
        "energy_out_kwh": rounded(s.energy_out_wh / 1000, 4),
        "remaining_kwh": rounded(s.remaining_wh / 1000, 4),
        "time_to_empty_s": rounded(s.time_to_end_s(full=False), 0),
        "time_to_full_s": rounded(s.time_to_end_s(full=True), 0),
        "ageing_loss_ah": rounded(health.ageing_loss_ah, 4),
        "imbalance_loss_ah": rounded(health.imbalance_loss_ah, 4),
        "imbalance_loss_sigma_ah": rounded(health.imbalance_loss_sigma_ah, 4),
        "replace_cell": health.replace_cell,
        "drifting_cells": list(health.drifting_cells),
        "remaining_life_days": life
        and {"low": round(life.low_days), "likely": round(life.days), "high": round(life.high_days)},
        "findings": [finding_payload(finding, s.time_s + offset_s - s.clock_s) for finding in s.findings],
        "checked": list(health.checked),
        "learning": learning_payload(health.learning),
        "capacity_test": s.capacity_test,
    }


def cell_columns(s: Snapshot, offset_s: float = 0.0) -> dict[str, list[Any]]:
    """One list for each quantity, in the cells' order. They are empty for a pack that sends only its extremes."""
    cells, rated_ah, alignment = s.health.cells, s.pack.rated_ah, s.alignment
    deviations = cells.deviations
    unknown = np.full(s.pack.tracked, np.nan)
    aligned = cells.method.any() and np.isfinite(alignment.soc).any()
    columns: dict[str, list[Any]] = {
        "voltage_v": _listed(s.cell_v, 4),
        "soc_pct": _listed(100 * s.cell_soc, 2),
        "soc_sigma_pct": _listed(100 * s.cell_soc_sigma, 2),
        "capacity_ah": _listed(cells.capacity_ah, 4),
        "capacity_sigma_ah": _listed(cells.sigma_ah, 4),
        "soh_pct": _listed(100 * cells.capacity_ah / s.new_ah, 2),
        "soh_sigma_pct": _listed(100 * s.soh_sigma_of(cells.sigma_ah), 2),
        "method": [METHODS[method] for method in cells.method],
        "measured_s": _listed(cells.measured_s + offset_s, 0),
        "resistance_mohm": _listed(1000 * cells.resistance_ohm, 4),
        "self_discharge_pct_month": _listed(100 * 30 * cells.leak_ah_day / rated_ah, 2),
        "tf_pct": _listed(100 * alignment.tf if aligned else unknown, 2),
        "sf": _listed(alignment.sf if aligned else unknown, 4),
        "bleed_ah": _listed(alignment.bleed_ah if aligned else unknown, 4),
        "rest_deviation_mv": _listed(1000 * deviations.value[REST], 1),
        "rest_deviation_sigma_mv": _listed(1000 * deviations.sigma[REST], 1),
        "resistance_deviation_mohm": _listed(1000 * deviations.value[OHMS], 4),
        "resistance_deviation_sigma_mohm": _listed(1000 * deviations.sigma[OHMS], 4),
        "rank": [None if math.isnan(rank) else int(rank) for rank in deviations.rank.tolist()],
        "module": s.pack.modules,
    }
    return {name: [] if s.pack.extremes_only else column for name, column in columns.items()}


def whole_payload(snapshot: Snapshot) -> Payload:
    """The pack's fields, and `cells`: one object for each."""
    columns = cell_columns(snapshot)
    rows = zip(range(1, len(columns["method"]) + 1), *columns.values(), strict=True)
    return pack_payload(snapshot) | {"cells": [dict(zip(("cell", *columns), row, strict=True)) for row in rows]}


def event_payload(event: Event, offset_s: float = 0.0) -> Payload:
    return {"time_s": rounded(event.time_s + offset_s, 3), "kind": event.kind, "text": event.text, **event.data}
