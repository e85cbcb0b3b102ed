"""Health's constants that were chosen on data. Capacities and charges are shares of the rating."""

from typing import NamedTuple


class MethodTuning(NamedTuple):
    vaguest_sigma: float = 0.07  # tuned on ageing: a vaguer reading of a curve or of rests is mostly its own prior
    built_in_ends_sigma: float = 0.05  # tuned in simulation: of where a built-in model has a curve's ends,
    rested_ends_sigma: float = 0.02  # tuned in simulation: and of where it has those of a plateau, at rest
    colder_k: float = 8.0  # tuned on ageing: a method that was fitted at one temperature holds this far under it,
    warmer_k: float = 15.0  # tuned on ageing: and this far over it, as a cell warms up under load


class DiagnosisTuning(NamedTuple):
    apart_sigmas: float = 5.0  # tuned on histories: of the other cells' scatter, by which a faulty one stands apart
    least_leak_per_day: float = 0.0004  # tuned on histories
    least_drained: float = 0.012  # tuned on histories: by a leak, in all
    steady_share: float = 0.25  # tuned on histories: of that, what each half of the time must have
    parting_share: float = 0.2  # tuned on histories: of the charge by which the pack has gone lower than before
    joint_share: float = 0.15  # tuned on histories: the least growth of a joint, over the cell's resistance
    joint_follow_days: float = 200.0  # tuned on histories: slower growth is ageing
    life_sooner: float = 3.0  # tuned on ageing: fade may speed up by this factor, at a knee
    life_later: float = 1.5  # tuned on ageing: or slow down by this


METHOD = MethodTuning()
DIAGNOSIS = DiagnosisTuning()
