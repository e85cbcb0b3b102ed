"""Extrapolating a rest's voltages to equilibrium."""

import math
from dataclasses import dataclass

import numpy as np

from bms.core.health.rests.tuning import REST
from bms.core.numeric import Floats, clamp, inlined, median

BINS_PER_OCTAVE = 4  # numerical: an octave is a doubling of the rest's length
BINS = 64  # numerical
FIRST_BIN_S = REST.shortest_s / 16  # numerical
SLOWEST_RATIO = 0.7  # physics: of one octave's drift to the one before, for diffusion's 1 / sqrt(t)
LEAST_SIGMA_V = 0.0005  # design: of any result
UNKNOWN_SIGMA_V = 0.005  # design: of one without a drift to go by
LOADED_RATIO = 1.5  # physics: a steady current doubles the drift in each octave
LOADED_V = 0.002  # design: the least drift that is taken for such a current


@dataclass(frozen=True)
class Relaxed:
    voltage_v: Floats
    sigma_v: Floats
    loaded: bool  # the voltages fall or climb steadily, so a current flows that the sensor does not show


@inlined
def _bin(elapsed_s: float) -> int:
    return min(max(int(BINS_PER_OCTAVE * math.log2(max(elapsed_s - 1e-6, 1.0) / FIRST_BIN_S)), 0), BINS - 1)


@inlined
def clear_rest(sums: Floats, elapsed_s: float) -> None:
    for k in range(_bin(elapsed_s) + 1):
        for c in range(sums.shape[2]):
            sums[0, k, c] = sums[1, k, c] = 0.0


@inlined
def add_to_rest(sums: Floats, elapsed_s: float, fresh_v: Floats) -> None:
    """`sums` is [count or volts, bin, cell], in bins that are even in log time."""
    k = _bin(elapsed_s)
    for c in range(len(fresh_v)):
        if not math.isnan(fresh_v[c]):
            sums[0, k, c] += 1
            sums[1, k, c] += fresh_v[c]


def extrapolate(sums: Floats) -> Relaxed:
    """Relaxation shrinks by a steady ratio from each doubling of time to the next; sum that series."""
    counts, sums_v = sums
    last = int(np.flatnonzero(counts.any(axis=1)).max(initial=0))
    windows = [slice(max(end - 1, 0), max(end + 1, 1)) for end in last - BINS_PER_OCTAVE * np.array([2, 1, 0])]
    with np.errstate(invalid="ignore"):
        early_v, middle_v, late_v = (sums_v[window].sum(axis=0) / counts[window].sum(axis=0) for window in windows)
    first_v = middle_v - early_v
    second_v = late_v - middle_v
    known = np.isfinite(first_v + second_v)
    if not known.any():
        return Relaxed(late_v, np.full(len(late_v), UNKNOWN_SIGMA_V), loaded=False)
    before_v = median(first_v[known])
    after_v = median(second_v[known])
    ratio = (before_v * after_v + 0.5 * REST.drift_noise_v**2) / (before_v**2 + REST.drift_noise_v**2)
    kept = clamp(ratio, 0.0, SLOWEST_RATIO)
    drift_v = np.where(known, second_v, after_v)
    to_come_v = drift_v * kept / (1 - REST.ratio_decay * kept)
    sigma_v = np.hypot(REST.to_come_share * to_come_v, LEAST_SIGMA_V)
    return Relaxed(late_v + to_come_v, sigma_v, loaded=bool(ratio > LOADED_RATIO and abs(after_v) > LOADED_V))
