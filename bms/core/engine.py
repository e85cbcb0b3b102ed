"""Blocks of samples in, results out. The engine has no I/O and no clock, and serves live and replayed data alike."""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np

from bms.core import count
from bms.core.filter.ekf import DROPOUT_S, CellFilter
from bms.core.findings import Finding, announce, failed_jobs, merged, ranked
from bms.core.health.context import STEP, Gap, Tick
from bms.core.health.monitor import HealthMonitor
from bms.core.jobs import Event, Outbox
from bms.core.moment import Moment, shown_arrays
from bms.core.numeric import Floats, Saved, boxed, clamp, is_compiled, new_record, unchecked
from bms.core.pack.window import Window
from bms.core.protect.alarms import Alarms
from bms.core.protect.capacitytest import CapacityTest
from bms.core.protect.limits import Limits
from bms.core.protect.managed import ManagedBattery
from bms.core.protect.stages import Charge, Stages
from bms.core.protect.voltages import new_voltage_limits, set_max_v
from bms.core.results import RESULT, Results
from bms.core.sample import TIME_S, Block, Sample
from bms.core.screen.screen import Screen
from bms.core.settings import Pack
from bms.core.snapshot import Snapshot
from bms.core.tick import loop
from bms.core.tick.conclude import STALE_C_RATE
from bms.core.tick.estimate import must_coast
from bms.core.tick.state import NOW, Parts

LIMITS_MEMORY = 20.0  # numerical: after so many times their recovery, the limits have forgotten an earlier row
UNDER_V, OVER_V = 0.3, 0.1  # design: a whole pack is seldom so far beyond its cut-offs


class _Part(Protocol):
    def export(self) -> Saved: ...

    def restore(self, saved: Saved) -> None: ...


_TOTALS = ("time_s", "clock_s", "net_charge_ah", "energy_in_wh", "energy_out_wh", "unwatched_s", "since_full_s")


class Engine:
    """With `inline` false, the caller runs `outbox.jobs` elsewhere, and hands each result to `outbox.finish`.

    With `patient` false, it never waits for the loop to be compiled, but runs it as Python until someone has done that.
    """

    def __init__(self, pack: Pack, inline: bool = True, patient: bool = True) -> None:
        self.pack = pack
        self.outbox = Outbox()
        self._inline = inline
        self.patient = patient
        self._screen = screen = Screen(pack)
        self._ekf = CellFilter(pack)
        self.view = view = self._ekf.view
        self._window = Window(pack, view)
        self._count = np.zeros(count.TOTALS)
        tick = Tick(
            np.zeros(1, STEP), self._count, screen.fresh_v, screen.readings, screen.live_v, view.rows, view.string
        )
        self._health = HealthMonitor(pack, self._ekf, self._window, tick, self.outbox)
        self._alarms = Alarms(pack, self.outbox)
        self._limits = Limits(pack)
        self._voltages = new_voltage_limits(pack)
        self._stages = Stages(pack)
        self._test = CapacityTest(pack, self._stages, self.outbox)
        self._managed = ManagedBattery(self.outbox)
        self._now = new_record(
            NOW,
            rated_ah=pack.rated_ah,
            cells=pack.cell_count,
            patience_s=np.max(pack.cell_max_age_s),
            least_v=pack.min_v - UNDER_V,
            most_v=pack.max_v + OVER_V,
            knee_v=pack.top_knee.foot_v if pack.top_knee else math.inf,
            time_s=math.nan,
            limits_from_s=-math.inf,
            unwatched_s=math.inf,
            read_a=math.nan,
            believed_a=math.nan,
            since_full_s=math.inf,
            charge=[math.nan] * (len(Charge._fields) - 1) + [math.inf],
        )
        self.arrays = Parts(
            now=boxed(self._now),
            result=np.zeros(1, RESULT),
            stages=boxed(self._stages.state),
            test=boxed(self._test.state),
            voltages=boxed(self._voltages),
            alarms=self._alarms.rules,
            reported=self._managed.heard,
            paired_a=np.full(pack.tracked, np.nan),
            screen=screen.arrays,
            ekf=self._ekf.arrays,
            health=self._health.arrays,
            window=self._window.arrays,
            limits=self._limits.arrays,
        )
        self._shown = shown_arrays(self.arrays)
        self._accepted_arrays: Parts | None = None  # these two are what the compiled loop last checked the types of
        self._accepted_block: Block | None = None
        self._no_row = Block.of([Sample(math.nan, math.nan, np.zeros(0))])
        self._gap_timed = True  # False if it may have been much longer
        self._findings: tuple[Finding, ...] = ()
        self._model_in_use: object = None  # these two are as the loop last heard of them
        self._summary_in_use: object = None
        self._calls: dict[int, Callable[[], None]] = {
            loop.BEGIN: lambda: self._lose_sight(self._now["step_s"]),
            loop.WAKE: self._wake,
            loop.FILTER: self._finish_filtering,
            loop.TRUST: self._trust_again,
            loop.TOTALS: self._keep_health_up,
            loop.WINDOW: lambda: self._ekf.correct(self._window.imbalance.at_full(self._ekf.now())),
            loop.PROTECT: self._take_news,
        }

    @property
    def time_s(self) -> float:
        return float(self._now["time_s"])

    def run(self, block: Block) -> Results:
        self._screen.thermometers.expect(block.probes_c.shape[1])
        if len(block.pack) == 1 or self.pack.charging:
            return self._advance(block, loop.BEGIN, loop.STAGES)
        self._now["limits_from_s"] = block.pack[-2:, TIME_S].min() - LIMITS_MEMORY * self.pack.limits.recover_s
        results = self._advance(block, loop.BEGIN, loop.STAGES)
        self._now["limits_from_s"] = -math.inf
        return results

    def step(self, sample: Sample) -> Snapshot:
        return self.latest(self.run(Block.of([sample])).events)

    def finish(self) -> Snapshot:
        """The recording has ended: read the rest or the curve that was under way."""
        for source in self._health.sources.values():
            source.lose_sight(self._clock_s)
        self.outbox.run_jobs()
        return self.snapshot()

    def snapshot(self) -> Snapshot:
        """With everything brought up to date, but without a new sample."""
        self._health.sum_up(self._clock_s)
        return self._conclude()

    @property
    def _clock_s(self) -> float:
        return float(self._now["clock_s"])

    def _conclude(self) -> Snapshot:
        self._health.feed_back(self._clock_s)
        self._now.step_s = self._now.counted_s = 0.0
        return self.latest(self._advance(self._no_row, loop.WINDOW, loop.STAGES).events)

    def _advance(self, block: Block, stage: int, stop: int) -> Results:
        results = Results(np.empty(len(block.pack), RESULT), [])
        row = 0
        while True:
            results.events.extend(self.outbox.take_events())
            self._brief_the_loop()
            row, stage = self._loop_for(block)(self.arrays, block, results.rows, row, stage, stop)
            if (time_s := self.time_s) == time_s:
                self.outbox.time_s = time_s
            if row == len(results.rows):
                return results
            if stage == loop.READINGS:
                self._hear_battery(block.reported[row])
            elif stage in self._calls:
                self._calls[stage]()
            else:
                self._health.attend(stage - loop.FIRST_WATCH)
            stage += 1

    def _loop_for(self, block: Block) -> Callable[..., tuple[int, int]]:
        if self.arrays is self._accepted_arrays and block is self._accepted_block:
            return unchecked(loop.advance_compiled)
        if not (self.patient or is_compiled(loop.advance_compiled)):
            return np.errstate(all="ignore")(loop.advance)  # as in compiled code
        self._accepted_arrays, self._accepted_block = self.arrays, block
        return loop.advance_compiled

    def _brief_the_loop(self) -> None:
        """On whatever Python has changed since it last ran."""
        now = self._now
        health = self._health
        if self.arrays.ekf is not self._ekf.arrays or self.arrays.screen is not self._screen.arrays:
            self.arrays = self.arrays._replace(ekf=self._ekf.arrays, screen=self._screen.arrays)
            self._shown = shown_arrays(self.arrays)
        if self._model_in_use is not self.view.model:
            self._model_in_use = model = self.view.model
            self._window.take_model(model)
            health.take_model()
            self._test.take_model(model)
            now["new_ah"] = self.pack.rated_ah * self.view.rated_share
        if self._summary_in_use is not health.summary:
            self._summary_in_use = summary = health.summary
            now["capacity_sigma_ah"] = summary.cells.sigma_ah[summary.cells.capacity_ah.argmin()]
            now["least_soc_sigma"] = summary.least_soc_sigma
            now["imbalance"] = summary.imbalance_loss_ah / self.pack.rated_ah * (self.pack.balancing != "none")
            now["drifting_cell"] = summary.drifting_cells[0] if summary.drifting_cells else 0
            now["has_news"] |= self._all_findings() != self._findings
            self._limits.set_max_v(min(summary.safe_max_v, self.pack.max_v))
            set_max_v(self._voltages, min(summary.safe_max_v, self.pack.max_v))
        health.plan_check()
        now["has_work"] = health.has_news or (self._inline and bool(self.outbox.jobs))

    def _hear_battery(self, columns: Floats) -> None:
        self._managed.hear(columns)
        self._limits.take_reported(self._managed.reported)
        self._now.stopped_by_battery = self._managed.stopped
        self._now.has_news |= self._test.is_under_way  # its alarms may have changed

    def _blind_health(self) -> None:
        for source in self._health.sources.values():
            source.lose_sight(self._clock_s)
        if self._inline:  # what they measure was true until now
            self.outbox.run_jobs()

    def _wake_health(self, gap: Gap) -> None:
        if math.isfinite(gap.duration_s):
            self._count[count.MISSED_VARIANCE] += gap.missed_soc**2
        for source in self._health.sources.values():
            source.wake(gap)

    def _lose_sight(self, step_s: float) -> None:
        now = self._now
        if not now.unwatched_s:
            self._blind_health()
        now.unwatched_s += max(step_s, 1e-9)
        if now.unwatched_s > DROPOUT_S:
            self._screen.lose_sight()
        self._ekf.pass_unseen(step_s)

    def _wake(self) -> None:
        now = self._now
        self._wake_health(Gap(now.unwatched_s, self._ekf.wake(now.believed_a, now.unwatched_s), self._gap_timed))
        now.unwatched_s = 0.0
        self._gap_timed = True

    def _finish_filtering(self) -> None:
        now = self._now
        if must_coast(now, self._screen.check):
            self._coast(now.counted_s, now.believed_a)
        else:
            now.outliers += self._ekf.restart(now.counted_s, now.believed_a, self._screen.fresh_v, self.arrays.paired_a)

    def _coast(self, step_s: float, current_a: float) -> None:
        """The current is in doubt, so nothing is corrected, and nothing is learnt."""
        check = self._screen.check
        more_c_rate = self._ekf.coast(step_s, current_a, self._screen.fresh_v, check.doubted_s * check.doubted)
        if check.doubted:
            # Voltages that are wrong too would otherwise drive the estimate beyond any bound.
            check.estimate_c_rate = clamp(check.estimate_c_rate + more_c_rate, -check.absurd, check.absurd)
            if not self._now.coasted_soc:
                self._blind_health()
            self._now.coasted_soc += (abs(current_a) / self.pack.rated_ah + STALE_C_RATE) * step_s / 3600 + 1e-9

    def _trust_again(self) -> None:
        self._wake_health(Gap(0.0, self._now.coasted_soc))
        self._now.coasted_soc = 0.0

    def _keep_health_up(self) -> None:
        clock_s = self._clock_s
        self._health.upkeep(clock_s)
        if self._inline:
            self.outbox.run_jobs()
        self._health.feed_back(clock_s)

    def _all_findings(self) -> tuple[Finding, ...]:
        return merged(self._health.summary.findings, self._screen.findings)

    def _take_news(self) -> None:
        self._now["has_news"] = False
        self._alarms.take_news()
        self._screen.take_news(self._clock_s)
        findings = self._all_findings()
        announce(self.outbox, self._findings, findings)
        self._findings = findings
        result = self.arrays.result[0]
        self._test.take_news(self._alarms.active + self._managed.alarms, findings, result)

    def ask_for_test(self, is_wanted: bool) -> None:
        """The owner wants a capacity test, or wants it ended."""
        self._test.ask(is_wanted)
        self._now["has_news"] = True

    def moment(self, events: list[Event] | None = None) -> Moment:
        """The pack as it was after the last row."""
        view, findings = self.view, self._findings
        if self.outbox.failures:
            findings = ranked(findings + failed_jobs(self.outbox, self._clock_s))
        copies = [array.tobytes() for array in self._shown]
        alarms = self._alarms.active + self._managed.alarms
        return Moment(
            self.pack, self._shown, copies, self._managed.reported, alarms, findings, self._health.summary, view.model,
            view.ocv, view.rated_share, events or [],
        )  # fmt: skip

    def latest(self, events: list[Event] | None = None) -> Snapshot:
        return self.moment(events).snapshot()

    def _parts(self) -> dict[str, _Part]:
        health = self._health
        own: dict[str, _Part] = {
            "screen": self._screen,
            "thermometers": self._screen.thermometers,
            "ammeter": self._screen.ammeter,
            "voltmeter": self._screen.pack_voltage,
            "stages": self._stages,
            "test": self._test,
            "filter": self._ekf,
            "window": self._window,
            "imbalance": self._window.imbalance,
        }
        own |= {
            "capacity": health.capacity,
            "resistance": health.resistances,
            "history": health.history,
            "findings": health.diagnosis,
            "comparison": health.comparison,
            "check": health.check,
        }
        return {**own, **health.sources}

    def export(self) -> dict[str, Saved]:
        """A copy of all that is worth keeping, by part. bms/state/schema.py lists the keys."""
        totals = {key: self._now[key] for key in _TOTALS} | {"span": self.pack.span}
        parts = {"totals": totals} | {name: part.export() for name, part in self._parts().items()}
        return {name: {key: np.array(value) for key, value in saved.items()} for name, saved in parts.items()}

    def restore(self, parts: dict[str, Saved]) -> None:
        for key in _TOTALS:
            self._now[key] = float(parts["totals"][key])
        for name, part in self._parts().items():
            part.restore(parts[name])
        self.outbox.time_s = self.time_s
        self._hand_capacities()
        self._findings = ranked(self._health.summary.findings)

    def doubt_model(self) -> None:
        """The restored state was learnt under another cell model or rating."""
        self._ekf.doubt_model()
        self._health.doubt_model()
        self._window.forget()
        self._hand_capacities()
        self.outbox.say("model", "The cell model or the rating has changed. SOC and capacities are to be found anew.")

    def _hand_capacities(self) -> None:
        self._ekf.set_capacities(self._health.capacity.capacity_ah, self._health.capacity.sigma_ah)
        self._health.sum_up(self._clock_s)

    def catch_up(self, duration_s: float, charge_ah: float) -> None:
        """This much was counted after the restored state was saved."""
        now = self._now
        for _ in range(steps := math.ceil(duration_s / DROPOUT_S)):
            now.step_s = now.counted_s = duration_s / steps
            now.time_s += now.step_s
            now.clock_s += now.step_s
            now.read_a = now.believed_a = 3600 * charge_ah / duration_s
            self.outbox.events.extend(self._advance(self._no_row, loop.WAKE, loop.TOTALS).events)
        now.net_charge_ah += charge_ah

    def resume(self, downtime_s: float | None) -> None:
        """Go on from restored state. A downtime of None is of unknown length, and earns no credit as a rest."""
        self._lose_sight(downtime_s or 0.0)
        self._screen.lose_sight()  # however short the gap: the current at each cell's last reading is not saved
        for key in ("clock_s", "time_s", "since_full_s"):
            self._now[key] += downtime_s or 0.0
        self._health.capacity.age(0, (downtime_s or 0) / 86400, self._clock_s)
        if downtime_s is None:
            self._ekf.doubt_everything()
            self._gap_timed = False

    def forget_cell(self, cell: int) -> None:
        """That cell, counted from 0, has been replaced."""
        self._ekf.forget(np.arange(self.pack.tracked) == cell)
        self._screen.forget(cell)
        self._health.forget(cell)
        self._window.forget()
