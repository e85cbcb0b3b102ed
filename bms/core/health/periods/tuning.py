"""The constants of the fade that were chosen on data. Charges are shares of the rating."""

from typing import NamedTuple


class FadeTuning(NamedTuple):
    """How two curves of one cell differ besides by wear, and how wear shows in them."""

    level_v: float = 0.005  # tuned on histories: of the whole curve,
    level_share: float = 0.15  # tuned on ageing: and more, of the drop under load, as resistance changes
    shape_v: float = 0.002  # tuned on histories: of its broad shape,
    shape_share: float = 0.015  # tuned on ageing: and more, of that drop
    ripple_v: float = 0.001  # tuned on histories: of its ripples,
    ripple_share: float = 0.005  # tuned on ageing: and more, of that drop
    usual_loss: float = 0.05  # tuned on ageing: the scale of the prior of either kind of loss
    unseen_share: float = 0.4  # tuned on ageing: on a sloping curve, lithium that goes unseen with a loss of material
    least_sigma: float = 0.01  # tuned on histories: of one comparison
    first_sigma: float = 0.02  # tuned on histories: of the first period, which has nothing to be compared with
    sloping_share: float = 0.2  # tuned on ageing: the sigma of a fade, over that fade, on a sloping curve,
    plateau_share: float = 0.08  # tuned on ageing: and on a plateau


FADE = FadeTuning()
