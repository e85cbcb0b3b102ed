"""How the cells' deviations move over weeks: a charge that drains away, and a resistance that changes."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bms.core.cell.chemistry import TopKnee
from bms.core.identify.cellfit import LOAD_SHARE, balancer_may_work
from bms.core.identify.deviations import Deviations
from bms.core.identify.fit import Fit
from bms.core.identify.record import Record
from bms.core.identify.tuning import DEVIATION
from bms.core.numeric import Bools, Floats

DAYS = 36.0  # design: of each trend
POINTS = 25  # design: likewise
TOP_LAG_RATIO = 2.0  # design: a top is a mean over some days, so one that is falling has fallen further
APART_DAYS = 0.5  # design: rows at the top that are further apart belong to two charges


@dataclass(frozen=True)
class Trends:
    """[point, cell], against the median cell, in even steps up to the last row."""

    days: float
    drained: Floats  # as a share of the rating, but for what a balancer may have taken
    resistance_v: Floats  # at 1 C and 25 degrees
    lower_by: Floats  # by point: how much lower the pack has stayed for the last day than it had ever been by then

    def scaled(self, scale: float) -> "Trends":
        """For a pack that is this many times its rating."""
        return replace(self, drained=self.drained * scale, resistance_v=self.resistance_v / scale)


def _against_median(values: NDArray[Any]) -> Floats:
    return np.asarray(values - np.median(values, axis=1, keepdims=True))


def _bled(falls: Floats, high: Bools) -> Floats:
    """[row, cell]: those of the falls at one top that a balancer may have caused.

    A balancer only takes charge from a high cell. Where the model's error makes such a cell seem to rise at each top
    and to fall back after it, leaving out the rise would turn every day's fall into a leak.
    """
    bled = np.zeros_like(falls)
    for rows in np.array_split(np.arange(len(falls)), len(falls) // POINTS + 1) if len(falls) else ():
        bled[rows] = falls[rows] * (high[rows].mean(axis=0) >= DEVIATION.bled_share)
    return np.asarray(bled * (bled.sum(axis=0) > 0))


def trends(record: Record, fit: Fit, deviations: Deviations, top_knee: TopKnee | None, fast_v: float) -> Trends:
    """`fast_v` is the mean cell's drop after a minute at 1 C."""
    day = (record["clock_s"] - record["clock_s"][-1]) / 86400
    recent = np.flatnonzero(day >= -DAYS)
    day = day[recent]
    shift = _against_median(deviations.shift[recent])
    falls = -np.diff(shift, axis=0, prepend=shift[:1])

    # While a cell is among the highest at the top of a charge, its fall may be the balancer's work.
    deviation_v = np.nan_to_num(record.deviation_v[recent].astype(np.float32), copy=False)
    high = _against_median(deviation_v) > DEVIATION.bled_above_v
    at_top = np.flatnonzero(balancer_may_work(record, fit, top_knee)[recent])
    for top in np.split(at_top, np.flatnonzero(np.diff(day[at_top]) > APART_DAYS) + 1):
        falls[top] -= _bled(falls[top], high[top])

    points = np.searchsorted(day, np.linspace(day[0], 0, POINTS)).clip(max=len(day) - 1)
    resistance_v = deviations.resistance_v[recent[points]] + fast_v * deviations.parameters[:, LOAD_SHARE]
    drained = falls.cumsum(axis=0, out=falls)[points]
    # What a cell also lacks when it is full is lost lithium, and not lost charge.
    drained -= np.minimum(shift[0] - shift[points], TOP_LAG_RATIO * deviations.top_fallen).clip(0, drained.clip(0))
    lowest_before = np.minimum.accumulate(fit.charge)[recent[points]]
    lower_by = (lowest_before - fit.charge[recent[day > -1]].max()).clip(0)
    return Trends(float(-day[0]), drained, _against_median(resistance_v), lower_by)
