"""A row of results for each row of a recording: as columns, and as the CSV that replay writes."""

from collections.abc import Sequence
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from bms.core.numeric import Records
from bms.core.results import STATUSES
from bms.core.snapshot import Snapshot

DATES_S = (1e8, 1e10)  # a time between these is one since 1970
# Each column, and how it is written
PACK_COLUMNS = {
    "time_s": "%.16g",
    "status": "%s",
    "soc_pct": "%.3f",
    "soc_sigma_pct": "%.3f",
    "soh_pct": "%.2f",
    "capacity_ah": "%.6g",
    "dominant_cell": "%.0f",
    "display_soc_pct": "%.3f",
}
CELL_COLUMNS = {"soc_pct": "%.3f", "soc_sigma_pct": "%.3f", "capacity_ah": "%.6g", "capacity_sigma_ah": "%.4g"}
LAST_COLUMNS = {"date": "%s", "capacity_sigma_ah": "%.4g"}

Columns = dict[str, NDArray[Any]]


def _dates(time_s: NDArray[Any]) -> NDArray[Any]:
    is_date = (time_s > DATES_S[0]) & (time_s < DATES_S[1])
    return np.asarray(np.where(is_date, (1000 * time_s).round(), np.nan).astype("datetime64[ms]"))


def result_columns(results: Records, origin_s: float, snapshots: Sequence[Snapshot] = ()) -> Columns:
    """Unknown is NaN. With a snapshot of each row, every cell has its columns too."""
    time_s = results["time_s"]
    columns = {
        "time_s": np.where(time_s % 1 == 0, time_s, time_s.round(6)),
        "status": np.array(STATUSES)[results["status"]],
        **{f"{name}_pct": 100 * results[name] for name in ("soc", "soc_sigma", "soh")},
        "capacity_ah": results["capacity_ah"].copy(),
        "dominant_cell": np.where(results["dominant_cell"], results["dominant_cell"], np.nan),
        "display_soc_pct": 100 * results["display_soc"],
    }
    by_row = [
        (100 * s.cell_soc, 100 * s.cell_soc_sigma, s.health.cells.capacity_ah, s.health.cells.sigma_ah)
        for s in snapshots
    ]
    for number, of_cell in enumerate(np.array(by_row).T, 1):
        columns |= {f"cell_{number}_{name}": column for name, column in zip(CELL_COLUMNS, of_cell, strict=True)}
    return columns | {"date": _dates(time_s + origin_s), "capacity_sigma_ah": results["capacity_sigma_ah"].copy()}


class ResultWriter:
    def __init__(self, file: IO[str]) -> None:
        self._file = file
        self._format = ""

    def write(self, columns: Columns) -> None:
        if not self._format:
            cell_count = (len(columns) - len(PACK_COLUMNS | LAST_COLUMNS)) // len(CELL_COLUMNS)
            formats = [*PACK_COLUMNS.values(), *list(CELL_COLUMNS.values()) * cell_count, *LAST_COLUMNS.values()]
            self._format = ",".join(formats) + "\n"
            self._file.write(",".join(columns) + "\n")
        dates = columns["date"]
        written = columns | {"date": np.where(np.isnat(dates), "", np.datetime_as_string(dates))}
        rows = zip(*(column.tolist() for column in written.values()), strict=True)
        self._file.write("".join([self._format % row for row in rows]).replace("nan", ""))
