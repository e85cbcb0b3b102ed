"""What every capacity method returns."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bms.core.cell.model import CellModel
from bms.core.cell.span import Span
from bms.core.digits import with_error
from bms.core.health.capacity.tuning import POSTERIOR
from bms.core.health.tuning import METHOD
from bms.core.numeric import Bools, Floats, median, rounded

METHODS = (
    *("assumed", "two_point", "dtw", "discharge_fit", "voltage_drop", "curve_match", "learnt", "counted"),
    *("part_cycle", "own_curve"),
)
METHOD_WORDS = {  # what a capacity was measured from
    "learnt": "the pack's ordinary use",
    "part_cycle": "the shape of its first cycles",
    "counted": "the charge counted from one end to the other",
    "two_point": "the voltages at rests",
    "dtw": "the shape of a charge",
    "discharge_fit": "a fit to a discharge",
    "voltage_drop": "the voltage's fall in a discharge",
    "curve_match": "the shape of a discharge",
    "packs": "its packs",
}
FITS = ("learnt", "part_cycle")  # these carry a fitted curve on to its unseen ends
RELATIVE = "own_curve"  # it gives the capacity times an unknown constant, and so measures only change
ENDS_SHARE = 0.8  # design: of the sigma of those fits, the part that they share with whatever else extrapolates
WORST_DOUBT_SHARE = 0.5  # design: of one cell's doubt of SOC, what every cell's capacity gets
RATE_TOLERANCE = 0.15  # design: a fitted method holds within this share of its current


class Declined(Exception):
    """The data cannot give a capacity by this method. The message says why, for the user."""


def unshared(variance: Floats, own_share: float) -> Floats:
    """By cell, on the last axis. The best-read cell shares most of its error, and the others' excess is their own."""
    return np.asarray(variance - (1 - own_share**2) * np.fmin.reduce(variance, axis=-1, keepdims=True))


@dataclass(frozen=True)
class Measurement:
    """Each cell's capacity; NaN for a cell that the method could not read."""

    method: str
    capacity_ah: Floats
    sigma_ah: Floats
    shared_ah: float = 0.0  # the part of that which is the unseen ends'; for RELATIVE, the sigma of a total loss
    own_sigma_ah: Floats | float = math.nan  # against the other cells, if it is known; infinite for the mean cell's

    @property
    def is_given(self) -> Bools:
        return np.asarray((self.capacity_ah > 0) & (self.sigma_ah > 0) & np.isfinite(self.capacity_ah + self.sigma_ah))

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
        if model.of_any_make and model.properties.plateau and self.method == "two_point":  # both ends are steep
            ends = METHOD.rested_ends_sigma
        elif model.of_any_make and not model.charge:
            ends = METHOD.built_in_ends_sigma
        sigma_ah = np.hypot(self.sigma_ah, ends * rated_ah)
        own_sigma_ah = np.sqrt(unshared(self.sigma_ah**2, POSTERIOR.sloping_own_share))
        if model.properties.plateau:
            own_sigma_ah = np.sqrt(unshared(sigma_ah**2, POSTERIOR.own_share))
        shared_ah = max(ends * rated_ah, ENDS_SHARE * np.fmin.reduce(sigma_ah) * model.of_any_make)
        return Measurement(self.method, self.capacity_ah, sigma_ah, shared_ah, own_sigma_ah)

    def discounted(self, rated_ah: float) -> "Measurement":
        """A reading that is vague is mostly its method's own prior, which is not evidence. It fades out by degrees."""
        factor = 1 + (self.sigma_ah / (METHOD.vaguest_sigma * rated_ah)) ** 4
        capacity_ah = np.where(factor * self.sigma_ah < rated_ah / 3, self.capacity_ah, np.nan)
        return Measurement(self.method, capacity_ah, factor * self.sigma_ah, self.shared_ah, factor * self.own_sigma_ah)

    def doubted(self, doubt_soc: Floats) -> "Measurement":
        """One cell that is in doubt may have shown an end for all the others."""
        common = max(median(doubt_soc), WORST_DOUBT_SHARE * doubt_soc.max())
        size_ah = np.fmax.reduce(self.capacity_ah)
        sigma_ah = np.hypot(self.sigma_ah, size_ah * np.maximum(doubt_soc, common))
        own_ah = size_ah * (doubt_soc - median(doubt_soc)).clip(0)
        return replace(self, sigma_ah=sigma_ah, own_sigma_ah=np.hypot(self.own_sigma_ah, own_ah))

    def within(self, span: Span) -> "Measurement":
        """From the whole model's capacity to that between the cut-offs."""
        share = span.share
        return Measurement(
            self.method,
            capacity_ah=share * self.capacity_ah,
            sigma_ah=share * self.sigma_ah,
            shared_ah=share * self.shared_ah,
            own_sigma_ah=share * self.own_sigma_ah,
        )

    def summary(self) -> str:
        is_read = np.isfinite(self.capacity_ah)
        usual = with_error(median(self.capacity_ah[is_read]), median(self.sigma_ah[is_read]), "Ah")
        return usual if len(is_read) == 1 else f"{usual} for the usual cell, of {is_read.sum()} that were read"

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
    if not -METHOD.colder_k < temperature_c - fitted_c < METHOD.warmer_k:
        raise Declined(f"it holds near {fitted_c:.0f} degrees, not at {temperature_c:.0f}")
