"""The coefficients of Huang et al. 2017, regressed on one cell's discharges through its life."""

import numpy as np

from bms.core.cell.model import VoltageDrop
from bms.core.health.curves.voltagedrop import LEAST_POINTS, estimate, readings
from bms.core.numeric import rms
from bms.fit.references import Sweep

LOW_V, HIGH_V = 3.55, 3.95
BASE_SOC = 0.7  # where alpha is 1
BETWEEN_CELLS_SOH = 0.035  # the paper's error on the fitted cell's sisters


def fit_voltage_drop(discharges: list[Sweep]) -> VoltageDrop | None:
    curves = []
    for sweep in discharges:
        time_s, voltage_v, slowness = readings(sweep.time_s, sweep.voltage_v, LOW_V, HIGH_V)
        if len(time_s) >= LEAST_POINTS:
            curves.append(
                [voltage_v, slowness, np.interp(time_s, sweep.time_s, sweep.soc), np.full(len(time_s), sweep.soh)]
            )
    if len(curves) < 5:
        return None
    voltage_v, slowness, soc, soh = np.concatenate(curves, axis=1)
    base = abs(soc - BASE_SOC) < 0.05
    if np.ptp(soh) < 0.05 or base.sum() < 10:
        return None
    inputs = np.column_stack([voltage_v, slowness, np.ones(len(soc))])
    plane = np.linalg.lstsq(inputs, soc)[0]
    # 1/V' is the noisy one, so it is regressed on SOH and the line is inverted.
    slope, intercept = np.polyfit(soh[base], slowness[base], 1)
    if slope <= 0:
        return None
    line = np.array([1, -intercept]) / slope
    alpha = np.linalg.lstsq(np.vander((inputs @ plane).clip(0, 1), 4) * np.polyval(line, slowness)[:, None], soh)[0]
    draft = VoltageDrop(
        rate_c=round(float(np.median([sweep.rate_c for sweep in discharges])), 3),
        temperature_c=round(float(np.median([sweep.temperature_c for sweep in discharges])), 1),
        low_v=LOW_V,
        high_v=HIGH_V,
        soc=plane.round(5).tolist(),
        soh=line.round(5).tolist(),
        alpha=alpha.round(5).tolist(),
        error_soh=1,
    )
    own = rms(np.array([estimate(draft, curve[0], curve[1])[1].mean() - curve[3][0] for curve in curves]))
    return draft.model_copy(update={"error_soh": round(float(np.hypot(1.5 * own, BETWEEN_CELLS_SOH)), 4)})
