"""The model check: running its tests now and then, and what follows while one of them fails."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from bms.core.cell.model import drop_v
from bms.core.filter.view import RESISTANCE
from bms.core.findings import Finding
from bms.core.health.consistency import words
from bms.core.health.consistency.change import Change, Judgement, judge
from bms.core.health.consistency.coarse import Choice, Stretches
from bms.core.health.consistency.configuration import CHEMISTRY, PLAUSIBLE, RATING, Explanations, Mistake, explain
from bms.core.health.consistency.tuning import CONSISTENCY
from bms.core.health.context import Context
from bms.core.health.learnt import Learnt, LearntSource, size_for
from bms.core.identify.meancell import USUAL_SOH
from bms.core.identify.record import Record
from bms.core.numeric import Saved, median
from bms.core.sample import ANY_SOC_SIGMA
from bms.core.settings import Pack
from bms.core.sign import sign_shown

SIGN = RATING + 1  # the third kind of mistake, which needs no model to be seen

# Charges are shares of the rating.
SOONEST = 0.05  # design: of throughput between two checks,
LATEST = 1.5  # design: and the most,
AGE_SHARE = 0.4  # design: and between those, this share of all so far
DOUBT_STEP = 0.05  # design: if the doubt of SOC has grown by this since the last check,
SOON_AFTER = 0.4  # design: the next is due after this much
STRETCHES = Choice(16 * 3600.0, newest=4, most_rows=240)  # design: an unknown offset spoils a longer count
RESCALE_RATIO = 1.1  # design: identification is given a new size when that is further than this from the last
CHANGE_TOLD_S = 14 * 86400.0  # design: for so long after a change, the finding stands
SIGN_S = 86400.0  # design: the newest part of the record, which alone shows the current's present sign
UNJUDGED_S = 6 * 86400.0  # design: rows that no size of the learnt pack has explained for so long are of another
MISFIT_SIGMA = 0.1  # design: of SOC and capacity, while no model fits
UNSOUND_DOUBT = 0.04  # design: with more doubt of SOC than this, a stretch of the record may be unsound
TOLD_DOUBT = 0.12  # tuned on histories: a doubt that is reported,
KEPT_SHARE = 0.6  # design: until it is under this share of that
PLATEAU_SWING = 0.4  # physics: of the capacity; a narrower part of a plateau may show none of its steps
RATED_SIGMAS = 1.5  # design: a measured capacity must be implausible by so many


@dataclass(frozen=True)
class Doubt:
    """What the model check asks of the outputs."""

    finding: Finding | None = None
    least_soc_sigma: float = 0.0
    safe_max_v: float = math.inf  # of one cell, under every likely cause


@dataclass(frozen=True)
class Case:
    """All that the job gets."""

    pack: Pack
    learnt: Learnt
    record: Record  # the sound rows
    unjudged: Record
    lately: Record
    resistance_v: float  # these two are the filter's
    doubt_soc: float


class Outcome(NamedTuple):
    sign: int  # as the newest rows show it
    judgement: Judgement
    explanations: Explanations | None  # None if the record has too little to go by


def _run_tests(case: Case) -> Outcome:
    pack, learnt, record, lately = case.pack, case.learnt, case.record, case.lately
    c_rate = lately["c_rate"]
    has_varied = len(lately) and np.ptp(c_rate) > abs(c_rate).max() / 2  # one that has frozen shows no sign
    sign = sign_shown(lately["clock_s"], c_rate, lately["voltage_v"]) if has_varied else 0
    judgement = judge(learnt, case.unjudged, case.doubt_soc > UNSOUND_DOUBT)
    if sign < 0 or judgement.change or len(judgement.unsound_s) or not len(record):
        return Outcome(sign, judgement, None)
    seen = Stretches.of(record, learnt.offset_c_rate * learnt.scale, learnt.scale, STRETCHES)
    found = explain(pack.model, pack.library, seen, case.resistance_v) if len(seen.starts) else None
    return Outcome(sign, judgement, found)


class ModelCheck:
    def __init__(self, context: Context, learnt: LearntSource, rescale_periods: Callable[[float], None]) -> None:
        self._rescale_periods = rescale_periods
        self._context = context
        self._learnt = learnt
        self._since_s = math.nan
        self._clear()

    def forget(self) -> None:
        """The configuration has changed. Under another chemistry, the record's SOCs would mislead the next fit."""
        if self._kinds[CHEMISTRY]:
            self._learnt.drop_before(self._learnt.clock_s)
        self._clear()

    def _clear(self) -> None:
        self.due = 0.0  # in throughput
        self._checked_throughput = 0.0  # these two are of the last check
        self._checked_doubt = 0.0
        self._kinds = np.zeros(SIGN + 1, bool)  # of the mistakes that are likely
        self._capacity = math.nan  # under the likeliest
        self._chemistries = ""
        self._safe_max_v = math.inf
        self._change = Change(1.0, -math.inf)

    def watch_doubt(self) -> None:
        if median(self._context.view.doubt_soc) > self._checked_doubt + DOUBT_STEP:
            self.due = min(self.due, self._checked_throughput + SOON_AFTER)

    def upkeep(self) -> None:
        context, learnt = self._context, self._learnt
        throughput = learnt.throughput
        if throughput < self.due or not (unjudged := learnt.rows_since(learnt.judged_s)):
            return
        self.due = throughput + float(np.clip(AGE_SHARE * throughput, SOONEST, LATEST))
        self._checked_throughput = throughput
        self._checked_doubt = median(context.view.doubt_soc)
        case = Case(
            pack=context.pack,
            learnt=learnt.so_far(),
            record=learnt.record_of_one_age(),
            unjudged=unjudged,
            lately=learnt.rows_since(learnt.clock_s - SIGN_S),
            resistance_v=median(context.view.rows[RESISTANCE]) * drop_v(context.view.table),
            doubt_soc=self._checked_doubt,
        )
        context.submit("model check", partial(_run_tests, case), self._apply)

    def _apply(self, outcome: Outcome) -> None:
        learnt = self._learnt
        sign, (unsound_s, judged_s, change), explanations = outcome
        self._context.reconsider()
        if sign < 0 or self._kinds[SIGN]:  # it is not known just when the sign turned, either way
            self._kinds[SIGN] = sign <= 0
            until_s = learnt.clock_s if sign > 0 else math.inf
            learnt.take_judgement(np.array([[learnt.judged_s, until_s]]), until_s if sign > 0 else learnt.judged_s)
        elif change:
            self._change = change
            learnt.take_judgement(unsound_s, judged_s)
            learnt.take_change(*change)
            self._rescale_periods(change.ratio)
        elif not learnt.is_sound and judged_s < learnt.clock_s - UNJUDGED_S:
            self._change = Change(1.0, judged_s)
            learnt.take_judgement(unsound_s[:0], learnt.clock_s)
            learnt.take_another_pack(judged_s + SIGN_S)
        else:
            learnt.take_judgement(unsound_s, max(judged_s, learnt.clock_s - 2 * UNJUDGED_S))
            if explanations:
                self._weigh(explanations)

    def _weigh(self, explanations: Explanations) -> None:
        mistakes = explanations.mistakes
        if mistakes and not self._kinds.any() and mistakes[0].evidence < CONSISTENCY.mistake_evidence:
            mistakes = []
        self._take(mistakes)
        if not mistakes and self._learnt.scale != 1 and explanations.refutes(USUAL_SOH * self._learnt.scale):
            self._rescale(USUAL_SOH)  # it was rescaled on readings that were wrong
        elif not mistakes:
            # With nothing against the rating, fits that keep failing mean that an earlier rescaling was wrong.
            self._rescale(USUAL_SOH if self._learnt.misfit_v else self._sure_share())
        elif self._kinds[RATING]:
            # If it may as well be another chemistry, the coarse fit's size is no evidence, but a measured one is.
            self._rescale(self._sure_share() if self._kinds[CHEMISTRY] else self._capacity)

    def _rescale(self, capacity: float) -> None:
        """Identification's priors are for a pack of about the size that it expects. NaN changes nothing."""
        if abs(math.log(size_for(capacity) / self._learnt.scale)) > math.log(RESCALE_RATIO):
            self._learnt.resize(capacity)

    def _take(self, mistakes: Sequence[Mistake]) -> None:
        others = [mistake.model for mistake in mistakes if mistake.kind == CHEMISTRY]
        self._kinds = np.isin(range(SIGN + 1), [mistake.kind for mistake in mistakes])
        self._capacity = mistakes[0].capacity if mistakes else math.nan
        self._chemistries = " or ".join(dict.fromkeys(model.chemistry for model in others))
        self._safe_max_v = min((model.max_v for model in others), default=math.inf)

    def _sure_share(self) -> float:
        """Of the rating: the measured capacity, or within a sigma of it, the nearest to the size in use. Or NaN."""
        context = self._context
        if not context.is_measured:
            return math.nan
        capacity_ah, sigma_ah = median(context.capacity_ah), median(context.capacity_sigma_ah)
        in_use_ah = self._learnt.scale * USUAL_SOH * context.new_ah
        return min(max(in_use_ah, capacity_ah - sigma_ah), capacity_ah + sigma_ah) / context.new_ah

    def _implausible_share(self) -> float:
        """Of the rating, if the capacity is surely implausible; otherwise NaN."""
        context = self._context
        share = median(context.capacity_ah) / context.new_ah
        margin = RATED_SIGMAS * median(context.capacity_sigma_ah) / context.new_ah
        return share if not PLAUSIBLE[0] - margin < share < PLAUSIBLE[1] + margin else math.nan

    def conclude(self, clock_s: float) -> Doubt:
        """Also sets the least sigma of every capacity."""
        context = self._context
        context.doubt_capacities(0.0, 0.0)
        share = median(context.capacity_ah) / context.new_ah
        sentences = []
        soc_sigma = capacity_sigma = 0.0
        if self._kinds[CHEMISTRY]:
            sentences.append(words.chemistry(context.pack, self._chemistries, self._safe_max_v))
        if self._kinds[SIGN]:
            sentences.append(words.SIGN)
        if sentences:
            soc_sigma = ANY_SOC_SIGMA
            capacity_sigma = max(2 * MISFIT_SIGMA, abs(share - self._capacity) / 2)
        if clock_s < self._change.from_s + CHANGE_TOLD_S:
            sentences.append(words.change(self._change.ratio))
        elif not (sentences or self._learnt.misfit_v) and math.isfinite(measured := self._implausible_share()):
            sentences.append(words.rating(measured))
        elif self._kinds[RATING]:
            sentences.append(words.rating(self._capacity))
            if not context.is_measured:  # once it is, at its own size, the coarse fit has no more to say
                capacity_sigma = max(capacity_sigma, abs(share - self._capacity) / 2)
        if self._kinds[RATING] and not context.view.model.is_learnt:  # or the readings are wrong
            soc_sigma = max(soc_sigma, 2 * MISFIT_SIGMA)
        if self._kinds[RATING] and context.pack.plateau and self._learnt.seen_swing < PLATEAU_SWING:
            capacity_sigma = max(capacity_sigma, abs(share - 1) / 2)  # the rating may be right, and the plateau long
        if self._learnt.misfit_v:
            sentences = sentences or [words.misfit(self._learnt.misfit_v)]
            soc_sigma = max(soc_sigma, MISFIT_SIGMA)
            capacity_sigma = max(capacity_sigma, MISFIT_SIGMA)
        context.doubt_capacities(capacity_sigma * context.new_ah, share * self._learnt.rounding_share * context.new_ah)
        doubt_soc = median(context.view.doubt_soc)
        if not sentences and doubt_soc < TOLD_DOUBT * (1 if math.isnan(self._since_s) else KEPT_SHARE):
            self._since_s = math.nan
            return Doubt()
        self._since_s = min(clock_s, self._since_s)
        if not sentences:
            doubt_ah = doubt_soc * share * context.new_ah
            return Doubt(Finding(None, "current_sensor", self._since_s, doubt_ah, "Ah", words.doubt(doubt_ah)))
        size_pct = 100 * (share if math.isnan(self._capacity) else self._capacity)
        finding = Finding(None, "model", self._since_s, size_pct, "%", " ".join(sentences))
        return Doubt(finding, soc_sigma, self._safe_max_v)

    def export(self) -> Saved:
        return {
            "since_s": self._since_s,
            "mistakes": self._kinds,
            "capacity": self._capacity,
            "chemistries": np.frombuffer(self._chemistries.encode(), np.uint8),
            "safe_max_v": self._safe_max_v,
            "change": np.array(self._change),
        }

    def restore(self, saved: Saved) -> None:
        self._since_s = float(saved["since_s"])
        self._kinds = saved["mistakes"].copy()
        self._capacity = float(saved["capacity"])
        self._chemistries = saved["chemistries"].astype(np.uint8).tobytes().decode(errors="replace")
        self._safe_max_v = float(saved["safe_max_v"])
        self._change = Change(*saved["change"].tolist())
