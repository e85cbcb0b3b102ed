"""Sample in, Snapshot out. The engine has no I/O and no clock, so live and replayed data give the same result."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from bms.estimate import readings
from bms.estimate.ekf import UNBOUNDED_S, CellFilter
from bms.estimate.window import WindowTracker
from bms.health.monitor import Health, HealthMonitor
from bms.numeric import Floats, boxed
from bms.protect.alarms import CHARGE, DISCHARGE, Alarm, Alarms
from bms.protect.limits import Limits
from bms.protect.voltages import VoltageLimits
from bms.sampling import MOST_C, PLAUSIBLE_C, Sample, is_gap
from bms.settings import Pack
from bms.work import Outbox

LONGEST_GAP_S = 1e9
TEMPERATURE_HOLD_S = 600.0
STARTING_S = 120.0  # by then, what has not arrived is stale


@dataclass(slots=True)
class Snapshot:
    """The pack at one instant. Unknown is NaN; SOC is a fraction."""

    time_s: float
    status: str
    soc: float
    soc_sigma: float
    display_soc: float
    capacity_ah: float
    soh: float
    dominant_cell: int | None
    current_a: float
    voltage_v: float
    temperature_min_c: float
    temperature_max_c: float
    cells_seen: int
    cell_min_v: float
    cell_max_v: float
    alarms: tuple[Alarm, ...]
    limits: Floats  # [amperes or watts, charge or discharge, horizon]
    charge_voltage_v: float
    discharge_voltage_v: float
    health: Health


class Engine:
    """With `inline` false, the caller runs `outbox.jobs` elsewhere, and hands each result to `outbox.finish`."""

    SAVED = ("time_s", "clock_s", "net_charge_ah", "energy_in_wh", "energy_out_wh", "_unwatched_s")

    def __init__(self, pack: Pack, inline: bool = True) -> None:
        self.pack, self._inline = pack, inline
        self.outbox = Outbox()
        self.cells = CellFilter(pack.model, pack.cell_count, pack.rated_ah, pack.deadband_a, pack.max_v)
        self.window = WindowTracker(pack)
        self.health = HealthMonitor(pack, self.cells, self.outbox)
        self.alarms, self.limits = Alarms(pack, self.outbox), Limits(pack, self.cells)
        self.voltages = VoltageLimits(pack)
        self.readings = readings.new_readings(pack.cell_count, pack.cell_max_age_s)
        self._summary = np.zeros(1, readings.SUMMARY)[0]
        self._fresh_v, self._no_values = np.zeros(pack.cell_count), np.full(pack.cell_count, np.nan)
        self.time_s = self._current_a = math.nan
        self.clock_s = self.net_charge_ah = self.energy_in_wh = self.energy_out_wh = 0.0
        self.outliers = 0
        self._unwatched_s = math.inf
        self._last_step_s = self._running_s = 0.0
        self._heat_c, self._heat_age_s = (math.nan, math.nan), math.inf
        self._was_live = False
        self._must_show_ah = pack.rated_ah * (0.3 if pack.model.chemistry == "lfp" else 0.1)  # in some cell's voltage
        self._patience_s = float(np.max(pack.cell_max_age_s))  # for the first reading of every cell

    def parts(self) -> dict[str, Any]:
        """Everything that has state to save, by a name that the saved state keeps."""
        health = self.health
        return {
            "engine": self,
            "filter": self.cells,
            "window": self.window,
            "health": health,
            "capacity": health.capacity,
            "rests": health.rests,
            "anchors": health.rests.anchors,
            "curves": health.curves,
            "history": health.history,
        }

    def resume(self, downtime_s: float | None) -> None:
        """Go on from restored state. A downtime of None is of unknown length, and earns no credit as a rest."""
        self._lose_sight(downtime_s or 0.0)
        self.clock_s += downtime_s or 0.0
        self.time_s += downtime_s or 0.0
        self.health.capacity.age(0, (downtime_s or 0) / 86400)
        if downtime_s is None:
            self.cells.cells["unwatched_s"] = UNBOUNDED_S
            self.health.rests.anchors.uncounted(1.0)

    def reset_cell(self, cell: int) -> None:
        """Forget a cell, counted from 0, that has been replaced."""
        self.cells.reset(cell)
        self.health.reset(cell)
        self.window.reset()
        self.health.sum_up(self.clock_s)

    def finish(self) -> Snapshot:
        """The recording has ended: read the rest or the curve that was under way."""
        self.health.rests.lose_sight(self.clock_s)
        self.health.curves.close()
        self.outbox.run_jobs()
        return self._conclude(0.0, 0.0)

    def _lose_sight(self, step_s: float) -> None:
        if not self._unwatched_s:
            self.health.rests.lose_sight(self.clock_s)
            self.health.curves.close()
            if self._inline:  # what they measure was true before the gap
                self.outbox.run_jobs()
        self._unwatched_s += max(step_s, 1e-9)
        self.cells.step(step_s, math.nan, self._no_values, self._no_values)

    def _take_temperature(self, sample: Sample, step_s: float) -> None:
        self._heat_age_s += step_s
        mean_c = float(sample.temperature_c)
        if PLAUSIBLE_C[0] < mean_c < PLAUSIBLE_C[1]:
            self.cells.set_temperature(mean_c)
            low_c, high_c = float(sample.temperature_min_c), float(sample.temperature_max_c)
            if PLAUSIBLE_C[0] < low_c <= high_c < PLAUSIBLE_C[1]:
                self._heat_c, self._heat_age_s = (low_c, high_c), 0.0
            elif not self.pack.temperature_required:  # on a bus, a mean alone says that a thermometer is lost
                self._heat_c, self._heat_age_s = (mean_c, mean_c), 0.0
        hold_s = 0.0 if self.pack.temperature_required else TEMPERATURE_HOLD_S  # a bus has its own max_age_s
        if self._heat_age_s > hold_s:
            self._heat_c = math.nan, math.nan

    def _track(self, step_s: float, current_a: float, paired_a: Floats | None) -> None:
        cells, health = self.cells, self.health
        if self._unwatched_s:
            health.rests.wake(self._unwatched_s, cells.wake(current_a, self._unwatched_s))
            self._unwatched_s = 0.0
        self.outliers += cells.step(step_s, current_a, self._fresh_v, self._no_values if paired_a is None else paired_a)
        charge_ah = current_a * step_s / 3600
        self.net_charge_ah += charge_ah
        voltage_v = float(self._summary["mean_v"]) * self.pack.cell_count
        if voltage_v > 0:
            self.energy_in_wh += max(charge_ah, 0.0) * voltage_v
            self.energy_out_wh += max(-charge_ah, 0.0) * voltage_v
        health.rests.step(self.clock_s, step_s, current_a, float(cells.string["offset_c"]), self._fresh_v)
        health.curves.step(step_s, current_a, self._fresh_v, self.readings)

    def step(self, sample: Sample) -> Snapshot:
        time_s = float(sample.time_s)  # any other kind of number would have every kernel compiled again
        step_s = min(time_s - self.time_s, LONGEST_GAP_S) if math.inf > time_s > self.time_s else 0.0
        known = abs(sample.current_a) < MOST_C * self.pack.rated_ah
        self._current_a = current_a = float(sample.current_a) if known else math.nan
        gap, self._last_step_s = is_gap(step_s, self._last_step_s), step_s or self._last_step_s
        counted_s = step_s if known and not gap else 0.0
        if gap or not known:
            self._lose_sight(step_s)
        if math.isfinite(time_s):
            self.time_s = self.outbox.time_s = time_s
        self.clock_s += step_s
        self._running_s += step_s
        moved = current_a * counted_s / 3600 / self._must_show_ah if known else 0.0
        readings.screen(self.readings, boxed(self._summary), step_s, moved, sample.cell_v, self._fresh_v)
        self._take_temperature(sample, step_s)
        if known:
            self._track(counted_s, current_a, sample.paired_a)
        self.health.upkeep(self.clock_s, step_s, abs(current_a) * counted_s / 3600 if known else 0.0)
        if self._inline and self.outbox.jobs:
            self.outbox.run_jobs()
        return self._conclude(step_s, counted_s)

    def _conclude(self, step_s: float, counted_s: float) -> Snapshot:
        pack, cells, current_a = self.pack, self.cells, self._current_a
        self.health.feed_back(self.clock_s)
        self.window.step(cells.x, cells.p, cells.cells, self._summary, self._fresh_v, counted_s, current_a)
        soc, sigma, capacity_ah, display, dominant = self.window.state.item()[:5]
        voltages = readings.Summary._make(self._summary.item())
        if voltages.live and not math.isnan(current_a + soc):
            self._was_live = True
            status = "ok" if voltages.live == pack.cell_count else "degraded"
        else:
            status = "stale" if self._was_live or self._running_s > STARTING_S else "starting"
            sigma = min(math.hypot(sigma, 0.1 * self._unwatched_s / 3600), 0.5)
        if not self._was_live or math.isnan(soc):
            soc = sigma = display = math.nan
        low_c, high_c = self._heat_c
        blind = status != "ok" or (pack.temperature_required and math.isnan(low_c))
        missing = 2 if status == "stale" else int(blind and self._running_s > self._patience_s)
        self.alarms.step(step_s, voltages, self._heat_c, current_a, self.health.summary.drifting_cells, missing)
        self.limits.step(counted_s, self.readings, low_c, high_c, CHARGE | DISCHARGE if blind else self.alarms.stopped)
        self.voltages.step(counted_s, voltages, current_a, float(self.limits.values[0, 0, -1]))
        return Snapshot(
            self.time_s, status, soc, sigma, display, capacity_ah, capacity_ah / pack.rated_ah,
            dominant + 1 if soc >= 0 else None, current_a, voltages.sum_v, low_c, high_c,
            voltages.seen, voltages.min_v, voltages.max_v, self.alarms.active, self.limits.values.copy(),
            self.voltages.charge_v, self.voltages.discharge_v, self.health.summary,
        )  # fmt: skip
