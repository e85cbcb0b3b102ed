"""Months of two road cars' telemetry, beside the cars' own SOC."""

import numpy as np

from bench.data import DATA, Columns, read, samples, table
from bms.core.engine import Engine
from bms.core.numeric import Floats, rms
from bms.core.settings import CellSettings, Pack
from bms.files.modelfile import load_model, oxide_makes

RATED_AH = 150.0  # not published; a round guess from the charge between the cars' own SOC readings


def drive(name: str) -> tuple[Columns, Floats, Engine]:
    """The recording, and [row, SOC and its sigma]."""
    columns = read(DATA / "cells" / "ev_field" / f"{name}.csv.gz")
    count = sum(key.startswith("cell_") for key in columns)
    pack = Pack(load_model("nmc"), count, CellSettings(capacity_ah=RATED_AH))
    pack.oxide_makes = oxide_makes
    engine = Engine(pack)
    return columns, np.array([(s.soc, s.soc_sigma) for s in map(engine.step, samples(columns))]), engine


def main() -> None:
    rows = []
    for title, name in (("The first", "car2"), ("The second", "car3")):
        columns, found, _ = drive(name)
        ours, theirs = 100 * found[:, 0], 100 * columns["bms_soc"]
        line = np.polyfit(theirs, ours, 1)
        ends = np.polyval(line, [20, 100])
        rows.append(
            {
                "Road car": title,
                "Mean difference": float(np.mean(ours - theirs)),
                "Ours at their 20 and 100 %": f"{ends[0]:.0f} and {ends[1]:.0f}",
                "RMS about that line": rms(ours - np.polyval(line, theirs)),
                "Mean sigma": float(100 * found[:, 1].mean()),
            }
        )
    table(" | ".join(rows[0]), (row.values() for row in rows))
