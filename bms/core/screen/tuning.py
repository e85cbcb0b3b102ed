"""The screen's constants that were chosen on data."""

from typing import NamedTuple


class ScreenTuning(NamedTuple):
    stuck_swing_v: float = 0.12  # tuned on road cars: a reading that holds still while the median moves so far is stuck
    jump_v: float = 0.012  # tuned in simulation: a cell may move this far against the others between readings,
    jump_noises: float = 6.0  # tuned in simulation: and so many of its usual changes
    least_step_v: float = 0.006  # tuned in simulation: a smaller step in the cells says nothing of the current,
    step_noises: float = 4.0  # tuned in simulation: nor do so many of their usual residuals,
    tail_share: float = 0.6  # tuned in simulation: nor does this share of the step before


SCREEN = ScreenTuning()
