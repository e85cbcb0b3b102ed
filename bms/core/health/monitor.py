"""Health as a whole: runs the sources of evidence, weighs what they measure, feeds the filter, and sums up."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bms.core.filter.ekf import CellFilter
from bms.core.health import deviations, watch
from bms.core.health.capacity.estimate import CapacityEstimate
from bms.core.health.comparison import Comparison
from bms.core.health.consistency.check import Doubt, ModelCheck
from bms.core.health.context import Context, Estimators, Source, Tick
from bms.core.health.counted.source import CountSource
from bms.core.health.curves.source import CurveSource
from bms.core.health.diagnosis import Diagnosis
from bms.core.health.learnt import LearntSource
from bms.core.health.measurement import METHODS
from bms.core.health.periods.source import PeriodSource
from bms.core.health.resistance import Resistances
from bms.core.health.rests.source import RestSource
from bms.core.health.summary import CellHealth, Health
from bms.core.health.trends import History
from bms.core.identify.tuning import FIT
from bms.core.jobs import Outbox
from bms.core.numeric import Bools, Floats, boxed, nanmedian, new_record
from bms.core.pack.alignment import Alignment
from bms.core.pack.gains import Gain, Gains
from bms.core.pack.window import Window
from bms.core.settings import Pack

UNSEEN_CELLS_SIGMA = 0.025  # design: of what the weakest cell holds, against the mean one
DESCRIBED_S = 6 * 3600.0  # numerical: without news, the findings and the cells' figures may be this old


class HealthMonitor:
    summary: Health

    def __init__(self, pack: Pack, ekf: CellFilter, window: Window, tick: Tick, outbox: Outbox) -> None:
        self._pack = pack
        self._ekf = ekf
        self._imbalance = window.imbalance
        voltmeter_sigma = math.hypot(FIT.capacity_sigma_per_v * pack.rounding_v, UNSEEN_CELLS_SIGMA * pack.voltage_only)
        self.capacity = CapacityEstimate(pack.tracked, pack.rated_ah * pack.rated_share, voltmeter_sigma)
        self.history = History(pack.tracked)
        self.resistances = Resistances(ekf.view, pack.rated_ah)
        self.diagnosis = Diagnosis(pack)
        self.comparison = Comparison(pack, ekf.view, tick.readings)
        self._context = context = Context(
            pack, Estimators(ekf, window, self.capacity, self.history, self.diagnosis), tick, outbox
        )
        self._learnt = LearntSource(context, tick)
        self._periods = PeriodSource(context, self._learnt)
        self.check = ModelCheck(context, self._learnt, self._periods.rescale)
        self._restarts = 0
        rests, curves, count = RestSource(context), CurveSource(context), CountSource(context)
        self.sources: dict[str, Source] = {"record": self._learnt}  # it restores the count, so it is first
        self.sources |= {"rests": rests, "curves": curves, "count": count, "periods": self._periods}
        self._methods: dict[int, Callable[[Tick], None]] = {
            watch.SILENCE: rests.judge_silence,
            watch.REST: rests.read_rest,
            watch.CURVE_END: curves.read_whole,
            watch.CURVE: curves.read_midway,
            watch.COUNT: count.report,
            watch.LOOK: count.weigh_look,
            watch.RECORD: self._close_row,
        }
        self._upkeep = new_record(watch.UPKEEP)
        self.arrays = watch.HealthArrays(
            tick, boxed(self._upkeep), self.resistances.arrays, self.comparison.sums, rests.arrays, curves.arrays,
            count.arrays, self._learnt.arrays,
        )  # fmt: skip
        self._revision = self.capacity.revision
        self.sum_up(0.0)

    def attend(self, which: int) -> None:
        """That watch has called for its source."""
        self._methods[which](self.arrays.tick)

    def _close_row(self, tick: Tick) -> None:
        self._learnt.close_row()
        if self._learnt.is_sound:
            self._periods.look()

    def take_model(self) -> None:
        """The view has another model."""
        self.resistances.take_model()
        for source in self.sources.values():
            source.take_model()

    @property
    def has_news(self) -> bool:
        """For `feed_back`."""
        return self._revision != self.capacity.revision

    def upkeep(self, clock_s: float) -> None:
        """Whatever has fallen due."""
        upkeep = self._upkeep
        if upkeep["wants_check"]:
            self.check.upkeep()
        if upkeep["wants_summary"]:
            self.capacity.age(upkeep["cycles"], upkeep["days"], clock_s)
            upkeep["cycles"] = upkeep["days"] = 0.0
            doubt = self._weigh_doubt(clock_s)
            if doubt != self._doubt or clock_s - self._described_s > min(DESCRIBED_S, upkeep["running_s"] / 8):
                self._describe(doubt, clock_s)
            self.check.watch_doubt()
        upkeep["wants_check"] = upkeep["wants_summary"] = False

    def plan_check(self) -> None:
        self._upkeep["check_due"] = self.check.due

    def feed_back(self, clock_s: float) -> None:
        """Hand new capacities to the filter."""
        if not self.has_news:
            return
        if self._restarts != self._context.restarts:
            self._restarts = self._context.restarts
            self.resistances.forget(slice(None))
            for source in self.sources.values():
                for cell in range(self._pack.tracked) if source is not self._learnt else ():
                    source.forget(cell)
        self._revision = self.capacity.revision
        capacity = self.capacity
        measured_ah = np.where(capacity.measured, capacity.capacity_ah, np.nan)
        self._ekf.set_capacities(measured_ah, capacity.sigma_ah)
        if capacity.measured.any():
            self.history.record(clock_s, replace(self._aligned(), capacity_ah=measured_ah))
        self.sum_up(clock_s)

    def forget(self, cell: int) -> None:
        self.capacity.forget(cell)
        self.history.forget(cell)
        self.resistances.forget(cell)
        self.diagnosis.forget(cell)
        self.comparison.forget(cell)
        for source in self.sources.values():
            source.forget(cell)

    def doubt_model(self) -> None:
        self.capacity.doubt_model()
        self.check.forget()
        self._context.expect(1.0)
        self.history.begin_anew()
        self.resistances.forget(slice(None))
        for source in self.sources.values():
            source.doubt_model()

    def _aligned(self) -> Alignment:
        return Alignment.steadied(self._ekf.view.soc, self.capacity.capacity_ah, self._imbalance.extra_headroom_ah)

    def _cells(self, leak_ah_day: Floats) -> CellHealth:
        capacity = self.capacity
        return CellHealth(
            capacity_ah=capacity.capacity_ah,
            sigma_ah=capacity.sigma_ah,
            method=capacity.method,
            measured_s=capacity.measured_s,
            resistance_ohm=self.resistances.ohm,
            leak_ah_day=leak_ah_day,
            deviations=self.comparison.deviations(),
        )

    def _checked(self, cells: CellHealth, is_sized: Bools) -> tuple[str, ...]:
        done = dict(zip(deviations.CAUSES, cells.deviations.is_checked, strict=True))
        done |= dict.fromkeys(("capacity", "imbalance"), is_sized.mean() > 0.5)
        done |= dict.fromkeys(("self_discharge", "connection"), self.diagnosis.has_seen_trends)
        return tuple(cause for cause, is_done in done.items() if is_done)

    def sum_up(self, clock_s: float) -> None:
        self._describe(self._weigh_doubt(clock_s), clock_s)

    def _weigh_doubt(self, clock_s: float) -> Doubt:
        """The part of a summary that bears on the estimate."""
        self._upkeep["summed_s"] = clock_s
        capacity = self.capacity
        doubt = self.check.conclude(clock_s)
        if capacity.measured.any():
            self._ekf.set_capacity_sigma(nanmedian(capacity.sigma_ah / capacity.capacity_ah))
        return doubt

    def _describe(self, doubt: Doubt, clock_s: float) -> None:
        self._doubt, self._described_s = doubt, clock_s
        capacity = self.capacity
        pack = self._pack
        diagnosis = self.diagnosis
        now = self._aligned()
        deviation_sigma_ah = capacity.deviation_sigma_ah
        leak_ah_day = diagnosis.leak_a_day * pack.rated_ah
        measured = replace(now, capacity_ah=np.where(capacity.measured, capacity.capacity_ah, np.nan))
        diagnosis.take_doubt(self._ekf.view.doubt_soc, is_of_pack=doubt.least_soc_sigma > 0)
        diagnosis.weigh(measured, deviation_sigma_ah, clock_s)
        cells = self._cells(self.history.self_discharge_ah_day()[0] if np.isnan(leak_ah_day).all() else leak_ah_day)
        has_two_cells = np.isfinite(measured.stored_ah).sum() > 1 and not pack.extremes_only
        gains = Gains(measured, deviation_sigma_ah, self._imbalance.sigma_ah) if has_two_cells else None
        is_sized = capacity.measured & diagnosis.can_tell_sizes(deviation_sigma_ah) & has_two_cells
        findings = diagnosis.findings(gains) + self.comparison.findings(cells.deviations, is_sized, clock_s)
        self.summary = Health(
            cells=cells,
            fade=capacity.fade,
            learning=self._learnt.progress(),
            checked=self._checked(cells, is_sized),
            drifting_cells=diagnosis.drifting_cells,
            findings=(doubt.finding, *findings) if doubt.finding else findings,
            least_soc_sigma=doubt.least_soc_sigma,
            safe_max_v=doubt.safe_max_v,
        )
        if not np.isfinite(measured.stored_ah).any():
            return
        weakest = int(np.nanargmin(measured.capacity_ah))
        least_ah = float(capacity.capacity_ah[weakest])
        method = METHODS[capacity.method[weakest]]
        new_ah = pack.rated_ah * self._ekf.view.rated_share
        sigma_ah = float(capacity.sigma_ah[weakest])
        life = self.history.remaining_life(now, sigma_ah, capacity.fade, new_ah, pack.balancing != "none")
        self.summary = replace(self.summary, source=method, measured_s=float(capacity.measured_s[weakest]), life=life)
        if not pack.extremes_only:
            balancing = gains.of_balancing if gains else Gain(0.0, 0.0)
            surely = nanmedian(measured.capacity_ah) - least_ah > 2 * deviation_sigma_ah[weakest] or pack.tracked == 1
            self.summary = replace(
                self.summary,
                ageing_loss_ah=new_ah - least_ah,
                imbalance_loss_ah=balancing.ah,
                imbalance_loss_sigma_ah=balancing.sigma_ah,
                replace_cell=weakest + 1 if surely else None,
                limiting_cell=gains.limiting_cell if gains else None,
            )
