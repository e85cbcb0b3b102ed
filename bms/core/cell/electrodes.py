"""How the OCV curve changes with age: the two electrodes' curves slide and shrink against each other."""

import numpy as np

from bms.core.cell.model import OCV_SOC, CellModel
from bms.core.numeric import Floats

_CHARGE = np.linspace(-0.05, 1.15, 1201)  # numerical: charge as a share of the fresh capacity, past both ends
# Graphite against lithium, over its lithiation: the mean of both directions
PLATEAU_V, FOOT = 0.0895, (0.6565, 0.0134)  # paper: fitted to Rehm et al. 2025; the foot's height and width
STAGES = ((0.0912, 0.1585, 0.0595), (0.038, 0.5074, 0.0456))  # paper: likewise; each step's height, place and width


def graphite_v(lithiation: Floats, blur: Floats | float = 1.0) -> Floats:
    """A cell that is not filled evenly has its steps wider by `blur`."""
    stages_v = sum(height_v * (1 - np.tanh((lithiation - at) / (width * blur))) / 2 for height_v, at, width in STAGES)
    return np.asarray(PLATEAU_V + FOOT[0] * np.exp(-lithiation / FOOT[1]) + stages_v)


def extended(curve: Floats, at: Floats) -> Floats:
    """A curve over SOC 0..1, continued along its slope at each end."""
    low, high = (curve[2] - curve[0]) / OCV_SOC[2], (curve[-1] - curve[-3]) / OCV_SOC[2]
    return np.asarray(np.interp(at, OCV_SOC, curve) + low * np.minimum(at, 0) + high * np.maximum(at - 1, 0))


def aged_curve(model: CellModel, lithium_loss: float, negative_loss: float) -> tuple[Floats, float]:
    """The OCV over the aged cell's own SOC, and its share of the fresh capacity.

    Both losses are shares of the fresh capacity. Losing both electrodes and lithium alike only shrinks the cell.
    """
    positive_v = extended(model.ocv + model.negative, _CHARGE + lithium_loss)
    negative_v = extended(model.negative, _CHARGE / (1 - negative_loss))
    voltage_v = np.maximum.accumulate(positive_v - negative_v) + 1e-9 * np.arange(len(_CHARGE))
    empty, full = np.interp(model.ocv[[0, -1]], voltage_v, _CHARGE)
    return np.interp(empty + OCV_SOC * (full - empty), _CHARGE, voltage_v), float(full - empty)
