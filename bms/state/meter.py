"""Energy totals that never step back, which Home Assistant would take for a meter's reset.

The saved state may be many minutes old after a crash. So a ceiling a little above each total goes to disk first, and
nothing higher is published. After a crash, the totals wait at that ceiling until the count has caught up.
"""

import logging
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from bms.core.numeric import Floats
from bms.state.notes import read_note, write_note

LEAD_S = 600.0  # the ceiling leads by this much of the present power,
LEAST_LEAD = 0.01  # or this share of the pack's energy
log = logging.getLogger(__name__)


class Meter:
    """Totals are arrays of the energy in and the energy out. `submit` runs a write off the tick."""

    def __init__(self, folder: Path, pack_wh: float, submit: Callable[[Callable[[], None]], object]) -> None:
        self._path, self._least_lead_wh, self._submit = folder / "meter.json", LEAST_LEAD * pack_wh, submit
        self._shown_wh, self._asked_wh, self._ceiling_wh = np.zeros(2), np.zeros(2), np.zeros(2)

    def restore(self, counted_wh: Floats) -> None:
        """`counted_wh` is what the saved state holds."""
        counted_wh = np.fmax(counted_wh, read_note(self._path, "in_wh", "out_wh") or 0.0)
        self._shown_wh = self._asked_wh = self._ceiling_wh = counted_wh

    def show(self, counted_wh: Floats, power_w: float) -> Floats:
        flowing_w = np.nan_to_num([power_w, -power_w]).clip(0)
        lead_wh = np.maximum(flowing_w * LEAD_S / 3600, self._least_lead_wh)
        if (counted_wh + lead_wh / 2 > self._asked_wh).any():
            self._asked_wh = np.maximum(self._asked_wh, counted_wh + lead_wh)
            self._submit(partial(self._write, self._asked_wh))
        self._shown_wh = np.maximum(self._shown_wh, np.minimum(counted_wh, self._ceiling_wh))
        return self._shown_wh

    def close(self) -> None:
        """After a clean stop, there is nothing to wait for."""
        if self._asked_wh.any():
            self._submit(partial(self._write, self._shown_wh))

    def _write(self, ceiling_wh: Floats) -> None:
        try:
            write_note(self._path, in_wh=ceiling_wh[0], out_wh=ceiling_wh[1])
        except OSError as error:  # totals that stand still would be worse
            log.warning(
                "%s: cannot write it (%s), so a crash may set the energy totals back", self._path, error.strerror
            )
        self._ceiling_wh = ceiling_wh
