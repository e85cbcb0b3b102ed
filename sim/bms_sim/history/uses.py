"""What a house or a car asks of its pack, each minute."""

import numpy as np

from bms.core.numeric import Floats
from bms_sim.history.run import Demand

STEP_S = 60.0
DAY = 1440  # steps


def _wander(rng: np.random.Generator, count: int, memory: float) -> Floats:
    """Noise of sigma 1 that lasts for that many values."""
    kernel = np.exp(-np.arange(int(5 * memory) + 1) / memory)
    return np.convolve(rng.standard_normal(count + len(kernel) - 1), kernel / np.linalg.norm(kernel), "valid")


def _weather(rng: np.random.Generator, days: int, mean_c: Floats) -> Floats:
    day = np.arange(days * DAY) / DAY
    slow_c = np.interp(day, np.arange(days), mean_c + rng.uniform(1, 4) * _wander(rng, days, 4))
    return np.asarray(slow_c - rng.uniform(1, 4) * np.cos(2 * np.pi * (day - 0.15)))


def house(rng: np.random.Generator, days: int, winter: bool) -> Demand:
    hour = np.arange(days * DAY) / 60 % 24
    dark = np.clip((np.arange(days) - rng.uniform(15, 25)) / 4, 0, 1) * winter
    daily_load = rng.uniform(0.35, 0.8)
    shape = 0.6 + rng.uniform(0.5, 2) * ((hour > 17.5) & (hour < 22.5)) + 0.5 * ((hour > 6) & (hour < 8))
    appliances = rng.uniform(2, 7) * (_wander(rng, days * DAY, 20) > 1.7) * (hour > 6)
    load = (shape + appliances) * np.exp(0.2 * _wander(rng, days * DAY, 200))
    clear = (0.75 + 0.35 * _wander(rng, days, 1.5)).clip(0.08, 1) * (1 - rng.uniform(0.5, 0.7) * dark)
    sun = np.sin(np.pi * (hour - 7) / 11).clip(0) * (hour > 7) * (hour < 18)
    sun *= np.repeat(clear, DAY) * (1 + 0.25 * _wander(rng, days * DAY, 15)).clip(0.1, 1.2)
    wanted = daily_load * (rng.uniform(1.6, 2.6) / 7 * sun - load / load.mean() / 24)
    ambient_c = _weather(rng, days, rng.uniform(15, 28) - rng.uniform(8, 14) * dark)
    return Demand(wanted, ambient_c, np.full(len(hour), np.inf))


def car(rng: np.random.Generator, days: int) -> Demand:
    wanted, below = np.zeros((2, days, DAY))
    pull, minutes, plug_soc = rng.uniform(0.25, 0.5), rng.uniform(20, 40), rng.uniform(0.3, 0.55)
    for day in range(days):
        for start in (7 * 60 + rng.integers(90), 16 * 60 + rng.integers(120)):
            length = int(minutes * rng.uniform(0.4, 1.5)) * (rng.random() < 0.85)
            wanted[day, start : start + length] = -pull * (1 + 0.9 * _wander(rng, 100, 1)[:length])
    below[:] = np.inf  # by day the only charge is regeneration
    wanted[:, : 6 * 60], below[:, : 6 * 60] = rng.uniform(0.11, 0.3), plug_soc
    return Demand(wanted.ravel(), _weather(rng, days, np.full(days, rng.uniform(8, 25))), below.ravel())
