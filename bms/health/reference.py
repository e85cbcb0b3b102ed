"""A fresh cell's voltage over SOC at one steady current."""

import numpy as np

from bms.cell.model import HYSTERESIS, OCV_SOC, R0, RC, SHIFT, TABLE_SOC, TRANSFER, CellModel, transfer_c
from bms.numeric import Floats


def fresh_curve(model: CellModel, rate_c: float, temperature_c: float) -> tuple[Floats, float]:
    """Voltage on OCV_SOC, and the cell's share of rated capacity: measured where the model has such a test."""
    measured = model.charge if rate_c > 0 else model.discharge
    if measured and 0.6 < abs(rate_c) / measured.rate_c < 1.6 and abs(temperature_c - measured.temperature_c) < 15:
        voltage_v = measured.voltage_v[0]
        return np.interp(OCV_SOC, np.linspace(0, 1, len(voltage_v)), voltage_v), measured.soh[0]
    table = model.at(temperature_c)
    elapsed_s = 3600 * (TABLE_SOC if rate_c > 0 else 1 - TABLE_SOC) / abs(rate_c) + 30
    pairs = (table[RC:] * (1 - np.exp(-elapsed_s / np.array(model.tau_s)[:, None]))).sum(axis=0)
    lift_v = table[SHIFT] + np.sign(rate_c) * table[HYSTERESIS] + table[TRANSFER] * transfer_c(rate_c)
    return model.ocv + np.interp(OCV_SOC, TABLE_SOC, lift_v + (table[R0] + pairs) * rate_c), 1.0
