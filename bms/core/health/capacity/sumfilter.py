"""A Kalman filter for readings that may be wrong in several ways. It knows nothing of batteries.

Each reading is tried under every explanation, and the results are merged by their mean and covariance. So the outcome
is continuous in the data, and where two explanations both fit, its variance covers both.
"""

import math
from typing import NamedTuple

import numpy as np

from bms.core.numeric import Floats, compiled

LEVEL, RATE = range(2)  # the first two states: the level moves at that rate


class Readings(NamedTuple):
    """Every array is first by reading. An explanation adds a random step of unit variance along its `jump`."""

    value: Floats
    h: Floats  # [reading, state]
    elapsed: Floats  # since the reading before
    kept: Floats  # [reading, state]: the share of each state that lasts through that time
    process_variance: Floats  # [reading, state]
    chance: Floats  # [reading, explanation]
    noise_variance: Floats  # [reading, explanation]
    jump: Floats  # [reading, explanation, state]


@compiled
def run_filter(readings: Readings, tied: int, tied_until: int, x: Floats, p: Floats, states: Floats) -> float:
    """Updates `x` and `p`, fills `states` by reading, and returns the log-likelihood.

    The state `tied` is a copy of the level up to the reading `tied_until`, and from then on stays as the level was.
    """
    size, count = len(x), readings.chance.shape[1]
    ph, step = np.empty(size), np.empty(size)
    gains = np.empty((count, size))
    variance, log_weight, weight = np.empty(count), np.empty(count), np.empty(count)
    log_likelihood = 0.0
    for n in range(len(readings.value)):
        h, kept, jump = readings.h[n], readings.kept[n], readings.jump[n]
        x[LEVEL] += readings.elapsed[n] * x[RATE]
        for i in range(size):
            p[LEVEL, i] += readings.elapsed[n] * p[RATE, i]
        for i in range(size):
            p[i, LEVEL] += readings.elapsed[n] * p[i, RATE]
        innovation = readings.value[n]
        for i in range(size):
            x[i] *= kept[i]
            innovation -= h[i] * x[i]
            ph[i] = 0.0
            for j in range(size):
                p[i, j] = p[i, j] * kept[i] * kept[j] + readings.process_variance[n, i] * (i == j)
                ph[i] += p[i, j] * h[j]

        best = -math.inf
        for k in range(count):
            shown = 0.0
            for i in range(size):
                shown += h[i] * jump[k, i]
            variance[k] = readings.noise_variance[n, k]
            for i in range(size):
                gains[k, i] = ph[i] + jump[k, i] * shown
                variance[k] += h[i] * gains[k, i]
            log_weight[k] = math.log(readings.chance[n, k] / math.sqrt(variance[k])) - innovation**2 / variance[k] / 2
            best = max(best, log_weight[k])
        total = 0.0
        for k in range(count):
            weight[k] = math.exp(log_weight[k] - best)
            total += weight[k]
        log_likelihood += best + math.log(total)

        for i in range(size):
            step[i] = 0.0
            for k in range(count):
                step[i] += weight[k] / total * gains[k, i] * innovation / variance[k]
        for k in range(count):
            surprise = (innovation**2 / variance[k] - 1) / variance[k]
            for i in range(size):
                for j in range(size):
                    p[i, j] += weight[k] / total * (jump[k, i] * jump[k, j] + surprise * gains[k, i] * gains[k, j])
        for i in range(size):
            x[i] += step[i]
            for j in range(size):
                p[i, j] -= step[i] * step[j]

        if n <= tied_until:
            x[tied] = x[LEVEL]
            for i in range(size):
                p[tied, i] = p[LEVEL, i]
            for i in range(size):
                p[i, tied] = p[i, LEVEL]
        for i in range(size):
            states[n, i] = x[i]
    return log_likelihood
