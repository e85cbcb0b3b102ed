"""The model's own error, from which the filter takes its noise."""

import numpy as np
from scipy.ndimage import uniform_filter1d

from bms.core.cell.model import FAST_PAIRS, R0, RC, Errors
from bms.core.numeric import Floats
from bms.fit.design import SOC_KNOTS, Rows
from bms.fit.solve import Solution, load_v

LEAST_V = 0.002
# The filter has noise of its own beside these two; the factors make its error bars fit on held-out drives.
STATIC_SHARE, LOAD_FACTOR = 0.63, 1.55
UNCOVERED_V = 0.02  # where no file has been
WIDER_V, WIDER_SOC = 0.010, 0.02  # between one make of cell and another of its chemistry
WIDER_LOAD_V = 0.08  # likewise, in the voltage that 1 C drops: a power cell's resistance says little of others'


def model_errors(
    files: list[Rows], solution: Solution, temperatures_c: Floats, widening: float
) -> tuple[Floats, Errors]:
    """The table `error_v` and the scalar errors. `widening` is 0 for a well-tested cell, and 1 for a generic model."""
    lasting, quick, loads, weights = [], [], [], []
    for rows, seen_v, unseen_v in zip(files, solution.misses_v, solution.unseen_misses_v, strict=True):
        width = len(rows.soc) // 60 + 1
        seen_lasting_v, unseen_lasting_v = uniform_filter1d(seen_v, width), uniform_filter1d(unseen_v, width)
        # A file left out may be the only one of its kind, and then its miss says too much.
        most_v2 = 9 * (seen_lasting_v**2 + np.median(seen_lasting_v**2))
        lasting.append(np.minimum((seen_lasting_v**2 + unseen_lasting_v**2) / 2, most_v2))
        quick.append(abs(seen_v - seen_lasting_v))
        loads.append(uniform_filter1d(load_v(rows, solution.tables, temperatures_c), width))
        weights.append(
            np.full(len(rows.soc), (0.1 if rows.recording.kind in ("OCV table", "slow sweep") else 1) / len(rows.soc))
        )
    lasting_v2, load, weight = np.concatenate(lasting), np.concatenate(loads), np.concatenate(weights)
    soc, temperature_c = np.concatenate([r.soc for r in files]), np.concatenate([r.temperature_c for r in files])

    loaded = load >= np.quantile(load, 0.5)
    share = float(np.clip(np.sqrt(np.median(lasting_v2[loaded] / (load[loaded] ** 2 + 1e-6))), 0.02, 0.3))
    place = np.interp(soc, SOC_KNOTS, np.arange(len(SOC_KNOTS)))
    near_soc = np.exp(-0.5 * ((place[:, None] - np.arange(len(SOC_KNOTS))) / 0.8) ** 2) * weight[:, None]
    near_heat = np.exp(-0.5 * ((temperature_c[:, None] - temperatures_c) / 10) ** 2) + 0.01
    static_v2 = np.maximum(lasting_v2 - (share * load) ** 2, lasting_v2 / 4)
    doubt = 3e-5
    # A mean of magnitudes, not of squares: the knees' misses would swamp their neighbours.
    mean_v = ((near_heat.T * np.sqrt(static_v2)) @ near_soc + doubt * UNCOVERED_V) / (near_heat.T @ near_soc + doubt)
    sigma_v = STATIC_SHARE * np.sqrt(np.pi / 2 * mean_v**2 + LEAST_V**2)
    fast_v = float(np.median(solution.tables[R0 : RC + FAST_PAIRS].sum(axis=0))) + 1e-3
    errors = Errors(
        load_share=round(float(np.hypot(LOAD_FACTOR * share, 0.25 * widening)), 4),
        noise_v=round(float(np.hypot(np.median(np.concatenate(quick)), 0.0014)), 5),
        soc=round(float(np.hypot(0.002, WIDER_SOC * widening)), 4),
        resistance_share=round(0.25 + widening * max(0.75, WIDER_LOAD_V / fast_v), 3),
    )
    return np.hypot(sigma_v, WIDER_V * widening), errors
