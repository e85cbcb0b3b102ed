"""One test file: read, checked for sign and units, classified, and given an SOC."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from bms.core.numeric import Bools, Floats
from bms.core.sample import LONGEST_STEP_S, is_gap
from bms.core.sign import sign_shown
from bms.errors import InputError
from bms.files.choices import Choices
from bms.files.header import Header
from bms.files.readings import with_date_order
from bms.files.selection import Selection
from bms.files.spreadsheet import open_sheets
from bms.files.table import Table

MAX_ROWS = 5_000_000
REST_C_RATE = 0.01
log = logging.getLogger(__name__)


@dataclass
class Recording:
    path: Path
    kind: str
    time_s: Floats
    current_c_rate: Floats  # as a C-rate of the given capacity
    voltage_v: Floats
    temperature_c: Floats
    soc: Floats  # NaN where it is unknown, or where the row is of an aged cell
    has_temperature: bool
    gap: Bools = field(init=False)  # the interval that ends at this row was not recorded
    step_s: Floats = field(init=False)
    count: Floats = field(init=False)  # charge since the first row, in capacities

    def __post_init__(self) -> None:
        self.step_s = np.diff(self.time_s, prepend=self.time_s[0])
        self.gap = np.zeros(len(self.time_s), bool)
        for row in np.flatnonzero(self.step_s > 60):
            self.gap[row] = is_gap(self.step_s[row], self.step_s[row - 1])
        self.gap[0] = True
        self.count = np.cumsum(np.where(self.gap, 0, self.current_c_rate * self.step_s / 3600))


def runs(mask: Bools, breaks: Bools) -> Iterator[slice]:
    """Each unbroken stretch of true rows."""
    starts = mask & (breaks | ~np.roll(mask, 1))
    ends = mask & np.roll(breaks | ~mask, -1)
    for start, end in zip(np.flatnonzero(starts), np.flatnonzero(ends), strict=True):
        yield slice(int(start), int(end) + 1)


def steady_runs(recording: Recording, sign: int, least: float) -> Iterator[slice]:
    """Stretches of constant current in one direction that move at least `least` of a capacity."""
    current_c_rate = sign * recording.current_c_rate
    for rows in runs(current_c_rate > REST_C_RATE, recording.gap):
        if abs(recording.count[rows.stop - 1] - recording.count[rows.start]) < least:
            continue
        charge = np.cumsum(current_c_rate[rows] * recording.step_s[rows] * ~recording.gap[rows])
        usual_c = current_c_rate[rows][np.searchsorted(charge, charge[-1] / 3)]
        steady = np.zeros(len(current_c_rate), bool)
        steady[rows] = abs(current_c_rate[rows] / usual_c - 1) < 0.06
        for part in runs(steady, recording.gap):
            if abs(recording.count[part.stop - 1] - recording.count[part.start]) >= least:
                yield part


def _columns(path: Path) -> dict[str, Floats]:
    with open_sheets(path) as sheets:
        source, choices = sheets[0], with_date_order(sheets[:1], Choices())
        header = Header(source, choices)
        wanted = ["time_s", "current_a", "voltage_v", "temperature_c", "soc_ref"]
        selection = Selection(header.titles, wanted, choices, header.place)
        if (count := sum(column.cell_number is not None for _, column in selection.chosen)) > 1:
            raise InputError(f"{header.place}: {count} cells. A model is of one: keep one voltage column.")
        selection.require("voltage_v")
        table = Table(source, header, selection.chosen, choices)
        if "soc_ref" not in table.keys or "current_a" in table.keys:
            selection.require("time_s", "current_a")
        if table.is_descending:
            raise InputError(f"{header.place}: the newest row comes first. Sort the rows by time, oldest first.")
        blocks, rows = [], 0
        for block in table:
            blocks.append(block)
            if (rows := rows + len(block)) > MAX_ROWS:
                raise InputError(f"{path}: more than the limit of {MAX_ROWS:,} rows. Thin it out, or split it.")
    for reason, rows in (+table.account.left_out).items():
        log.warning("%s: rows %s were left out (%d)", path, reason, rows)
    names = ["voltage_v" if key.startswith("cell_") else key for key in table.keys]
    columns = dict(zip(names, np.concatenate(blocks).T, strict=True))
    needed = ["voltage_v", "current_a" if "current_a" in columns else "soc_ref"]
    usable = np.isfinite([columns[name] for name in needed]).all(axis=0)
    if usable.sum() < 5:
        raise InputError(f"{path}: fewer than 5 rows have both {' and '.join(needed)}. That cannot give a model.")
    usual_v = np.median(columns["voltage_v"][usable])
    if not 1.5 < usual_v < 5:
        hint = "If it is in mV, name the column voltage_mv" if usual_v > 1500 else "Give one cell's voltage, in volts"
        raise InputError(f"{path}: wrong units? The voltage is about {usual_v:g}, which no Li-ion cell has. {hint}.")
    usable &= (columns["voltage_v"] > 1) & (columns["voltage_v"] < 5)
    return {name: column[usable] for name, column in columns.items()}


def _check_current(recording: Recording, capacity_ah: float) -> None:
    path, current_c_rate = recording.path, recording.current_c_rate
    if (peak_c := np.quantile(abs(current_c_rate), 0.99)) > 30:
        raise InputError(
            f"{path}: wrong units? The current reaches {peak_c * capacity_ah:g}, or {peak_c:.0f} C. "
            "If it is in mA, name the column current_ma; otherwise check --capacity-ah."
        )
    if sign_shown(np.cumsum(recording.step_s), current_c_rate, recording.voltage_v) < 0:
        raise InputError(
            f"{path}: the current has the wrong sign: the voltage falls when it is positive. "
            "It must be positive when charging, so negate the column."
        )
    stretches = list(runs(np.ones(len(current_c_rate), bool), recording.gap))
    swing = max(np.ptp(recording.count[rows]) for rows in stretches)
    one_way = [
        np.ptp(recording.count[rows]) for sign in (1, -1) for rows in runs(sign * current_c_rate > 0, recording.gap)
    ]
    light = abs(current_c_rate) < 0.3  # under a light load, the voltage moves only if charge does
    light[1:] &= light[:-1]
    sweep_v = max(np.ptp(recording.voltage_v[rows][light[rows]]) if light[rows].any() else 0 for rows in stretches)
    if np.median(recording.step_s) > LONGEST_STEP_S and peak_c > REST_C_RATE:
        raise InputError(f"{path}: wrong units? The rows are over an hour apart. If time is in ms, name it time_ms.")
    if max(one_way, default=0) > 1.6 or (swing < 0.02 and sweep_v > 0.5):
        raise InputError(
            f"{path}: wrong units? It moves {swing * capacity_ah:.4g} Ah over {np.ptp(recording.voltage_v):.2f} V, "
            f"and --capacity-ah is {capacity_ah:g}. Check that, and that time is in s and current in A."
        )


def _kind(recording: Recording) -> str:
    discharges = list(steady_runs(recording, -1, 0.5))
    moving = abs(recording.current_c_rate) > REST_C_RATE
    flowing_s = recording.step_s[moving & ~recording.gap].sum()
    steps = np.count_nonzero(abs(np.diff(recording.current_c_rate)) > 0.1)
    if not moving.any():
        return "rest"
    if len(discharges) >= 3:
        return "ageing cycles"
    if np.quantile(abs(recording.current_c_rate[moving]), 0.95) < 0.13:
        return "slow sweep"
    if steps > 200 and flowing_s > 0.1 * recording.step_s[~recording.gap].sum():
        return "drive cycle"
    if steps >= 10:
        return "pulse test"
    return (
        "charge"
        if recording.current_c_rate.min() > -0.1
        else "cycle"
        if recording.current_c_rate.max() > 0.1
        else "discharge"
    )


def read_recording(path: Path, capacity_ah: float) -> Recording:
    columns = _columns(path)
    voltage_v = columns["voltage_v"]
    blank = np.full(len(voltage_v), np.nan)
    soc, temperature_c = columns.get("soc_ref", blank), columns.get("temperature_c", blank)
    if (soc > 2).any():
        soc = soc / 100
    if ((soc < -0.3) | (soc > 1.3)).any():
        raise InputError(f"{path}: soc_ref leaves the range 0..1 (or 0..100). Correct it, or remove the column.")
    known = np.flatnonzero((temperature_c > -60) & (temperature_c < 100))
    if len(known) < np.isfinite(temperature_c).sum() / 2:
        raise InputError(f"{path}: wrong units? The temperature is not in degrees C. Name it temperature_k if in K.")
    rows = np.arange(len(soc))
    temperature_c = np.interp(rows, known, temperature_c[known]) if len(known) else np.full(len(soc), 25.0)
    if "current_a" not in columns:
        order = np.argsort(soc)
        if voltage_v[order[-1]] <= voltage_v[order[0]]:
            raise InputError(f"{path}: the voltage does not rise with soc_ref. Give SOC, not depth of discharge.")
        day_s: Floats = np.arange(len(soc), dtype=np.float64) * 86400
        return Recording(
            path, "OCV table", day_s, 0 * day_s, voltage_v[order], temperature_c[order], soc[order], len(known) > 0
        )
    current_c_rate = columns["current_a"] / capacity_ah
    recording = Recording(path, "", columns["time_s"], current_c_rate, voltage_v, temperature_c, soc, len(known) > 0)
    _check_current(recording, capacity_ah)
    recording.kind = _kind(recording)
    return recording
