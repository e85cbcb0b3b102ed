"""What an owner gets with no bench test: random simulated pack histories, and the real home battery.

The simulated packs hold from 50 to 110 % of their rating. Seeds under 500 were in view when the constants were chosen.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from multiprocessing import Pool

import numpy as np

from bench.data import DATA, read, samples, table
from bms.core.engine import Engine
from bms.core.jobs import Event
from bms.core.numeric import Floats, rms
from bms.core.settings import CellSettings
from bms.core.snapshot import Snapshot
from bms.files.modelfile import load_model, new_pack
from bms_sim.history.draw import KINDS, History, draw, of_any_health
from bms_sim.history.packs import CUT_OFFS_V
from bms_sim.physics import DAY_S

SEEDS = range(500, 508)


def owners_engine(chemistry: str, rated_ah: float, cell_count: int, cell_step_v: float = 0.0) -> Engine:
    """All that an owner knows."""
    min_v, max_v = CUT_OFFS_V[chemistry]
    pack = new_pack(load_model(chemistry), cell_count, CellSettings(capacity_ah=rated_ah, min_v=min_v, max_v=max_v))
    pack.cell_step_v = cell_step_v
    return Engine(pack)


def findings_raised(events: Iterable[Event]) -> dict[tuple[int | None, str], float]:
    """By its cell and cause, the time at which each was first raised."""
    first_s: dict[tuple[int | None, str], float] = {}
    for event in events:
        if event.kind == "finding" and event.data["level"] != "clear":
            first_s.setdefault((event.data["cell"], event.data["cause"]), event.time_s)
    return first_s


@dataclass(frozen=True)
class Outcome:
    """In points of SOC, and % of the rating. SOC is over the second half."""

    soc_rmse: float
    within_pct: float
    swing: float
    capacity: float
    capacity_sigma: float
    worst_cell: float
    measurements: list[tuple[str, float, float]]  # each measurement's method, error and sigma, for the mean cell
    findings: set[tuple[int | None, str]]
    last: Snapshot


def follow(history: History) -> Outcome:
    engine = owners_engine(history.chemistry, history.rated_ah, history.cell_v.shape[1])
    rows, events = engine.run(history.block())
    last, measurements = engine.latest(), []
    for event in events:
        assert event.kind != "fault", event.text
        if "capacity_ah" in event.data:
            found = np.array([event.data["capacity_ah"], event.data["capacity_sigma_ah"]], float)
            faded_since_ah = max(np.interp(event.time_s, history.time_s, history.pack_ah) - history.pack_ah[-1], 0)
            found[0] -= history.capacity_ah + faded_since_ah
            measurements.append((event.data["method"], *(100 * np.nanmean(found, axis=1) / history.rated_ah)))
    later = history.time_s > history.time_s[-1] / 2
    soc, sigma, soh = (100 * rows[name][later] for name in ("soc", "soc_sigma", "soh"))
    day = history.time_s[later] // DAY_S
    error = soc - 100 * history.soc[later]
    cells = 100 * (last.health.cells.capacity_ah - history.capacity_ah) / history.rated_ah
    return Outcome(
        soc_rmse=rms(error),
        within_pct=100 * float(np.mean(abs(error) <= 2 * sigma)),
        swing=max(float(np.ptp(soh[day == each])) for each in np.unique(day)),
        capacity=100 * float(last.capacity_ah - history.pack_ah[-1]) / history.rated_ah,
        capacity_sigma=100 * last.capacity_sigma_ah / history.rated_ah,
        worst_cell=float(abs(cells - cells.mean()).max()),
        measurements=measurements,
        findings=set(findings_raised(events)),
        last=last,
    )


def _drawn(kind: str, seed: int) -> Outcome:
    return follow(of_any_health(draw(kind, seed), seed))


def _mean_and_worst(values: Floats) -> str:
    return f"{abs(values).mean():.1f} / {abs(values).max():.1f}"


def _history_rows(outcomes: dict[str, list[Outcome]]) -> Iterator[list[object]]:
    for kind, found in outcomes.items():
        rmse, within, swing, capacity, sigma, cell = np.array(
            [(o.soc_rmse, o.within_pct, o.swing, o.capacity, o.capacity_sigma, o.worst_cell) for o in found]
        ).T
        inside = f"{np.count_nonzero(abs(capacity) <= 2 * sigma)} of {len(found)}"
        first = [f"`{kind}`", _mean_and_worst(rmse), f"{within.mean():.0f} / {within.min():.0f} %"]
        yield [*first, _mean_and_worst(capacity), f"{sigma.mean():.1f}", inside, *map(_mean_and_worst, (cell, swing))]


def _method_rows(outcomes: dict[str, list[Outcome]]) -> Iterator[list[object]]:
    measurements = defaultdict(list)
    for outcome in (outcome for found in outcomes.values() for outcome in found):
        for method, *result in outcome.measurements:
            measurements[method].append(result)
    for method, results in sorted(measurements.items()):
        error, sigma = np.array(results).T
        within = f"{100 * np.mean(abs(error) <= 2 * sigma):.0f} %"
        yield [f"`{method}`", len(error), _mean_and_worst(error), f"{sigma.mean():.1f}", within]


def home() -> tuple[Floats, Snapshot]:
    """The error of the charge below full from day 5, in % of the rating."""
    log = read(DATA / "field" / "eve_home" / "pack_8s2p_560ah.csv.gz")
    engine = owners_engine("lfp", 560, 8)
    found = [(1 - (last := engine.step(sample)).soc) * last.soh for sample in samples(log)]
    error = 100 * (np.array(found) - (1 - log["soc_ref"]))
    return error[(log["time_s"] > 5 * DAY_S) & np.isfinite(error)], last


def main() -> None:
    follow(draw(KINDS[0], 0, days=3))  # so that the workers need not compile
    with Pool() as pool:
        outcomes = {kind: pool.starmap(_drawn, [(kind, seed) for seed in SEEDS], 1) for kind in KINDS}
    head = "Kind | SOC | Inside | Pack capacity | Its sigma | Inside | Worst cell | SOH in a day"
    table(head, _history_rows(outcomes))
    table("Method | Measurements | Error, mean / worst | Mean sigma | Inside", _method_rows(outcomes))
    error, last = home()
    soh = f"{100 * last.soh:.1f} ± {100 * last.capacity_sigma_ah / 560:.1f} %"
    table("Real pack | Charge below full, RMS | Worst | SOH", [["The home battery", rms(error), abs(error).max(), soh]])
