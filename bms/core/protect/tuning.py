"""The limits' constants that were chosen on data."""

from typing import NamedTuple


class LimitTuning(NamedTuple):
    surface_soc: float = 0.08  # tuned on Panasonic pulses: a hard pulse empties the surface by this much more
    settling_s: float = 20.0  # tuned in simulation: of the voltage cap; twice an inverter's lag, so it does not swing
    release_c_rate: float = 0.005  # tuned in simulation: this lifts the cap off a charger that obeys a limit of 0 A
    bank_share: float = 0.93  # tuned in simulation: of each pack's limit, as shares drift while an inverter follows


LIMIT = LimitTuning()
