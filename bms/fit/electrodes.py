"""Splitting an OCV curve into its electrodes, so that it can be aged."""

from itertools import product

import numpy as np

from bms.core.cell.electrodes import PLATEAU_V, graphite_v
from bms.core.cell.model import OCV_SOC, Chemistry
from bms.core.numeric import Floats

LFP_SLOPE_V, OXIDE_SLOPE_V = 0.015, 0.5  # per unit of SOC, at most; from the same half cells as graphite


def _graphite_within(ocv: Floats) -> Floats:
    """A layered oxide's curve is smooth, so the OCV's steps say where graphite's stages lie."""
    used = (OCV_SOC > 0.12) & (OCV_SOC < 0.9)

    def roughness(window: tuple[float, float]) -> float:
        positive_v = (ocv + graphite_v(window[0] + window[1] * OCV_SOC))[used]
        return float(np.polyfit(OCV_SOC[used], positive_v, 3, full=True)[1][0])

    start, span = min(product(np.arange(-0.04, 0.04, 0.005), np.arange(0.6, 0.96, 0.01)), key=roughness)
    return graphite_v((start + span * OCV_SOC).clip(0))


def negative_curve(ocv: Floats, chemistry: Chemistry) -> Floats:
    """Below some SOC the positive electrode is a straight line, and all the rest of the OCV is the negative's."""
    is_lfp = chemistry == "lfp"
    negative_v = np.full(len(ocv), PLATEAU_V) if chemistry in ("lfp", "sodium") else _graphite_within(ocv)
    join = int(np.searchsorted(OCV_SOC, {"lfp": 0.85, "sodium": 0.28}.get(chemistry, 0.4)))
    positive_v = ocv + negative_v
    own_slope_v = (positive_v[join + 10] - positive_v[join - 10]) / (OCV_SOC[join + 10] - OCV_SOC[join - 10])
    slope_v = np.clip(own_slope_v, 0, LFP_SLOPE_V if is_lfp else OXIDE_SLOPE_V)
    negative_v[:join] = (positive_v[join] + slope_v * (OCV_SOC - OCV_SOC[join]) - ocv)[:join]
    negative_v[-20:] = negative_v[-20]
    return np.asarray(np.maximum.accumulate(negative_v[::-1])[::-1])
