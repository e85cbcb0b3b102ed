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


class CsvSamples:
    def __init__(self, source: Source) -> None:
        self._table = table = Table(source, ["time_s", "current_a", "temperature_c", "voltage_v"])
        table.require("time_s", "current_a", "voltage_v")
        self.cell_count = table.cell_count or 1
        self._units_checked = False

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
            heat_c = block[:, 2] if "temperature_c" in self._table.keys else np.full(len(block), np.nan)
            for (time_s, current_a), temperature_c, row_v in zip(
                block[:, :2].tolist(), heat_c.tolist(), cell_v, strict=True
            ):
                if not math.isnan(current_a):
                    held_a, held_s = current_a, time_s
                yield Sample(time_s, held_a if time_s - held_s <= CURRENT_HOLD_S else math.nan, row_v, temperature_c)
