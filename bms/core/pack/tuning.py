"""The pack's constants that were chosen on data."""

from typing import NamedTuple


class WindowTuning(NamedTuple):
    switch_margin: float = 0.003  # tuned in simulation: of the rating, by which a cell must lead to become dominant


WINDOW_TUNING = WindowTuning()
