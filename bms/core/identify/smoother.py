"""Least squares over a record, for fixed parameters and four states with process noise:

    residual_v[n] = h[n] x[n] + jacobian[n] parameters + white noise
    x[n]          = F[n] x[n - 1] + process noise

CHARGE drifts at the rate DRIFT. WALK is a random walk. ERROR is the model's own: it has a sigma of 1, and fades. A
Kalman filter over the states, run on every column alike, leaves a small regression in the parameters (de Jong 1991).
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bms.core.numeric import Floats, inlined, kernel

CHARGE, WALK, DRIFT, ERROR, STATES = range(5)
ROBUST_QUANTILE = 0.75  # design: a spread is judged by this share of the innovations
QUANTILE_SIGMAS = 1.15  # physics: that share of a normal distribution lies within this many sigmas
FREEDOM = 4.0  # design: of Student's t, for rows that the model cannot explain


def robust_sigma(innovations: Floats) -> float:
    """Their sigma, whatever the worst quarter does."""
    sizes = np.sort(abs(innovations))
    below, share = divmod(ROBUST_QUANTILE * (len(sizes) - 1), 1)  # by hand, as np.quantile takes ten times as long
    low, high = sizes[int(below)], sizes[int(below) + (share > 0)]
    return float(low + share * (high - low)) / QUANTILE_SIGMAS


def student_inflation(squared_sigmas: Floats) -> Floats:
    """The factor on each row's white variance that turns least squares into a fit under Student's t."""
    return (FREEDOM + squared_sigmas) / FREEDOM


class System(NamedTuple):
    """By row. The first row's process noise is the prior."""

    h: Floats  # [state, row]
    process_variance: Floats  # [state, row]
    drift_time: Floats  # what CHARGE gains for a DRIFT of 1
    persistence: Floats  # the share of ERROR that lasts from the row before
    white_v2: Floats


Vector = tuple[float, float, float, float]  # by state. Unlike an array, a tuple stays in the processor's registers
Matrix = tuple[Vector, Vector, Vector, Vector]
_ZERO = (0.0, 0.0, 0.0, 0.0)


@inlined
def _column(array: Floats, k: int) -> Vector:
    return array[CHARGE, k], array[WALK, k], array[DRIFT, k], array[ERROR, k]


@inlined
def _set_column(array: Floats, k: int, x: Vector) -> None:
    array[CHARGE, k], array[WALK, k], array[DRIFT, k], array[ERROR, k] = x


@inlined
def _dot(a: Vector, b: Vector) -> float:
    return (a[0] * b[0] + a[1] * b[1]) + (a[2] * b[2] + a[3] * b[3])


@inlined
def _plus(a: Vector, factor: float, b: Vector) -> Vector:
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2], a[3] + factor * b[3]


@inlined
def _advanced(x: Vector, drift_time: float, persistence: float) -> Vector:
    """F x"""
    return x[CHARGE] + drift_time * x[DRIFT], x[WALK], x[DRIFT], persistence * x[ERROR]


@inlined
def _predicted(p: Matrix, drift_time: float, persistence: float, q: Vector) -> Matrix:
    """F P F' + diag(q)"""
    charge = _advanced(_plus(p[CHARGE], drift_time, p[DRIFT]), drift_time, persistence)
    walk = _advanced(p[WALK], drift_time, persistence)
    drift = _advanced(p[DRIFT], drift_time, persistence)
    error_variance = persistence**2 * p[ERROR][ERROR]
    return (
        (charge[CHARGE] + q[CHARGE], charge[WALK], charge[DRIFT], charge[ERROR]),
        (charge[WALK], walk[WALK] + q[WALK], walk[DRIFT], walk[ERROR]),
        (charge[DRIFT], walk[DRIFT], drift[DRIFT] + q[DRIFT], drift[ERROR]),
        (charge[ERROR], walk[ERROR], drift[ERROR], error_variance + q[ERROR]),
    )


@inlined
def _corrected(p: Matrix, ph: Vector, weight: float) -> Matrix:
    """P - P h' h P / S, where the weight is 1 / S."""
    return (
        _plus(p[CHARGE], -weight * ph[CHARGE], ph),
        _plus(p[WALK], -weight * ph[WALK], ph),
        _plus(p[DRIFT], -weight * ph[DRIFT], ph),
        _plus(p[ERROR], -weight * ph[ERROR], ph),
    )


@kernel
def _find_gains(system: System, gains: Floats, sigma_v: Floats, last_covariance: Floats) -> None:
    """Each row's P h' / sigma, and that sigma of its innovation. They do not depend on what was measured."""
    p = _ZERO, _ZERO, _ZERO, _ZERO
    for n in range(len(sigma_v)):
        h = _column(system.h, n)
        p = _predicted(p, system.drift_time[n], system.persistence[n], _column(system.process_variance, n))
        ph = _dot(p[CHARGE], h), _dot(p[WALK], h), _dot(p[DRIFT], h), _dot(p[ERROR], h)
        variance = _dot(h, ph) + system.white_v2[n]
        p = _corrected(p, ph, 1 / variance)
        sigma_v[n] = math.sqrt(variance)
        _set_column(gains, n, _plus(_ZERO, 1 / sigma_v[n], ph))
    for state in range(STATES):
        _set_column(last_covariance, state, p[state])


@kernel
def _whiten(system: System, gains: Floats, sigma_v: Floats, columns: Floats, x: Floats) -> None:
    """Turn each column into its innovations over their sigma. Each has states of its own, in that column of `x`."""
    for n in range(len(columns)):
        h = _column(system.h, n)
        gain = _column(gains, n)
        drift_time = system.drift_time[n]
        persistence = system.persistence[n]
        per_sigma = 1 / sigma_v[n]
        for k in range(columns.shape[1]):
            predicted = _advanced(_column(x, k), drift_time, persistence)
            innovation = (columns[n, k] - _dot(h, predicted)) * per_sigma
            columns[n, k] = innovation
            _set_column(x, k, _plus(predicted, innovation, gain))


@kernel
def _smooth(system: System, gains: Floats, sigma_v: Floats, innovations: Floats, x: Floats, white_v: Floats) -> None:
    """Each row's states and white noise, given every row (Durbin and Koopman 2012, section 4.6.2, whose r and u)."""
    r = _ZERO
    for n in range(len(innovations) - 1, -1, -1):
        u = (innovations[n] - _dot(_column(gains, n), r)) * (1 / sigma_v[n])
        white_v[n] = u * system.white_v2[n]
        r = _plus(r, u, _column(system.h, n))
        _set_column(x, n, r)
        r = r[CHARGE], r[WALK], r[DRIFT] + system.drift_time[n] * r[CHARGE], system.persistence[n] * r[ERROR]
    smoothed = _ZERO
    for n in range(len(innovations)):
        r = _column(x, n)
        q = _column(system.process_variance, n)
        noise = q[0] * r[0], q[1] * r[1], q[2] * r[2], q[3] * r[3]
        smoothed = _plus(noise, 1.0, _advanced(smoothed, system.drift_time[n], system.persistence[n]))
        _set_column(x, n, smoothed)


@dataclass(frozen=True)
class Solution:
    parameters: Floats
    states: Floats  # [state, row]
    white_v: Floats
    innovations: Floats  # in sigmas
    sigma_v: Floats  # of each innovation
    covariance: Floats  # of the last row's states, and then the parameters

    @cached_property
    def row_costs(self) -> Floats:
        """Each row's negative log-likelihood given those before it, under Student's t."""
        return np.asarray((FREEDOM + 1) / 2 * np.log1p(self.innovations**2 / FREEDOM) + np.log(self.sigma_v))


def solve(system: System, columns: Floats, prior_mean: Floats, prior_precision: Floats) -> Solution:
    """`columns` is [row, residual_v and then each parameter's effect]. It is overwritten."""
    rows = len(columns)
    count = len(prior_mean)
    gains = np.empty((STATES, rows))
    sigma_v = np.empty(rows)
    last_states = np.zeros((STATES, 1 + count))
    last_covariance = np.zeros((STATES, STATES))
    _find_gains(system, gains, sigma_v, last_covariance)
    _whiten(system, gains, sigma_v, columns, last_states)
    products = columns.T @ columns
    covariance = np.linalg.inv(products[1:, 1:] + np.diag(prior_precision))
    parameters = covariance @ (products[0, 1:] + prior_precision * prior_mean)
    innovations = columns @ np.append(1, -parameters)
    states = np.empty((STATES, rows))
    white_v = np.empty(rows)
    _smooth(system, gains, sigma_v, innovations, states, white_v)
    effect = np.vstack([-last_states[:, 1:], np.eye(count)])  # of the parameters, on the last states and themselves
    joint = effect @ covariance @ effect.T
    joint[:STATES, :STATES] += last_covariance
    return Solution(parameters, states, white_v, innovations, sigma_v, joint)
