"""The model check: running its tests now and then, and what follows while one of them fails."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from bms.core.cell.model import drop_v
from bms.core.filter.view import RESISTANCE
from bms.core.findings import Finding
from bms.core.health.consistency import words
from bms.core.health.consistency.change import Change, find_change
from bms.core.health.consistency.coarse import Choice, Stretches
from bms.core.health.consistency.configuration import CHEMISTRY, PLAUSIBLE, RATING, SIGN, Mistake, find_mistakes
from bms.core.health.consistency.tuning import CONSISTENCY
from bms.core.health.context import Context
from bms.core.health.learnt import Learnt, LearntSource, size_for
from bms.core.identify.meancell import USUAL_SOH
from bms.core.identify.record import Record
from bms.core.identify.tuning import FIT
from bms.core.numeric import Saved, median
from bms.core.sample import ANY_SOC_SIGMA
from bms.core.settings import Pack

# Charges are shares of the rating.
SOONEST = 0.05  # design: of throughput between two checks,
LATEST = 1.5  # design: and the most,
AGE_SHARE = 0.4  # design: and between those, this share of all so far
RESISTANCE_RATIO = 2.0  # design: if the resistance has changed by this factor since the last check,
SOON_AFTER = 0.4  # design: the next is due after this much
STRETCHES = Choice(16 * 3600.0, newest=4, most_rows=240)  # design: an unknown offset spoils a longer count
RESCALE_RATIO = 1.1  # design: identification is given a new size when that is further than this from the last
CHANGE_TOLD_S = 14 * 86400.0  # design: for so long after a change, the finding stands
REVERSED_KEPT_S = 86400.0  # design: the newest part of the record, which alone shows the current's present sign
BLURRED_RATIO = 2.0  # design: a model whose error has grown by this factor may have been fitted across a change,
BASELINE_KEPT_S = 7 * 86400.0  # design: so for up to this long, changes are still measured against the one before it
SETTLING_S = 4 * 86400.0  # design: after a change, a record of this length must fit as well as the old one did
MISFIT_SIGMA = 0.1  # design: of SOC and capacity, while no model fits
DISAGREEMENT = 0.15  # design: methods that contradict each other by this much are reported
RATED_SIGMAS = 1.5  # design: a measured capacity must be implausible by so many


@dataclass(frozen=True)
class Doubt:
    """What the model check asks of the outputs."""

    finding: Finding | None = None
    least_soc_sigma: float = 0.0
    safe_max_v: float = math.inf  # of one cell, under every likely cause


def _reversed_lately(
    pack: Pack, record: Record, offset_c_rate: float, scale: float, resistance_v: float
) -> list[Mistake]:
    """If the current's sign has turned, no one cause explains the older rows too. So the newest are tried alone."""
    lately = record.since(record["clock_s"][-1] - REVERSED_KEPT_S)
    seen = Stretches.of(lately, offset_c_rate, scale, STRETCHES)
    mistakes = find_mistakes(pack.model, pack.library, seen, resistance_v) if len(seen.starts) else []
    is_reversed = mistakes and mistakes[0].kind == SIGN and mistakes[0].evidence > CONSISTENCY.mistake_evidence
    return mistakes if is_reversed else []


def _run_tests(
    pack: Pack, record: Record, learnt: Learnt, resistance_v: float
) -> tuple[list[Mistake], Change | None] | None:
    """None if the record has too little to go by."""
    offset_c_rate = learnt.model.offset_c_rate * learnt.scale if learnt.model else 0.0
    seen = Stretches.of(record, offset_c_rate, learnt.scale, STRETCHES)
    if not len(seen.starts):
        return None
    if mistakes := _reversed_lately(pack, record, offset_c_rate, learnt.scale, resistance_v):
        return mistakes, None
    change = find_change(learnt.mean_cell, learnt.model, record.scaled(1 / learnt.scale)) if learnt.model else None
    return find_mistakes(pack.model, pack.library, seen, resistance_v), change


def _is_blurred(now: Learnt, before: Learnt) -> bool:
    if not now.model or not before.model or now.scale != before.scale:
        return False
    return now.model.mean.error_v > BLURRED_RATIO * before.model.mean.error_v


class ModelCheck:
    def __init__(self, context: Context, learnt: LearntSource) -> None:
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
        self._checked_resistance = math.nan
        self._kinds = np.zeros(SIGN + 1, bool)  # of the mistakes that are likely
        self._capacity = math.nan  # under the likeliest
        self._chemistries = ""
        self._safe_max_v = math.inf
        self._change = Change(1.0, -math.inf)
        self._error_before_change_v = math.inf
        self._baseline: Learnt | None = None  # it is not saved, so a restart takes the model in use
        self._baseline_s = -math.inf

    @property
    def current_is_reversed(self) -> bool:
        """Or so it seems. Any fit would then be wrong."""
        return bool(self._kinds[SIGN])

    def _take_baseline(self) -> Learnt:
        """What the record is tested against. A young record's fit soon bends to a change, and would then hide it."""
        now, before = self._learnt.so_far(), self._baseline
        is_recent = self._learnt.clock_s < self._baseline_s + BASELINE_KEPT_S
        if before and is_recent and _is_blurred(now, before):
            return before
        self._baseline = now
        self._baseline_s = self._learnt.clock_s
        return now

    def watch_resistance(self) -> None:
        """A change of the current's sign or scale shows first in the filter's resistance."""
        ratio = median(self._context.view.rows[RESISTANCE]) / self._checked_resistance
        if ratio > RESISTANCE_RATIO or ratio < 1 / RESISTANCE_RATIO:
            self.due = min(self.due, self._checked_throughput + SOON_AFTER)

    def upkeep(self) -> None:
        context = self._context
        view = context.view
        throughput = self._learnt.throughput
        if throughput < self.due or not (record := self._learnt.record_of_one_age()):
            return
        self.due = throughput + float(np.clip(AGE_SHARE * throughput, SOONEST, LATEST))
        self._checked_throughput = throughput
        self._checked_resistance = median(view.rows[RESISTANCE])
        resistance_v = self._checked_resistance * drop_v(view.table)
        work = partial(_run_tests, context.pack, record, self._take_baseline(), resistance_v)
        context.submit("model check", work, self._apply)

    def _apply(self, result: tuple[list[Mistake], Change | None] | None) -> None:
        if result is None:
            return
        mistakes, change = result
        learnt = self._learnt
        if change:
            self._change = change
            before = self._baseline.model if self._baseline else None
            self._error_before_change_v = before.mean.error_v if before else math.inf
            learnt.begin_anew(learnt.scale * change.ratio, change.from_s)
            self.due = 0.0
            return
        if self._has_changed_again():
            learnt.begin_anew(learnt.scale, learnt.clock_s - SETTLING_S / 2)
            self.due = 0.0
            return
        if mistakes and not self._kinds.any() and mistakes[0].evidence < CONSISTENCY.mistake_evidence:
            mistakes = []
        was_reversed = self._kinds[SIGN]
        self._take(mistakes)
        self._context.reconsider()
        if was_reversed and not self._kinds[SIGN]:  # it is not known just when the sign was corrected
            learnt.drop_before(learnt.clock_s)
        if mistakes and mistakes[0].kind == SIGN:  # so that those rows are soon gone once the sign is corrected
            learnt.drop_before(learnt.clock_s - REVERSED_KEPT_S)
        if not mistakes:
            # With nothing against the rating, fits that keep failing mean that an earlier rescaling was wrong.
            self._rescale(USUAL_SOH if learnt.misfit_v else self._sure_share())
        elif self._kinds[RATING] and not self._kinds[SIGN]:
            # If it may as well be another chemistry, the coarse fit's size is no evidence, but a measured one is.
            self._rescale(self._sure_share() if self._kinds[CHEMISTRY] else self._capacity)

    def _has_changed_again(self) -> bool:
        """Before a model was learnt of the changed pack. The record then holds two packs, and no fit of it is good."""
        learnt = self._learnt
        is_soon_after = learnt.from_s + SETTLING_S < learnt.clock_s < self._change.from_s + CHANGE_TOLD_S
        return is_soon_after and learnt.error_v > max(BLURRED_RATIO * self._error_before_change_v, FIT.restart_error_v)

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
            capacity_sigma = max(abs(share - self._capacity) / 2, 2 * MISFIT_SIGMA)
        if clock_s < self._change.from_s + CHANGE_TOLD_S:
            sentences.append(words.change(self._change.ratio))
        elif not (sentences or self._learnt.misfit_v) and math.isfinite(measured := self._implausible_share()):
            sentences.append(words.rating(measured))
        elif self._kinds[RATING]:
            sentences.append(words.rating(self._capacity))
            if not context.is_measured:  # once it is, at its own size, the coarse fit has no more to say
                capacity_sigma = max(capacity_sigma, abs(share - self._capacity) / 2)
        if self._learnt.misfit_v:
            sentences = sentences or [words.misfit(self._learnt.misfit_v)]
            soc_sigma = max(soc_sigma, MISFIT_SIGMA)
            capacity_sigma = max(capacity_sigma, MISFIT_SIGMA)
        if not sentences and context.disagreement_ah > DISAGREEMENT * context.new_ah:
            sentences.append(words.disagreement(context.disagreement_ah))
        context.doubt_capacities(capacity_sigma * context.new_ah, share * self._learnt.rounding_share * context.new_ah)
        if not sentences:
            self._since_s = math.nan
            return Doubt()
        self._since_s = min(clock_s, self._since_s)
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
