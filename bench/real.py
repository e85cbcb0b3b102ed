"""Real cells of many makes, run from a built-in model as their owners would run them; and what each method adds."""

import csv
from collections.abc import Iterator
from multiprocessing import Pool
from typing import NamedTuple

import numpy as np

from bench.data import DATA, Columns, read, samples, select, table
from bench.learning import owners_engine
from bms.core.engine import Engine
from bms.core.numeric import Floats, rms
from bms.core.sample import Sample
from bms.core.settings import CellSettings, Pack
from bms.files.modelfile import library, load_model
from bms_sim.history.draw import Fault, draw
from bms_sim.physics import DAY_S

GROUPS = {"sweeps": "Real, from end to end", "use": "Real, in use", "makes": "Measured curves, **simulated** use"}
METHODS = {"All": (), "No count": ("count",), "No rests": ("rests",), "No curves": ("curves",)}
METHODS |= {"Only the fit": ("count", "rests", "curves")}


def index() -> list[dict[str, str]]:
    return list(csv.DictReader((DATA / "real" / "index.csv").read_text().splitlines()))


def owners_recording(row: dict[str, str]) -> tuple[Engine, Columns]:
    log = read(DATA / "real" / f"{row['name']}.csv.gz")
    cell = CellSettings(capacity_ah=float(row["rated_ah"]), min_v=float(row["min_v"]), max_v=float(row["max_v"]))
    pack = Pack(load_model(row["model"]), int(row["cells"]), cell)
    pack.library, pack.extremes_only = library, "cell_min_v" in log
    return Engine(pack), log


class Outcome(NamedTuple):
    """In % of the rating, and in points of SOC. Inside is within two sigma, with the truth's own doubt allowed for."""

    capacity: float
    capacity_sigma: float
    capacity_inside: bool
    first_day: float
    first_day_inside: float
    later: float
    later_inside: float


def follow(row: dict[str, str]) -> Outcome:
    engine, log = owners_recording(row)
    soc, sigma = 100 * np.array([(s.soc, s.soc_sigma) for s in map(engine.step, samples(log))]).T
    last, doubt = engine.finish(), float(row["doubt_pct"])
    error = 100 * (last.capacity_ah - float(row["capacity_ah"])) / last.pack.rated_ah
    error_sigma = 100 * last.capacity_sigma_ah / last.pack.rated_ah
    soc_error = soc - 100 * log.get("soc_ref", np.nan)
    known = np.flatnonzero(np.isfinite(soc_error))
    figures = [np.nan] * 4
    if len(known) and row["group"] != "sweeps":
        inside = abs(soc_error) <= 2 * np.hypot(sigma, doubt)
        first, later = known[log["time_s"][known] < log["time_s"][known[0]] + DAY_S], known[len(known) // 2 :]
        figures = [rms(soc_error[first]), inside[first].mean(), rms(soc_error[later]), inside[later].mean()]
    return Outcome(abs(error), error_sigma, abs(error) <= 2 * np.hypot(error_sigma, doubt), *figures)


def _group_rows(rows: list[dict[str, str]], outcomes: list[Outcome]) -> Iterator[list[object]]:
    for group, name in GROUPS.items():
        found = Outcome(*np.array([one for row, one in zip(rows, outcomes, strict=True) if row["group"] == group]).T)
        cells = [name, f"{np.mean(found.capacity):.1f} / {np.max(found.capacity):.1f}"]
        cells += [
            f"{np.mean(found.capacity_sigma):.1f}",
            f"{np.sum(found.capacity_inside):.0f} of {np.size(found.capacity)}",
        ]
        for error, inside in ((found.first_day, found.first_day_inside), (found.later, found.later_inside)):
            cells.append(f"{np.nanmean(error):.1f}; {100 * np.nanmean(inside):.0f} %" if group != "sweeps" else "")
        yield list(cells)


def _ageing_cell() -> tuple[Engine, list[Sample], Floats]:
    folder = DATA / "cells" / "calce_cs2" / "cs2_36"
    log, sizes = read(folder / "cycles.csv.gz"), read(folder / "capacity.csv")
    true_ah = np.interp(log["cycle"], sizes["cycle"], sizes["capacity_ah"])
    kept = np.minimum.accumulate(true_ah) > 0.8 * 1.1
    pack = Pack(load_model("lco"), 1, CellSettings(capacity_ah=1.1))
    return Engine(pack), list(samples(select(log, kept))), true_ah[kept]


def _driven_cell() -> tuple[Engine, list[Sample], Floats]:
    row = next(row for row in index() if row["name"] == "lg_hg2")
    engine, log = owners_recording(row)
    return engine, list(samples(log)), np.full(len(log["time_s"]), float(row["capacity_ah"]))


def _failing_cell() -> tuple[Engine, list[Sample], Floats]:
    history = draw("nmc_commute", 100, 45, failing=Fault(1, 12, 0.2), cell_count=4)
    return owners_engine("nmc", history.rated_ah, 4), list(history.samples()), history.pack_ah


# Each with the day from which identification stops, as it would if every fit failed
ABLATIONS = {
    "A real cell that ages in whole cycles (CS2)": (_ageing_cell, np.inf),
    "A real cell in drives, never under 25 % (LG HG2)": (_driven_cell, np.inf),
    "A **simulated** car whose cell fails, with no fit after day 10": (_failing_cell, 10),
}


def ablate(name: str, without: tuple[str, ...]) -> str:
    """The mean error of capacity, and its mean sigma, from the first learnt model on. The methods are left out then."""
    source, last_fit_day = ABLATIONS[name]
    engine, rows, true_ah = source()
    sources = engine._health.sources
    reports = {"rests": "_read", "curves": "_submit", "count": "_measure", "record": "_submit"}
    found: list[tuple[float, float]] = []
    for sample, now_ah in zip(rows, true_ah, strict=True):
        snapshot = engine.step(sample)
        if found or snapshot.health.learning.stage == "learnt":
            found.append((abs(snapshot.capacity_ah - now_ah), snapshot.capacity_sigma_ah))
            for method in (*without, *["record"] * (sample.time_s > last_fit_day * DAY_S)):
                setattr(sources[method], reports[method], lambda *_, **__: None)
    error, sigma = 100 * np.mean(found, axis=0) / engine.pack.rated_ah
    return f"{error:.1f} ± {sigma:.1f}"


def main() -> None:
    rows = index()
    follow(rows[0])  # so that the workers need not compile
    with Pool() as pool:
        head = "Recordings | Capacity | Its sigma | Inside | SOC on the first day | SOC in the second half"
        table(head, _group_rows(rows, pool.map(follow, rows, 1)))
        ablated = ([name, *pool.starmap(ablate, [(name, each) for each in METHODS.values()], 1)] for name in ABLATIONS)
        table(" | ".join(["Data", *METHODS]), ablated)
