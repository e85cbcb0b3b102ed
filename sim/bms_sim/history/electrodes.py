"""Random electrodes. The ranges span the curves of Rehm 2025, Ecker 2015, Ai 2020, Mohtat 2020, Chen 2020, Kim 2011."""

import numpy as np

from bms.core.numeric import Floats

SOC = np.linspace(0, 1, 2001)  # how charged an electrode is, in the sense in which the cell is


def _step(at: float, width: float) -> Floats:
    return np.asarray((1 - np.tanh((SOC - at) / width)) / 2)


def _ripple(rng: np.random.Generator, size_v: float, waves: int) -> Floats:
    phases, heights = rng.uniform(0, 2 * np.pi, (waves, 1)), rng.normal(0, size_v / np.sqrt(waves), (waves, 1))
    return np.asarray((heights * np.sin(2 * np.pi * np.arange(1, waves + 1)[:, None] * SOC + phases)).sum(axis=0))


def graphite(rng: np.random.Generator, silicon: bool) -> Floats:
    uniform = rng.uniform
    second = uniform(0.48, 0.58)
    first = second * (uniform(0.38, 0.45) if silicon else uniform(0.29, 0.37))
    foot_v = 1.2 * np.exp(-SOC / (uniform(0.03, 0.055) if silicon else uniform(0.008, 0.025)))
    stages_v = uniform(0.08, 0.11) * _step(first, first * uniform(0.3, 0.55))
    stages_v += uniform(0.03, 0.045) * _step(second, uniform(0.015, 0.07))
    level_v = uniform(0.085, 0.1) - uniform(0, 0.015) * SOC - 0.06 * np.exp((SOC - 1) / 0.015)
    return np.minimum.accumulate(level_v + foot_v + stages_v + _ripple(rng, 0.001, 6))


def hard_carbon(rng: np.random.Generator) -> Floats:
    return np.asarray(0.12 - 0.07 * SOC + 1.35 * np.exp(-SOC / rng.uniform(0.06, 0.16)))


def phosphate(rng: np.random.Generator) -> Floats:
    uniform = rng.uniform
    knee_v = 0.6 * np.exp((SOC - 1) / uniform(0.002, 0.009))
    knee_v += uniform(0, 0.04) * np.exp((SOC - 1) / uniform(0.015, 0.04))
    plateau_v = uniform(3.4, 3.425) + uniform(0.003, 0.025) * SOC
    return np.asarray(plateau_v + knee_v - 0.9 * np.exp(-SOC / uniform(0.006, 0.025)))


def layered_oxide(rng: np.random.Generator) -> Floats:
    uniform = rng.uniform
    straight = uniform(0.15, 0.75)
    low_v, rise = 3.68 - 0.22 * straight + uniform(-0.03, 0.03), straight * SOC + (1 - straight) * SOC**2.3
    shelf_v = uniform(0, 0.05) * (straight > 0.5) * np.exp(-(((SOC - 0.83) / 0.08) ** 2))  # of nickel-rich ones
    foot_v = 0.7 * np.exp(-SOC / uniform(0.008, 0.025))
    return np.maximum.accumulate(low_v + (4.36 - low_v) * rise + shelf_v - foot_v + _ripple(rng, 0.012, 3))


def sodium_oxide(rng: np.random.Generator) -> Floats:
    shelf = rng.uniform(0.35, 0.45)
    rise_v = 0.35 * np.minimum(SOC, shelf) + 1.2 * (SOC - shelf).clip(0) / (1 - shelf)
    return np.maximum.accumulate(rng.uniform(2.88, 2.96) + rise_v - np.exp(-SOC / 0.01) + _ripple(rng, 0.02, 3))


def draw(rng: np.random.Generator, chemistry: str) -> tuple[Floats, Floats]:
    """The positive and the negative, over SOC."""
    if chemistry == "lfp":
        return phosphate(rng), graphite(rng, silicon=False)
    if chemistry == "sodium":
        return sodium_oxide(rng), hard_carbon(rng)
    return layered_oxide(rng), graphite(rng, silicon=rng.random() < 0.3)
