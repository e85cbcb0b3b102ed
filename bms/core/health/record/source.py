"""Keeping the record, setting lessons, and handing what they teach to the filter."""

import math
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from bms.core.filter.view import Correction, Handover, Instant
from bms.core.health.evidence import Desk, Gap, Tick
from bms.core.health.measurement import Measurement
from bms.core.health.record import progress
from bms.core.health.record.learnt import Learnt, Typical, export_learnt, model_of, restore_learnt, window_of
from bms.core.health.record.lesson import SURER_SHARE, Homework, Lesson, Track, Verdict, curves_of, learn
from bms.core.health.record.rows import CHARGE, CLOCK_S, FLOWING_H, TEMPERATURE_C, Recorder
from bms.core.health.record.voltage import TypicalCell
from bms.core.health.summary import Learning
from bms.core.numeric import Floats, Saved

SOONEST_S, LATEST_S, AGE_SHARE = 43200.0, 3 * 86400.0, 0.2  # design: between lessons, as a share of the record's age
LEAST_ROWS, LEAST_NEW_ROWS, LEAST_SPAN = 40, 20, 0.25  # design: for a lesson; the last is of the rating
GAIN_SIGMA = 0.006  # design: of the current sensor, in whose amp-hours capacity is
SURE_SOC = 0.03  # design: a cell that the record places this well is put there, whatever the filter says


class RecordSource:
    def __init__(self, desk: Desk) -> None:
        self._desk, self._recorder = desk, Recorder(desk.pack.tracked)
        self._due_s, self._fitted_s = SOONEST_S, -math.inf
        self._track: Track | None = None
        self._candidate: Typical | None = None
        self._learnt: Learnt | None = None
        self._deeper: tuple[float, float] | None = None
        self._progress: Learning | None = None

    @cached_property
    def _cell(self) -> TypicalCell:
        return TypicalCell(self._desk.pack.model)

    @property
    def beside_sigma_ah(self) -> Floats:
        pack = self._desk.pack
        return self._learnt.beside_sigma * pack.rated_ah if self._learnt and pack.learns else np.zeros(pack.tracked)

    def progress(self) -> Learning:
        recorder = self._recorder
        days = float(np.ptp(recorder.means["clock_s"][: max(recorder.count, 1)])) / 86400
        if not self._desk.pack.learns:
            return Learning("off", days)
        if self._progress:
            return replace(self._progress, days=days)
        return progress.before_a_model(days, self._candidate is not None, LEAST_SPAN)

    def watch(self, tick: Tick) -> None:
        recorder, view = self._recorder, self._desk.view
        recorder.now[CLOCK_S], recorder.now[TEMPERATURE_C] = tick.clock_s, view.temperature_c
        if recorder.add(tick.step_s, tick.current_a / self._desk.pack.rated_ah, view.string, view.rows, tick.fresh_v):
            recorder.close()
            if tick.clock_s >= self._due_s:
                self._set_lesson(tick.clock_s)

    def lose_sight(self, clock_s: float) -> None:
        self._recorder.close()

    def wake(self, gap: Gap) -> None:
        if math.isfinite(gap.duration_s):
            self._recorder.skip(gap.duration_s, gap.missed_soc)

    def _set_lesson(self, clock_s: float) -> None:
        desk, recorder = self._desk, self._recorder
        means = recorder.means[: recorder.count]
        new = np.count_nonzero(means["clock_s"] > self._fitted_s)
        if len(means) < LEAST_ROWS or new < LEAST_NEW_ROWS or np.ptp(means["soc"]) < LEAST_SPAN:
            return
        self._due_s = clock_s + LATEST_S  # in case it fails
        adopted = self._learnt.typical if self._learnt else None
        work = Homework(self._cell, desk.pack, recorder.rows(), adopted, self._candidate, self._fitted_s, self._track)
        # The last row is a mean, which the count has run on from.
        ahead = recorder.now[CHARGE] - means["charge"][-1], recorder.now[FLOWING_H] - means["flowing_h"][-1]
        desk.submit("lesson", partial(learn, work), partial(self._apply, work, desk.now(), ahead))

    def _apply(self, work: Homework, instant: Instant, ahead: tuple[float, float], lesson: Lesson) -> None:
        clock_s, verdict, track = work.rows["clock_s"], lesson.verdict, lesson.track
        lost = track.lost[-1] - np.interp(self._fitted_s, track.clock_s, track.lost) if self._learnt else None
        self._candidate, self._track, self._fitted_s = lesson.candidate, track, float(clock_s[-1])
        if lesson.adopts:
            self._deeper = lesson.deeper
        if verdict:
            self._learnt = verdict.learnt
            self._desk.report_symptoms(verdict.symptoms, self._fitted_s, verdict.fast_v)
            if self._desk.pack.learns:
                self._adopt(verdict, instant, ahead[0] - verdict.learnt.offset_c_rate * ahead[1], lost, lesson.adopts)
        settled = self._learnt and lesson.candidate.empty_sigma > SURER_SHARE * self._learnt.typical.empty_sigma
        wait_s = np.clip(AGE_SHARE * (clock_s[-1] - clock_s[0]), SOONEST_S, LATEST_S) if settled else SOONEST_S
        self._due_s = float(clock_s[-1] + wait_s)

    def _handover(self, learnt: Learnt) -> Handover:
        cell, pack = self._cell, self._desk.pack
        model, (_, capacity, ocv_v) = model_of(cell, learnt, pack), curves_of(cell, learnt, pack)
        window = window_of(cell.shapes(learnt.typical.parameters), learnt, 0 * learnt.cells[0], pack)
        self._progress = progress.with_a_model(0.0, learnt, window, self._deeper)
        return Handover(
            model=model,
            ocv=ocv_v,
            capacity_ah=capacity * pack.rated_ah,
            empty_sigma=learnt.typical.empty_sigma / model.soh,
            full_sigma=learnt.full_sigma / model.soh,
            offset_c_rate=learnt.offset_c_rate,
            zero_c_rate=float(cell.values(learnt.typical.parameters)["zero"][0]),
        )

    def _adopt(self, verdict: Verdict, instant: Instant, ahead: float, lost: float | None, is_new: bool) -> None:
        desk, learnt, rated_ah = self._desk, verdict.learnt, self._desk.pack.rated_ah
        handover, sigma = self._handover(learnt), verdict.stored_sigma / verdict.capacity
        sigma_ah = rated_ah * np.sqrt(learnt.sigma**2 + learnt.beside_sigma**2 + GAIN_SIGMA**2)
        found = Measurement("learnt", np.where(verdict.known, handover.capacity_ah, np.nan), sigma_ah)
        correction = Correction(instant, (verdict.stored + ahead) / verdict.capacity, sigma, sigma < SURE_SOC)
        desk.adopt(handover, correction, found, None if lost is None else -lost * rated_ah)
        if is_new:
            text = f"A model learnt from the pack's use predicts better, and is now in use. It gives {found.summary()}."
            desk.say("model", text, **found.data())

    def forget(self, cell: int) -> None:
        self._recorder.beside_v[:, cell] = np.nan
        if learnt := self._learnt:
            others = np.arange(len(learnt.cells)) != cell
            self._learnt = replace(
                learnt, cells=learnt.cells * others[:, None], beside_sigma=learnt.beside_sigma * others
            )

    def doubt_model(self) -> None:
        """The record still holds, and the next lesson is soon."""
        self._track = self._candidate = self._learnt = self._deeper = self._progress = None
        self._due_s, self._fitted_s = 0.0, -math.inf

    def export(self) -> Saved:
        own = {"due_s": self._due_s, "fitted_s": self._fitted_s, "rated_ah": self._desk.pack.rated_ah}
        learnt = export_learnt(self._candidate, self._learnt, self._desk.pack.tracked)
        return self._recorder.export() | own | learnt | {"deeper": np.array(self._deeper or (math.nan, math.nan))}

    def restore(self, saved: Saved) -> None:
        if not saved["rated_ah"]:  # there was no record yet
            return
        self._recorder.restore(saved, float(saved["rated_ah"]) / self._desk.pack.rated_ah)
        self._due_s, self._fitted_s = float(saved["due_s"]), float(saved["fitted_s"])
        self._candidate, self._learnt = restore_learnt(saved)
        soc, left = saved["deeper"].tolist()
        self._deeper = (soc, left) if soc > 0 else None
        if self._learnt and self._desk.pack.learns:
            self._desk.load(self._handover(self._learnt))
