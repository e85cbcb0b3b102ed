"""Format 2 saved a learnt model's parameters in sigmas from their priors. These are those priors.

They must never change, whatever becomes of those that identification uses.
"""

import numpy as np

from bms.core.cell.electrodes import Potential
from bms.core.cell.model import FAST_PAIRS, HYSTERESIS, OCV_SOC, R0, RC, REFERENCE_C, CellModel
from bms.core.numeric import Floats

PARAMETER_COUNT = 83


def _usual_slope_v(model: CellModel) -> float:
    positive_v = model.ocv + model.negative
    if model.generic and not model.soh_sigma and model.chemistry in ("nmc", "nca"):
        positive_v = np.polyval((0.44, 0.25, 3.6), OCV_SOC).astype(float)
    charge = np.arange(-0.4, 1.3, 0.002)
    on_charge_v = Potential.over_soc(positive_v).at(1 + (charge - 1) / model.soh)
    return float(np.median(Potential.on_grid(-0.4, 0.002, on_charge_v).slope_v[abs(charge - 0.5) < 0.5]))


def physical_parameters(sigmas: Floats, model: CellModel) -> dict[str, Floats]:
    """`sigmas` is [learnt model, parameter], and `model` is the configured one. The keys are those of format 3."""
    middle = np.median(model.at(REFERENCE_C), axis=1)
    fast_v = float(middle[R0 : RC + FAST_PAIRS].sum())
    slope_v = _usual_slope_v(model)
    priors = {  # each parameter's mean and sigma
        "positive_v": [(0, 0.015)] + [(0, 0.06 * slope_v)] * 7 + [(0, 0.015)] * 2,
        "negative_v": [(0, -np.hypot(0.003, 0.015 * slope_v))] * 43,  # it corrected the cell's voltage, and not U_n
        "activation_k": [(3000, 1200)],
        "zero_reading_c_rate": [(0, 0.003)],
        "diffusion_lead": [(0.015, 0.04)] * 6,
        "resistance_v": (fast_v * np.array([(1, 1), *[(0, 0.15)] * 6, (0.3, 0.5), *[(0.05, 0.15)] * 2])).tolist(),
        "hysteresis_v": [(middle[HYSTERESIS] / 3, 0.008)] * 3 + [(0, 0.004)] * 6,
        "entropy_v_per_k": [(0, 0.00015)] * 3,
    }
    mean, sigma = np.concatenate([np.array(group, float) for group in priors.values()]).T
    values = mean + sigma * sigmas.reshape(len(sigmas), PARAMETER_COUNT)
    ends = np.cumsum([len(group) for group in priors.values()])
    return dict(zip(priors, np.split(values, ends[:-1], axis=1), strict=True))
