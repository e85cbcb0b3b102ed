"""Where the negative electrode lies, and so where the cell is empty, from the part of the curve that has been seen.

Every placing on a grid is weighed by how well it explains that part, given how much electrodes differ in shape. The
same day repeated sharpens the curve, but not this: the rest is extrapolation, and its sigma says so.
"""

from dataclasses import dataclass

import numpy as np

from bms.core.health.record.shapes import BROAD, LEVEL_V, PLACE, Electrodes, Placing, Shape, bumps
from bms.core.numeric import Floats, Ints

# Places and sigmas are shares of the rating, and fills are shares of the negative electrode.
SPACING, ZEROS, LOG_SIZES = 0.025, np.arange(-0.35, 0.75, 0.0125), np.arange(-0.75, 0.4, 0.03)  # numerical
SIFTING_V, SIFTED = 0.005, 100  # numerical: a first look, with this error, passes on the best so many
SIFTED_AT_ONCE, AT_ONCE = 500, 25  # numerical: placings that are sifted, and weighed, together; more take more memory
BLURS, BLUR_CHANCES = (0.75, 1.1, 1.55), (0.4, 0.35, 0.25)  # tuned on electrodes: of graphite's steps
OWN_CHANCE, OWN_SHARE = 0.3, 0.3  # design: that the cells are of the model's own make, and how unlike it they are then
OWN_POSITIVE_BY_SIZE = 0.45  # design
CAPACITY = (0.92, 0.08)  # design: the prior of a pack in use, and its sigma
SIZE = (0.05, 0.11)  # tuned on electrodes: the prior of the negative's log size and its sigma,
SIZE_BY_CAPACITY = 0.45  # tuned on electrodes: which follows log capacity by this share
POSITIVE_BY_SIZE = 0.25  # tuned on electrodes: the positive's log size follows those two by this share
FREEDOM = 6.0  # design: of Student's t for those priors, as a rating may be wrong
NOISE_V, NOISE_FILL = 0.0006, 0.002  # tuned on electrodes: of each point; and along the cell's slope
EDGE_V, EDGE = 0.005, 0.02  # tuned on lives: more at the lowest points, which were seen in few ways
BROAD_FILL = 0.035  # tuned on electrodes: the sigma of the positive's shape, along its slope
RIPPLE_V, RIPPLE_FILL, RIPPLE = 0.001, 0.006, 0.12  # tuned on electrodes: of its ripples, likewise, and their width
STAGE_FILL, STAGE = 0.02, 0.6  # tuned on electrodes: how far a step may lie from its usual fill, and that warp's width
SHARPNESS_FILL, SHARPNESS = 0.015, 0.04  # tuned on electrodes: likewise, for a step's shape
HEIGHT_SHARE, FOOT_FILL = 0.18, 0.12  # tuned on electrodes: the sigma of the steps' heights, above the foot
SLOPING_SHARE = 0.6  # tuned on lives: hard carbon has no steps, so its end is unsure by this share of what is unseen
WEIGHT = 0.55  # tuned on electrodes: of the likelihood, as shapes differ in more ways than these
OXIDE_CAPACITY, OXIDE_WEIGHT = 0.88, 0.35  # tuned on lives: these age faster, and their curves say less
SILICON = 0.025  # tuned on lives: the sigma of what silicon holds,
SILICON_V = 3.3  # tuned on lives: unless the curve was seen down to this
SLOPE_FILL, LEAST_SIGMA = 0.01, 0.005  # numerical: the second is what the grid can resolve


@dataclass(frozen=True)
class Placed:
    placing: Placing
    sigma: float  # of its zero
    other_make: float  # the chance that the cells are not like the model's


def _alike(at: Floats, width: float) -> Floats:
    return np.exp(-0.5 * ((at[..., None] - at[..., None, :]) / width) ** 2)


def _batches(numbers: Ints, size: int) -> list[Ints]:
    return np.split(numbers, range(size, len(numbers), size))


def _student(sigmas: Floats) -> Floats:
    return -(FREEDOM + 1) / 2 * np.log1p(sigmas**2 / FREEDOM)


def _common_v2(electrodes: Electrodes, places: Floats, slope_v: Floats, share: float) -> Floats:
    """The covariance of all that is not the negative's. `share` scales what differs between makes of cell."""
    usual_v = electrodes.usual_slope_v
    broad_v = share * BROAD_FILL * usual_v * bumps(places, BROAD, last=1 + BROAD)
    knee_v = (Shape.of(electrodes.positive_v).at(places)[1] - usual_v).clip(0) * SHARPNESS
    edge_v = EDGE_V * np.exp((places[0] - places) / EDGE)
    ripple_v2 = (RIPPLE_V**2 + (RIPPLE_FILL * usual_v) ** 2) * _alike(places, RIPPLE)
    own_v2 = NOISE_V**2 + (NOISE_FILL * slope_v) ** 2 + knee_v**2 + edge_v**2
    return np.asarray((share * LEVEL_V) ** 2 + broad_v @ broad_v.T + ripple_v2 + np.diag(own_v2))


def _log_likelihood(
    electrodes: Electrodes, tried: Floats, places: Floats, rest_v: Floats, common_v2: Floats, share: float
) -> Floats:
    """`tried` is [zero, size or blur; placing; 1], and `rest_v` is the curve less the positive."""
    fill, count = (places - tried[0]) / tried[1], len(places)
    here_v, below_v, above_v, stages_v, top_v = (
        electrodes.negative_v(at, tried[2])
        for at in (fill, fill - SLOPE_FILL, fill + SLOPE_FILL, fill.clip(FOOT_FILL), 1 + 0 * fill[:, :1])
    )
    slope_v = (above_v - below_v) / (2 * SLOPE_FILL) * (fill / FOOT_FILL).clip(max=1)  # the foot is the zero
    slope_v, height_v = share * slope_v, share * HEIGHT_SHARE * (stages_v - top_v)
    warp = STAGE_FILL**2 * _alike(places, STAGE) + SHARPNESS_FILL**2 * _alike(places, SHARPNESS)
    # With the miss as a last row, the factor's last row is the whitened miss.
    bordered = np.full((len(fill), count + 1, count + 1), 1e12)
    bordered[:, :count, :count] = common_v2 + warp * slope_v[:, None] * slope_v[..., None]
    bordered[:, :count, :count] += height_v[:, None] * height_v[..., None]
    bordered[:, count, :count] = bordered[:, :count, count] = rest_v - here_v
    factor = np.linalg.cholesky(bordered)
    spread = np.log(np.diagonal(factor, 0, 1, 2)[:, :count]).sum(axis=1)
    return np.asarray(-spread - (factor[:, count, :count] ** 2).sum(axis=1) / 2)


def _weigh(electrodes: Electrodes, ocv_v: Floats, seen: tuple[float, float], full: float, own: bool) -> Floats:
    """The likeliest placings of the model's `own` electrodes, or of any: rows of a Placing, and then the log chance."""
    places = np.linspace(*seen, max(round((seen[1] - seen[0]) / SPACING), 2) + 1)
    voltage_v, slope_v = Shape.of(ocv_v).at(places)
    share = OWN_SHARE if own and electrodes.any_graphite else 1
    common_v2 = _common_v2(electrodes, places, slope_v, share)
    usual, weight = (OXIDE_CAPACITY, OXIDE_WEIGHT) if electrodes.any_oxide else (CAPACITY[0], WEIGHT)
    blurs, chances = np.array([[0.0], [OWN_CHANCE]] if own else [BLURS, BLUR_CHANCES])
    zero, log_size, kind = (grid.ravel() for grid in np.meshgrid(ZEROS[seen[0] > ZEROS], LOG_SIZES, range(len(blurs))))
    tried = np.array([zero, electrodes.soh * np.exp(log_size), blurs[kind]])[..., None]
    capacity, larger = (full - zero).clip(SPACING) / electrodes.soh, log_size - (0 if own else SIZE[0])
    log_chance = _student((capacity - usual) / CAPACITY[1]) + np.log(chances[kind])
    log_chance += _student((larger - SIZE_BY_CAPACITY * np.log(capacity)) / SIZE[1])
    positive_size = (capacity * np.exp(larger))[:, None] ** (OWN_POSITIVE_BY_SIZE if own else POSITIVE_BY_SIZE)
    positive_v = electrodes.own_positive_v if own else electrodes.positive_v
    whitening = np.linalg.inv(np.linalg.cholesky(common_v2 + SIFTING_V**2 * np.eye(len(places))))

    def rest_v(some: Ints) -> Floats:
        return np.asarray(voltage_v - np.interp(1 + (places - full) / positive_size[some], PLACE, positive_v))

    cost = -log_chance
    for some in _batches(np.arange(len(zero)), SIFTED_AT_ONCE):
        negative_v = electrodes.negative_v((places - tried[0, some]) / tried[1, some], tried[2, some])
        cost[some] += (((rest_v(some) - negative_v) @ whitening.T) ** 2).sum(axis=1) / 2
    best = np.argsort(cost)[: SIFTED * len(blurs)]
    for some in _batches(best, AT_ONCE):
        found = _log_likelihood(electrodes, tried[:, some], places, rest_v(some), common_v2, share)
        log_chance[some] += weight * found
    return np.vstack([tried[:, best, 0], log_chance[best]])


def place_negative(electrodes: Electrodes, ocv_v: Floats, seen: tuple[float, float], full: float) -> Placed:
    """`ocv_v` is over PLACE, and holds between the places `seen`. `full` is where it meets the top cut-off."""
    kinds = (True, False) if electrodes.any_graphite else (True,)
    zeros, sizes, blurs, log_chance = np.hstack([_weigh(electrodes, ocv_v, seen, full, own) for own in kinds])
    chance = np.exp(log_chance - log_chance.max())
    chance /= chance.sum()
    zero, any_chance = float(chance @ zeros), float(chance @ (blurs > 0))
    placing = Placing(zero, float(chance @ sizes), float(chance @ blurs) / any_chance if any_chance > 0.5 else 0.0)
    unseen = (seen[0] - zero) * (SLOPING_SHARE if electrodes.any_sloping else 0)
    if electrodes.any_oxide and np.interp(seen[0], PLACE, ocv_v) > SILICON_V:
        unseen = SILICON * any_chance
    return Placed(placing, float(np.sqrt(chance @ (zeros - zero) ** 2 + unseen**2 + LEAST_SIGMA**2)), any_chance)
