"""The constants of the posterior that were chosen on data. Each is a share of the capacity, unless it says more."""

from typing import NamedTuple


class PosteriorTuning(NamedTuple):
    size_sigma_below: float = 0.35  # tuned on used cells: of the prior of log capacity, under the rating,
    size_sigma_above: float = 0.07  # tuned on used cells: and over it
    walk_cycles: float = 3.0  # tuned on ageing: a capacity's random walk in one cycle, in cycles of its steady fade
    bias_share: float = 0.6  # tuned on ageing: of a method's own variance, what its measurements have in common
    relative_bias_share: float = 0.15  # tuned on histories: likewise, of the relative method
    lasting_ends_share: float = 0.7  # tuned on histories: of the variance of a model's ends, what no refit changes
    unseen_fade_share: float = 2.0  # tuned on ageing: the sigma of the error that a fade makes in unseen ends, over it
    own_share: float = 0.7  # tuned on packs: of a capacity's sigma, what the other cells do not share,
    sloping_own_share: float = 0.5  # tuned on packs: or where a sloping curve's shape is most of the error
    cell_walk_per_cycle: float = 0.001  # tuned on ageing: of one cell's capacity against the others'
    unseen_cycles_per_day: float = 10.0  # tuned on ageing: while the pack was used unwatched,
    unseen_days: float = 2.0  # tuned on ageing: for up to this long


POSTERIOR = PosteriorTuning()
