"""How far each cell is from an end, by its voltage. Near the ends, the curves of all makes are steep and alike."""

from typing import NamedTuple

import numpy as np

from bms.core.cell.model import ERROR, FAST_PAIRS, HYSTERESIS, OCV_SOC, R0, RC, TABLE_SOC, TRANSFER, arrhenius
from bms.core.filter.view import View
from bms.core.numeric import Floats

EMPTY, FULL = range(2)
LOAD_SIGMA_SHARE = 0.4  # design: of the drop under load, which is not well known near an end
NEAR_SOC = 0.02  # design: beforehand, the chance of being a distance d from the end falls as 1 / (d + this)^2
SHAPE_SIGMA_SHARE = 0.6  # tuned on makes: of that distance; makes differ so much in the shape of their ends,
BEYOND_SIGMA_SHARE = 0.7  # tuned on makes: and more, of how far a cell is behind the one that is nearest
WIDER_FOOT = 1.5  # tuned on makes: most hold more under their foot than the built-in cells do
END_SIGMAS = (0.014, 0.008)  # tuned on makes: of what lies beyond any voltage, at the empty end and at the full one
LAG_SIGMA_SHARE = 0.5  # tuned on drives: of the charge that diffusion hides,
LEAST_LAG_SIGMA = 0.012  # tuned on drives: and this much more at 1 C, whatever the chemistry
LAG_PAIR = -2  # design: the RC pair whose current is the one that diffusion follows


class Distance(NamedTuple):
    """From an end, by cell, as a share of its capacity. NaN for a cell that was not read."""

    soc: Floats
    sigma: Floats


def distance_from(end: int, view: View, cell_v: Floats, c_rate: float, resistance: Floats) -> Distance:
    """`resistance` is each cell's factor on the model's, from before the end, where the filter could still tell it."""
    towards = 1 if end == FULL else -1
    middle = view.table[:, len(TABLE_SOC) // 2]
    fast_v = (middle[R0] + middle[TRANSFER]) * c_rate + middle[RC : RC + FAST_PAIRS] @ view.pairs_c_rate[:FAST_PAIRS]
    drop_v = resistance * fast_v
    ocv_v = np.clip(cell_v - drop_v - np.mean(view.branch) * middle[HYSTERESIS], view.ocv[:, 0], view.ocv[:, -1])

    # The posterior over a grid of SOC. Arrays are [cell, SOC].
    distance = OCV_SOC if end == EMPTY else 1 - OCV_SOC
    step_v = np.gradient(view.ocv, axis=1)
    variance_v2 = middle[ERROR] ** 2 + (LOAD_SIGMA_SHARE * drop_v[:, None]) ** 2 + step_v**2 / 2
    density = np.exp(-((view.ocv - ocv_v[:, None]) ** 2) / variance_v2 / 2) / np.sqrt(variance_v2)
    weight = (density + 1e-12) / (distance + NEAR_SOC) ** 2
    weight /= weight.sum(axis=1, keepdims=True)
    mean = weight @ distance
    variance = weight @ distance**2 - mean**2

    # Under load, an electrode's surface reaches the end before its bulk does. Cold slows diffusion more than it
    # raises resistance: its activation energy is about twice as high.
    lag_c_rate = max(towards * view.pairs_c_rate[LAG_PAIR], 0.0)
    lag_c_rate *= arrhenius(view.temperature_c) ** 2 / view.span.share
    lag = view.model.properties.diffusion_lag * lag_c_rate
    variance += (LAG_SIGMA_SHARE * lag) ** 2 + max(LEAST_LAG_SIGMA * lag_c_rate, END_SIGMAS[end]) ** 2
    if view.model.of_any_make and end == EMPTY:
        mean *= WIDER_FOOT
    beyond = mean - np.fmin.reduce(mean)
    variance += (SHAPE_SIGMA_SHARE * mean + BEYOND_SIGMA_SHARE * beyond) ** 2
    return Distance(mean + lag, np.sqrt(variance))
