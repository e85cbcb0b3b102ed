"""The test data, and running the engine over it. Tests use these too."""

import gzip
import os
from collections.abc import Iterable, Iterator
from functools import cache
from pathlib import Path

import numpy as np

from bms.core.cell.model import CellModel
from bms.core.engine import Engine
from bms.core.numeric import Floats
from bms.core.sample import Block, Sample
from bms.core.snapshot import Snapshot
from bms.files.modelfile import library
from bms.fit.fitting import fit_model
from bms.fit.recording import read_recording
from bms_sim.simulation import Moment

ROOT = Path(__file__).resolve().parent.parent
DATA = Path(os.environ.get("BMS_DATA", ROOT.parent / "shared" / "data"))
Columns = dict[str, Floats]


def read(path: Path) -> Columns:
    with gzip.open(path, "rt") if path.suffix == ".gz" else path.open() as file:
        names = file.readline().strip().split(",")
        rows = [[float(text or "nan") for text in line.strip().split(",")] for line in file]
    return dict(zip(names, np.array(rows).T, strict=True))


def select(columns: Columns, rows: object) -> Columns:
    return {name: column[rows] for name, column in columns.items()}  # type: ignore[call-overload]


@cache
def fitted(files: tuple[Path, ...], capacity_ah: float) -> CellModel:
    return fit_model(
        [read_recording(path, capacity_ah) for path in files], capacity_ah, library(), None, None, lambda _: None
    ).model


def samples(columns: Columns) -> Iterator[Sample]:
    """The measured columns alone."""
    cells = [column for name, column in columns.items() if name.startswith("cell_")]
    unknown = np.full(len(columns["time_s"]), np.nan)
    others = (columns.get(name, unknown).tolist() for name in ("time_s", "current_a", "temperature_c", "pack_v"))
    rows = zip(*others, np.column_stack(cells or [columns["voltage_v"]]), strict=True)
    for time_s, current_a, temperature_c, pack_v, cell_v in rows:
        yield Sample(time_s, current_a, cell_v, temperature_c, pack_v=pack_v)


def block(columns: Columns) -> Block:
    return Block.of(list(samples(columns)))


def sample_of(moment: Moment) -> Sample:
    return Sample(moment.time_s, moment.current_a, moment.cell_v, moment.temperature_c)


def follow(engine: Engine, moments: Iterable[Moment]) -> Iterator[tuple[Moment, Snapshot]]:
    return ((moment, engine.step(sample_of(moment))) for moment in moments)


def table(head: str, rows: Iterable[Iterable[object]]) -> None:
    """Print Markdown, as the docs have it."""
    print(f"\n| {head} |\n|{'---|' * (head.count('|') + 1)}")
    for row in rows:
        print(
            "| " + " | ".join(f"{value:.2f}" if isinstance(value, float) else str(value) for value in row) + " |",
            flush=True,
        )
