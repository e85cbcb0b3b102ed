"""A fresh cell's voltage over SOC at one steady current."""

import numpy as np

from bms.core.cell.model import HYSTERESIS, OCV_SOC, R0, RC, SHIFT, TABLE_SOC, TRANSFER, CellModel, transfer_c_rate
from bms.core.numeric import Floats

RATE_RATIOS = (0.6, 1.6)  # design: a measured curve serves between these ratios to its own current,
NEAR_K = 15.0  # design: and this near to its temperature
HEAD_START_S = 30.0  # design: the fast RC pairs have filled by the curve's first point


def fresh_curve(model: CellModel, c_rate: float, temperature_c: float) -> tuple[Floats, float]:
    """Voltage on OCV_SOC, and the cell's share of rated capacity: measured where the model has such a test."""
    measured = model.charge if c_rate > 0 else model.discharge
    if (
        measured
        and RATE_RATIOS[0] < abs(c_rate) / measured.rate_c < RATE_RATIOS[1]
        and abs(temperature_c - measured.temperature_c) < NEAR_K
    ):
        voltage_v = measured.voltage_v[0]
        return np.interp(OCV_SOC, np.linspace(0, 1, len(voltage_v)), voltage_v), measured.soh[0]
    table = model.at(temperature_c)
    elapsed_s = 3600 * (TABLE_SOC if c_rate > 0 else 1 - TABLE_SOC) / abs(c_rate) + HEAD_START_S
    pairs = (table[RC:] * (1 - np.exp(-elapsed_s / np.array(model.tau_s)[:, None]))).sum(axis=0)
    over_ocv_v = table[SHIFT] + np.sign(c_rate) * table[HYSTERESIS] + table[TRANSFER] * transfer_c_rate(c_rate)
    return model.ocv + np.interp(OCV_SOC, TABLE_SOC, over_ocv_v + (table[R0] + pairs) * c_rate), model.soh
