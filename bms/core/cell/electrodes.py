"""How the OCV curve changes with age: the two electrodes' curves slide and shrink against each other."""

import numpy as np

from bms.core.cell.model import OCV_SOC, CellModel
from bms.core.numeric import Floats

_CHARGE = np.linspace(-0.05, 1.15, 1201)  # numerical: charge as a share of the fresh capacity, past both ends


def _extended(curve: Floats, at: Floats, span: int) -> Floats:
    """A curve over SOC 0..1, continued along the slope of its last `span` points at each end."""
    low, high = (curve[span] - curve[0]) / OCV_SOC[span], (curve[-1] - curve[-1 - span]) / OCV_SOC[span]
    return np.asarray(np.interp(at, OCV_SOC, curve) + low * np.minimum(at, 0) + high * np.maximum(at - 1, 0))


def aged_curve(model: CellModel, lithium_loss: float, negative_loss: float) -> tuple[Floats, float]:
    """The OCV over the aged cell's own SOC, and its share of the fresh capacity.

    Both losses are shares of the fresh capacity. Losing both electrodes and lithium alike only shrinks the cell.
    """
    positive_v = _extended(model.ocv + model.negative, _CHARGE + lithium_loss, 2)
    negative_v = _extended(model.negative, _CHARGE / (1 - negative_loss), 2)
    voltage_v = np.maximum.accumulate(positive_v - negative_v) + 1e-9 * np.arange(len(_CHARGE))
    empty, full = np.interp(model.ocv[[0, -1]], voltage_v, _CHARGE)
    return np.interp(empty + OCV_SOC * (full - empty), _CHARGE, voltage_v), float(full - empty)
