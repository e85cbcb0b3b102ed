"""Which explains the record best: the configuration, or one of the mistakes that are easily made in it?"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from bms.core.cell.model import CellModel
from bms.core.health.consistency.coarse import FREEDOM, INDEPENDENT_CHARGE, ROW_CHARGE, Stretches, log_likelihood
from bms.core.health.consistency.tuning import CONSISTENCY
from bms.core.identify.meancell import USUAL_SOH
from bms.core.numeric import Floats

# Capacities are shares of the rating.
CAPACITIES = 2 ** np.arange(-3.5, 3.6, 0.125)  # numerical: that are tried
PLAUSIBLE = (0.55, 1.2)  # design: of a pack that is rated rightly, and is still in use
SOH_SIGMA = 0.12  # design: of those, about the usual SOH
RESISTANCES_V = (0.03, 0.1, 0.3)  # numerical: the drops at 1 C that are tried
SIBLING_V = 0.05  # design: built-in curves that are this near on average are makes of one kind of cell
MOST_REPEATS = 2.0  # design: passing over one part of the curve again counts up to this many times
EVIDENCE_PER_DOUBLING = 1.5  # design: a rating that is further off is a rarer mistake
ALSO_LIKELY = 3.0  # design: an explanation that is within this evidence of the best is named too
GOOD_ENOUGH = 2.0  # design: if no capacity has more evidence than this over the rating, nothing else is tried
USUAL_FIT = 2.3  # tuned on makes: a log-likelihood for each independent row, which the right curve passes
NEAR_RATIO = 1.3  # design: this coarse fit cannot tell sizes apart that are nearer to each other
KEPT_SHARE = 0.5  # design: a mistake stands until its evidence is under this share of what raises it
CHEMISTRY, RATING = range(2)


class Mistake(NamedTuple):
    kind: int
    model: CellModel  # under which the record makes sense,
    capacity: float  # at this capacity
    evidence: float  # against the configuration


class Explanations(NamedTuple):
    mistakes: list[Mistake]  # the likeliest first, if that has enough evidence to be kept
    by_capacity: Floats  # the evidence for each of CAPACITIES, under the configured chemistry

    def refutes(self, capacity: float) -> bool:
        """Every capacity that is near this one fits far worse than the likeliest."""
        is_near = abs(np.log(CAPACITIES / capacity)) < np.log(NEAR_RATIO)
        evidence = self.by_capacity.max() - self.by_capacity[is_near].max(initial=-np.inf)
        return bool(evidence > CONSISTENCY.mistake_evidence)


def explain(
    configured: CellModel, library: Callable[[], Sequence[CellModel]], seen: Stretches, resistance_v: float
) -> Explanations:
    """`resistance_v` is the filter's."""
    swing = max(seen.swings.max(), min(seen.swings.sum() / 2, 1.0))
    counted_charge = len(seen.charge) * ROW_CHARGE
    weight = min(MOST_REPEATS * swing / counted_charge, 1.0)
    plausible = (PLAUSIBLE[0] < CAPACITIES) & (PLAUSIBLE[1] > CAPACITIES)
    sigmas = (CAPACITIES - USUAL_SOH) / SOH_SIGMA
    prior = np.where(plausible, -(FREEDOM + 1) / 2 * np.log1p(sigmas**2 / FREEDOM), -np.inf)

    def fit(model: CellModel, stretches: Stretches, resistances_v: Sequence[float]) -> Floats:
        found = [log_likelihood(model, stretches, CAPACITIES, each_v) for each_v in resistances_v]
        return np.asarray(weight * np.sum(found, axis=2).max(axis=0))

    # Most packs are as they were said to be, and one fit shows that.
    own = fit(configured, seen, [resistance_v])
    size_weight = seen.size_weight(configured, resistance_v)
    independent_rows = weight * counted_charge / INDEPENDENT_CHARGE
    if (own + prior).max() > max(own.max() - GOOD_ENOUGH, USUAL_FIT * independent_rows):
        return Explanations([], size_weight * own)

    models = library()
    siblings = [model for model in models if np.mean(abs(model.ocv - configured.ocv)) < SIBLING_V]
    own = np.max([own, *(fit(model, seen, RESISTANCES_V) for model in siblings or [configured])], axis=0)
    sound = (own + prior).max()

    def best(kind: int, model: CellModel, found: Floats) -> Mistake:
        return Mistake(kind, model, float(CAPACITIES[found.argmax()]), float(found.max() - sound))

    rarity = EVIDENCE_PER_DOUBLING * abs(np.log2(CAPACITIES))
    by_size = sound + (own - sound) * size_weight
    mistakes = [best(RATING, configured, np.where(plausible, -np.inf, by_size - rarity))]
    for model in models:
        if all(model is not sibling for sibling in siblings) and model.chemistry != configured.chemistry:
            mistakes.append(best(CHEMISTRY, model, fit(model, seen, RESISTANCES_V) + prior))
    mistakes.sort(key=lambda mistake: -mistake.evidence)
    if mistakes[0].evidence < CONSISTENCY.mistake_evidence * KEPT_SHARE:
        return Explanations([], by_size)
    likely = [mistake for mistake in mistakes if mistake.evidence > mistakes[0].evidence - ALSO_LIKELY]
    return Explanations(likely, by_size)
