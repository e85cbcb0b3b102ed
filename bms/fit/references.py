"""The constant-current curves in the user's files, which the capacity methods compare later ones with."""

from dataclasses import dataclass

import numpy as np

from bms.core.cell.model import Reference
from bms.core.numeric import Floats
from bms.fit.recording import REST_C_RATE, Recording, runs, steady_runs

POINTS = 101
MOST_AGES = 40
LEAST_SOH = 0.55


@dataclass(frozen=True)
class Sweep:
    """A whole charge or discharge; `soc` is over its own capacity."""

    soh: float
    rate_c: float
    temperature_c: float
    time_s: Floats
    soc: Floats
    voltage_v: Floats


def sweeps(recordings: list[Recording], sign: int, min_v: float, max_v: float) -> list[Sweep]:
    """The ones from end to end, at the most usual rate above a slow sweep's."""
    found = []
    for r in recordings:
        flows = list(runs(sign * r.current_c_rate > -REST_C_RATE, r.gap))
        for rows in steady_runs(r, sign, 0.4):
            voltage_v, rate_c = r.voltage_v[rows], float(np.median(abs(r.current_c_rate[rows])))
            start = max(rows.start - 1, 0)
            if sign < 0:
                whole = r.voltage_v[start] > max_v - 0.15 and voltage_v[-1] < min_v + 0.25
                soh = r.count[start] - r.count[rows.stop - 1]
                soc = (r.count[rows] - r.count[rows.stop - 1]) / soh
            else:
                flow = next(flow for flow in flows if flow.start <= rows.start < flow.stop)
                whole = r.voltage_v[start] < min_v + 1.0 and voltage_v[-1] > max_v - 0.05
                soh = r.count[flow].max() - r.count[start]
                soc = (r.count[rows] - r.count[start]) / soh
            if whole and rate_c > 0.13 and soh > LEAST_SOH:
                found.append(Sweep(soh, rate_c, float(r.temperature_c[rows.start]), r.time_s[rows], soc, voltage_v))
    c_rates, heats_c = np.array([[sweep.rate_c, sweep.temperature_c] for sweep in found]).reshape(-1, 2).T
    alike = (abs(c_rates[:, None] / c_rates - 1) < 0.1) & (abs(heats_c[:, None] - heats_c) < 8)
    return [found[k] for k in np.flatnonzero(alike[alike.sum(axis=1).argmax()])] if found else []


def reference(found: list[Sweep], most: int) -> Reference | None:
    """Up to `most` of the sweeps, spread over the cell's life, freshest first."""
    if not found:
        return None
    ages = np.array([sweep.soh for sweep in found])
    picks = sorted(
        {int(abs(ages - soh).argmin()) for soh in np.linspace(ages.max(), ages.min(), most)}, key=lambda k: -ages[k]
    )
    grid, curves = np.linspace(0, 1, POINTS), []
    for sweep in (found[k] for k in picks):
        order = np.argsort(sweep.soc)
        curves.append(np.interp(grid, sweep.soc[order], sweep.voltage_v[order]).round(4).tolist())
    return Reference(
        rate_c=round(float(np.median([sweep.rate_c for sweep in found])), 3),
        temperature_c=round(float(np.median([sweep.temperature_c for sweep in found])), 1),
        soh=ages[picks].round(4).tolist(),
        voltage_v=curves,
    )
