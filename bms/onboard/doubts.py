"""Readings that the estimator has had to leave out, so often that the recording is not what it was said to be."""

from bms.core.findings import Finding
from bms.core.numeric import Records
from bms.core.sample import CURRENT_A, MOST_C_RATE, Block
from bms.core.settings import Pack

TOO_LARGE_SHARE = 0.02  # of the rows
OUT_OF_RANGE_SHARE = 0.05
ABOVE_V, BELOW_V = 0.1, 0.3  # beyond the cut-offs


class Doubts:
    def __init__(self, pack: Pack) -> None:
        self._pack = pack
        self._rows = self._too_large = self._out_of_range = 0

    def look(self, block: Block, results: Records) -> None:
        pack = self._pack
        self._rows += len(results)
        self._too_large += int((abs(block.pack[:, CURRENT_A]) >= MOST_C_RATE * pack.rated_ah).sum())
        outside = (results["cell_min_v"] > pack.max_v + ABOVE_V) | (results["cell_max_v"] < pack.min_v - BELOW_V)
        self._out_of_range += int(outside.sum())

    def findings(self) -> tuple[Finding, ...]:
        """Each one's size is the share of the rows that it concerns."""
        found = []
        if self._too_large > TOO_LARGE_SHARE * self._rows:
            text = f"Many currents are over {MOST_C_RATE:g} C, and were left out: check their unit, and the capacity."
            found.append(Finding(None, "current_sensor", 0.0, 100 * self._too_large / self._rows, "%", text))
        if self._out_of_range > OUT_OF_RANGE_SHARE * self._rows:
            text = "The voltages are often outside the model's range: check the model, min_v and max_v."
            found.append(Finding(None, "model", 0.0, 100 * self._out_of_range / self._rows, "%", text))
        return tuple(found)
