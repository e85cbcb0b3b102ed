"""The mean cell's two potentials: a starting curve each, and corrections that are sums of basis functions.

Both are laid over one axis, the normalised charge. It is in shares of the rating, and is 1 where the positive is as it
is at the top of the configured model. Where the pack has been, the corrections make the OCV whatever it showed.
Elsewhere they are 0, and the curve is that of the electrodes.

The basis functions and the starting curves are part of the saved state's format, as it holds only the heights.
"""

from typing import NamedTuple

import numpy as np

from bms.core.cell.electrodes import Electrodes, Potential, graphite_v
from bms.core.cell.model import OCV_SOC, CellModel
from bms.core.identify.tuning import PRIOR
from bms.core.numeric import Floats, Ints

CHARGE_STEP = 0.002  # numerical
CHARGE_GRID = np.arange(-0.4, 1.3, CHARGE_STEP)  # numerical
GRAPHITE_SPAN = 0.85  # physics: the true lithiation of a new cell's graphite when it is full
GRAPHITE_FOOT_SLOPE_V = 50.0  # physics: as its last lithium goes
BROAD_SPACING = 0.2  # numerical: between the basis functions of U_p
FINE_SPACING = 0.025  # numerical: between those of U_n
FINE_RANGE = (-0.1, 0.95)  # design: none lies in a top knee, which must hold the charge axis still
SHOULDER_WIDTHS = np.array([0.03, 0.01])  # tuned on histories: of the basis functions under a top knee
OWN_NEGATIVE = 0.0  # as a blur: not any graphite, but the configured model's own electrode


class Alignment(NamedTuple):
    """Where the negative electrode lies on the charge axis: x = (charge - x_0_charge) / Q_n."""

    x_0_charge: float
    Q_n: float
    blur: float = OWN_NEGATIVE  # of the steps between graphite's stages


def nearest_point(charge: Floats) -> Ints:
    """Of CHARGE_GRID."""
    return np.asarray(((charge - CHARGE_GRID[0]) / CHARGE_STEP + 0.5).astype(np.intp).clip(0, len(CHARGE_GRID) - 1))


def on_grid(voltage_v: Floats) -> Potential:
    return Potential.on_grid(CHARGE_GRID[0], CHARGE_STEP, voltage_v)


def _gaussians(charge: Floats, spacing: float, first: float, last: float) -> Floats:
    centres = np.arange(first, last + spacing / 2, spacing)
    return np.exp(-(((charge[..., None] - centres) / spacing) ** 2))


def broad_basis(charge: Floats) -> Floats:
    """[charge, function]"""
    return _gaussians(charge, BROAD_SPACING, 0.0, 1 + BROAD_SPACING)


class Potentials:
    """A built-in model stands for every make of its chemistry. Any other is of the cells in hand."""

    def __init__(self, model: CellModel) -> None:
        properties = model.properties
        any_make = model.of_any_make
        self.soh = model.soh
        self.any_graphite = any_make and properties.negative == "graphite"
        self.any_hard_carbon = any_make and properties.negative == "hard_carbon"
        self.any_oxide = self.any_graphite and properties.typical_positive_v is not None
        self.may_hold_silicon = self.any_graphite and properties.may_hold_silicon
        self._own = Electrodes.of(model)
        model_soc = 1 + (CHARGE_GRID - 1) / model.soh
        self.own_positive_v = self._own.U_p.at(model_soc)
        self.positive_v = self.own_positive_v
        if self.any_oxide:
            typical_v = np.polyval(properties.typical_positive_v or [], OCV_SOC).astype(float)
            self.positive_v = Potential.over_soc(typical_v).at(model_soc)
        self.usual_slope_v = float(np.median(on_grid(self.positive_v).slope_v[abs(CHARGE_GRID - 0.5) < 0.5]))

        # Each basis is [CHARGE_GRID, function].
        level = np.ones((len(CHARGE_GRID), 1))
        broad = broad_basis(CHARGE_GRID)
        shoulders = np.exp((CHARGE_GRID[:, None] - 1).clip(max=0) / SHOULDER_WIDTHS) * bool(properties.top_knee)
        self.positive_basis = np.hstack([level, broad, shoulders])
        self.positive_sigmas_v = np.repeat(
            [PRIOR.level_v, PRIOR.broad_charge * self.usual_slope_v, PRIOR.shoulder_v],
            [level.shape[1], broad.shape[1], shoulders.shape[1]],
        )
        self.negative_basis = _gaussians(CHARGE_GRID, FINE_SPACING, *FINE_RANGE)
        self.negative_sigmas_v = np.full(self.negative_basis.shape[1], PRIOR.fine_v)

    def negative_v(self, x: Floats, blur: float) -> Floats:
        """U_n without corrections."""
        if blur == OWN_NEGATIVE:
            return self._own.U_n.at(x)
        return np.asarray(graphite_v(GRAPHITE_SPAN * x.clip(0), blur) - GRAPHITE_FOOT_SLOPE_V * x.clip(max=0))

    def electrodes(self, alignment: Alignment, positive_heights_v: Floats, negative_heights_v: Floats) -> Electrodes:
        """Both over the charge axis."""
        x = (CHARGE_GRID - alignment.x_0_charge) / alignment.Q_n
        return Electrodes(
            U_p=on_grid(self.positive_v + self.positive_basis @ positive_heights_v),
            U_n=on_grid(self.negative_v(x, alignment.blur) + self.negative_basis @ negative_heights_v),
        )
