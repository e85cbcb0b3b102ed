"""Real cells of many makes, run from a built-in model as their owners would run them."""

import csv
from collections.abc import Iterator
from multiprocessing import Pool
from typing import NamedTuple

import numpy as np

from bench.data import DATA, Columns, block, read, table
from bms.core.engine import Engine
from bms.core.numeric import rms
from bms.core.settings import CellSettings, Pack
from bms.files.modelfile import library, load_model, oxide_makes
from bms_sim.physics import DAY_S

GROUPS = {"sweeps": "Real, from end to end", "use": "Real, in use", "makes": "Measured curves, **simulated** use"}
GROUPS |= {"days": "Real, days of part cycles", "hours": "Real, hours"}
OVERSTATED = 1.3
OWN_MAKES = {"lg_m50t": "LG INR21700-M50T", "lg_m50_782": "LG INR21700-M50T", "molicel_p28a": "Molicel INR18650-P28A"}
OWN_MAKES |= {"cs2_36": "lco", "leaf": "lmo", "leaf_car": "lmo"}


def index(folder: str = "real") -> list[dict[str, str]]:
    return [row | {"folder": folder} for row in csv.DictReader((DATA / folder / "index.csv").read_text().splitlines())]


def owners_recording(row: dict[str, str], rating_times: float = 1.0) -> tuple[Engine, Columns]:
    """The cell's own make is left out of the family."""
    log = read(DATA / row["folder"] / f"{row['name']}.csv.gz")
    rated_ah = rating_times * float(row["rated_ah"])
    cell = CellSettings(capacity_ah=rated_ah, min_v=float(row["min_v"]), max_v=float(row["max_v"]))
    pack = Pack(load_model(row["model"]), int(row["cells"]), cell)
    pack.library, pack.extremes_only = library, "cell_min_v" in log
    pack.oxide_makes = lambda: tuple(make for make in oxide_makes() if make.name != OWN_MAKES.get(row["name"]))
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


def follow(row: dict[str, str], rating_times: float = 1.0) -> Outcome:
    engine, log = owners_recording(row, rating_times)
    results = engine.run(block(log)).rows
    soc, sigma = 100 * results["soc"], 100 * results["soc_sigma"]
    last, doubt = engine.finish(), float(row["doubt_pct"])
    error = 100 * (last.capacity_ah - float(row["capacity_ah"])) / float(row["rated_ah"])
    error_sigma = 100 * last.capacity_sigma_ah / float(row["rated_ah"])
    soc_error = soc - 100 * log.get("soc_ref", np.nan)
    known = np.flatnonzero(np.isfinite(soc_error))
    figures = [np.nan] * 4
    if len(known) and row["group"] != "sweeps":
        inside = abs(soc_error) <= 2 * np.hypot(sigma, doubt)
        first, later = known[log["time_s"][known] < log["time_s"][known[0]] + DAY_S], known[len(known) // 2 :]
        figures = [rms(soc_error[first]), inside[first].mean(), rms(soc_error[later]), inside[later].mean()]
    return Outcome(error, error_sigma, abs(error) <= 2 * np.hypot(error_sigma, doubt), *figures)


def _group_rows(rows: list[dict[str, str]], outcomes: list[Outcome]) -> Iterator[list[object]]:
    for group, name in GROUPS.items():
        found = Outcome(*np.array([one for row, one in zip(rows, outcomes, strict=True) if row["group"] == group]).T)
        cells = [name, f"{np.mean(abs(found.capacity)):.1f} / {np.max(abs(found.capacity)):.1f}"]
        cells += [
            f"{np.mean(found.capacity_sigma):.1f}",
            f"{np.sum(found.capacity_inside):.0f} of {np.size(found.capacity)}",
        ]
        for error, inside in ((found.first_day, found.first_day_inside), (found.later, found.later_inside)):
            cells.append(f"{np.nanmean(error):.1f}; {100 * np.nanmean(inside):.0f} %" if group != "sweeps" else "")
        yield list(cells)


def _overstated_rows(
    rows: list[dict[str, str]], rightly: list[Outcome], overstated: list[Outcome]
) -> Iterator[list[object]]:
    for group, name in GROUPS.items():
        own = np.array([row["group"] == group for row in rows])
        right, wrong = Outcome(*np.array(rightly)[own].T), Outcome(*np.array(overstated)[own].T)
        share = np.mean(abs(wrong.capacity - right.capacity)) / (100 * (OVERSTATED - 1))
        inside = f"{np.sum(wrong.capacity_inside):.0f} of {own.sum()}"
        yield [name, f"{np.mean(abs(wrong.capacity)):.1f} / {np.max(abs(wrong.capacity)):.1f}", inside, f"{share:.2f}"]


def main() -> None:
    rows = index()
    follow(rows[0])  # so that the workers need not compile
    with Pool() as pool:
        outcomes = pool.map(follow, rows, 1)
        overstated = pool.starmap(follow, [(row, OVERSTATED) for row in rows], 1)
    head = "Recordings | Capacity | Its sigma | Inside | SOC on the first day | SOC in the second half"
    table(head, _group_rows(rows, outcomes))
    head = "Recordings | Capacity | Inside | Share of that excess in the answer"
    table(head, _overstated_rows(rows, outcomes, overstated))
