"""Capacity and internal parameters from a discharge curve (Leng et al. 2014).

    V = alpha + beta z + nernst(z; m1, m2) - i (r + k / z) - r1 warburg(i; tau),    z = z0 - drawn / Qm

Five parameters are linear and are solved exactly; annealing and then Levenberg-Marquardt search the other four.
Everything is scaled to a cell of rated capacity 1, so resistances are in volts per C-rate.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bms.core.cell.model import OCV_SOC, CellModel
from bms.core.health.curves.curve import Curve
from bms.core.health.curves.reference import fresh_curve
from bms.core.health.curves.tuning import CURVE, DISCHARGE_FIT
from bms.core.health.measurement import Declined, Measurement
from bms.core.numeric import Floats, clamp, compiled

QM, LOG_TAU, M1, M2, ALPHA, BETA, R, K, R1 = range(9)
SEARCHED = 4
WARBURG_TERMS = 15  # paper: eq. 16
THERMAL_V = 0.02569  # physics: RT/F at 25 degrees
LOW = np.array([0.3, math.log(30), 0.9, 0.5])  # design: the bounds of the parameters that are searched
HIGH = np.array([1.5, math.log(3e4), 1.0, 0.8])  # design
FREE_MEAN = np.array([1.0, math.log(1400), 1.0, 0.5, 3.7, 0.3, 0.1, 0.002, 0.1])  # paper: about its table 3
FREE_SIGMA = np.array([1.0, 2.0, 0.02, 0.1, 1.0, 1.0, 0.1, 0.05, 0.3])  # design: wide enough to say nothing
WORST_SIGMA = 0.08  # design: of rated capacity
MOST_ROUGHNESS = 0.1  # design: of the current within a point, as a share of it
MOST_CHANGE = 0.05  # design: and from point to point
SOC_RANGE = (1e-3, 0.998)  # numerical: the logarithm is singular at both ends
LEAST_TERM = 1e-3  # numerical: likewise
MOST_POINTS = 60  # numerical: of a curve
SETTLED = 20.0  # numerical: time constants, after which a pair has settled
ANNEALING_STEPS = 150  # numerical
LAST_HEAT = 0.02  # numerical: of annealing, over its first
REFINING_STEPS = 15  # numerical: of Levenberg-Marquardt
LEAST_QM = 1.002  # numerical: Qm over the charge drawn: its bound,
FIRST_QM = 1.03  # numerical: its first guess,
LEAST_HIGH_QM = 1.01  # numerical: and what its upper bound must leave


@compiled
def _basis(searched: Floats, data: Floats, start_soc: float) -> Floats:
    """For data rows (time, drawn, current): the five linear terms, and then Nernst's."""
    m1 = searched[M1]
    m2 = searched[M2]
    basis = np.empty((data.shape[1], 6))
    pairs = np.zeros(WARBURG_TERMS)
    last_s = 0.0
    per_tau = math.exp(-searched[LOG_TAU])
    for n in range(data.shape[1]):
        time_s = data[0, n]
        current_c_rate = data[2, n]
        soc = clamp(start_soc - data[1, n] / searched[QM], *SOC_RANGE)
        warburg_c_rate = 0.0
        for term in range(WARBURG_TERMS):  # eq. 16: resistance and time constant both fall as 1 / (2n - 1)^2
            order = (2 * term + 1) ** 2
            settled = order * (time_s - last_s) * per_tau
            pairs[term] = current_c_rate + (pairs[term] - current_c_rate) * (
                math.exp(-settled) if settled < SETTLED else 0.0
            )
            warburg_c_rate += pairs[term] / order
        used = (2 - m1) * soc
        last_s = time_s
        ratio = (2 - used) * max(2 * m2 - used, LEAST_TERM) / (max(2 * m1 - 2 + used, LEAST_TERM) * used)  # eq. 20
        basis[n, 0] = 1
        basis[n, 1] = soc
        basis[n, 2] = -current_c_rate
        basis[n, 3] = -current_c_rate / soc
        basis[n, 4] = -warburg_c_rate
        basis[n, 5] = -THERMAL_V * math.log(ratio)
    return basis


@compiled
def _ridge(columns: Floats, target: Floats, damping: Floats) -> Floats:
    """Least squares with `damping` added to the normal matrix's diagonal, by Gauss-Jordan: numba has no LAPACK here."""
    size = columns.shape[1]
    system = np.zeros((size, size + 1))
    for a in range(size):
        system[a, a] = damping[a]
        for n in range(len(target)):
            system[a, size] += columns[n, a] * target[n]
            for b in range(size):
                system[a, b] += columns[n, a] * columns[n, b]
    for a in range(size):
        pivot = system[a, a]
        for b in range(size + 1):
            system[a, b] /= pivot
        for other in range(size):
            factor = system[other, a] * (other != a)
            for b in range(size + 1):
                system[other, b] -= factor * system[a, b]
    return system[:, size].copy()


@compiled
def _residuals(values: Floats, data: Floats, start_soc: float, mean: Floats, sigma: Floats) -> Floats:
    """Fill in the linear `values`; return the residuals of the curve, and then of the prior, in sigmas."""
    count = data.shape[1]
    noise_v = DISCHARGE_FIT.misfit_v * math.sqrt(count / DISCHARGE_FIT.independent_points)
    basis = _basis(values, data, start_soc)
    residuals = np.empty(count + len(values))
    for n in range(count):
        residuals[n] = data[3, n] - basis[n, 5]
        for a in range(5):
            residuals[n] -= basis[n, a] * mean[SEARCHED + a]
    change = _ridge(basis[:, :5], residuals[:count], (noise_v / sigma[SEARCHED:]) ** 2)
    for a in range(5):
        values[SEARCHED + a] = mean[SEARCHED + a] + change[a]
    for n in range(count):
        for a in range(5):
            residuals[n] -= basis[n, a] * change[a]
        residuals[n] /= noise_v
    for a in range(len(values)):
        residuals[count + a] = (values[a] - mean[a]) / sigma[a]
    return residuals


@compiled
def _search(data: Floats, start_soc: float, mean: Floats, sigma: Floats, draws: Floats) -> tuple[Floats, float, float]:
    """The parameters, the sigma of Qm, and the RMS residual in volts."""
    low = LOW.copy()
    low[QM] = max(low[QM], data[1, -1] / start_soc * LEAST_QM)
    best = mean.copy()
    best[QM] = min(low[QM] * FIRST_QM, HIGH[QM])
    here = best.copy()
    here_cost = (_residuals(best, data, start_soc, mean, sigma) ** 2).sum()
    best_cost = here_cost
    for step in range(len(draws)):
        heat = LAST_HEAT ** (step / len(draws))
        trial = here.copy()
        for a in range(SEARCHED):
            reach = min(sigma[a], (HIGH[a] - low[a]) / 3) * heat
            trial[a] = min(max(here[a] + reach * draws[step, a], low[a]), HIGH[a])
        cost = (_residuals(trial, data, start_soc, mean, sigma) ** 2).sum()
        if cost < here_cost + 5 * heat * draws[step, SEARCHED] ** 2:
            here = trial
            here_cost = cost
        if cost < best_cost:
            best = trial
            best_cost = cost
    residuals = _residuals(best, data, start_soc, mean, sigma)
    damping = 1.0
    slopes = np.empty((len(residuals), SEARCHED))
    for _ in range(REFINING_STEPS):
        for a in range(SEARCHED):
            trial = best.copy()
            trial[a] += 1e-5
            nudged = _residuals(trial, data, start_soc, mean, sigma)
            for n in range(len(residuals)):
                slopes[n, a] = (residuals[n] - nudged[n]) / 1e-5
        trial = best.copy()
        change = _ridge(slopes, residuals, damping / sigma[:SEARCHED] ** 2)
        for a in range(SEARCHED):
            trial[a] = min(max(best[a] + change[a], low[a]), HIGH[a])
        trial_residuals = _residuals(trial, data, start_soc, mean, sigma)
        if (trial_residuals**2).sum() < (residuals**2).sum():
            best = trial
            residuals = trial_residuals
            damping = damping / 4
        else:
            damping *= 8
    # Qm is known as well as its effect stands apart from the other parameters'.
    others = slopes[:, 1:]
    own = slopes[:, QM].copy()
    shared = _ridge(others, own, np.full(SEARCHED - 1, 1e-9))
    for a in range(SEARCHED - 1):
        own -= others[:, a] * shared[a]
    residual_v = (
        math.sqrt((residuals[: data.shape[1]] ** 2).sum() / DISCHARGE_FIT.independent_points) * DISCHARGE_FIT.misfit_v
    )
    return best, max(residual_v / DISCHARGE_FIT.misfit_v, 1.0) / math.sqrt((own**2).sum()), residual_v


@dataclass(frozen=True)
class CurveFit:
    values: Floats
    qm_sigma: float
    residual_v: float

    def parameters(self, rated_ah: float) -> dict[str, float]:
        values = self.values
        named = {"qm_ah": values[QM] * rated_ah, "tau_s": math.exp(values[LOG_TAU]), "m1": values[M1], "m2": values[M2]}
        named |= {name: values[at] / rated_ah for name, at in (("r_ohm", R), ("k_ohm", K), ("r1_ohm", R1))}
        named |= {"alpha_v": values[ALPHA], "beta_v": values[BETA], "rmse_v": self.residual_v}
        return {name: float(f"{value:.4g}") for name, value in named.items()}


def impedance_ohm(parameters: dict[str, float], frequency_hz: Floats, soc: float) -> NDArray[np.complex128]:
    """The spectrum of the fitted circuit. A discharge is too slow to show the double layer's arc."""
    order = (2 * np.arange(WARBURG_TERMS)[:, None] + 1) ** 2
    warburg = (parameters["r1_ohm"] / (order + 2j * np.pi * frequency_hz * parameters["tau_s"])).sum(axis=0)
    return np.asarray(parameters["r_ohm"] + parameters["k_ohm"] / soc + warburg)


def fit_curve(data: Floats, start_soc: float = 1.0, mean: Floats = FREE_MEAN, sigma: Floats = FREE_SIGMA) -> CurveFit:
    """`data` has the rows time (s), charge drawn, current (positive) and voltage."""
    some = np.unique(np.linspace(0, data.shape[1] - 1, MOST_POINTS).round().astype(int))
    draws = np.random.default_rng(0).standard_normal((ANNEALING_STEPS, SEARCHED + 1))
    return CurveFit(*_search(np.ascontiguousarray(data[:, some]), start_soc, mean, sigma, draws))


def _held_prior(model: CellModel, c_rate: float, temperature_c: float) -> tuple[Floats, Floats, float]:
    """Part of a curve cannot tell all nine parameters, so the EMF is held at a fresh cell's.

    Returns the prior, and the share of Qm that lies above the cut-off.
    """
    voltage_v, share = fresh_curve(model, -c_rate, temperature_c)
    drawn = (1 - OCV_SOC[::-1])[2:] * share
    above = voltage_v[::-1][2:] > model.min_v
    fresh = fit_curve(
        np.array([drawn * 3600 / c_rate, drawn, np.full(len(drawn), c_rate), voltage_v[::-1][2:]])[:, above]
    )
    values = fresh.values
    sigmas = np.array(DISCHARGE_FIT.held_sigmas)
    return values, sigmas, share / values[QM]


def measure(curve: Curve, model: CellModel, rated_ah: float) -> tuple[Measurement, dict[int, CurveFit]]:
    change = np.median(abs(np.diff(curve.current_a))) / curve.current_a.mean()
    if np.median(curve.roughness) > MOST_ROUGHNESS or change > MOST_CHANGE:
        raise Declined("the current was neither steady nor in steps")
    plateau = model.properties.plateau
    if model.generic and plateau and np.nanmin(curve.voltage_v, initial=np.inf) > plateau.foot_v:
        raise Declined("it ended on the plateau")
    mean, sigma, usable = _held_prior(model, curve.c_rate(rated_ah), curve.temperature_c)
    shared = np.array([curve.time_s, curve.charge_ah / rated_ah, curve.current_a / rated_ah])
    found = np.full((2, curve.voltage_v.shape[1]), np.nan)
    fits = {}
    for cell, (voltage_v, start, start_sigma) in enumerate(
        zip(curve.voltage_v.T, curve.start_soc, curve.start_sigma, strict=True)
    ):
        if np.isfinite(voltage_v[0]) and start * HIGH[QM] > LEAST_HIGH_QM * shared[1, -1]:
            start_of_qm = 1 - (1 - start) * usable
            fit = fits[cell] = fit_curve(np.vstack([shared, voltage_v]), start_of_qm, mean, sigma)
            capacity = fit.values[QM] * usable
            left = max(start - shared[1, -1] / capacity, 0)  # the further the knee, the more is extrapolation
            if fit.values[QM] < HIGH[QM]:
                found[:, cell] = (
                    capacity,
                    np.linalg.norm(
                        [
                            fit.qm_sigma,
                            CURVE.least_sigma,
                            DISCHARGE_FIT.undrawn_share * left,
                            start_sigma / start,
                        ]
                    ),
                )
    reason = "the capacity is not identifiable from this part of the curve"
    return Measurement("discharge_fit", *(found * rated_ah)).or_decline(WORST_SIGMA * rated_ah, reason), fits
