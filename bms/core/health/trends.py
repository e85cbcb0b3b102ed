"""The health history, and what its trends say: self-discharge and remaining life."""

from dataclasses import dataclass

import numpy as np

from bms.core.health.capacity.estimate import Fade
from bms.core.health.tuning import DIAGNOSIS
from bms.core.numeric import Floats, Saved, nanmedian
from bms.core.pack.alignment import Alignment

MOST_POINTS = 32  # design: of the history
LEAST_POINTS = 5  # design: for a trend,
LEAST_DAYS = 7.0  # design: over this long
LEAST_FADE = 0.02  # design: of the rating; a forecast needs this much fade or leak to go by
END_OF_LIFE = 0.8  # design: the customary share of the rating
LONGEST_DAYS = 30 * 365.0  # design: of a forecast
AHEAD_DAYS = np.append(0, np.geomspace(1, LONGEST_DAYS, 200))  # numerical


@dataclass(frozen=True)
class Life:
    """Days until the pack holds 80 % of its rating."""

    low_days: float
    days: float
    high_days: float


def _slopes(days: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Each column's slope against time, and its standard error."""
    centred = days - days.mean()
    slope = centred @ (values - values.mean(axis=0)) / (centred @ centred)
    scatter = (values - values.mean(axis=0) - np.outer(centred, slope)).std(axis=0, ddof=2)
    return slope, scatter / np.sqrt(centred @ centred)


def _beyond_the_others(trend: tuple[Floats, Floats] | None) -> Floats:
    """Each cell's slope less the median cell's, where that is clear. A revised estimate moves all cells alike."""
    if trend is None:
        return np.zeros(1)
    slope = trend[0] - nanmedian(trend[0])
    return np.where(abs(slope) > 2 * trend[1], slope, 0)


class History:
    """Each cell's capacity, and its headroom less the median cell's. These hold what sf and tf hold, in Ah.

    When it is full, the point nearest its neighbours goes, so it spans the pack's life in fixed memory.
    """

    def __init__(self, cell_count: int) -> None:
        self.days = np.zeros(MOST_POINTS)
        self.values = np.zeros((MOST_POINTS, 2, cell_count), np.float32)
        self.count = 0
        self._trusted_after_day = -1.0
        self._fitted_points: object = None
        self._fitted: dict[int, tuple[Floats, Floats] | None] = {}

    def record(self, clock_s: float, alignment: Alignment) -> None:
        """At most one point a day; a later one replaces that day's."""
        day = clock_s / 86400
        if np.isnan(alignment.headroom_ah).all():
            return
        if self.count and int(day) == int(self.days[self.count - 1]):
            self.count -= 1
        if self.count == MOST_POINTS:
            crowded = 1 + int((self.days[2:] - self.days[:-2]).argmin())
            self.days[crowded:-1] = self.days[crowded + 1 :]
            self.values[crowded:-1] = self.values[crowded + 1 :]
            self.count -= 1
        extra_headroom_ah = alignment.headroom_ah - np.nanmedian(alignment.headroom_ah)
        self.days[self.count] = day
        self.values[self.count] = (alignment.capacity_ah, extra_headroom_ah)
        self.count += 1

    def begin_anew(self) -> None:
        """The points so far were measured under another model. The step to the next would read as a trend."""
        self._trusted_after_day = float(self.days[: self.count].max(initial=-1))

    def forget(self, cell: int) -> None:
        self.values[:, :, cell] = np.nan

    def export(self) -> Saved:
        values = self.values[: self.count]
        points = {"day": self.days[: self.count], "capacity_ah": values[:, 0], "extra_room_ah": values[:, 1]}
        return points | {"trusted_after_day": self._trusted_after_day}

    def restore(self, saved: Saved) -> None:
        self.count = count = len(saved["day"])
        self.days[:count] = saved["day"]
        self._trusted_after_day = float(saved["trusted_after_day"])
        self.values[:count, 0] = saved["capacity_ah"]
        self.values[:count, 1] = saved["extra_room_ah"]

    def _trend(self, row: int) -> tuple[Floats, Floats] | None:
        """It is asked for each hour, and changes about once a day."""
        points = self.days.tobytes(), self.values.tobytes(), self.count, self._trusted_after_day
        if points != self._fitted_points:
            self._fitted_points, self._fitted = points, {}
        if row not in self._fitted:
            self._fitted[row] = self._fit_trend(row)
        return self._fitted[row]

    def _fit_trend(self, row: int) -> tuple[Floats, Floats] | None:
        first = int(np.searchsorted(self.days[: self.count], self._trusted_after_day, "right"))
        days = self.days[first : self.count]
        values = self.values[first : self.count, row].astype(float)
        if len(days) < LEAST_POINTS or np.ptp(days) < LEAST_DAYS:
            return None
        slope, error = _slopes(days, values)
        for cell in np.flatnonzero(np.isnan(slope)):  # replaced, or measured later than the others
            own = np.isfinite(values[:, cell])
            if own.sum() >= LEAST_POINTS and np.ptp(days[own]) >= LEAST_DAYS:
                (slope[cell],), (error[cell],) = _slopes(days[own], values[own, cell, None])
        return slope, error

    def self_discharge_ah_day(self) -> tuple[Floats, Floats]:
        """Each cell's leak above the median, and its standard error. Leaks make headroom; ageing does not."""
        unknown = np.full(self.values.shape[2], np.nan)
        return self._trend(1) or (unknown, unknown)

    def remaining_life(
        self, now: Alignment, sigma_ah: float, fade: Fade | None, rated_ah: float, balanced: bool
    ) -> Life | None:
        """Carry the fade, and each cell's own trends, on until the string holds too little. None without a trend."""
        if np.nanmin(now.capacity_ah) + 2 * sigma_ah <= END_OF_LIFE * rated_ah and self.count:
            return Life(0, 0, 0)
        if fade is None or fade.lost_ah < 2 * fade.sigma_ah or fade.ah_per_day <= 0:
            return None
        leak_ah_day = _beyond_the_others(None if balanced else self._trend(1))
        leaked_ah = np.max(leak_ah_day) * np.ptp(self.days[: self.count]) if self.count else 0.0
        if fade.lost_ah + leaked_ah < LEAST_FADE * rated_ah:
            return None
        own_ah_day = _beyond_the_others(self._trend(0))
        ahead = AHEAD_DAYS[:, None]
        headroom_ah = now.headroom_ah + leak_ah_day * ahead

        def days_at(fade_ah_day: float, more_ah: float = 0.0) -> float:
            capacity_ah = now.capacity_ah + more_ah + np.minimum(own_ah_day - fade_ah_day, 0) * ahead
            pack_ah = np.nanmin(capacity_ah - headroom_ah, axis=1) + np.nanmin(headroom_ah, axis=1)
            return float(np.interp(-END_OF_LIFE * rated_ah, np.maximum.accumulate(-pack_ah), ahead[:, 0]))

        soonest_days = days_at(fade.ah_per_day + fade.sigma_ah_per_day, -sigma_ah) / DIAGNOSIS.life_sooner
        latest_days = days_at(fade.ah_per_day - fade.sigma_ah_per_day, sigma_ah) * DIAGNOSIS.life_later
        return Life(soonest_days, days_at(fade.ah_per_day), min(latest_days, LONGEST_DAYS))
