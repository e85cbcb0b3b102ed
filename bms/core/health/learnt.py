"""The method `learnt`: keeping the record, running identification on it, and handing the result to the filter."""

import math
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from bms.core.filter.view import Correction, Handover, Instant
from bms.core.health import progress
from bms.core.health.context import Context, Gap, Tick
from bms.core.health.measurement import ENDS_SHARE, RELATIVE, Measurement
from bms.core.health.summary import Learning
from bms.core.identify import circuit
from bms.core.identify.adoption import is_surer
from bms.core.identify.alignment import Capacity
from bms.core.identify.ends import DeeperDischarge
from bms.core.identify.identification import Inputs, PackEstimate, Result, Trajectory, identify
from bms.core.identify.meancell import USUAL_SOH, MeanCell
from bms.core.identify.models import MeanCellModel, PackModel, export_models, restore_models
from bms.core.identify.placing import unclosed_soc
from bms.core.identify.record import (
    CHARGE,
    CLOCK_S,
    FLOWING_H,
    TEMPERATURE_C,
    THROUGHPUT,
    Record,
    RecordArrays,
    Recorder,
    add_to_row,
)
from bms.core.identify.tuning import FIT
from bms.core.numeric import Floats, Saved, inlined, median
from bms.core.settings import Pack

SOONEST_S = 43200.0  # design: between identifications
LATEST_S = 3 * 86400.0  # design: likewise
AGE_SHARE = 0.2  # design: between those two, the wait is this share of the record's age
SETTLED_S = 20 * 86400.0  # design: once no fit has changed anything for so long, and while the pack does nothing new,
SETTLED_LATEST_S = 10 * 86400.0  # design: the wait may be this long. It is new to go
NEW_SOC = 0.03  # design: this much lower than the record has been,
NEW_K = 3.0  # design: or this much colder or warmer,
NEW_DEVIATION_V = 0.005  # design: or for a cell to stray this much further from the others than it has,
NEW_FADE = 0.005  # design: or to fade by this share of the capacity,
NEW_SIGMA_RATIO = 1.3  # design: or for the sigma of SOC to be this many times what it was at the last fit
LEAST_ROWS = 40  # design: for an identification,
LEAST_NEW_ROWS = 20  # design: with this many since the last,
LEAST_SWING = 0.25  # design: and over this much SOC
MISFITS = 3  # design: so many poor fits in a row mean that the model does not suit the pack
LEAST_HALVED_S = 4 * 86400.0  # design: the older half of a longer record is then set aside
OCCASION_S = 30 * 86400.0  # design: the fits of so long are of much the same record, so each replaces the last
MOST_FADE = 0.04  # design: of the rating; one curve cannot fit rows that lie further apart in wear,
LEAST_FADING_ROWS = 300  # design: but so many are always fitted
FITTED_SOH = (0.85, 1.2)  # design: the fit's priors are for a cell between these shares of the size that it is given
SOUND_RATIO = 1.4  # design: what was measured under a size that was further off than this is void
VAGUEST_SIGMA = 0.2  # design: a first fit that is vaguer would only hand back the prior on size
CLOSURE_SIGMA = 0.06  # tuned on histories: on a plateau, a fit knows the sensor's offset to this much charge in all
LEAST_JUDGING_S = 3 * 86400.0  # design: a shorter record leaves that offset too vague to judge later days by
SURE_SOC = 0.03  # design: a cell's SOC that is identified this well is taken, whatever the filter says


@dataclass(frozen=True)
class _Submitted:
    """Where things stood when an identification was submitted. The count had run on from its last row's mean."""

    instant: Instant
    restarts: int
    scale: float
    charge_since_row: float
    flowing_since_row_h: float


def size_for(soh: float) -> float:
    """Over the rating."""
    if soh > FITTED_SOH[1]:  # so large a cell was given the wrong rating, and is of the usual health
        return soh / USUAL_SOH
    return min(soh / FITTED_SOH[0], 1.0)


class Learnt(NamedTuple):
    """The newest fit that is good, once a model is in use. Nothing in it changes later."""

    mean_cell: MeanCell
    model: MeanCellModel | None
    offset_c_rate: float  # of the current sensor; like the model's charges, it is a share of the next
    scale: float
    fade_per_day: float  # what is sure of it, as a share of the capacity


@inlined
def record_use(arrays: RecordArrays, tick: Tick) -> bool:
    """In the compiled loop. True if a row of the record is full."""
    step = tick.step[0]
    arrays.now[CLOCK_S] = step.clock_s
    arrays.now[TEMPERATURE_C] = tick.string[0].temperature_c
    return add_to_row(arrays, tick.string, tick.rows, tick.fresh_v, step.step_s, step.c_rate)


class LearntSource:
    def __init__(self, context: Context, tick: Tick) -> None:
        self._context = context
        self._step = tick.step[0]
        self._recorder = Recorder(context.pack.tracked, tick.totals)
        self.arrays = self._recorder.arrays
        self._due_s = SOONEST_S
        self._candidate_s = -math.inf
        self._trajectory: Trajectory | None = None
        self._candidate: MeanCellModel | None = None
        self._adopted: PackModel | None = None
        self._deeper: DeeperDischarge | None = None
        self._progress: Learning | None = None
        self._misfits = 0  # in a row
        self._settled_s = math.inf  # no fit since then has changed anything
        self._fitted_soc_sigma = 0.0  # after the last fit
        self.scale = 1.0  # the capacity that the models' charges are shares of, over the rating
        self.from_s = -math.inf  # earlier rows are of the pack before it changed
        self.judged_s = -math.inf  # later ones may yet prove to be of a changed pack, or unsound
        self._unsound_s = np.zeros((0, 2))  # the rows between each pair of times teach nothing

    @cached_property
    def mean_cell(self) -> MeanCell:
        return MeanCell(self._context.pack.model)

    @property
    def _pack(self) -> Pack:
        """As identification sees it."""
        pack = copy(self._context.pack)
        pack.rated_ah *= self.scale
        return pack

    @property
    def clock_s(self) -> float:
        return float(self._recorder.now[CLOCK_S])

    @property
    def throughput(self) -> float:
        return float(self._recorder.now[THROUGHPUT])

    @property
    def _recorded_s(self) -> float:
        """Without the gaps."""
        rows = self._recorder.rows
        return 3600 * sum(float(rows[hours][-1] - rows[hours][0]) for hours in ("flowing_h", "zero_h") if len(rows))

    @property
    def error_v(self) -> float:
        """The last fit's; 0 if there is none."""
        return self._candidate.error_v if self._candidate else 0.0

    @property
    def seen_swing(self) -> float:
        """The part of the curve that the last fit has seen, as a share of the size that it was given."""
        return float(np.ptp(self._candidate.seen_charge)) if self._candidate else 0.0

    @property
    def misfit_v(self) -> float:
        """The last fit's error, if several in a row have been poor; otherwise 0."""
        return self.error_v if self._misfits >= MISFITS else 0.0

    @property
    def rounding_share(self) -> float:
        """The sigma of the count's gain, from a coarse sensor. One that truncates loses half a step all the time."""
        now = self._recorder.now
        usual_c_rate = now[THROUGHPUT] / now[FLOWING_H] if now[THROUGHPUT] else math.inf
        return float(min(self._step["resolution_c_rate"] / 4 / usual_c_rate, 0.5))

    def so_far(self) -> Learnt:
        is_young = self.clock_s < self._recorder.rows["clock_s"][0] + LEAST_JUDGING_S
        adopted = None if is_young or not self._context.pack.learns else self._adopted
        models = (self._candidate, adopted.mean) if adopted and self._candidate else ()
        newest = next((model for model in models if model.error_v < FIT.restart_error_v), None)
        fade_per_day = self._context.fade_ah_per_day / median(self._context.capacity_ah)
        return Learnt(self.mean_cell, newest, adopted.offset_c_rate if adopted else 0.0, self.scale, fade_per_day)

    def record(self) -> Record:
        return self._recorder.since(self.from_s).without(self._unsound_s)

    def rows_since(self, clock_s: float) -> Record:
        """Whether or not they are sound."""
        return self._recorder.since(max(self.from_s, clock_s))

    @property
    def is_sound(self) -> bool:
        """The newest rows are, as far as is known."""
        return bool(np.isfinite(self._unsound_s[:, 1]).all())

    def take_judgement(self, unsound_s: Floats, judged_s: float) -> None:
        """It replaces the last one of the same rows."""
        ends_s = self._unsound_s[:, 1]
        earlier_s = self._unsound_s[(ends_s <= self.judged_s) & (ends_s > self._recorder.rows["clock_s"][0])]
        self._unsound_s = np.vstack([earlier_s, unsound_s])
        self.judged_s = judged_s

    def _set_aside(self, from_s: float, until_s: float) -> None:
        self._unsound_s = np.vstack([[from_s, until_s], self._unsound_s])
        self.judged_s = max(self.judged_s, until_s)

    def drop_before(self, clock_s: float) -> None:
        self.from_s = max(clock_s, self.from_s)

    def take_change(self, ratio: float, from_s: float) -> None:
        """The pack has been this many times as large since then. The models hold at that size, until new ones do."""
        self.drop_before(from_s)
        self.scale *= ratio
        self._trajectory = None
        self._due_s = 0.0
        if self._adopted:
            self._adopted = replace(self._adopted, offset_c_rate=self._adopted.offset_c_rate / ratio)
        self._expect()
        self._context.report_change(ratio, from_s, self._handover(self._adopted) if self._adopted else None)

    def take_another_pack(self, from_s: float) -> None:
        """No size explains the rows since then. They are fitted afresh."""
        self.take_change(1.0, from_s)
        self._candidate = self._adopted = None  # the filter keeps its model meanwhile

    def resize(self, soh: float) -> None:
        """The pack holds this share of its rating. It is fitted as the nearest size that could hold that."""
        scale = size_for(soh)
        is_sound = abs(math.log(scale / self.scale)) < math.log(SOUND_RATIO)
        had_model = self._context.view.model.is_learnt
        if not is_sound:
            self._context.keep_only("counted", RELATIVE)
        self.doubt_model()
        self.scale = scale
        self._expect()
        if had_model or not is_sound:
            self._context.begin_anew()

    def _expect(self) -> None:
        """A smaller size may be wear. A larger one, or one that the pack has changed to, stands for its rating."""
        is_wear = 1 / SOUND_RATIO < self.scale < 1 and not math.isfinite(self.from_s)
        self._context.expect(1.0 if is_wear else self.scale)

    def progress(self) -> Learning:
        days = self._recorded_s / 86400
        if not self._context.pack.learns:
            return Learning("off", days)
        if self._progress:
            return replace(self._progress, days=days)
        return progress.before_a_model(days, self._candidate is not None, LEAST_SWING)

    def take_model(self) -> None:
        """The record does not depend on it."""

    def close_row(self) -> None:
        clock_s = self.clock_s
        self._recorder.close()
        contradicted = self._context.contradicted and clock_s >= self._candidate_s + SOONEST_S
        is_due = clock_s >= self._due_s or (contradicted and not self._context.busy)
        if is_due and self.is_sound:
            if self._has_news(clock_s):
                self._submit(clock_s)
            else:
                self._due_s = clock_s + 2 * SOONEST_S

    def _has_news(self, clock_s: float) -> bool:
        """Whether a fit could learn anything that the last one did not know."""
        context = self._context
        waited_s = clock_s - self._candidate_s
        if not self._due_s or context.contradicted:
            self._settled_s = math.inf
        if clock_s < self._settled_s + SETTLED_S or waited_s >= SETTLED_LATEST_S:
            return True
        record = self._recorder.since(-math.inf)
        new = record.since(self._candidate_s)
        old = Record(record.rows[: -len(new)], record.deviation_v[: -len(new)])
        return bool(
            not len(old)
            or (np.fmin.reduce(new.deviation_v) < np.fmin.reduce(old.deviation_v) - NEW_DEVIATION_V).any()
            or (np.fmax.reduce(new.deviation_v) > np.fmax.reduce(old.deviation_v) + NEW_DEVIATION_V).any()
            or new["soc"].min() < old["soc"].min() - NEW_SOC
            or new["temperature_c"].min() < old["temperature_c"].min() - NEW_K
            or new["temperature_c"].max() > old["temperature_c"].max() + NEW_K
            or new["gaps"][-1] > old["gaps"][-1]
            or context.fade_ah_per_day * waited_s / 86400 > NEW_FADE * context.new_ah
            or median(context.view.soc_sigma) > NEW_SIGMA_RATIO * self._fitted_soc_sigma
        )

    def lose_sight(self, clock_s: float) -> None:
        self._recorder.close()

    def wake(self, gap: Gap) -> None:
        if math.isfinite(gap.duration_s):
            self._recorder.skip(gap.duration_s)

    def record_of_one_age(self) -> Record:
        """Without the rows from before the last few points of fade."""
        context, record = self._context, self.record()
        if not context.fade_ah_per_day:
            return record
        days = MOST_FADE * context.new_ah / context.fade_ah_per_day
        return record.last(max(len(record.since(self.clock_s - 86400 * days)), LEAST_FADING_ROWS))

    def inputs(self) -> Inputs:
        context = self._context
        rated_ah = self._pack.rated_ah
        sigma = median(context.capacity_sigma_ah) / rated_ah
        return Inputs(
            mean_cell=self.mean_cell,
            pack=self._pack,
            record=self.record_of_one_age().scaled(1 / self.scale),
            adopted=self._adopted.mean if self._adopted else None,
            candidate=self._candidate,
            candidate_s=self._candidate_s,
            trajectory=self._trajectory,
            expected=Capacity(median(context.capacity_ah) / rated_ah, sigma),
        )

    def _submit(self, clock_s: float) -> None:
        rows = self.record().rows
        now = self._recorder.now
        new_rows = np.count_nonzero(rows["clock_s"] > self._candidate_s)
        if len(rows) < LEAST_ROWS or new_rows < LEAST_NEW_ROWS or np.ptp(rows["soc"]) < LEAST_SWING:
            return
        self._due_s = clock_s + LATEST_S  # in case it fails
        then = _Submitted(
            instant=self._context.now(),
            restarts=self._context.restarts,
            scale=self.scale,
            charge_since_row=(now[CHARGE] - rows["charge"][-1]) / self.scale,
            flowing_since_row_h=now[FLOWING_H] - rows["flowing_h"][-1],
        )
        self._context.submit("identification", partial(identify, self.inputs()), partial(self._apply, then))

    def _apply(self, then: _Submitted, result: Result) -> None:
        if (then.restarts, then.scale) != (self._context.restarts, self.scale):  # it is of the pack as that was before
            return
        clock_s = result.trajectory.clock_s
        self._candidate = result.candidate
        self._misfits = self._misfits + 1 if result.candidate.error_v >= FIT.poor_error_v else 0
        self._candidate_s = float(clock_s[-1])
        self._trajectory = result.trajectory
        if self.misfit_v and clock_s[-1] - clock_s[0] > LEAST_HALVED_S:  # wrong readings must not spoil every later fit
            self._set_aside(clock_s[0], (clock_s[0] + clock_s[-1]) / 2)
        if result.adopts:
            self._deeper = result.deeper
        if estimate := result.estimate:
            self._adopted = estimate.model
            for cell in np.flatnonzero(estimate.changing).tolist():
                self._context.report_changed_cell(cell)
            self._context.report_trends(
                estimate.trends.scaled(self.scale), self._candidate_s, estimate.fast_v / self.scale
            )
            if self._context.pack.learns:
                self._adopt(result, estimate, then)
        wait_s = SOONEST_S
        is_changing = estimate is not None and estimate.changing.any()
        if self._adopted and not (is_changing or is_surer(result.candidate, self._adopted.mean)):
            wait_s = float(np.clip(AGE_SHARE * (clock_s[-1] - clock_s[0]), SOONEST_S, LATEST_S))
        self._settled_s = min(self._settled_s, self._candidate_s) if estimate and wait_s > SOONEST_S else math.inf
        self._fitted_soc_sigma = float(self._context.view.soc_sigma.max())
        self._due_s = self._candidate_s + wait_s

    def _handover(self, model: PackModel) -> Handover:
        pack = self._pack
        self._progress = progress.with_a_model(model, model.mean_window(self.mean_cell, pack), self._deeper)
        handover = circuit.handover(self.mean_cell, model, pack, self._context.pack.rated_ah)
        return replace(handover, doubt_soc=unclosed_soc(self.record().scaled(1 / self.scale)))

    def _measurement(self, result: Result, estimate: PackEstimate) -> Measurement:
        """The mean is the newest fit's, whichever model the filter uses. That one tells the cells apart."""
        rated_ah = self._pack.rated_ah
        mean = result.measured
        capacity_ah = rated_ah * np.where(estimate.known, mean.mean + estimate.over_mean, np.nan)
        own_sigma = estimate.model.deviation_sigma
        misfit_sigma = FIT.capacity_sigma_per_v * result.candidate.error_v
        sigma_ah = rated_ah * np.sqrt(mean.sigma**2 + misfit_sigma**2 + own_sigma**2)
        return Measurement("learnt", capacity_ah, sigma_ah, ENDS_SHARE * mean.sigma * rated_ah, own_sigma * rated_ah)

    def _adopt(self, result: Result, estimate: PackEstimate, then: _Submitted) -> None:
        context = self._context
        measurement = self._measurement(result, estimate)
        is_good = result.candidate.error_v < FIT.poor_error_v
        if is_good if context.is_measured else result.measured.sigma < VAGUEST_SIGMA:
            context.report_fit(measurement, f"record {self._candidate_s // OCCASION_S}")
        stored = estimate.stored + then.charge_since_row - estimate.model.offset_c_rate * then.flowing_since_row_h
        soc_sigma = estimate.stored_sigma / estimate.capacity
        correction = Correction(then.instant, stored / estimate.capacity, soc_sigma, overrules=soc_sigma < SURE_SOC)
        closure_sigma = CLOSURE_SIGMA if context.pack.plateau else 0.0
        offset_sigma_c_rate = self.scale * closure_sigma * 3600 / float(np.ptp(result.trajectory.clock_s))
        context.adopt(replace(self._handover(estimate.model), offset_sigma_c_rate=offset_sigma_c_rate), correction)
        if result.adopts:
            text = "A model learnt from the pack's use predicts better, and is now in use."
            context.say("model", f"{text} It gives {measurement.summary()}.", **measurement.data())

    def forget(self, cell: int) -> None:
        self._recorder.forget(cell)
        if model := self._adopted:
            others = np.arange(len(model.deviations)) != cell
            deviations = model.deviations * others[:, None]
            self._adopted = replace(model, deviations=deviations, deviation_sigma=model.deviation_sigma * others)

    def doubt_model(self) -> None:
        """The record still holds, and the next identification is soon."""
        self._trajectory = self._candidate = self._adopted = self._deeper = self._progress = None
        self._due_s = 0.0
        self.scale = 1.0
        self._candidate_s = -math.inf

    def export(self) -> Saved:
        pack = self._context.pack
        own = {
            "scale": self.scale,
            "from_s": self.from_s,
            "judged_s": self.judged_s,
            "unsound_s": self._unsound_s,
            "due_s": self._due_s,
            "fitted_s": self._candidate_s,
            "rated_ah": pack.rated_ah,
            "deeper": np.array(self._deeper or (math.nan, math.nan)),
        }
        return own | self._recorder.export() | export_models(self._candidate, self._adopted, pack.tracked)

    def restore(self, saved: Saved) -> None:
        if not saved["rated_ah"]:  # there was no record yet
            return
        self._recorder.restore(saved, float(saved["rated_ah"]) / self._context.pack.rated_ah)
        self.scale = float(saved["scale"])
        self.from_s = float(saved["from_s"])
        self.judged_s, self._unsound_s = float(saved["judged_s"]), saved["unsound_s"].astype(float)
        self._expect()
        self._due_s = float(saved["due_s"])
        self._candidate_s = float(saved["fitted_s"])
        self._candidate, self._adopted = restore_models(saved)
        deeper = DeeperDischarge(*saved["deeper"].tolist())
        self._deeper = deeper if deeper.soc > 0 else None
        if self._adopted and self._context.pack.learns:
            self._context.load(self._handover(self._adopted))
