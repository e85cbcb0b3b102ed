"""Things that owners have reported to other projects, each imitated on a simulated history."""

from dataclasses import replace

import numpy as np

from bms_sim.history.draw import draw
from bms_sim.physics import DAY_S

DAYS, ONSET_DAY, CELLS = 32, 14, 8


def sound(kind, seed):
    return draw(kind, seed, DAYS, cell_count=CELLS, rated_ah=100)


def _arrays(history):
    return {name: value for name, value in vars(history).items() if isinstance(value, np.ndarray)}


def only(history, rows):
    return replace(history, **{name: value[rows] for name, value in _arrays(history).items()})


def rescaled(history, factor, days=np.inf):
    """From the onset, for so many days. Capacity is in the sensor's amp-hours, so it goes with the current."""
    since_s = history.time_s - ONSET_DAY * DAY_S
    factors = np.where((since_s > 0) & (since_s < days * DAY_S), factor, 1)
    return replace(history, current_a=history.current_a * factors, pack_ah=history.pack_ah * factors)


def parallel_pack_sleeps(kind, seed):
    return rescaled(sound(kind, seed), 0.5, days=6)


def current_wraps(kind, seed):
    history = sound(kind, seed)
    most_a = np.quantile(abs(history.current_a), 0.95)
    return replace(history, current_a=(history.current_a + most_a) % (2 * most_a) - most_a)


def rating_doubled(kind, seed):
    return replace(sound(kind, seed), rated_ah=200)


def bigger_pack_fitted(kind, seed):
    old, new = sound(kind, seed), draw(kind, seed + 50, DAYS - ONSET_DAY, cell_count=CELLS, rated_ah=200)
    old = only(old, old.time_s <= ONSET_DAY * DAY_S)
    new = replace(new, time_s=new.time_s - new.time_s[0] + old.time_s[-1] + 4 * 3600)
    return replace(old, **{name: np.concatenate([value, getattr(new, name)]) for name, value in _arrays(old).items()})
