"""Each cell's resistance: the filter's factor, averaged over the charge that has moved."""

import math
from typing import NamedTuple

import numpy as np

from bms.core.filter.view import RESISTANCE, RESISTANCE_VARIANCE, UNREAD_S, View
from bms.core.numeric import Floats, Saved, inlined

MEMORY = 1.0  # design: capacities of charge
KNOWN_SHARE = 0.3  # design: a factor with a larger sigma than this share counts for less
FRESH_S = 120.0  # design: a cell that has not been read for this long does not count
LEAST_WEIGHT = 0.01  # design: capacities of charge, before there is a value


class ResistanceArrays(NamedTuple):
    weighted_factor: Floats
    weight: Floats
    scale: Floats  # of one: the present model's resistance over the configured one's


@inlined
def average_resistances(arrays: ResistanceArrays, rows: Floats, moved: float) -> None:
    """`moved` is the charge since the last call, in capacities."""
    for c in range(rows.shape[1]):
        known = min((KNOWN_SHARE * rows[RESISTANCE, c]) ** 2 / rows[RESISTANCE_VARIANCE, c], 1.0) ** 2
        weight = moved * known * (rows[UNREAD_S, c] < FRESH_S)
        kept = math.exp(-weight / MEMORY)
        arrays.weighted_factor[c] = kept * arrays.weighted_factor[c] + weight * arrays.scale[0] * rows[RESISTANCE, c]
        arrays.weight[c] = kept * arrays.weight[c] + weight


class Resistances:
    def __init__(self, view: View, rated_ah: float) -> None:
        self._view = view
        self._rated_ah = rated_ah
        self._sum, self._weight = np.zeros((2, view.rows.shape[1]))
        self._model_v = view.fast_v  # the configured model's, on which the factors are kept
        self.arrays = ResistanceArrays(self._sum, self._weight, np.ones(1))

    @property
    def ohm(self) -> Floats:
        """What a pulse of a minute meets, referred to 25 degrees and half charge."""
        factor = self._sum / np.where(self._weight > LEAST_WEIGHT, self._weight, np.nan)
        return np.asarray(self._model_v / self._rated_ah * factor)

    def take_model(self) -> None:
        self.arrays.scale[0] = self._view.fast_v / self._model_v

    def forget(self, cell: int | slice) -> None:
        self._sum[cell] = self._weight[cell] = 0

    def export(self) -> Saved:
        return {"weighted_factor": self._sum.astype(np.float32), "weight": self._weight.astype(np.float32)}

    def restore(self, saved: Saved) -> None:
        self._sum[:] = saved["weighted_factor"]
        self._weight[:] = saved["weight"]
