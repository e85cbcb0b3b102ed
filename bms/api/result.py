"""What a replay has found."""

import os
from dataclasses import dataclass, field
from datetime import tzinfo
from pathlib import Path

from bms.api.estimate import Estimate
from bms.api.outputs import output, write_learnt
from bms.core.engine import Engine
from bms.errors import require_extra
from bms.outputs.fields import cell_columns
from bms.outputs.rows import Columns
from bms.outputs.words import summary_words
from bms.reports.trace import Trace


@dataclass(frozen=True)
class Background:
    """What the report and the command need besides."""

    name: str
    paths: list[Path]
    engine: Engine
    trace: Trace
    origin_s: float
    zone: tzinfo | None


@dataclass(frozen=True)
class Result:
    last: Estimate  # after the last row
    rows: Columns = field(repr=False)  # the columns of `bms replay --out`, as arrays
    taken: dict[str, str]  # which column was taken for what
    warnings: list[str]
    background: Background = field(repr=False)

    @property
    def summary(self) -> dict[str, list[str]]:
        """The answer in sentences, by heading."""
        faults = [f"bms itself has failed. {fault.rstrip('.')}" for fault in self.last.errors]
        return summary_words(self.last.as_dict(), cell_columns(self.last.snapshot), faults)

    def report_html(self) -> str:
        require_extra("report", "matplotlib")
        from bms.reports.replay import replay_page
        from bms.reports.timeaxis import TimeAxis

        seen, snapshot = self.background, self.last.snapshot
        times = TimeAxis(float(seen.trace.rows["time_s"][0]), snapshot.time_s, seen.origin_s, seen.zone)
        return replay_page(seen.name, snapshot, seen.trace, times, self.summary, list(self.taken.items()))

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write a self-contained web page."""
        with output(Path(path), *self.background.paths) as page:
            page.write(self.report_html())

    def export_model(self, path: str | os.PathLike[str]) -> None:
        """Write the model that has been learnt."""
        write_learnt(Path(path), self.last.snapshot, *self.background.paths)
