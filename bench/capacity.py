"""Each capacity method's own error on real cells, and that of the estimate from them all."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from bench.data import DATA, Columns, fitted, read, samples, select, table
from bms.core.cell.model import CellModel
from bms.core.engine import Engine
from bms.core.health.capacity.estimate import CapacityEstimate
from bms.core.health.curves import dischargefit, voltagedrop
from bms.core.health.measurement import Measurement
from bms.core.health.rests.relaxation import BINS, add_to_rest, extrapolate
from bms.core.health.trends import END_OF_LIFE, History
from bms.core.numeric import Floats
from bms.core.pack.alignment import Alignment
from bms.core.settings import Pack
from bms.fit.recording import read_recording, runs
from bms.fit.references import sweeps

TESTER_SIGMA = 0.01  # of the rating: one cycle's capacity, as rests and the room move it
CELLS = DATA / "cells"
PAIRS = {
    "CS2": (CELLS / "calce_cs2/cs2_35", CELLS / "calce_cs2/cs2_36", 1.1),
    "NASA": (CELLS / "nasa_18650/b0005", CELLS / "nasa_18650/b0006", 2.0),
}


def model_of(folder: Path, rated_ah: float) -> CellModel:
    return fitted((folder / "cycles.csv.gz",), rated_ah)


def life(folder: Path, rated_ah: float, partial: bool) -> tuple[Columns, dict[float, float]]:
    """Down to 75 % SOH. If partial, the lowest 20 to 50 % of each cycle is hidden."""
    columns, sizes = read(folder / "cycles.csv.gz"), read(folder / "capacity.csv")
    capacity_ah = dict(zip(sizes["cycle"].tolist(), sizes["capacity_ah"].tolist(), strict=True))
    rng, keep = np.random.default_rng(0), np.zeros(len(columns["cycle"]), bool)
    for cycle in np.unique(columns["cycle"]):
        if capacity_ah[cycle] < 0.75 * rated_ah:
            break
        rows = columns["cycle"] == cycle
        moved_ah = (
            columns["current_a"][rows] * np.diff(columns["time_s"][rows], prepend=columns["time_s"][rows][0]) / 3600
        )
        hidden_ah = rng.uniform(0.2, 0.5) * capacity_ah[cycle] if partial else -1
        keep[rows] = (moved_ah.clip(0).cumsum() > hidden_ah) & (
            -moved_ah.clip(max=0).cumsum() < capacity_ah[cycle] - hidden_ah
        )
    return select(columns, keep), capacity_ah


def method_errors(model: CellModel, folder: Path, partial: bool) -> dict[str, Floats]:
    """For each method, rows of error and sigma, in % of rated."""
    columns, capacity_ah = life(folder, model.capacity_ah, partial)
    engine, found = Engine(Pack(model, 1)), defaultdict(list)
    ends = set(np.flatnonzero(np.diff(columns["cycle"], append=np.inf))[2:].tolist())
    for row, sample in enumerate(samples(columns)):
        snapshot = engine.step(sample)
        for event in snapshot.events:
            if "capacity_ah" in event.data:
                true_ah = capacity_ah[columns["cycle"][row - 1]]
                found[event.data["method"]].append(
                    (event.data["capacity_ah"][0] - true_ah, event.data["capacity_sigma_ah"][0])
                )
        if row in ends:
            found["all"].append(
                (
                    snapshot.health.cells.capacity_ah[0] - capacity_ah[columns["cycle"][row]],
                    snapshot.health.cells.sigma_ah[0],
                )
            )
    return {method: 100 * np.array(rows) / model.capacity_ah for method, rows in found.items()}


def _summary(rows: Floats) -> list[object]:
    miss, sigma = abs(rows[:, 0]), rows[:, 1]
    return [
        len(rows),
        float(miss.mean()),
        float(miss.max()),
        float(sigma.mean()),
        f"{100 * np.mean(miss <= 2 * sigma):.0f} %",
    ]


def huang_errors() -> tuple[float, float]:
    """Mean errors in SOC (each reading) and SOH (each discharge), in %: fitted on one CS2 cell, tried on the other."""
    first, other, rated_ah = PAIRS["CS2"]
    model, soc_misses, soh_misses = model_of(first, rated_ah), [], []
    fit = model.voltage_drop
    assert fit
    for sweep in sweeps([read_recording(other / "cycles.csv.gz", rated_ah)], -1, model.min_v, model.max_v):
        time_s, voltage_v, slowness = voltagedrop.readings(sweep.time_s, sweep.voltage_v, fit.low_v, fit.high_v)
        if len(time_s) >= voltagedrop.LEAST_POINTS:
            soc, soh = voltagedrop.estimate(fit, voltage_v, slowness)
            soc_misses.append(np.mean(abs(soc - np.interp(time_s, sweep.time_s, sweep.soc))))
            soh_misses.append(abs(soh.mean() - sweep.soh))
    return 100 * float(np.mean(soc_misses)), 100 * float(np.mean(soh_misses))


def leng_free_errors(folder: Path, rated_ah: float) -> Floats:
    """Qm's error in % of rated, with every parameter free, on whole discharges."""
    misses = []
    for sweep in sweeps([read_recording(folder / "cycles.csv.gz", rated_ah)], -1, 2.6, 4.2):
        drawn = (1 - sweep.soc) * sweep.soh
        data = np.array([drawn * 3600 / sweep.rate_c, drawn, np.full(len(drawn), sweep.rate_c), sweep.voltage_v])
        misses.append(dischargefit.fit_curve(data).values[dischargefit.QM] - sweep.soh)
    return np.asarray(100 * np.array(misses))


def used_lfp_errors() -> Iterator[tuple[str, Floats]]:
    """DTW on other cells' charges, against the largest cell's. Rows of error and sigma, in % of 2.5 Ah."""
    folders = sorted((CELLS / "a123_lfp_used").iterdir())
    sizes_ah = {folder: float(read(folder / "capacity.csv")["capacity_ah"][0]) for folder in folders}
    best = max(folders, key=sizes_ah.__getitem__)
    model = model_of(best, 2.5)
    for hidden in (0.0, 0.2):
        found = []
        for folder in set(folders) - {best}:
            columns = read(folder / "cycles.csv.gz")
            charged_ah = np.cumsum(columns["current_a"].clip(0) * 2 / 3600)
            engine = Engine(Pack(model, 1))
            seen = samples(select(columns, charged_ah > max(hidden * sizes_ah[folder], 1e-3)))
            events = [event for sample in seen for event in engine.step(sample).events] + engine.finish().events
            for data in (event.data for event in events if "capacity_ah" in event.data):
                found.append(
                    (data["capacity_ah"][0] - sizes_ah[folder], data["capacity_sigma_ah"][0], sizes_ah[folder])
                )
        rows = 100 * np.array(found) / 2.5
        yield f"From {hidden:.0%}, cells above 80 % SOH", rows[rows[:, 2] > 80]
        yield f"From {hidden:.0%}, cells below", rows[rows[:, 2] <= 80]


def rest_errors(paths: list[Path], capacity_ah: float, minutes: float) -> Floats:
    """For each rest of an hour or more: the last reading's miss, the extrapolation's, and its sigma, in mV."""
    found = []
    for r in (read_recording(path, capacity_ah) for path in paths):
        for rows in runs(abs(r.current_c_rate) < 0.003, r.gap):
            if rows.start and not r.gap[rows.start] and r.time_s[rows.stop - 1] - r.time_s[rows.start] > 3500:
                sums, elapsed_s = np.zeros((2, BINS, 1)), 0.0
                for row in range(rows.start, rows.stop):
                    if elapsed_s < 60 * minutes:
                        elapsed_s += r.step_s[row]
                        add_to_rest(sums, elapsed_s, r.voltage_v[row : row + 1])
                        last_v = r.voltage_v[row]
                final_v, relaxed = r.voltage_v[rows][-3:].mean(), extrapolate(sums)
                found.append((last_v - final_v, relaxed.voltage_v[0] - final_v, relaxed.sigma_v[0]))
    return np.asarray(1000 * np.array(found))


def life_forecasts(folder: Path, rated_ah: float) -> Floats:
    """From the tester's capacities up to each fifth cycle: the true, low, likely and high cycles left to 80 %."""
    sizes = read(folder / "capacity.csv")
    cycles, capacity_ah = sizes["cycle"], sizes["capacity_ah"]
    smooth_ah = np.array([np.median(capacity_ah[max(n - 2, 0) : n + 3]) for n in range(len(cycles))])
    end = cycles[np.argmax(smooth_ah < END_OF_LIFE * rated_ah)]
    history, estimate, found = History(1), CapacityEstimate(1, rated_ah), []
    for n in np.flatnonzero(cycles < 0.9 * end):
        clock_s = cycles[n] * 86400  # a cycle a day
        elapsed = cycles[n] - cycles[max(int(n) - 1, 0)]
        estimate.age(elapsed, elapsed, clock_s)
        counted = Measurement("counted", capacity_ah[n : n + 1], np.full(1, TESTER_SIGMA * rated_ah))
        estimate.take(counted, str(n), clock_s, clock_s)
        now = Alignment(np.ones(1), estimate.capacity_ah)
        history.record(clock_s, now)
        left = history.remaining_life(now, 0.0, estimate.fade, rated_ah, False)
        if n % 5 == 0 and cycles[n] > 0.2 * end and left:
            found.append((end - cycles[n], left.low_days, left.days, left.high_days))
    return np.array(found)


def main() -> None:
    head = "Measurements | Mean error | Worst | Mean sigma | Inside"
    rows = [
        [name, "Partial" if partial else "Whole", method, *_summary(errors)]
        for name, (first, other, rated_ah) in PAIRS.items()
        for partial in (True, False)
        for method, errors in sorted(method_errors(model_of(first, rated_ah), other, partial).items())
    ]
    table(f"Cell | Cycles | Method | {head}", rows)
    table(f"Cell | Cycles | {head}", (row[:2] + row[3:] for row in rows if row[2] == "all"))
    swapped = (
        (name, method_errors(model_of(other, rated_ah), first, True))
        for name, (first, other, rated_ah) in PAIRS.items()
    )
    table(f"Cells swapped | {head}", ([name, *_summary(found["all"])] for name, found in swapped))
    table("Voltage drop on CS2: SOC error | SOH error", [huang_errors()])
    table(
        "Discharge fit, all free | Mean error",
        ([name, float(abs(leng_free_errors(other, ah)).mean())] for name, (_, other, ah) in PAIRS.items()),
    )
    table(f"DTW on used LFP | {head}", ([name, *_summary(rows)] for name, rows in used_lfp_errors() if len(rows)))
    rests = {
        "Leaf": ([CELLS / "nissan_leaf/cell_hppc_25c.csv.gz"], 33.1),
        "Samsung": (sorted(CELLS.glob("samsung_20r/drive_*")), 2.125),
    }
    rest_rows = ((name, minutes, rest_errors(*where, minutes)) for name, where in rests.items() for minutes in (15, 30))
    table(
        "Cell | Minutes | Rests | Last reading, mV | Extrapolated, mV | Mean sigma",
        ([name, minutes, len(rows), *abs(rows).mean(axis=0).tolist()] for name, minutes, rows in rest_rows),
    )
    forecasts = ((folder.name, life_forecasts(folder, ah).T) for *folders, ah in PAIRS.values() for folder in folders)
    table(
        "Cell | Forecasts | Truth within the range | Median of likely / true | Median of high / low",
        (
            [
                name,
                len(true),
                f"{100 * np.mean((low <= true) & (true <= high)):.0f} %",
                float(np.median(likely / true)),
                float(np.median(high / low.clip(1))),
            ]
            for name, (true, low, likely, high) in forecasts
        ),
    )
