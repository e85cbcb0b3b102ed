"""Months of two road cars' telemetry, beside the cars' own SOC."""

import numpy as np

from bench.data import DATA, Columns, read, samples, table
from bms.engine import Engine
from bms.files.modelfile import load_model
from bms.numeric import Floats, rms
from bms.settings import CellSettings, Pack

RATED_AH = 150.0  # not published; a round guess from the charge between the cars' own SOC readings


def drive(name: str) -> tuple[Columns, Floats, Engine]:
    """The recording, and [row, SOC and its sigma]."""
    columns = read(DATA / "cells" / "ev_field" / f"{name}.csv.gz")
    count = sum(key.startswith("cell_") for key in columns)
    engine = Engine(Pack(load_model("nmc"), count, CellSettings(capacity_ah=RATED_AH)))
    return columns, np.array([(s.soc, s.soc_sigma) for s in map(engine.step, samples(columns))]), engine


def main() -> None:
    rows = []
    for name in ("car2", "car3"):
        columns, found, engine = drive(name)
        ours, theirs = 100 * found[:, 0], 100 * columns["bms_soc"]
        line = np.polyfit(theirs, ours, 1)
        ends, now = np.polyval(line, [20, 100]), engine.health.alignment
        rows.append(
            [
                name, int(np.isnan(found).sum()), float(np.mean(ours - theirs)), rms(ours - theirs), f"{ends[0]:.0f} and {ends[1]:.0f}",
                rms(ours - np.polyval(line, theirs)), float(100 * found[:, 1].mean()), f"{np.median(now.capacity_ah):.0f} Ah ({engine.health.summary.source})",
                int(engine.window.state["dominant"]) + 1,
            ]
        )  # fmt: skip
    table(
        "Car | NaN | Mean difference | RMS | Ours at their 20 and 100 % | RMS about that line | Mean sigma | Median cell | Dominant cell",
        rows,
    )
