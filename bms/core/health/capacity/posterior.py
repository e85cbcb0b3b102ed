"""The posterior of every cell's capacity and of the fade. It is a pure function of the ledger and the rating.

    log capacity[entry, cell] = level(cycles) + deviation[cell] + shared * ends + bias[method] + noise

The level falls at a rate, wanders, and may jump. `ends` is the error of a model's unseen ends, which every method that
reads that model has. A method's bias changes slowly, so its repeats stop narrowing the level, yet it measures change.
The current sensor's gain cannot be seen, and is added at the end. So is the one prior on size.
"""

import math
from dataclasses import dataclass

import numpy as np

from bms.core.health.capacity.cells import Parted, part
from bms.core.health.capacity.ledger import Ledger
from bms.core.health.capacity.sumfilter import LEVEL, RATE, Readings, run_filter
from bms.core.health.capacity.tuning import POSTERIOR
from bms.core.health.measurement import FITS, METHODS, RELATIVE
from bms.core.numeric import MAD_TO_SIGMA, Bools, Floats, Ints, chances, median

PACES = 0.0001 * 2.5 ** np.arange(5)  # physics: the scales of the fade in a cycle, from a home's to a test rig's
PACE_CHANCES = np.array([0.55, 0.3, 0.1, 0.04, 0.01])  # design: of each
LEAST_MISREAD_PACE = 0.0003  # tuned on histories: a curve that shows no fade may hide some, so no lower pace is trusted
PACE_CYCLES = 150.0  # physics: over so many, the rate of fade may change by its own scale
ENDS_DAYS = 14.0  # design: for which the rest of the error of a model's ends lasts, as the model is fitted anew
BIAS_DAYS = 180.0  # design: and a method's bias, as the seasons and the use change
UNSEEN_SIGMA = 0.04  # design: ends that are this unsure are not seen at all, and may wear without a sign
LEAST_OWN_SHARE = 0.1  # numerical: of a measurement's sigma, what is never shared
FLAT_SIGMA = 3.0  # numerical: of a logarithm that has no prior
JUMP_SIGMA = 0.25  # design: of whatever is not as its sigma says: a reading, a method, or the capacity itself
RESCALED_SIGMA = 0.08  # design: of the ratio by which the pack's size was found to have stepped
JUMP_CHANCE = 0.0005  # design: between two entries, that the capacity steps; and likewise a method's bias
OUTLIER_CHANCE = 0.04  # design: that one reading of a model is wrong,
WRONG_CHANCE = 0.06  # design: and that a method is wrong for this pack
COUNT_DOUBT = 0.02  # design: a count from end to end needs no model, and has this share of those two chances
SURER_SHARE = 0.5  # design: of every earlier count's sigma
SIZE_FREEDOM = 4.0  # design: of Student's t for the prior on size, as a rating may be wrong
SIZE_SIGMAS = np.linspace(-6, 6, 241)  # numerical: the levels at which that prior is weighed
LEAST_SCATTER_ENTRIES = 5  # design: of one method, to show its scatter
LEAST_FADE_CYCLES = 1.0  # design: between two entries of one method, for them to measure a fade

# A sharper reading has a part of a vaguer one's error of the ends, and none besides. So that error is a sum of bands.
ENDS_BANDS = np.array([0, 0.015, 0.03, 0.05, 0.08, 0.13, np.inf])  # design: of its sigma

# The other states. The two of fade are what a method misses of it, and UNKNOWN is the relative method's constant. From
# ENDS on, each band has one, and from BIAS on, each method.
FIRST, REFITTED_ENDS, UNSEEN_FADE, MISREAD_FADE, UNKNOWN, ENDS = range(RATE + 1, RATE + 7)
BIAS = ENDS + len(ENDS_BANDS) - 1
SOUND, OUTLIER, STEP, OWN_BIAS, OTHERS_WRONG, EXPLANATIONS = range(6)


@dataclass(frozen=True)
class Posterior:
    """At the last entry. Levels are logarithms of amp-hours."""

    cycles: float
    mean: Floats  # of LEVEL, RATE and FIRST
    covariance: Floats
    pace: float
    deviation: Floats
    deviation_sigma: Floats
    first: int | None  # the entry from which the fade is counted, once it has been measured
    fade: Floats  # by entry, as far as it was known then

    def at(self, cycles: float) -> tuple[Floats, Floats]:
        """The mean and covariance after more wear."""
        elapsed = max(cycles - self.cycles, 0.0)
        transition = np.eye(len(self.mean))
        transition[LEVEL, RATE] = elapsed
        covariance = transition @ self.covariance @ transition.T
        covariance[[LEVEL, RATE], [LEVEL, RATE]] += self.pace**2 * _wear_variance(np.array([elapsed]))[0]
        return transition @ self.mean, covariance


def _wear_variance(elapsed: Floats) -> Floats:
    """[entry, LEVEL and RATE], at a pace of 1."""
    level = POSTERIOR.walk_cycles**2 * elapsed + elapsed**3 / (3 * PACE_CYCLES)
    return np.column_stack([level, elapsed / PACE_CYCLES])


def _first_of_fade(ledger: Ledger) -> int | None:
    """A fit that changes has mostly seen more. Any other method measures wear when it is repeated."""
    cycles, methods = ledger.entries["cycles"], ledger.entries["method"]
    last_cycles = np.zeros(len(METHODS))
    last_cycles[methods] = cycles
    repeated = ~ledger.is_of(*FITS) & (last_cycles[methods] - cycles >= LEAST_FADE_CYCLES)
    return int(repeated.argmax()) if repeated.any() else None


def _least_before(values: Floats) -> Floats:
    return np.append(np.inf, np.minimum.accumulate(values)[:-1])


def _explanations(ledger: Ledger, h: Floats, is_relative: Bools, sigma: Floats) -> tuple[Floats, Floats]:
    """The chance and the jump of each. When a method is first heard, it or all before it may be wrong.

    A count that is much surer than any before it is heard as if it were the first.
    """
    count, size = h.shape
    entry = np.arange(count)
    is_heard = h[:, BIAS:] > 0
    is_count = ledger.is_of("counted")
    is_surest_count = is_count & (sigma < SURER_SHARE * _least_before(np.where(is_count, sigma, np.inf)))
    is_first = (is_heard & (is_heard.cumsum(axis=0) == 1)).any(axis=1) & ~is_relative | is_surest_count
    doubt = np.where(is_count, COUNT_DOUBT, 1.0)
    earlier = np.cumsum(~is_relative) - 1  # of the absolute entries. The first has nothing to contradict
    is_tested = is_relative | (earlier > 0)
    # Of two that contradict each other, the vaguer is much the likelier to be wrong.
    earlier_sigma = _least_before(np.where(is_relative, np.inf, sigma))
    blame = np.where(is_first, 2 / (1 + (earlier_sigma / sigma) ** 4), 1.0)
    chance = np.zeros((count, EXPLANATIONS))
    chance[:, OUTLIER] = OUTLIER_CHANCE * doubt * blame * is_tested
    chance[:, STEP] = JUMP_CHANCE
    chance[:, OWN_BIAS] = np.where(is_first, WRONG_CHANCE, JUMP_CHANCE) * doubt * blame * is_tested
    earlier_doubt = np.where(is_surest_count, 1.0, _least_before(doubt).clip(max=1))
    earlier_doubt *= (2 - blame) * (is_tested & ~is_relative)
    chance[:, OTHERS_WRONG] = (OUTLIER_CHANCE * (earlier == 1) + WRONG_CHANCE * is_first) * earlier_doubt
    chance[:, SOUND] = 1 - chance.sum(axis=1)

    # A bias is in units of its method's last sigma.
    last_heard = np.maximum.accumulate(is_heard * entry[:, None], axis=0)
    unit = np.take_along_axis(h[:, BIAS:], last_heard, axis=0)
    in_units = np.divide(JUMP_SIGMA, unit, out=np.zeros_like(unit), where=unit > 0)
    jump = np.zeros((count, EXPLANATIONS, size))
    jump[:, STEP, LEVEL] = JUMP_SIGMA
    jump[:, OWN_BIAS, BIAS:] = in_units * (is_heard & ~is_relative[:, None])
    jump[:, OWN_BIAS, UNKNOWN] = JUMP_SIGMA * is_relative
    jump[:, OTHERS_WRONG, [LEVEL, FIRST, UNKNOWN]] = JUMP_SIGMA, JUMP_SIGMA, -JUMP_SIGMA
    jump[:, OTHERS_WRONG, BIAS:] = -in_units * ~is_heard * ~is_heard[is_relative].any(axis=0)
    return chance, jump


def _birge_ratios(readings: Floats, variance: Floats, method: Ints) -> Floats:
    """By entry: how much more its method's readings scatter from one to the next than their sigmas say, or 1."""
    ratio = np.ones(len(readings))
    for own in method == np.flatnonzero(np.bincount(method) >= LEAST_SCATTER_ENTRIES)[:, None]:
        steps = np.diff(readings[own])
        sigmas = (steps - median(steps)) / np.sqrt(variance[own][1:] + variance[own][:-1])
        ratio[own] = max(MAD_TO_SIGMA * median(abs(sigmas)), 1.0)
    return ratio


def _readings(ledger: Ledger, parted: Parted) -> Readings:
    """Without the process variance of wear, which depends on the pace."""
    entries = ledger.entries
    is_relative = ledger.is_of(RELATIVE)
    _, method = np.unique(entries["method"], return_inverse=True)
    shared = entries["shared_ah"] / np.exp(parted.mean)
    ends = np.minimum(shared, math.sqrt(1 - LEAST_OWN_SHARE**2) * parted.mean_sigma) * ~is_relative
    own_variance = parted.mean_sigma**2 - ends**2
    h = np.zeros((len(ledger), BIAS + method.max() + 1))
    h[:, LEVEL] = 1
    h[:, ENDS:BIAS] = np.sqrt(POSTERIOR.lasting_ends_share * np.diff(np.minimum(ends[:, None], ENDS_BANDS) ** 2))
    h[:, REFITTED_ENDS] = math.sqrt(1 - POSTERIOR.lasting_ends_share) * ends
    h[:, UNSEEN_FADE] = (ends / UNSEEN_SIGMA).clip(max=1) * POSTERIOR.unseen_fade_share
    h[:, MISREAD_FADE] = shared * is_relative
    h[:, UNKNOWN] = is_relative
    bias = np.sqrt(np.where(is_relative, POSTERIOR.relative_bias_share, POSTERIOR.bias_share) * own_variance)
    h[np.arange(len(ledger)), BIAS + method] = bias
    white_variance = own_variance - bias**2
    white_variance *= _birge_ratios(parted.mean, white_variance, method) ** 2
    noise_variance = white_variance[:, None].repeat(EXPLANATIONS, axis=1)
    noise_variance[:, OUTLIER] += JUMP_SIGMA**2

    days = abs(np.diff(entries["clock_s"], prepend=entries["clock_s"][0])) / 86400
    kept = np.ones(h.shape)
    kept[:, REFITTED_ENDS] = np.exp(-days / ENDS_DAYS)
    kept[:, BIAS:] = np.exp(-days / BIAS_DAYS)[:, None]
    elapsed = np.diff(entries["cycles"], prepend=entries["cycles"][0])
    chance, jump = _explanations(ledger, h, is_relative, parted.mean_sigma)
    return Readings(parted.mean, h, elapsed, kept, 1 - kept**2, chance, noise_variance, jump)


def _with_prior_on_size(mean: Floats, covariance: Floats, rated_ah: float) -> tuple[Floats, Floats]:
    """It is of the capacity when the pack was first seen. The other states follow by their regression on that."""
    levels = mean[FIRST] + math.sqrt(covariance[FIRST, FIRST]) * SIZE_SIGMAS
    over_rating = levels - math.log(rated_ah)
    sigmas = over_rating / np.where(over_rating > 0, POSTERIOR.size_sigma_above, POSTERIOR.size_sigma_below)
    chance = chances(-(SIZE_SIGMAS**2) / 2 - (SIZE_FREEDOM + 1) / 2 * np.log1p(sigmas**2 / SIZE_FREEDOM))
    level = chance @ levels
    regression = covariance[FIRST] / covariance[FIRST, FIRST]
    narrowing = chance @ (levels - level) ** 2 - covariance[FIRST, FIRST]
    return mean + regression * (level - mean[FIRST]), covariance + narrowing * np.outer(regression, regression)


def posterior(ledger: Ledger, rated_ah: float, changed_s: float = -math.inf) -> Posterior:
    """The ledger must have an entry. Without one that is absolute, the level means nothing, but its fall does.

    The entries from before `changed_s` have been rescaled to another size of pack. The error of that is no wear.
    """
    parted = part(ledger)
    readings = _readings(ledger, parted)
    rescaled = int(np.count_nonzero(ledger.entries["clock_s"] < changed_s))
    if 0 < rescaled < len(ledger):
        readings.jump[rescaled, SOUND, [LEVEL, FIRST]] = RESCALED_SIGMA
    first = _first_of_fade(ledger)
    count, size = readings.h.shape
    states = np.zeros((len(PACES), count, size))
    covariances = np.zeros((len(PACES), size, size))
    log_chance = np.log(PACE_CHANCES)
    wear_variance = _wear_variance(readings.elapsed)
    fade_variance = np.diff(readings.elapsed.cumsum() ** 2, prepend=0)
    for k, pace in enumerate(PACES):
        readings.process_variance[:, [LEVEL, RATE]] = pace**2 * wear_variance
        readings.process_variance[:, UNSEEN_FADE] = pace**2 * fade_variance
        readings.process_variance[:, MISREAD_FADE] = max(pace, LEAST_MISREAD_PACE) ** 2 * fade_variance
        x = np.zeros(size)
        x[LEVEL] = math.log(rated_ah)
        sigma = np.ones(size)
        sigma[[LEVEL, RATE, UNSEEN_FADE, MISREAD_FADE, UNKNOWN]] = FLAT_SIGMA, pace, 0, 0, FLAT_SIGMA
        covariances[k] = np.diag(sigma**2)
        log_chance[k] += run_filter(readings, FIRST, first or 0, x, covariances[k], states[k])

    chance = chances(log_chance)
    merged = np.tensordot(chance, states, 1)
    apart = states[:, -1] - merged[-1]
    covariance = np.tensordot(chance, covariances, 1) + apart.T @ (chance[:, None] * apart)
    if rescaled == len(ledger):
        covariance[np.ix_([LEVEL, FIRST], [LEVEL, FIRST])] += RESCALED_SIGMA**2
    fade = merged[:, FIRST] - merged[:, LEVEL]
    wear = slice(FIRST + 1)
    mean, covariance = _with_prior_on_size(merged[-1, wear], covariance[wear, wear], rated_ah)
    return Posterior(
        cycles=float(ledger.entries["cycles"][-1]),
        mean=mean,
        covariance=covariance,
        pace=math.sqrt(chance @ PACES**2),
        deviation=parted.deviation,
        deviation_sigma=parted.deviation_sigma,
        first=first,
        fade=fade,
    )
