"""How the cells' charge windows line up, and the pack's OCV curve that follows (Dubarry et al. 2015, eqs. 5-12)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bms.core.cell.model import OCV_SOC
from bms.core.numeric import Floats


@dataclass(frozen=True)
class Alignment:
    """Cells without an estimate are NaN, and are left out of the pack's figures."""

    soc: Floats
    capacity_ah: Floats

    @classmethod
    def steadied(cls, soc: Floats, capacity_ah: Floats, extra_headroom_ah: Floats) -> "Alignment":
        """With the cells' mean headroom, but parted by the slow imbalance."""
        common_ah = ((1 - soc) * capacity_ah - extra_headroom_ah)[np.isfinite(soc)]
        headroom_ah = extra_headroom_ah + common_ah.sum() / max(len(common_ah), 1)
        return cls(1 - headroom_ah / capacity_ah + 0 * soc, capacity_ah)

    @cached_property
    def stored_ah(self) -> Floats:
        return self.soc * self.capacity_ah

    @cached_property
    def headroom_ah(self) -> Floats:
        return self.capacity_ah - self.stored_ah

    @cached_property
    def pack_ah(self) -> float:
        return float(np.nanmin(self.stored_ah) + np.nanmin(self.headroom_ah))

    @property
    def _first(self) -> int:
        return int(np.isfinite(self.soc).argmax())

    @property
    def sf(self) -> Floats:
        """Each capacity over cell 1's."""
        return np.asarray(np.where(np.isnan(self.soc), np.nan, self.capacity_ah) / self.capacity_ah[self._first])

    @property
    def tf(self) -> Floats:
        """Cell 1's SOC less each cell's, when the pack is full."""
        at_full = self.soc + np.nanmin(self.headroom_ah) / self.capacity_ah
        return np.asarray(at_full[self._first] - at_full)

    @property
    def bleed_ah(self) -> Floats:
        """The least to take from each cell so that the smallest can be used from end to end."""
        smallest_ah = np.nanmin(self.stored_ah + self.headroom_ah)
        spare_ah = self.capacity_ah - smallest_ah
        # With the emptiest cell at 0, each may hold at most its spare capacity.
        return np.asarray((self.stored_ah - np.nanmin(self.stored_ah) - spare_ah).clip(0))

    def pack_ocv_v(self, ocv: Floats, pack_soc: Floats) -> Floats:
        """The string's open-circuit voltage; `ocv` is [cell, SOC]."""
        moved_ah = pack_soc * self.pack_ah - np.nanmin(self.stored_ah)
        cells = zip(self.soc, self.capacity_ah, ocv, strict=True)
        return np.asarray(
            np.nanmean([np.interp(soc + moved_ah / ah, OCV_SOC, v) for soc, ah, v in cells], axis=0) * len(ocv)
        )
