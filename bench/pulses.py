"""The voltage that the current limits predict, against real pulse tests that the model has not seen."""

from collections.abc import Iterator

import numpy as np

from bench.data import DATA, fitted, read, samples, table
from bms.core.cell.model import PAIRS, transfer_c_rate
from bms.core.engine import Engine
from bms.core.filter.view import RESISTANCE, View
from bms.core.numeric import Floats, lookup, rms
from bms.core.protect.limits import fill_weights, resistances
from bms.core.settings import Pack

FOLDER, CAPACITY_AH = DATA / "cells" / "panasonic_18650pf", 2.9
HORIZONS_S = (2.0, 9.8)  # the pulses last 10 s


def _predicted_rise_v(view: View, c_rate: float, horizon_s: float) -> float:
    """From the terms that the limits use."""
    weights, soc = np.zeros((2, 2 + PAIRS)), float(view.soc[0])
    fill_weights(weights, view.string[0], horizon_s)
    ohms = resistances(view.table, soc, view.rows[RESISTANCE, 0])
    (linear, now_v), transfer = weights @ ohms, ohms[1]
    moved_v = lookup(view.ocv, 0, soc + c_rate * horizon_s / 3600) - lookup(view.ocv, 0, soc)
    return float(linear * c_rate + transfer * transfer_c_rate(c_rate) - now_v + moved_v)


def pulse_errors(name: str) -> Floats:
    """Rows of: horizon, real change in volts, predicted change, and 1 if a pulse within the limit went below min_v."""
    model = fitted(tuple(path for path in sorted(FOLDER.glob("*.csv.gz")) if not path.match("hppc_*")), CAPACITY_AH)
    test = read(FOLDER / f"hppc_{name}.csv.gz")
    time_s, current_a, voltage_v = test["time_s"], test["current_a"], test["voltage_v"]
    before = set(np.flatnonzero((current_a[:-1] > -0.05) & (current_a[1:] < -0.5) & (np.diff(time_s) < 2)).tolist())
    pack = Pack(model, 1)
    pack.max_discharge_a = 100.0
    engine, found = Engine(pack), []
    for row, sample in enumerate(samples(test)):
        snapshot = engine.step(sample)
        for at, horizon_s in enumerate(HORIZONS_S if row in before else ()):
            end = int(np.searchsorted(time_s, time_s[row] + horizon_s))
            if end < len(time_s) and np.ptp(current_a[row + 3 : end + 1]) < 0.3:  # else the tester cut it short
                rise_v = _predicted_rise_v(engine.view, current_a[end] / CAPACITY_AH, horizon_s)
                found.append((at, voltage_v[end] - voltage_v[row], rise_v, 0))
            elif end < len(time_s) and voltage_v[row:end].min() < model.min_v + 0.02:
                found.append((at, np.nan, np.nan, -current_a[row + 1 : end].min() <= snapshot.limits[0, 1, at]))
    return np.array(found, float)


def _rows() -> Iterator[list[object]]:
    for name, label in (("25c", "25"), ("10c", "10"), ("0c", "0"), ("m10c", "-10")):
        at, real_v, predicted_v, allowed = pulse_errors(name).T
        whole, miss_v = np.isfinite(real_v), predicted_v - real_v
        misses = [
            f"{1000 * np.median(abs(miss_v[whole & (at == n)])):.0f} / {1000 * rms(miss_v[whole & (at == n)]):.0f}"
            for n in range(2)
        ]
        share = f"{100 * np.median(abs(miss_v / real_v)[whole]):.0f} %"
        yield [
            f"{label} °C",
            int((whole & (at == 1)).sum()),
            *misses,
            share,
            f"{allowed[at == 1].sum():.0f} of {(~whole & (at == 1)).sum()}",
        ]


def main() -> None:
    table(
        "Temperature | Pulses | At 2 s, median / RMS mV | At 10 s | Median share of the drop | "
        "Pulses that hit 2.5 V and were within the limit",
        _rows(),
    )
