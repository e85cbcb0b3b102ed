"""How much capacity lies between two curves of the same cells. Charges are shares of the rating.

Both are laid over the charge below the top, at one current and temperature, so neither needs the empty end:

    V_now(q) = U_p,then(q / s) - U_n,then(q / s - lithium_loss) + offset

The stretch s is active material that has been lost. Lost lithium moves the negative alone towards the top. The offset
takes up a change of resistance. On a plateau, the whole curve is the negative's.
"""

from typing import NamedTuple

import numpy as np

from bms.core.health.periods.tuning import FADE
from bms.core.identify.period import SEEN_QUANTILES, Period
from bms.core.numeric import Floats, chances, correlation

POINTS = 48  # numerical: of a curve
ERRORS = 16  # numerical: of its fit, the largest that are kept
LEAST_POINTS = 6  # design: that two curves must share
LOG_STRETCHES = np.linspace(-0.6, 0.2, 33)  # numerical: that are tried at first,
LITHIUM_LOSSES = np.linspace(-0.08, 0.32, 27)  # numerical: likewise
NARROWED_SIGMAS = np.linspace(-3.5, 3.5, 21)  # numerical: and then about the result
SHOULDER = 0.1  # physics: this far under a top knee, the curve's shape still changes with the current
UNSEEN_SOCS = (
    0.1,
    0.3,
)  # physics: a curve down to the first shows the negative's foot, and from the second it does not
SHAPE_WIDTH = 0.25  # design: the charge over which a broad error lasts,
RIPPLE_WIDTH = 0.05  # design: and a ripple
RIPPLE_CHARGE = 0.004  # design: the sigma of a ripple along the charge axis
FREE_LEVEL_V = 0.2  # physics: a plateau's level says nothing of its length, so any offset is allowed
NOISE_V = 0.001  # design: of each point
UNSHARED_MISFIT = 1.5  # design: the squared sigmas of a point that the earlier curve does not reach
FREEDOM = 5.0  # design: of Student's t
LEAST_DISCHARGE_SHARE = 0.1  # design: of the throughput; with less, the curve is that of a charge
LOADED_SHARE = 0.2  # design: of the usual current; rows with more show the curve under load
SLOPING_STRETCH_RATIO = 2.0  # physics: a sloping curve mostly shows lost material, so this much more is likely,
PLATEAU_STRETCH_RATIO = 0.7  # physics: and a plateau mostly lost lithium


class Conditions(NamedTuple):
    c_rate: float
    temperature_c: float


class LoadCurve(NamedTuple):
    conditions: Conditions
    charge: Floats  # 0 at the top, and rising to it
    voltage_v: Floats
    negative_v: Floats
    errors_v: Floats  # [point, ERRORS]: one sigma of each of its independent errors
    top_sigma: float
    drop_v: float  # under that load

    def scaled(self, ratio: float) -> "LoadCurve":
        """Of a pack that has this many times as many cells in parallel."""
        conditions = self.conditions._replace(c_rate=ratio * self.conditions.c_rate)
        return self._replace(conditions=conditions, charge=ratio * self.charge, top_sigma=ratio * self.top_sigma)


class Loss(NamedTuple):
    """Of capacity."""

    mean: float
    sigma: float


def usual_conditions(period: Period, size: float) -> Conditions:
    """Of its discharges. `size` is the capacity that the period's charges are shares of, over the rating."""
    record = period.record
    moved = record["c_rate"] * record["duration_s"]
    is_discharged = -moved.clip(max=0).sum() > LEAST_DISCHARGE_SHARE * abs(moved).sum()
    weights = (-moved if is_discharged else moved).clip(0)
    c_rate, temperature_c = np.average([record["c_rate"], record["temperature_c"]], axis=1, weights=weights)
    return Conditions(float(size * c_rate), float(temperature_c))


def load_curve(period: Period, size: float, conditions: Conditions) -> LoadCurve:
    """Over the charges at which the period had a current like that one."""
    c_rate = conditions.c_rate / size
    low, high = period.seen_charge
    loaded = period.counted & (period.record["c_rate"] / c_rate > LOADED_SHARE)
    if loaded.sum() >= LEAST_POINTS:
        low, high = np.quantile(period.fit.charge[loaded], SEEN_QUANTILES).clip(low, high).tolist()
    has_top_knee = period.mean_cell.model.properties.top_knee is not None
    high = min(high, 1 - SHOULDER) if has_top_knee else high
    charge = np.linspace(min(low, high - RIPPLE_WIDTH), high, POINTS)
    curve = period.under_load(charge, c_rate, conditions.temperature_c)
    variances_v2, shapes = np.linalg.eigh(curve.covariance_v2)
    errors_v = shapes[:, -ERRORS:] * np.sqrt(variances_v2[-ERRORS:].clip(0))
    return LoadCurve(
        conditions,
        charge=size * (charge - period.top),
        voltage_v=curve.voltage_v,
        negative_v=-curve.voltage_v if has_top_knee else curve.negative_v,
        errors_v=errors_v,
        top_sigma=size * period.top_sigma,
        drop_v=abs(period.resistance_v * c_rate),
    )


def _covariance_v2(then: LoadCurve, now: LoadCurve, has_plateau: bool) -> Floats:
    """Of all that is not wear, at the points of `now`."""
    nearest = abs(now.charge[:, None] - then.charge).argmin(axis=1)
    slope_v = np.gradient(now.voltage_v, now.charge)
    drop_v = max(then.drop_v, now.drop_v)
    shape, ripples = correlation(now.charge, SHAPE_WIDTH), correlation(now.charge, RIPPLE_WIDTH)
    errors_v = np.hstack([now.errors_v, then.errors_v[nearest]])
    covariance_v2 = errors_v @ errors_v.T + NOISE_V**2 * np.eye(POINTS)
    covariance_v2 += FADE.level_v**2 + (FADE.level_share * drop_v) ** 2 + (now.drop_v - then.drop_v) ** 2
    covariance_v2 += has_plateau * FREE_LEVEL_V**2
    covariance_v2 += (FADE.shape_v**2 + (FADE.shape_share * drop_v) ** 2) * shape
    covariance_v2 += (FADE.ripple_v**2 + (FADE.ripple_share * drop_v) ** 2) * ripples
    charge_variance = then.top_sigma**2 + now.top_sigma**2 + RIPPLE_CHARGE**2 * ripples
    return np.asarray(covariance_v2 + np.outer(slope_v, slope_v) * charge_variance)


def _at(charge: Floats, curve: LoadCurve, voltage_v: Floats) -> Floats:
    """Above its highest point, the curve goes straight on."""
    last_slope_v = (voltage_v[-1] - voltage_v[-3]) / (curve.charge[-1] - curve.charge[-3])
    return np.asarray(np.interp(charge, curve.charge, voltage_v) + (charge - curve.charge[-1]).clip(0) * last_slope_v)


def _narrowed(values: Floats, chance: Floats) -> Floats:
    mean = chance @ values
    sigma = np.sqrt(chance @ (values - mean) ** 2 + (values[1] - values[0]) ** 2 / 12)
    return np.asarray(mean + sigma * NARROWED_SIGMAS)


def loss_between(then: LoadCurve, now: LoadCurve, capacity: float, has_plateau: bool) -> Loss | None:
    """`capacity` is what the cells held then. None if the curves share too little."""
    shared = np.flatnonzero(now.charge <= then.charge[-1] + RIPPLE_CHARGE)[::-1]
    if np.count_nonzero(now.charge[shared] > then.charge[0]) < LEAST_POINTS:
        return None
    # From the top down, each whitened point is news beside those above it. So the lowest can be left out by themselves.
    whitening = np.linalg.inv(np.linalg.cholesky(_covariance_v2(then, now, has_plateau)[np.ix_(shared, shared)]))
    spacing = then.charge[1] - then.charge[0]
    stretch_ratio = PLATEAU_STRETCH_RATIO if has_plateau else SLOPING_STRETCH_RATIO

    def weigh(log_stretches: Floats, lithium_losses: Floats) -> Floats:
        """[stretch, lithium loss]"""
        on_positive = now.charge[shared] * np.exp(-log_stretches)[:, None, None]
        on_negative = on_positive - lithium_losses[:, None]
        positive_v = _at(on_positive, then, then.voltage_v + then.negative_v)
        sigmas = (now.voltage_v[shared] - positive_v + _at(on_negative, then, then.negative_v)) @ whitening.T
        reached = ((on_negative - then.charge[0]) / spacing + 1).clip(0, 1)
        misfit = (reached * sigmas**2 + (1 - reached) * UNSHARED_MISFIT).sum(axis=-1)
        squared_loss = (log_stretches[:, None] / stretch_ratio) ** 2 + lithium_losses**2
        log_prior = -2 * np.log1p(squared_loss / (2 * FADE.usual_loss**2))
        return chances(log_prior - (FREEDOM + len(shared)) / 2 * np.log1p(misfit / FREEDOM))

    chance = weigh(LOG_STRETCHES, LITHIUM_LOSSES)
    log_stretches = _narrowed(LOG_STRETCHES, chance.sum(axis=1))
    lithium_losses = _narrowed(LITHIUM_LOSSES, chance.sum(axis=0))
    chance = weigh(log_stretches, lithium_losses)
    stretch = np.exp(log_stretches)[:, None]
    loss = capacity - stretch * (capacity - lithium_losses)
    if not has_plateau:  # the seen part is mostly the positive's curve, and lost lithium shows only below it
        unseen = np.interp(1 + then.charge[0] / capacity, UNSEEN_SOCS, (0, 1))
        loss += unseen * FADE.unseen_share * capacity * (1 - stretch)
    mean = float((chance * loss).sum())
    return Loss(mean, float(np.sqrt((chance * (loss - mean) ** 2).sum() + FADE.least_sigma**2)))
