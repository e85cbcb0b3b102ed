"""The open-circuit curve of the pack's typical cell: two electrodes, each with a free-form lift.

    ocv = positive(place) + negative(place - lost)

`place` is the cell's charge as a share of the rating, 1 at the model's top. Lithium that is `lost` slides one
electrode against the other (Dubarry et al. 2015). Where the pack has been, the lifts make the curve whatever it
showed. Elsewhere they are 0, and the curve is the electrodes'.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bms.core.cell.electrodes import extended, graphite_v
from bms.core.cell.model import OCV_SOC, CellModel
from bms.core.numeric import Floats, Ints

STEP, SLOPE_STEPS = 0.002, 2  # numerical: of place; and to each side, for a slope
PLACE = np.arange(-0.4, 1.3, STEP)  # numerical
GRAPHITE_SPAN = 0.85  # physics: the lithiation of a new cell's graphite when full
OXIDE_V = (0.44, 0.25, 3.6)  # tuned on electrodes: a nickel oxide over a new cell's SOC, highest power first
FOOT_SLOPE_V = 50.0  # physics: of graphite, as its last lithium goes
SHOULDERS = np.array([0.03, 0.01])  # tuned on lives: the widths of lifts under LFP's top knee
SHOULDER_V = 0.015  # tuned on lives: and their sigma
BROAD, FINE = 0.2, 0.025  # numerical: the spacing of the positive's and the negative's bumps
FINE_PLACES = (-0.1, 0.95)  # design: not in LFP's top knee, which holds the places still
LEVEL_V, BROAD_FILL = 0.015, 0.06  # tuned on lives: sigmas of the whole curve, and along the positive's usual slope
FINE_V, FINE_FILL = 0.003, 0.015  # tuned on lives: of a fine bump, and more along the cell's usual slope


class Placing(NamedTuple):
    """Of the negative electrode."""

    zero: float  # the place at which it is empty
    size: float
    blur: float = 0.0  # of any graphite's steps; 0 for the model's own electrode


@dataclass(frozen=True)
class Shape:
    voltage_v: Floats  # over PLACE
    slope_v: Floats

    @classmethod
    def of(cls, voltage_v: Floats) -> "Shape":
        rise_v = voltage_v[2 * SLOPE_STEPS :] - voltage_v[: -2 * SLOPE_STEPS]
        return cls(voltage_v, np.pad(rise_v / (2 * SLOPE_STEPS * STEP), SLOPE_STEPS, "edge"))

    def at(self, place: Floats) -> tuple[Floats, Floats]:
        """The voltage and its slope. Past the grid, it goes on straight."""
        steps = (place - PLACE[0]) / STEP
        index = steps.astype(np.intp).clip(0, len(PLACE) - 2)
        low_v, share = self.voltage_v[index], steps - index
        return low_v + share * (self.voltage_v[index + 1] - low_v), self.slope_v[index + (share > 0.5)]


def nearest(place: Floats) -> Ints:
    return np.asarray(((place - PLACE[0]) / STEP + 0.5).astype(np.intp).clip(0, len(PLACE) - 1))


def bumps(place: Floats, spacing: float, first: float = 0.0, last: float = 1.0) -> Floats:
    """[..., bump]"""
    return np.exp(-(((place[..., None] - np.arange(first, last + spacing / 2, spacing)) / spacing) ** 2))


class Electrodes:
    """Each lift is a sum of bumps, scaled so that the prior of their heights is a unit normal."""

    def __init__(self, model: CellModel) -> None:
        any_cell, is_sodium = model.generic and not model.soh_sigma, model.chemistry == "sodium"
        self.any_graphite, self.any_sloping = any_cell and not is_sodium, any_cell and is_sodium
        self._negative_v, self.soh = model.negative, model.soh
        self.any_oxide = self.any_graphite and model.chemistry in ("nmc", "nca")
        positive_v = np.polyval(OXIDE_V, OCV_SOC).astype(float) if self.any_oxide else model.ocv + model.negative
        self.positive_v, self.own_positive_v = (
            extended(curve_v, 1 + (PLACE - 1) / model.soh) for curve_v in (positive_v, model.ocv + model.negative)
        )
        slope_v = Shape.of(self.positive_v).slope_v
        self.usual_slope_v = float(np.median(slope_v[abs(PLACE - 0.5) < 0.5]))
        top_v = SHOULDER_V * np.exp((PLACE[:, None] - 1).clip(max=0) / SHOULDERS) * (model.chemistry == "lfp")
        broad_v = BROAD_FILL * self.usual_slope_v * bumps(PLACE, BROAD, last=1 + BROAD)
        self.positive_lifts_v = np.column_stack([LEVEL_V + 0 * PLACE, broad_v, top_v])
        self.negative_lifts_v = np.hypot(FINE_V, FINE_FILL * self.usual_slope_v) * bumps(PLACE, FINE, *FINE_PLACES)

    def negative_v(self, fill: Floats, blur: Floats | float) -> Floats:
        """What it adds to the cell's voltage. `fill` is 1 in a new cell that is full."""
        own_v = -extended(self._negative_v, fill)
        if not np.any(blur):
            return own_v
        any_v = -graphite_v(GRAPHITE_SPAN * fill.clip(0), np.where(blur, blur, 1)) + FOOT_SLOPE_V * fill.clip(max=0)
        return np.where(blur, any_v, own_v)

    def shapes(self, placing: Placing, positive: Floats, negative: Floats) -> tuple[Shape, Shape]:
        negative_v = (
            self.negative_v((PLACE - placing.zero) / placing.size, placing.blur) + self.negative_lifts_v @ negative
        )
        return Shape.of(self.positive_v + self.positive_lifts_v @ positive), Shape.of(negative_v)


def rising(voltage_v: Floats) -> Floats:
    both_v = np.maximum.accumulate(voltage_v) + np.minimum.accumulate(voltage_v[::-1])[::-1]
    return np.asarray(both_v / 2 + 1e-6 * PLACE)


def open_circuit_v(positive: Shape, negative: Shape, lost: float) -> Floats:
    """Over PLACE."""
    return rising(positive.voltage_v + negative.at(PLACE - lost)[0])
