"""Least squares over a record, for fixed parameters and four states that wander:

    miss_v[n] = h[n] x[n] + columns[n] parameters + white noise
    x[n]      = F[n] x[n - 1] + wander

PLACE drifts at the rate DRIFT; SLOW is a random walk; ERROR is the model's own, of sigma 1, and fades. A Kalman filter
over the states, run on every column alike, leaves a small regression in the parameters (de Jong 1991).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bms.core.numeric import Floats, kernel

PLACE, SLOW, DRIFT, ERROR, STATES = range(5)
QUARTILE = (0.75, 1.15)  # physics: this share of a normal distribution lies within this many sigmas


def spread_of(innovations: Floats) -> float:
    """Their sigma, whatever the worst quarter does."""
    return float(np.quantile(abs(innovations), QUARTILE[0]) / QUARTILE[1])


class System(NamedTuple):
    """By row. The first row's `wander` is the prior."""

    h: Floats  # [state, row]
    wander: Floats  # [state, row], as variances
    drift_by: Floats  # what PLACE gains for a DRIFT of 1
    kept: Floats  # the share of ERROR that lasts
    noise_v2: Floats


@kernel
def _whiten(system: System, columns: Floats, gains: Floats, x: Floats, p: Floats) -> None:
    """Turn each column into its innovations over their sigma. `gains` gets P h / sigma, and then that sigma."""
    for n in range(len(columns)):
        drift_by, kept, gain = system.drift_by[n], system.kept[n], gains[n]
        for a in range(STATES):
            p[PLACE, a] += drift_by * p[DRIFT, a]
            p[ERROR, a] *= kept
        for a in range(STATES):
            p[a, PLACE] += drift_by * p[a, DRIFT]
            p[a, ERROR] *= kept
            p[a, a] += system.wander[a, n]
        variance = system.noise_v2[n]
        for a in range(STATES):
            gain[a] = 0.0
            for b in range(STATES):
                gain[a] += p[a, b] * system.h[b, n]
            variance += system.h[a, n] * gain[a]
        gain[STATES] = sigma = variance**0.5
        for a in range(STATES):
            gain[a] /= sigma
        for a in range(STATES):
            for b in range(STATES):
                p[a, b] -= gain[a] * gain[b]
        for k in range(columns.shape[1]):
            x[PLACE, k] += drift_by * x[DRIFT, k]
            x[ERROR, k] *= kept
            miss = columns[n, k]
            for a in range(STATES):
                miss -= system.h[a, n] * x[a, k]
            columns[n, k] = miss = miss / sigma
            for a in range(STATES):
                x[a, k] += gain[a] * miss


@kernel
def _smooth(system: System, gains: Floats, innovations: Floats, r: Floats, x: Floats, white_v: Floats) -> None:
    """Each row's states and white noise, given every row (Durbin and Koopman 2012, section 4.6.2)."""
    for n in range(len(innovations) - 1, -1, -1):
        surprise = innovations[n]
        for a in range(STATES):
            surprise -= gains[n, a] * r[a]
        surprise /= gains[n, STATES]
        white_v[n] = surprise * system.noise_v2[n]
        for a in range(STATES):
            r[a] += system.h[a, n] * surprise
            x[a, n] = system.wander[a, n] * r[a]
        r[DRIFT] += system.drift_by[n] * r[PLACE]
        r[ERROR] *= system.kept[n]
    for n in range(1, len(innovations)):
        x[PLACE, n] += x[PLACE, n - 1] + system.drift_by[n] * x[DRIFT, n - 1]
        x[SLOW, n] += x[SLOW, n - 1]
        x[DRIFT, n] += x[DRIFT, n - 1]
        x[ERROR, n] += system.kept[n] * x[ERROR, n - 1]


@dataclass(frozen=True)
class Solution:
    parameters: Floats
    states: Floats  # [state, row]
    white_v: Floats
    innovations: Floats  # in sigmas
    sigma_v: Floats  # of each innovation
    covariance: Floats  # of the last row's states, and then the parameters


class Regression:
    """`columns` is [row, miss_v and then each parameter's effect]. It is whitened in place."""

    def __init__(self, system: System, columns: Floats) -> None:
        self._system, self.columns = system, columns
        self._gains, self._p = np.empty((len(columns), STATES + 1)), np.zeros((STATES, STATES))
        self._x = np.zeros((STATES, columns.shape[1]))
        _whiten(system, columns, self._gains, self._x, self._p)

    def solve(self, mean: Floats, precision: Floats) -> Solution:
        """For the first columns, as many as have a prior."""
        count, rows = len(mean), len(self.columns)
        used = self.columns[:, : count + 1]
        products = used.T @ used
        covariance = np.linalg.inv(products[1:, 1:] + np.diag(precision))
        parameters = covariance @ (products[0, 1:] + precision * mean)
        innovations = used @ np.append(1, -parameters)
        states, white_v = np.empty((STATES, rows)), np.empty(rows)
        _smooth(self._system, self._gains, innovations, np.zeros(STATES), states, white_v)
        effect = np.vstack([-self._x[:, 1 : count + 1], np.eye(count)])
        joint = effect @ covariance @ effect.T
        joint[:STATES, :STATES] += self._p
        return Solution(parameters, states, white_v, innovations, self._gains[:, STATES], joint)
