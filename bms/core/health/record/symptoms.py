"""What the cells' ways through the record show: a charge that drains away, and a resistance that changes."""

import numpy as np

from bms.core.health.diagnosis import POINTS, Symptoms
from bms.core.health.record.cells import LOAD_SHARE, Beside, balancer_may_work
from bms.core.health.record.fit import Fit
from bms.core.health.record.rows import Rows
from bms.core.numeric import Floats

DAYS = 36.0  # design: of each trend
HIGH_V = 0.003  # tuned on lives: a cell this far over the median may be bled,
HIGH_SHARE = 0.15  # tuned on lives: if it is so for this share of a day's top


def _against_median(values: Floats) -> Floats:
    return np.asarray(values - np.median(values, axis=1, keepdims=True))


def symptoms(rows: Rows, fit: Fit, beside: Beside, is_lfp: bool, fast_v: float) -> Symptoms:
    day = (rows["clock_s"] - rows["clock_s"][-1]) / 86400
    recent = day >= -DAYS
    at_top, day = balancer_may_work(rows, fit, is_lfp)[recent], day[recent]
    falls = _against_median(beside.shift[recent])
    falls[1:], falls[0] = falls[:-1] - falls[1:], 0
    high = _against_median(np.nan_to_num(rows.beside_v[recent].astype(np.float32), copy=False)) > HIGH_V
    for top in np.split(np.flatnonzero(at_top), np.flatnonzero(np.diff(day[at_top]) > 0.5) + 1):
        for part in np.array_split(top, len(top) // POINTS + 1) if len(top) else ():
            falls[part] *= high[part].mean(axis=0) < HIGH_SHARE
    at = np.searchsorted(day, np.linspace(day[0], 0, POINTS)).clip(max=len(day) - 1)
    resistance_v = beside.resistance_v[np.flatnonzero(recent)[at]] + fast_v * beside.parameters[:, LOAD_SHARE]
    return Symptoms(float(-day[0]), falls.cumsum(axis=0, out=falls)[at], _against_median(resistance_v))
