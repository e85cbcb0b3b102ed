"""The coefficients of Huang et al. 2017, regressed on one cell's discharges through its life."""

import numpy as np

from bms.core.cell.model import VoltageDrop
from bms.core.health.curves.voltagedrop import blank, regress
from bms.fit.references import Sweep

LOW_V, HIGH_V = 3.55, 3.95  # the paper's


def fit_voltage_drop(discharges: list[Sweep]) -> VoltageDrop | None:
    if not discharges:
        return None
    c_rate, temperature_c = np.median([(sweep.rate_c, sweep.temperature_c) for sweep in discharges], axis=0).tolist()
    rows = [np.array([sweep.time_s, sweep.voltage_v, sweep.soc, sweep.soh + 0 * sweep.soc]) for sweep in discharges]
    return regress(rows, blank(round(c_rate, 3), round(temperature_c, 1), LOW_V, HIGH_V))
