"""What the comparison of the cells has found."""

from dataclasses import dataclass

import numpy as np

from bms.core.numeric import Bools, Floats

LEAST_REST_V = 0.05  # design: a cell that stands out is so far from the usual one,
LEAST_RESISTANCE_SHARE = 0.5  # design: or has so much more resistance, as a share of the usual cell's,
SURE_SIGMAS = 2.0  # design: with so many sigmas of its own error to spare
CAUSES = ("rest_voltage", "resistance")
REST, OHMS = range(len(CAUSES))


@dataclass(frozen=True)
class Deviations:
    """Each cell less the median one. Arrays are [REST or OHMS, cell], in volts and ohms, and NaN where unknown."""

    value: Floats
    sigma: Floats
    least: Floats  # that would stand out

    @property
    def is_checked(self) -> Bools:
        """For each kind, whether a cell at twice the `least` would have been named."""
        return np.asarray(np.mean(SURE_SIGMAS * self.sigma < self.least, axis=1) > 0.5)

    @property
    def rank(self) -> Floats:
        """1 for the cell that is worst, by the larger of its two deviations against what would stand out."""
        shares = self.value / (self.least + SURE_SIGMAS * self.sigma)
        worst = np.fmax(-shares[REST], shares[OHMS])
        return np.where(np.isnan(worst), np.nan, np.argsort(np.argsort(-worst, kind="stable")) + 1)
