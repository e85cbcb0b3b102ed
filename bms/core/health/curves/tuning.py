"""The constants of the curve methods that were chosen on data. Capacities and charges are shares of the rating."""

from typing import NamedTuple


class CurveTuning(NamedTuple):
    settling: float = 0.025  # tuned on ageing: the first charge is left out, as the voltage is still settling
    full_v: float = 0.03  # tuned on ageing: a cell starts full if it is this near max_v or the top of its OCV
    least_sigma: float = 0.01  # tuned on ageing: of any method's result


class MatchTuning(NamedTuple):
    size_sigma: float = 0.04  # tuned on ageing: between two cells at the same stage of life
    shift_sigma_v: float = 0.02  # tuned on ageing: of the whole curve, by other contacts
    shape_sigma_v: float = 0.003  # tuned on ageing: of what is left,
    shape_length: float = 0.4  # tuned on ageing: which lasts over this charge
    noise_v: float = 0.0007  # tuned on ageing: from point to point


class DischargeFitTuning(NamedTuple):
    # The sigmas of the nine parameters about a fresh cell's
    held_sigmas: tuple[float, ...] = (0.5, 0.3, 0.002, 0.01, 0.005, 0.03, 0.1, 1e-4, 0.005)  # tuned on ageing
    misfit_v: float = 0.008  # tuned on ageing: of the paper's model to a real curve,
    independent_points: float = 6.0  # tuned on ageing: in about this many places
    undrawn_share: float = 0.35  # tuned on ageing: a result's sigma, over the charge that was not drawn


class DtwTuning(NamedTuple):
    steep_v: float = 0.2  # tuned in simulation: per unit of SOC; where the curve is flatter, the path strays
    residual_v: float = 0.002  # tuned in simulation: the sigma of one point
    scale_sigma: float = 0.25  # tuned in simulation: of the plateau's log length
    outside_cost: float = 6.0  # tuned on used LFP: of a point past the reference's end, in squared sigmas
    worst_misfit: float = 25.0  # tuned on used LFP: likewise, the mean of a match that is declined
    shift_in_pack_v: float = 0.005  # tuned on used LFP: the sigma of one cell's overpotential against another's
    shift_to_reference_v: float = 0.02  # tuned on used LFP: and of the pack's against the reference's
    top_share: float = 0.1  # tuned in simulation: the path is pinned in this last part of the plateau
    bottom_share: float = 0.1  # tuned on used LFP: a result's sigma, over the SOC that is unmatched at the bottom
    top_unmatched_share: float = 0.25  # tuned on used LFP: and at the top
    loose_sigma: float = 0.03  # tuned on used LFP: more for each end that lies on the plateau
    stretch_share: float = 0.1  # tuned on used LFP: and as a share of the stretch
    changing_shape_sigma: float = 0.11  # tuned on ageing: and where the curve's shape changes with age
    least_size: float = 0.7  # tuned on used LFP: a smaller cell's sigma does not shrink with it
    worst_sigma: float = 0.15  # tuned on used LFP: a vaguer result is declined


CURVE = CurveTuning()
MATCH = MatchTuning()
DISCHARGE_FIT = DischargeFitTuning()
DTW = DtwTuning()
