"""Each cell's resistance: the filter's factor, averaged over the charge that has moved."""

import numpy as np

from bms.core.filter.view import RESISTANCE, RESISTANCE_VARIANCE, UNREAD_S, View
from bms.core.numeric import Floats, Saved

MEMORY = 1.0  # design: capacities of charge
KNOWN_SHARE = 0.3  # design: a factor with a larger sigma than this share counts for less
FRESH_S = 120.0  # design: a cell that has not been read for this long does not count
LEAST_WEIGHT = 0.01  # design: capacities of charge, before there is a value


class Resistances:
    def __init__(self, view: View, rated_ah: float) -> None:
        self._view = view
        self._rated_ah = rated_ah
        self._sum, self._weight = np.zeros((2, view.rows.shape[1]))
        self._model = view.model
        self._model_v = view.fast_v  # the configured model's, on which the factors are kept
        self._scale = 1.0  # the present model's over that

    @property
    def ohm(self) -> Floats:
        """What a pulse of a minute meets, referred to 25 degrees and half charge."""
        factor = self._sum / np.where(self._weight > LEAST_WEIGHT, self._weight, np.nan)
        return np.asarray(self._model_v / self._rated_ah * factor)

    def add(self, moved: float) -> None:
        """`moved` is the charge since the last call, in capacities."""
        rows = self._view.rows
        if self._view.model is not self._model:
            self._model = self._view.model
            self._scale = self._view.fast_v / self._model_v
        known = np.minimum((KNOWN_SHARE * rows[RESISTANCE]) ** 2 / rows[RESISTANCE_VARIANCE], 1.0) ** 2
        weight = moved * known * (rows[UNREAD_S] < FRESH_S)
        kept = np.exp(-weight / MEMORY)
        self._sum = kept * self._sum + weight * self._scale * rows[RESISTANCE]
        self._weight = kept * self._weight + weight

    def forget(self, cell: int | slice) -> None:
        self._sum[cell] = self._weight[cell] = 0

    def export(self) -> Saved:
        return {"weighted_factor": self._sum, "weight": self._weight}

    def restore(self, saved: Saved) -> None:
        self._sum[:] = saved["weighted_factor"]
        self._weight[:] = saved["weight"]
