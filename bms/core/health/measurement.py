"""What every capacity method returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bms.core.cell.model import CellModel
from bms.core.cell.span import Span
from bms.core.health.tuning import FUSION
from bms.core.numeric import Floats, rounded

METHODS = ("assumed", "two_point", "dtw", "discharge_fit", "voltage_drop", "curve_match", "learnt", "counted")
RATE_TOLERANCE = 0.15  # design: a fitted method holds within this share of its current


class Declined(Exception):
    """The data cannot give a capacity by this method. The message says why, for the user."""


@dataclass(frozen=True)
class Measurement:
    """Each cell's capacity; NaN for a cell that the method could not read."""

    method: str
    capacity_ah: Floats
    sigma_ah: Floats
    shared_ah: float = 0.0  # the part of that sigma which it has from a learnt model, and so shares with that

    def or_decline(self, worst_sigma_ah: float, reason: str) -> "Measurement":
        """Without the cells that are too vague; declines if that is all of them."""
        sharp = (self.sigma_ah < worst_sigma_ah) & (self.capacity_ah > 0)
        if not sharp.any():
            raise Declined(reason)
        return Measurement(
            self.method, np.where(sharp, self.capacity_ah, np.nan), np.where(sharp, self.sigma_ah, np.nan)
        )

    def under(self, model: CellModel, rated_ah: float) -> "Measurement":
        """No method is surer than the ends of a model that was learnt, or that is only typical of its kind."""
        ends = model.soh_sigma
        if model.of_any_make and self.method == "two_point":  # its aged curves allow for much of that
            ends = FUSION.rested_ends_sigma
        elif model.of_any_make and not model.charge:
            ends = FUSION.built_in_ends_sigma
        sigma_ah = np.hypot(self.sigma_ah, ends * rated_ah)
        return Measurement(self.method, self.capacity_ah, sigma_ah, model.soh_sigma * rated_ah)

    def within(self, span: Span) -> "Measurement":
        """From the whole model's capacity to that between the cut-offs."""
        share = span.share
        return Measurement(self.method, share * self.capacity_ah, share * self.sigma_ah, share * self.shared_ah)

    def summary(self) -> str:
        found_ah = self.capacity_ah[np.isfinite(self.capacity_ah)]
        if len(found_ah) == 1:
            return f"one cell's capacity: {found_ah[0]:.4g} Ah"
        return f"the capacities of {len(found_ah)} cells: {found_ah.min():.4g} to {found_ah.max():.4g} Ah"

    def data(self) -> dict[str, Any]:
        return {
            "method": self.method,
            "capacity_ah": [rounded(value, 4) for value in self.capacity_ah],
            "capacity_sigma_ah": [rounded(value, 4) for value in self.sigma_ah],
        }


def check_conditions(c_rate: float, temperature_c: float, fitted_c_rate: float, fitted_c: float) -> None:
    """Decline a curve at another rate or temperature than a method was fitted at."""
    if abs(c_rate / fitted_c_rate - 1) > RATE_TOLERANCE:
        raise Declined(f"it holds at {fitted_c_rate:.2g} C, not at {c_rate:.2g} C")
    if not -FUSION.colder_k < temperature_c - fitted_c < FUSION.warmer_k:
        raise Declined(f"it holds near {fitted_c:.0f} degrees, not at {temperature_c:.0f}")
