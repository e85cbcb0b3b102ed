"""Every cell's capacity from one partial constant-current charge (Liu et al. 2019)."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bms.core.cell.chemistry import Plateau
from bms.core.cell.model import CellModel
from bms.core.health.curves.curve import Curve
from bms.core.health.curves.tuning import CURVE, DTW
from bms.core.health.curves.warping import warp
from bms.core.health.measurement import Declined, Measurement
from bms.core.numeric import Floats, Ints, clamp, compiled, inlined

# Charges and sigmas are shares of capacity.
STEP = 0.004  # numerical: between the points that are warped
LEAST_SPAN = 0.4  # design: of the charge
LEAST_PLATEAU_POINTS = 10  # design: between two knees
LEAST_MATCHED = 0.3  # design: of the plateau
SCALES = (0.2, 2.5)  # design: the range of the plateau's stretch
GRID_STEPS = (40, 8, 8)  # numerical: of each round of the search for that stretch,
GRID_POINTS = 40  # numerical: which compares this many points,
SCALE_REACH = 0.9  # numerical: and begins this far to each side in log scale,
START_REACH = 0.75  # numerical: and in the start, as a share of the reference
SMOOTHED_POINTS = 7  # numerical: for the reference's slope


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
        low = int(height_v.argmax())
        high = int(height_v.argmin())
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

    def in_x(self, y: float) -> float:
        """Where a point of Y outside the matched segment falls in X (eqs. 17-19)."""
        return self.x[0] - self._stretch(y, self.y[0]) if y <= self.y[0] else self.x[1] + self._stretch(self.y[1], y)


@inlined
def _stretched_cost(
    x: Floats,
    y: Floats,
    weighting: tuple[Floats, Floats],
    knees: tuple[int, int],
    trial: tuple[float, float, float],
    to_beat: float,
) -> tuple[float, float]:
    """Squared sigmas of X against Y, with Y's plateau stretched; and the shift in voltage that makes that least.

    No further point can lower the cost, so it is infinite as soon as it has passed `to_beat`.
    """
    precision, penalty = weighting
    low, high = knees
    scale, start, shift_sigma_v = trial
    weights = 1 / shift_sigma_v**2
    weighted_v = 0.0
    cost = (math.log(scale) / DTW.scale_sigma) ** 2
    for n in range(0, len(x), len(x) // GRID_POINTS + 1):
        if (cost - to_beat) * weights > weighted_v**2:
            return math.inf, 0.0
        at = start + n
        at += clamp(at - low, 0.0, (high - low) * scale) * (1 / scale - 1)
        inside = clamp(at, 0.0, len(y) - 1 - 1e-6)
        k = int(inside)
        cost += penalty[k]
        if at != inside:
            cost += DTW.outside_cost
            continue
        residual_v = x[n] - y[k] - (y[k + 1] - y[k]) * (inside - k)
        weights += precision[k]
        weighted_v += precision[k] * residual_v
        cost += precision[k] * residual_v**2
    return cost - weighted_v**2 / weights, weighted_v / weights


@compiled
def _stretch_and_shift(x: Floats, y: Floats, low: int, high: int, shift_sigma_v: float) -> tuple[float, float, float]:
    """The scale of Y's plateau, where X's first point lies on that stretched Y, and the shift in voltage that fit best.

    Resistance shifts a whole curve up, and free warping would read that as charge. So the shift is settled first.
    """
    steepness = (2 * (y[1:] - y[:-1]) / DTW.residual_v) ** 2  # a residual counts for less where the curve is steep
    weighting = 1 / (DTW.residual_v**2 * (1 + steepness)), np.log1p(steepness) / 4
    best = 1.0, len(y) / 3, 0.0
    best_cost = np.inf
    scale_reach = SCALE_REACH
    start_reach = len(y) * START_REACH
    for steps in GRID_STEPS:  # each round searches a finer grid about the best so far
        centre_scale, centre_start, _ = best
        for a in range(-steps // 2, steps // 2 + 1):
            scale = centre_scale * math.exp(scale_reach * 2 * a / steps)
            for b in range(-steps, steps + 1):
                start = centre_start + start_reach * b / steps
                trial = scale, start, shift_sigma_v
                cost, shift_v = _stretched_cost(x, y, weighting, (low, high), trial, best_cost)
                if cost < best_cost:
                    best = scale, start, shift_v
                    best_cost = cost
        scale_reach *= 3 / steps
        start_reach *= 3 / steps
    compared = len(x) / (len(x) // GRID_POINTS + 1)
    return best if best_cost < DTW.worst_misfit * compared else (math.nan, math.nan, math.nan)


def _pinned_ends(x_v: Floats, y: Trace) -> tuple[Ints, Ints]:
    """The warping path's pairs of points at the bottom and at the top, where a steep part of the curve pins it down."""
    low, high = y.knees
    path = warp(x_v, y.voltage_v, True)[1]
    padded_v = np.pad(y.voltage_v, SMOOTHED_POINTS // 2, "edge")
    slope_v = np.gradient(np.convolve(padded_v, np.ones(SMOOTHED_POINTS) / SMOOTHED_POINTS, "valid")) / STEP
    inside = (x_v > y.voltage_v[0]) & (x_v < y.voltage_v.max())
    pinned = path[(slope_v[path[:, 1]] > DTW.steep_v) & inside[path[:, 0]]]
    bottom = pinned[pinned[:, 1] < (low + high) / 2]
    top = pinned[pinned[:, 1] > high - DTW.top_share * (high - low)]
    return bottom[:8], top[-3:]


def match(x: Trace, y: Trace, shift_sigma_v: float) -> Match | None:
    low, high = y.knees
    scale, start, shift_v = _stretch_and_shift(x.voltage_v, y.voltage_v, low, high, shift_sigma_v)
    if math.isnan(scale):
        return None
    bottom, top = _pinned_ends(x.voltage_v - shift_v, y)
    loose = len(bottom) < 2, len(top) < 2

    # An end on the plateau, where the path strays, is found by the stretch instead.
    corners = np.array([0, low, high, len(y.voltage_v) - 1])
    stretched = corners + (scale - 1) * (high - low) * np.array([0, 0, 1, 1])
    ends_x = np.clip([0, len(x.voltage_v) - 1], -start, stretched[-1] - start)
    ends_y = np.interp(start + ends_x, stretched, corners)
    x_low, y_low = (ends_x[0], ends_y[0]) if loose[0] else np.median(bottom, axis=0)
    x_high, y_high = (ends_x[1], ends_y[1]) if loose[1] else np.median(top, axis=0)

    matched = float(np.diff(np.clip([y_low, y_high], low, high))[0])  # of the plateau
    if matched < LEAST_MATCHED * (high - low):
        return None
    scale = 1 + ((x_high - x_low) - (y_high - y_low)) / matched
    if not SCALES[0] < scale < SCALES[1]:
        return None
    return Match((x_low, x_high), (y_low, y_high), float(scale), loose, y.knees)


def synthesise(low: Trace, high: Trace) -> Trace:
    """A curve that covers every cell's: the start of the one that began lowest, then the one that ended highest."""
    found = None if low is high else match(high, low, DTW.shift_in_pack_v)
    if found is None:
        return high
    x = round(found.x[0])
    y = round(found.y[0])
    length = max(round(found.x[0] - found.in_x(0)), 1)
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
    grid_ah = np.arange(steady.charge_ah[-1], steady.charge_ah[0] + CURVE.settling * rated_ah, -step_ah)[::-1]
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
    first = match(own, stored, DTW.shift_to_reference_v)
    if first is None:
        raise Declined("the charge is too flat, or too unlike the reference")
    empty = first.in_x(0)
    full = first.in_x(whole)
    capacity, sigma, offset = np.full((3, steady.voltage_v.shape[1]), np.nan)
    for cell, trace in traces.items():
        if found := match(trace, own, DTW.shift_in_pack_v):
            offset[cell] = found.in_x(empty)
            capacity[cell] = found.in_x(full) - found.in_x(empty)  # eq. 20
            bottom = (max(found.y[0], first.x[0]) - empty) / (full - empty)
            top = (full - min(found.y[1], first.x[1])) / (full - empty)
            loose_ends = np.logical_or(found.loose, first.loose).sum()
            shape = (0 if keeps_shape else DTW.changing_shape_sigma) + DTW.loose_sigma * loose_ends
            sigma[cell] = np.linalg.norm(
                [
                    CURVE.least_sigma,
                    DTW.bottom_share * bottom,
                    DTW.top_unmatched_share * top,
                    shape,
                    DTW.stretch_share * (first.scale - 1),
                ]
            )
    measurement = Measurement(
        "dtw", capacity * step_ah, sigma * np.maximum(capacity * step_ah, DTW.least_size * rated_ah)
    )
    ends = (np.array([0, len(own.voltage_v) - 1]) - empty) / (full - empty)
    return DtwResult(
        measurement.or_decline(DTW.worst_sigma * rated_ah, "too little of the curve could be matched"),
        grid_ah[0] + offset * step_ah,
        own.voltage_v,
        (float(ends[0]), float(ends[1])),
    )
