"""A capacity from a part of the OCV, by the family of measured curves. Charges are shares of the rating.

Under each make's curve, new or with some lithium lost, the voltages give SOCs. Those rise in a straight line with the
counted charge if the make is right, and its slope is 1 / capacity. The makes are weighed by how straight that line is.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from bms.core.cell.chemistry import Properties
from bms.core.cell.electrodes import Electrodes, Potential, negative_within, rising
from bms.core.cell.family import Make
from bms.core.identify.alignment import FREEDOM, POINT_SPACING, Capacity, without_upward_bias
from bms.core.identify.ends import passes_over
from bms.core.identify.models import cut_offs_v
from bms.core.identify.period import Period
from bms.core.identify.tuning import ALIGNMENT, FAMILY
from bms.core.numeric import Floats, chances, correlation
from bms.core.settings import Pack

CHARGE = np.linspace(-0.1, 1.2, 521)  # numerical: of a new cell, over which each curve is laid
LITHIUM_LOSSES = np.arange(0, 0.31, 0.05)  # numerical: that are tried
FOOT_SLOPE_V = 40.0  # physics: under the empty end
SHAPE_WIDTH = 0.3  # design: the charge over which a broad error lasts,
RIPPLE_WIDTH = 0.07  # design: and a ripple
NOISE_SOC = 0.004  # design: of each point
SLOPE_V = 0.012  # numerical: a curve's slope is taken this far to each side
LOAD_WIDTH = 0.05  # design: a point of the OCV was seen through the load of the rows this near it,
LEAST_LOAD_V = 0.005  # numerical: of which the gentlest weigh most, down to this
LEAST_SLOPE = 0.1  # numerical: of SOC by charge


class _Curves(NamedTuple):
    ocv_v: Floats  # [curve, CHARGE]
    log_chance: Floats


@cache
def _curves(makes: tuple[Make, ...], chemistry: str, negative_foot_soc: float) -> _Curves:
    is_own = np.array([make.chemistry == chemistry for make in makes])
    other_chance = FAMILY.other_chemistry_chance
    make_chance = np.where(is_own, (1 - other_chance) / max(is_own.sum(), 1), other_chance / max((~is_own).sum(), 1))
    curves_v = []
    for make in makes:
        ocv_v = make.ocv_v
        negative_v = negative_within(ocv_v, Properties(negative="graphite", negative_foot_soc=negative_foot_soc))
        U_p, U_n = Electrodes(Potential.over_soc(ocv_v + negative_v), Potential.over_soc(negative_v))
        foot_v = FOOT_SLOPE_V * CHARGE.clip(max=0)
        curves_v += [rising(U_p.at(CHARGE + loss) - U_n.at(CHARGE) + foot_v) for loss in LITHIUM_LOSSES]
    log_chance = np.log(make_chance)[:, None] - LITHIUM_LOSSES / FAMILY.lithium_loss
    return _Curves(np.array(curves_v), log_chance.ravel())


def _load_v(period: Period, charge: Floats) -> Floats:
    """The overpotential through which the curve was seen at each charge."""
    fit = period.fit
    row_v = period.mean_cell.predict(fit.parameters, period.record, fit.charge, fit.lithium_loss).overpotential_v
    nearness = np.exp(-(((charge[:, None] - fit.charge) / LOAD_WIDTH) ** 2)) + 1e-9
    return np.asarray(np.sqrt(nearness.sum(axis=1) / (nearness @ (1 / (row_v**2 + LEAST_LOAD_V**2)))))


def capacity_by_family(period: Period, pack: Pack) -> Capacity | None:
    """Between the cut-offs. None for a chemistry that has no family."""
    if not period.mean_cell.potentials.any_graphite or pack.plateau or not (makes := pack.oxide_makes()):
        return None
    curves = _curves(makes, pack.model.chemistry, pack.model.properties.negative_foot_soc)
    low, high = period.seen_charge
    charge = np.linspace(low, high, round((high - low) / POINT_SPACING) + 1)
    count = len(charge)
    seen = period.at_rest(charge)

    def socs_at(voltage_v: Floats) -> Floats:
        """[curve, voltage]"""
        return np.array([np.interp(voltage_v, curve_v, CHARGE) for curve_v in curves.ocv_v])

    soc = socs_at(seen.voltage_v)
    soc_per_v = (socs_at(seen.voltage_v + SLOPE_V) - socs_at(seen.voltage_v - SLOPE_V)).clip(1e-6) / (2 * SLOPE_V)
    load_v = ALIGNMENT.load_share * _load_v(period, charge)
    voltage_v2 = seen.covariance_v2 + FAMILY.level_v**2 + np.outer(load_v, load_v) * correlation(charge, SHAPE_WIDTH)
    voltage_v2 += pack.rounding_v**2 * correlation(charge, POINT_SPACING)
    soc_variance = FAMILY.shape_soc**2 * correlation(charge, SHAPE_WIDTH) + NOISE_SOC**2 * np.eye(count)
    soc_variance += FAMILY.ripple_soc**2 * correlation(charge, RIPPLE_WIDTH)

    # Generalised least squares of soc = a + slope * charge, for every curve at once
    factor = np.linalg.cholesky(soc_variance + voltage_v2 * soc_per_v[:, :, None] * soc_per_v[:, None, :])
    columns = np.stack(np.broadcast_arrays(1.0, charge - high, soc), axis=-1)
    whitened = np.linalg.solve(factor, columns)
    products = whitened.transpose(0, 2, 1) @ whitened
    covariance = np.linalg.inv(products[:, :2, :2])
    line = (covariance @ products[:, :2, 2:])[..., 0]
    misfit = products[:, 2, 2] - (line * products[:, :2, 2]).sum(axis=1)
    slope = line[:, 1].clip(LEAST_SLOPE)
    capacity = np.diff(socs_at(np.array(cut_offs_v(pack))))[:, 0] / slope
    relative_variance = covariance[:, 1, 1] / slope**2 * ((FREEDOM + misfit) / (FREEDOM + count)).clip(1)

    # The likelihood is of the voltages, so it has the Jacobian from SOC to voltage.
    log_likelihood = -(FREEDOM + count) / 2 * np.log1p(misfit / FREEDOM)
    log_likelihood += np.log(soc_per_v / np.diagonal(factor, 0, 1, 2)).sum(axis=1)
    chance = chances(ALIGNMENT.likelihood_weight * log_likelihood + curves.log_chance)
    log_mean = chance @ np.log(capacity)
    sigma = np.sqrt(chance @ ((np.log(capacity) - log_mean) ** 2 + relative_variance))
    found = Capacity(float(np.exp(log_mean)), float(np.exp(log_mean) * sigma))
    return without_upward_bias(found, passes_over(period.record, high - low))
