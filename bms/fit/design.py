"""The circuit as a linear least-squares problem: with SOC and the time constants known, voltage is linear in
the OCV and in every table."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bms.core.cell.model import ERROR, HYSTERESIS, OCV_SOC, PAIRS, R0, RC, SHIFT, TRANSFER, arrhenius
from bms.core.cell.tuning import CIRCUIT
from bms.core.numeric import Bools, Floats, compiled
from bms.fit.recording import Recording

SOC_KNOTS = np.array([0, 0.025, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.975, 1])
ROWS_A_FILE = 4000
TABLES = [row for row in range(RC + PAIRS) if row != ERROR]  # the ones that the voltage is linear in


@dataclass
class Rows:
    """An even sample of one recording."""

    recording: Recording
    soc: Floats
    temperature_c: Floats
    time_s: Floats
    voltage_v: Floats
    inputs: Floats  # [row, table]: what each table is multiplied by


@compiled
def _run_circuit(step_s: Floats, gap: Bools, current_c_rate: Floats, soc: Floats, tau_s: Floats, span: float) -> Floats:
    """[row, h and each pair's current]."""
    out = np.zeros((len(soc), 1 + PAIRS))
    pair_c, h, last_soc = np.zeros(PAIRS), 0.0, math.nan
    for row in range(len(soc)):
        if math.isnan(last_soc):
            h = 1.0 if soc[row] > 0.9 else -1.0 if soc[row] < 0.3 else 0.0
        elif not math.isnan(soc[row]):
            h = min(max(h + 2 * (soc[row] - last_soc) / span, -1.0), 1.0)
        for k in range(PAIRS):
            if gap[row]:
                pair_c[k] = current_c_rate[row] * math.exp(-tau_s[k] / 30)
            else:
                pair_c[k] += (current_c_rate[row] - pair_c[k]) * (1 - math.exp(-step_s[row] / tau_s[k]))
        out[row, 0], out[row, 1:], last_soc = h, pair_c, soc[row]
    return out


def sample_rows(recording: Recording, tau_s: Floats, hysteresis_soc: float, most: int = ROWS_A_FILE) -> Rows:
    """Rows spread half by time and half by charge, so that neither rests nor pulses crowd the other out."""
    r = recording
    known = np.flatnonzero((r.soc >= -0.002) & (r.soc <= 1.005))
    if r.kind != "OCV table":
        seconds = np.where(r.gap, 1, r.step_s.clip(1e-3, 60))[known]
        charge = seconds * abs(r.current_c_rate[known]) + 1e-12
        share = np.cumsum(seconds / seconds.sum() + charge / charge.sum()) / 2
        known = known[np.searchsorted(share, (np.arange(most) + 0.5) / most)]
    state = _run_circuit(r.step_s, r.gap, r.current_c_rate, r.soc, tau_s, hysteresis_soc)[known]
    inputs = np.zeros((len(known), RC + PAIRS))
    inputs[:, SHIFT] = 1
    inputs[:, HYSTERESIS] = 0 if r.kind == "OCV table" else state[:, 0]
    inputs[:, R0] = r.current_c_rate[known]
    inputs[:, TRANSFER] = CIRCUIT.exchange_c_rate * np.arcsinh(state[:, 1] / CIRCUIT.exchange_c_rate)
    inputs[:, RC:] = state[:, 1:]
    inputs[:, R0:] *= np.array([arrhenius(t) for t in r.temperature_c[known]])[:, None]
    return Rows(r, r.soc[known].clip(0, 1), r.temperature_c[known], r.time_s[known], r.voltage_v[known], inputs)


def _hats(values: Floats, knots: Floats) -> tuple[Floats, Floats]:
    """For linear interpolation: each value's two knots, and their weights."""
    place = np.interp(values, knots, np.arange(len(knots)))
    low = np.floor(place)
    return np.stack([low, np.minimum(low + 1, len(knots) - 1)], 1), np.stack([1 - (place - low), place - low], 1)


def design_matrix(rows: Rows, temperatures_c: Floats) -> sparse.csr_array:
    """Columns: the OCV's points, then [table, temperature, SOC knot]."""
    count, cells = len(rows.soc), len(temperatures_c) * len(SOC_KNOTS)
    ocv_at, ocv_weight = _hats(rows.soc, OCV_SOC)
    (soc_at, soc_weight), (heat_at, heat_weight) = _hats(rows.soc, SOC_KNOTS), _hats(rows.temperature_c, temperatures_c)
    corner = (heat_at[:, :, None] * len(SOC_KNOTS) + soc_at[:, None, :]).reshape(count, 1, 4)
    weight = (heat_weight[:, :, None] * soc_weight[:, None, :]).reshape(count, 1, 4)
    table_at = (len(OCV_SOC) + cells * np.arange(len(TABLES))[:, None] + corner).reshape(count, -1)
    columns = np.hstack([ocv_at, table_at]).astype(np.int32)
    values = np.hstack([ocv_weight, (rows.inputs[:, TABLES, None] * weight).reshape(count, -1)])
    starts = np.arange(count + 1) * columns.shape[1]
    return sparse.csr_array((values.ravel(), columns.ravel(), starts), (count, len(OCV_SOC) + cells * len(TABLES)))
