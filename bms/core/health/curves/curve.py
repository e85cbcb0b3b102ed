"""Recording each charge and discharge, in bounded memory, for the methods that read a curve."""

import math
from dataclasses import dataclass, replace

import numpy as np

from bms.core.numeric import Floats, kernel

POINT_SHARE = 0.005  # numerical: of rated capacity, between points
MOST_POINTS = 300  # numerical
STEADY = 0.06  # design: a constant current stays within this share of its usual value
LEAST_READ = 0.7  # design: a cell that was read at a smaller share of the points has no curve
_CHARGE, _TIME, _CURRENT, _ROUGHNESS, _TEMPERATURE = range(5)


@dataclass(frozen=True)
class Curve:
    """Means over each small step of charge. Charge and current count up from 0, whichever the direction."""

    charging: bool
    charge_ah: Floats
    time_s: Floats
    current_a: Floats
    roughness: Floats  # the current's spread within a point, over its mean
    temperature_c: float
    voltage_v: Floats  # [point, cell]
    before_v: Floats  # each cell's voltage just before the current began, or NaN
    start_soc: Floats
    start_sigma: Floats

    def steady(self) -> "Curve | None":
        """The longest stretch at one current."""
        usual_a = np.median(self.current_a[: max(len(self.current_a) * 2 // 3, 1)])
        level = (abs(self.current_a / usual_a - 1) < STEADY) & (self.roughness < 2 * STEADY)
        edges = np.flatnonzero(np.diff(level, prepend=False, append=False)).reshape(-1, 2)
        if not len(edges):
            return None
        rows = slice(*edges[np.diff(edges).argmax()])
        names = ("charge_ah", "time_s", "current_a", "roughness", "voltage_v")
        return replace(self, **{name: getattr(self, name)[rows] for name in names})

    def c_rate(self, rated_ah: float) -> float:
        return float(np.median(self.current_a)) / rated_ah

    @property
    def span_ah(self) -> float:
        return float(self.charge_ah[-1] - self.charge_ah[0])


@kernel
def _add(
    totals: Floats, sums_v: Floats, step_s: float, current_a: float, temperature_c: float, fresh_v: Floats
) -> float:
    """totals: charge and time so far, then the open point's count and its sums. Returns the charge so far."""
    totals[0] += current_a * step_s / 3600
    totals[1] += step_s
    totals[2] += 1
    for k, value in enumerate((totals[0], totals[1], current_a, current_a**2, temperature_c)):
        totals[3 + k] += value
    for c in range(len(fresh_v)):
        if not math.isnan(fresh_v[c]):
            sums_v[0, c] += 1
            sums_v[1, c] += fresh_v[c]
    return float(totals[0])


class CurveRecorder:
    def __init__(self, cell_count: int, rated_ah: float) -> None:
        self._point_ah = POINT_SHARE * rated_ah
        self._totals = np.zeros(8)
        self._sums_v = np.zeros((2, cell_count))
        self._points = np.zeros((MOST_POINTS, 5))
        self._voltage_v = np.zeros((MOST_POINTS, cell_count))
        self._start = np.zeros((3, cell_count))
        self.direction = self.count = 0
        self.charge_ah = self._closed_ah = 0.0

    def begin(self, direction: int, before_v: Floats | float, soc: Floats, variance: Floats) -> None:
        self.direction = direction
        self.count = 0
        self.charge_ah = 0.0
        self._closed_ah = 0.0
        self._totals[:] = self._sums_v[:] = 0
        self._start[0] = before_v
        self._start[1] = soc
        self._start[2] = variance

    def add(self, step_s: float, current_a: float, temperature_c: float, fresh_v: Floats) -> None:
        self.charge_ah = _add(self._totals, self._sums_v, step_s, abs(current_a), temperature_c, fresh_v)
        if self.charge_ah - self._closed_ah >= self._point_ah and self.count < MOST_POINTS:
            point = self._totals[3:] / self._totals[2]
            point[_ROUGHNESS] = math.sqrt(max(point[_ROUGHNESS] / point[_CURRENT] ** 2 - 1, 0))
            counts = self._sums_v[0]
            self._points[self.count] = point
            self._voltage_v[self.count] = self._sums_v[1] / np.where(counts > 0, counts, np.nan)
            self._totals[2:] = self._sums_v[:] = 0
            self.count = self.count + 1
            self._closed_ah = self.charge_ah

    def curve(self) -> Curve:
        points = self._points[: self.count].T.copy()
        voltage_v = self._voltage_v[: self.count].copy()
        for column in voltage_v.T:  # bridge a few missed readings
            read = np.isfinite(column)
            enough = read.mean() > LEAST_READ
            column[:] = np.interp(points[_CHARGE], points[_CHARGE][read], column[read]) if enough else np.nan
        before_v, soc, variance = self._start.copy()
        return Curve(
            charging=self.direction > 0,
            charge_ah=points[_CHARGE],
            time_s=points[_TIME],
            current_a=points[_CURRENT],
            roughness=points[_ROUGHNESS],
            temperature_c=float(points[_TEMPERATURE].mean()),
            voltage_v=voltage_v,
            before_v=before_v,
            start_soc=soc,
            start_sigma=np.sqrt(variance),
        )
