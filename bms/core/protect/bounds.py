"""The safe range of every output that another device may act on."""

from dataclasses import dataclass
from typing import NamedTuple

from bms.core.settings import Pack

TOP_GUARD_V = 0.02  # design: the limits aim this far under max_v, for noise and a charger's overshoot
BOTTOM_GUARD_V = 0.06  # design: and this far over min_v, where the curve is steeper


class Range(NamedTuple):
    low: float
    high: float

    def clip(self, value: float) -> float:
        """Unknown stays unknown."""
        return self.low if value < self.low else self.high if value > self.high else value


@dataclass(frozen=True)
class Bounds:
    """These follow from the configuration alone, so no reading can move them."""

    charge_a: Range
    discharge_a: Range
    voltage_v: Range  # of both voltage limits
    soc: Range

    @classmethod
    def of(cls, pack: Pack) -> "Bounds":
        cell_v = pack.min_v + BOTTOM_GUARD_V, pack.max_v - TOP_GUARD_V
        return cls(
            charge_a=Range(0.0, pack.max_charge_a),
            discharge_a=Range(0.0, pack.max_discharge_a),
            soc=Range(0.0, 1.0),
            voltage_v=Range(*(pack.cell_count * volts for volts in cell_v)),
        )
