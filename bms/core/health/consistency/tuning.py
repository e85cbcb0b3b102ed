"""The model check's constants that were chosen on data. Evidence is a difference of log-likelihoods."""

from typing import NamedTuple


class ConsistencyTuning(NamedTuple):
    level_v: float = 0.015  # tuned on makes: the sigma of a cell's voltage about its chemistry's built-in curve,
    makes_share: float = 0.4  # tuned on makes: or this share of what makes differ by, in level and along the slope,
    load_share: float = 0.4  # tuned on makes: and of the overpotential
    mistake_evidence: float = 6.0  # tuned on makes: by which another explanation must beat the configuration
    change_evidence: float = 7.0  # tuned on histories: by which a change of capacity must beat none


CONSISTENCY = ConsistencyTuning()
