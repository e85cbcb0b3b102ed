"""The CSV that replay writes."""

from typing import IO

import numpy as np

from bms.core.snapshot import Snapshot

PACK_COLUMNS = "time_s,status,soc_pct,soc_sigma_pct,soh_pct,capacity_ah,dominant_cell,display_soc_pct"
CELL_COLUMNS = ("soc_pct", "soc_sigma_pct", "capacity_ah", "capacity_sigma_ah")


class ResultWriter:
    def __init__(self, file: IO[str], count: int) -> None:
        """With columns for `count` cells."""
        self._file = file
        names = [f"cell_{cell}_{column}" for cell in range(1, count + 1) for column in CELL_COLUMNS]
        file.write(",".join([PACK_COLUMNS, *names]) + "\n")
        self._cells_format = ",%.3f,%.3f,%.6g,%.4g" * count

    def write(self, s: Snapshot) -> None:
        soh, dominant = s.soh, s.dominant_cell or ""
        time_s = s.time_s if s.time_s % 1 == 0 else round(s.time_s, 6)
        figures = 100 * s.soc, 100 * s.soc_sigma, 100 * soh, s.capacity_ah, dominant, 100 * s.display_soc
        line = "%.16g,%s,%.3f,%.3f,%.2f,%.6g,%s,%.3f" % (time_s, s.status, *figures)  # noqa: UP031  # twice as fast
        if self._cells_format:
            cells = s.health.cells
            columns = np.array([100 * s.cell_soc, 100 * s.cell_soc_sigma, cells.capacity_ah, cells.sigma_ah])
            line += self._cells_format % tuple(columns.T.ravel().tolist())
        self._file.write(line.replace("nan", "") + "\n")
