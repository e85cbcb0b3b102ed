"""What one action would win by itself, and which cell surely limits the pack."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bms.core.numeric import Floats
from bms.core.pack.alignment import Alignment

SURE_SIGMAS = 2.0  # design: by which the limiting cell holds less than every other


class Gain(NamedTuple):
    ah: float = math.nan
    sigma_ah: float = math.nan


@dataclass(frozen=True)
class Gains:
    """It needs two cells with a capacity. Sigmas are of each cell against the others."""

    now: Alignment
    capacity_sigma_ah: Floats
    headroom_sigma_ah: Floats

    def _stored_sigma_ah(self, cell: int | np.intp) -> float:
        return math.hypot(self.capacity_sigma_ah[cell], self.headroom_sigma_ah[cell])

    @property
    def limiting_cell(self) -> int | None:
        """Counted from 1."""
        first, second = np.argsort(self.now.stored_ah)[:2]
        sigma_ah = math.hypot(self._stored_sigma_ah(first), self._stored_sigma_ah(second))
        is_sure = self.now.stored_ah[second] - self.now.stored_ah[first] > SURE_SIGMAS * sigma_ah
        return int(first) + 1 if is_sure else None

    def _between(self, one_end: int | np.intp, other_end: int | np.intp) -> float:
        """The sigma of what is won when one cell takes another's place at the pack's empty end."""
        if one_end == other_end:
            return float(self.headroom_sigma_ah[one_end])
        return math.hypot(self._stored_sigma_ah(one_end), self._stored_sigma_ah(other_end))

    def of_replacing(self, cell: int) -> Gain:
        """With one that never limits the pack. The others keep their charge."""
        now = self.now
        others = Alignment(np.where(np.arange(len(now.soc)) == cell, np.nan, now.soc), now.capacity_ah)
        sigma_ah = self._between(np.nanargmin(now.stored_ah), np.nanargmin(others.stored_ah))
        return Gain(others.pack_ah - now.pack_ah, sigma_ah)

    @property
    def of_balancing(self) -> Gain:
        now = self.now
        smallest = np.nanargmin(now.stored_ah + now.headroom_ah)
        fullest = np.nanargmin(now.headroom_ah)
        sigma_ah = math.hypot(self._between(np.nanargmin(now.stored_ah), smallest), self.headroom_sigma_ah[fullest])
        return Gain(max(float(now.capacity_ah[smallest]) - now.pack_ah, 0.0), sigma_ah)
