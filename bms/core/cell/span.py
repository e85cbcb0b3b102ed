"""The part of a cell model that lies between two cut-off voltages."""

from typing import NamedTuple

import numpy as np

from bms.core.cell.model import OCV_SOC, CellModel
from bms.core.numeric import Floats

TAPER_V = 0.012  # physics: a cell settles this far under the voltage at which its taper ended
LEAST_CUT_SOC = 0.003  # numerical: a cut-off this near to an end of the model is that end
LEAST_SHARE = 0.05  # numerical: of a span, for cut-offs that do not suit the model at all
_TABLES = ("shift_v", "hysteresis_v", "error_v", "r0_ohm", "r_transfer_ohm", "r_rc_ohm")


class Span(NamedTuple):
    """The model's SOC at each cut-off."""

    low: float = 0.0
    high: float = 1.0

    @classmethod
    def of(cls, model: CellModel, min_v: float, max_v: float) -> "Span":
        low, high = np.interp([min_v, max_v - TAPER_V], model.ocv, OCV_SOC).tolist()
        if min_v <= model.min_v or low < LEAST_CUT_SOC:
            low = 0.0
        if max_v >= model.max_v or high > 1 - LEAST_CUT_SOC:
            high = 1.0
        return cls(low, high) if high - low > LEAST_SHARE else cls()

    @property
    def share(self) -> float:
        return self.high - self.low

    def to_model(self, soc: Floats) -> Floats:
        """From an SOC between the cut-offs to the model's own."""
        return self.low + soc * self.share

    def from_model(self, soc: Floats) -> Floats:
        return (soc - self.low) / self.share

    def cut(self, curves: Floats, soc: Floats = OCV_SOC) -> Floats:
        """Curves over the model's SOC, along their last axis, as curves over the same grid between the cut-offs."""
        return np.apply_along_axis(lambda curve: np.interp(self.to_model(soc), soc, curve), -1, curves)

    def cut_model(self, model: CellModel, min_v: float, max_v: float) -> CellModel:
        """The same cell, with its SOC between the cut-offs. The references of the curve methods are left behind."""
        if self.share == 1:
            return model
        tables = {name: self.cut(np.array(getattr(model, name)), np.array(model.soc)).tolist() for name in _TABLES}
        changes = {
            "min_v": max(min_v, model.min_v),
            "max_v": min(max_v, model.max_v),
            "soh": model.soh * self.share,
            "hysteresis_soc": model.hysteresis_soc / self.share,
            "ocv_v": self.cut(model.ocv).tolist(),
            "negative_v": self.cut(model.negative).tolist(),
        }
        kept = model.model_dump(exclude={"charge", "discharge", "voltage_drop"})
        return CellModel.model_validate(kept | tables | changes)
