"""A CSV of a pack as the engine's samples. Reference columns are never read."""

import math
from collections.abc import Iterator

import numpy as np

from bms.core.numeric import Floats
from bms.core.sample import Sample
from bms.errors import InputError
from bms.files.table import Table
from bms.files.text import Source

CURRENT_HOLD_S = 30.0  # a blank current is the last one for this long, as in a log of mixed rates
_OTHERS = ("time_s", "current_a", "temperature_c", "pack_v", "cell_min_number", "cell_max_number")


class CsvSamples:
    def __init__(self, source: Source) -> None:
        self._table = table = Table(source, [*_OTHERS, "voltage_v", "cell_min_v", "cell_max_v"])
        table.require("time_s", "current_a", "voltage_v")
        self.extremes_only = "cell_min_v" in table.keys
        self.cell_count = 2 if self.extremes_only else table.cell_count or 1
        self._units_checked = False

    def _column(self, block: Floats, key: str) -> list[float]:
        keys = self._table.keys
        return block[:, keys.index(key)].tolist() if key in keys else [math.nan] * len(block)

    def _check_units(self, cell_v: Floats) -> None:
        read_v = cell_v[cell_v > 0]
        self._units_checked = read_v.size > 0
        if self._units_checked and (usual_v := np.median(read_v)) > 6:
            fix = (
                "If it is in mV, say so in the header: cell_1_mv"
                if usual_v > 1500
                else "Give each cell a column: cell_1_v"
            )
            raise InputError(f"{self._table.place}: a voltage of {usual_v:g} is not that of one cell in volts. {fix}.")

    def __iter__(self) -> Iterator[Sample]:
        held_a, held_s = math.nan, -math.inf
        for block in self._table:
            cell_v = np.ascontiguousarray(block[:, -self.cell_count :])
            if not self._units_checked:
                self._check_units(cell_v)
            columns = (self._column(block, key) for key in _OTHERS)
            for time_s, current_a, temperature_c, pack_v, lowest, highest, row_v in zip(*columns, cell_v, strict=True):
                if not math.isnan(current_a):
                    held_a, held_s = current_a, time_s
                current_a = held_a if time_s - held_s <= CURRENT_HOLD_S else math.nan
                yield Sample(time_s, current_a, row_v, temperature_c, None, None, pack_v, (lowest, highest))
