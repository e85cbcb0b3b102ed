"""Splitting an OCV curve into its electrodes, so that it can be aged."""

from itertools import product

import numpy as np

from bms.cell.model import OCV_SOC
from bms.numeric import Floats


def graphite_v(lithiation: Floats) -> Floats:
    """Graphite against lithium, fitted to the mean of both directions as measured by Rehm et al. 2025 (TUM)."""
    stages_v = 0.0456 * (1 - np.tanh((lithiation - 0.1585) / 0.0595)) + 0.019 * (1 - np.tanh((lithiation - 0.5074) / 0.0456))
    return np.asarray(0.0895 + 0.6565 * np.exp(-lithiation / 0.0134) + stages_v)


def negative_curve(ocv: Floats, flat_positive: bool) -> Floats:
    """The positive electrode is smooth, so the OCV's steps say where graphite's stages lie. What graphite does not
    explain belongs to the negative electrode near empty, and to the positive near full."""
    used = (OCV_SOC > 0.12) & (OCV_SOC < 0.9)
    degree = 1 if flat_positive else 3

    def roughness(window: tuple[float, float]) -> float:
        positive_v = (ocv + graphite_v(window[0] + window[1] * OCV_SOC))[used]
        return float(np.polyfit(OCV_SOC[used], positive_v, degree, full=True)[1][0])

    start, span = min(product(np.arange(-0.04, 0.04, 0.005), np.arange(0.6, 0.96, 0.01)), key=roughness)
    negative_v = graphite_v((start + span * OCV_SOC).clip(0))
    middle = (OCV_SOC >= 0.3) & (OCV_SOC <= (0.9 if flat_positive else 0.5))
    positive_v = np.polyval(np.polyfit(OCV_SOC[middle], (ocv + negative_v)[middle], 1), OCV_SOC)
    own = np.interp(OCV_SOC, [0.85, 0.9] if flat_positive else [0.3, 0.4], [1, 0])
    negative_v = own * (positive_v - ocv) + (1 - own) * negative_v
    negative_v[-20:] = negative_v[-20]
    return np.asarray(np.maximum.accumulate(negative_v[::-1])[::-1])
