"""The constants of rests that were chosen on data. Capacities and charges are shares of the rating."""

from typing import NamedTuple


class RestTuning(NamedTuple):
    shortest_s: float = 900.0  # tuned on rests: a shorter one cannot be extrapolated
    drift_noise_v: float = 0.0003  # tuned on rests: a smaller drift says nothing of how fast it fades
    ratio_decay: float = 0.8  # tuned on rests: the ratio of one octave's drift to the last shrinks by this
    to_come_share: float = 0.7  # tuned on rests: the sigma of the drift that is to come, as a share of it
    woken_sigma_v: float = 0.002  # tuned on rests: of the first reading after a silence
    unsettled_sigma_v: float = 0.01  # tuned on rests: and more, after the shortest


class TwoPointTuning(NamedTuple):
    least_swing: float = 0.2  # tuned on packs: between rests
    negative_share: float = 0.3  # tuned on packs: the negative's loss, and its sigma, over that of lithium
    least_negative_sigma: float = 0.01  # tuned on packs: of that loss, in a new cell
    size_sigmas: tuple[float, float] = (0.025, 0.25)  # tuned on packs: of a cell that is rated rightly, and wrongly
    shape_sigma: float = 0.03  # tuned on packs: of SOC in mid-range, for each unit of loss
    make_share: float = 0.4  # tuned on histories: of what makes differ by, what the aged curves do not cover
    alike_charge: float = 0.04  # tuned on packs: rests this close share the model's error
    hidden_ratio: float = 1.6  # tuned on packs: a cell whose top rest is this much vaguer than the best is on a plateau
    spread_freedom: int = 15  # tuned on packs: of Student's t, for such a cell about the others
    headroom_sigma: float = 0.05  # tuned on packs: of how far such a cell is from full, when the pack is


REST = RestTuning()
TWO_POINT = TwoPointTuning()
