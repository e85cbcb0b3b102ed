"""The methods that read a curve. A new one is a function of a Case, a row of CURVE_METHODS, and a name in METHODS."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bms.core.cell.model import OCV_SOC, CellModel
from bms.core.health.curves import curvematch, dischargefit, dtw, voltagedrop
from bms.core.health.curves.curve import Curve
from bms.core.health.curves.reference import fresh_curve
from bms.core.health.measurement import Measurement
from bms.core.numeric import Floats

GOOD_REFERENCE_SIGMA = 0.03  # design: of rated capacity; a charge that is measured this well,
WHOLE_SOC = (0.1, 0.97)  # design: and that spans this, can be the reference for later ones


@dataclass(frozen=True)
class OwnCharge:
    """A whole charge of this pack, on OCV_SOC, for a model that has no measured one of this very cell."""

    voltage_v: Floats
    capacity_ah: float


@dataclass(frozen=True)
class Case:
    """All that a method gets. It runs off the tick, and returns a Reading or raises Declined."""

    curve: Curve
    model: CellModel
    rated_ah: float
    own_charge: OwnCharge | None


@dataclass(frozen=True)
class Reading:
    measurement: Measurement
    details: dict[str, Any] = field(default_factory=dict)  # for its event
    own_charge: OwnCharge | None = None


@dataclass(frozen=True)
class CurveMethod:
    read: Callable[[Case], Reading]
    charging: bool
    midway: bool = False  # it is quick, and also reads a curve that has not ended


def _as_reference(result: dtw.DtwResult, case: Case) -> OwnCharge | None:
    low, high = result.reference_soc
    sure = np.nanmin(result.measurement.sigma_ah) < GOOD_REFERENCE_SIGMA * case.rated_ah
    if not (sure and low < WHOLE_SOC[0] and high > WHOLE_SOC[1]):
        return None
    soc = np.linspace(low, high, len(result.reference_v))
    ocv = case.model.ocv
    over_ocv_v = np.interp(OCV_SOC, soc, result.reference_v - np.interp(soc, OCV_SOC, ocv))
    return OwnCharge(ocv + over_ocv_v, (len(soc) - 1) * dtw.STEP * case.rated_ah / (high - low))


def _warp(case: Case) -> Reading:
    curve = case.curve
    rated_ah = case.rated_ah
    if not (reference := case.own_charge):
        voltage_v, share = fresh_curve(case.model, curve.c_rate(rated_ah), curve.temperature_c)
        reference = OwnCharge(voltage_v, share * rated_ah)
    result = dtw.measure(curve, reference.voltage_v, reference.capacity_ah, rated_ah, case.model)
    return Reading(result.measurement, {"pack_capacity_ah": round(result.pack_ah, 4)}, _as_reference(result, case))


def _fit(case: Case) -> Reading:
    measurement, fits = dischargefit.measure(case.curve, case.model, case.rated_ah)
    weakest = int(np.nanargmin(measurement.capacity_ah))
    return Reading(measurement, {"cell": weakest + 1, "parameters": fits[weakest].parameters(case.rated_ah)})


def _match(case: Case) -> Reading:
    return Reading(curvematch.measure(case.curve, case.model, case.rated_ah))


def _drop(case: Case) -> Reading:
    return Reading(voltagedrop.measure(case.curve, case.model, case.rated_ah))


CURVE_METHODS = {
    "dtw": CurveMethod(_warp, charging=True),
    "curve_match": CurveMethod(_match, charging=False, midway=True),
    "voltage_drop": CurveMethod(_drop, charging=False),
    "discharge_fit": CurveMethod(_fit, charging=False),
}
