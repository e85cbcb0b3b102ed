"""Every cell's capacity from one partial constant-current charge (Liu et al. 2019)."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bms.core.cell.chemistry import Plateau
from bms.core.cell.model import CellModel
from bms.core.health.curves.curve import Curve
from bms.core.health.curves.warping import warp
from bms.core.health.measurement import Declined, Measurement
from bms.core.numeric import Floats, compiled

# Charges and sigmas are shares of capacity.
STEP = 0.004  # numerical: between the points that are warped
SETTLING = 0.025  # tuned in simulation: the first charge is left out, as the voltage is still rising to the current
LEAST_SPAN = 0.4  # design
LEAST_PLATEAU_POINTS = 10  # design: between two knees
STEEP_V = 0.2  # tuned in simulation: per unit of SOC; where the curve is flatter, the path wanders
MISS_V, SCALE_SIGMA = 0.002, 0.25  # tuned in simulation: of a point, and of the plateau's length
OUTSIDE_COST, WORST_MISFIT = 6.0, 25.0  # tuned on used LFP: squared sigmas, of a point past the end and of a bad match
SHIFT_IN_PACK_V, SHIFT_TO_REFERENCE_V = 0.005, 0.02  # tuned on used LFP: sigmas of the lift by resistance
TOP_MARGIN_V, TOP_SHARE = 0.005, 0.1  # tuned in simulation: the path is pinned in this last part of the plateau
LEAST_MATCHED, SCALES = 0.3, (0.2, 2.5)  # design: of the plateau
BASE_SIGMA, BOTTOM_SIGMA, TOP_SIGMA = 0.012, 0.1, 0.25  # tuned on used LFP: always, and for SOC unmatched at each end
LOOSE_SIGMA, STRETCH_SIGMA = 0.03, 0.1  # tuned on used LFP: for an end on the plateau, and for each unit of stretch
CHANGING_SHAPE_SIGMA = 0.11  # tuned on ageing: for chemistries other than LFP
LEAST_SIZE, WORST_SIGMA = 0.7, 0.15  # tuned on used LFP: a smaller cell's sigma does not shrink; a vaguer is declined
GRID_STEPS, GRID_POINTS, SCALE_REACH, START_REACH = (40, 8, 8), 40, 0.9, 0.75  # numerical: the search for a stretch


@dataclass(frozen=True)
class Trace:
    """Voltage at even steps of charge, in shares of rated capacity."""

    voltage_v: Floats
    plateau: Plateau | None

    @cached_property
    def knees(self) -> tuple[int, int]:
        """The points furthest above and below the chord (eqs. 7-9). An end stands in for a knee that is not there."""
        voltage_v = self.voltage_v
        if not self.plateau:
            return 0, len(voltage_v) - 1
        height_v = voltage_v - np.linspace(voltage_v[0], voltage_v[-1], len(voltage_v))
        low, high = int(height_v.argmax()), int(height_v.argmin())
        at_low, at_high = np.searchsorted(np.maximum.accumulate(voltage_v), (self.plateau.from_v, self.plateau.to_v))
        low = low if voltage_v[low] <= self.plateau.from_v else int(at_low)
        high = high if voltage_v[high] >= self.plateau.to_v else min(int(at_high), len(voltage_v) - 1)
        return (low, high) if high - low > LEAST_PLATEAU_POINTS else (0, len(voltage_v) - 1)


@dataclass(frozen=True)
class Match:
    """How a trace X lies against a reference Y, in points."""

    x: tuple[float, float]  # the matched segment's ends
    y: tuple[float, float]
    scale: float  # k, eq. 14
    loose: tuple[bool, bool]  # whether each end lies on the plateau
    knees: tuple[int, int]  # of Y

    def _stretch(self, start: float, end: float) -> float:
        """Y's length between two points as X would have it: only the plateau scales."""
        return end - start + (self.scale - 1) * float(np.diff(np.clip([start, end], *self.knees))[0])

    def place(self, y: float) -> float:
        """Where a point of Y outside the matched segment falls in X (eqs. 17-19)."""
        return self.x[0] - self._stretch(y, self.y[0]) if y <= self.y[0] else self.x[1] + self._stretch(self.y[1], y)


@compiled
def _stretch_and_shift(x: Floats, y: Floats, low: int, high: int, shift_sigma_v: float) -> tuple[float, float, float]:
    """The scale of Y's plateau, the place of X's first point on that stretched Y, and the lift that fit best.

    Resistance lifts a whole curve, and free warping would read that as charge. So the lift is settled first.
    """
    best, best_cost = (1.0, 0.0, 0.0), np.inf
    last, every = len(y) - 1, len(x) // GRID_POINTS + 1
    scale_0, start_0, scale_reach, start_reach = 0.0, len(y) / 3, SCALE_REACH, len(y) * START_REACH
    # A miss counts for less where the curve is steep.
    worth, penalty = np.empty(last), np.empty(last)
    for k in range(last):
        steepness = (2 * (y[k + 1] - y[k]) / MISS_V) ** 2
        worth[k], penalty[k] = 1 / (MISS_V**2 * (1 + steepness)), math.log1p(steepness) / 4
    for steps in GRID_STEPS:
        for a in range(-steps // 2, steps // 2 + 1):
            scale = math.exp(scale_0 + scale_reach * 2 * a / steps)
            for b in range(-steps, steps + 1):
                start = start_0 + start_reach * b / steps
                weights = first = second = 0.0
                cost = (math.log(scale) / SCALE_SIGMA) ** 2
                for n in range(0, len(x), every):
                    at = start + n
                    at += min(max(at - low, 0.0), (high - low) * scale) * (1 / scale - 1)
                    inside = min(max(at, 0.0), last - 1e-6)
                    k = int(inside)
                    weight, miss_v = (at == inside) * worth[k], x[n] - y[k] - (y[k + 1] - y[k]) * (inside - k)
                    weights, first, second = weights + weight, first + weight * miss_v, second + weight * miss_v**2
                    cost += OUTSIDE_COST * (at != inside) + penalty[k]  # a point beyond Y's end costs a fixed amount
                weights += 1 / shift_sigma_v**2
                cost += second - first**2 / weights
                if cost < best_cost:
                    best, best_cost = (scale, start, first / weights), cost
        scale_0, start_0 = math.log(best[0]), best[1]
        scale_reach, start_reach = scale_reach * 3 / steps, start_reach * 3 / steps
    return best if best_cost < WORST_MISFIT * len(x) / every else (math.nan, math.nan, math.nan)


def match(x: Trace, y: Trace, shift_sigma_v: float) -> Match | None:
    low, high = y.knees
    scale, start, shift_v = _stretch_and_shift(x.voltage_v, y.voltage_v, low, high, shift_sigma_v)
    if math.isnan(scale):
        return None
    lowered_v = x.voltage_v - shift_v
    path = warp(lowered_v, y.voltage_v, True)[1]
    slope_v = np.gradient(np.convolve(np.pad(y.voltage_v, 3, "edge"), np.ones(7) / 7, "valid")) / STEP
    inside = (lowered_v > y.voltage_v[0]) & (lowered_v < y.voltage_v.max() - TOP_MARGIN_V)
    # The matched segment ends where a steep part of the curve pins the path down.
    pinned = path[(slope_v[path[:, 1]] > STEEP_V) & inside[path[:, 0]]]
    bottom, top = pinned[pinned[:, 1] < (low + high) / 2], pinned[pinned[:, 1] > high - TOP_SHARE * (high - low)]
    # An end on the plateau, where the path wanders, is placed by the stretch instead.
    stretched = np.array([0, low, low + scale * (high - low), len(y.voltage_v) - 1 + (scale - 1) * (high - low)])
    ends_x = np.clip([0, len(lowered_v) - 1], -start, stretched[-1] - start)
    ends = np.column_stack([ends_x, np.interp(start + ends_x, stretched, [0, low, high, len(y.voltage_v) - 1])])
    (x_low, y_low), (x_high, y_high) = (
        np.median(part, axis=0) if len(part) > 1 else end
        for part, end in zip((bottom[:8], top[-3:]), ends, strict=True)
    )
    plateau = float(np.diff(np.clip([y_low, y_high], low, high))[0])
    if plateau < LEAST_MATCHED * (high - low):
        return None
    scale = 1 + ((x_high - x_low) - (y_high - y_low)) / plateau
    loose = (len(bottom) < 2, len(top) < 2)
    return (
        Match((x_low, x_high), (y_low, y_high), float(scale), loose, y.knees) if SCALES[0] < scale < SCALES[1] else None
    )


def synthesise(low: Trace, high: Trace) -> Trace:
    """A curve that covers every cell's: the start of the one that began lowest, then the one that ended highest."""
    found = None if low is high else match(high, low, SHIFT_IN_PACK_V)
    if found is None:
        return high
    x, y = round(found.x[0]), round(found.y[0])
    length = max(round(found.x[0] - found.place(0)), 1)
    head_v = np.interp(np.linspace(0, y, length, endpoint=False), np.arange(len(low.voltage_v)), low.voltage_v)
    return Trace(np.append(head_v * high.voltage_v[x] / low.voltage_v[y], high.voltage_v[x:]), high.plateau)


@dataclass(frozen=True)
class DtwResult:
    measurement: Measurement
    offset_ah: Floats  # where each cell is empty, on the string's axis of charge
    reference_v: Floats  # the synthesised curve, and the SOC of its two ends
    reference_soc: tuple[float, float]

    @property
    def pack_ah(self) -> float:
        """Eq. 23."""
        return float(np.nanmin(self.measurement.capacity_ah + self.offset_ah) - np.nanmax(self.offset_ah))


def measure(curve: Curve, reference_v: Floats, reference_ah: float, rated_ah: float, model: CellModel) -> DtwResult:
    """`reference_v` is a whole charge, on an even grid of SOC, of a cell that held `reference_ah`."""
    # A curve with a plateau keeps its shape as the cell ages, and a learnt curve is that of the aged cell.
    keeps_shape = model.properties.plateau or model.is_learnt
    steady = curve.steady()
    if steady is None or steady.span_ah < LEAST_SPAN * rated_ah:
        raise Declined(f"the current was not steady for {LEAST_SPAN:.0%} of a charge")
    step_ah = STEP * rated_ah
    grid_ah = np.arange(steady.charge_ah[-1], steady.charge_ah[0] + SETTLING * rated_ah, -step_ah)[::-1]
    traces = {
        cell: Trace(np.interp(grid_ah, steady.charge_ah, voltage_v), model.properties.plateau)
        for cell, voltage_v in enumerate(steady.voltage_v.T)
        if np.isfinite(voltage_v[0])
    }
    if not traces:
        raise Declined("the cells were not read often enough")
    whole = round(reference_ah / step_ah)
    stored = Trace(
        np.interp(np.linspace(0, 1, whole + 1), np.linspace(0, 1, len(reference_v)), reference_v),
        model.properties.plateau,
    )
    own = synthesise(
        min(traces.values(), key=lambda t: t.voltage_v[0] - np.median(t.voltage_v)),
        max(traces.values(), key=lambda t: t.voltage_v[-1] - np.median(t.voltage_v)),
    )
    # Step 1: the pack's own reference against the stored one. Steps 2 and 3: every cell against that.
    first = match(own, stored, SHIFT_TO_REFERENCE_V)
    if first is None:
        raise Declined("the charge is too flat, or too unlike the reference")
    empty, full = first.place(0), first.place(whole)
    capacity, sigma, offset = np.full((3, steady.voltage_v.shape[1]), np.nan)
    for cell, trace in traces.items():
        if found := match(trace, own, SHIFT_IN_PACK_V):
            offset[cell], capacity[cell] = found.place(empty), found.place(full) - found.place(empty)  # eq. 20
            bottom = (max(found.y[0], first.x[0]) - empty) / (full - empty)
            top = (full - min(found.y[1], first.x[1])) / (full - empty)
            shape = (0 if keeps_shape else CHANGING_SHAPE_SIGMA) + LOOSE_SIGMA * np.logical_or(
                found.loose, first.loose
            ).sum()
            sigma[cell] = np.linalg.norm(
                [BASE_SIGMA, BOTTOM_SIGMA * bottom, TOP_SIGMA * top, shape, STRETCH_SIGMA * (first.scale - 1)]
            )
    measurement = Measurement("dtw", capacity * step_ah, sigma * np.maximum(capacity * step_ah, LEAST_SIZE * rated_ah))
    ends = (np.array([0, len(own.voltage_v) - 1]) - empty) / (full - empty)
    return DtwResult(
        measurement.or_decline(WORST_SIGMA * rated_ah, "too little of the curve could be matched"),
        grid_ah[0] + offset * step_ah,
        own.voltage_v,
        (float(ends[0]), float(ends[1])),
    )
