"""One lying sensor at a time, beside the same simulated run without it. Usage: python -m bench.sensors [RUNS [FIRST]]

The pack has two thermometers, and half of the packs a voltmeter. A simulated off-grid Victron listens, and the time
for which it would have left the house without power is counted.

Seeds under 1,000 were in view when the constants were chosen.
"""

import sys
from collections import defaultdict
from dataclasses import dataclass
from functools import lru_cache
from multiprocessing import Pool

import numpy as np

from bench.data import table
from bms.config.file import Inverter
from bms.core.engine import Engine
from bms.core.sample import Sample
from bms.core.settings import CellSettings, Pack
from bms.core.snapshot import Snapshot
from bms.files.modelfile import load_model
from bms.outputs.inverter import InverterFrames
from bms_sim.faults import Liar
from bms_sim.inverter import Victron
from bms_sim.scenario import Fault, PackSpec, Scenario, Step
from bms_sim.simulation import Moment, Simulation

STEP_S, BEFORE_S, LONGEST_S, AFTER_S, PER_PACK = 2.0, 900.0, 900.0, 600.0, 10
MAX_AGE_S = 10.0  # as on a bus
KINDS = {
    "cell": ("wild", "offset", "noise", "frozen", "clipped", "constant"),
    "wire": ("offset", "noise"),
    "current": ("wild", "offset", "gain", "frozen", "clipped", "constant"),
    "temperature": ("wild", "offset", "frozen", "constant"),
}


def _engine(chemistry: str, cells: int) -> Engine:
    pack = Pack(load_model(chemistry), cells, CellSettings(capacity_ah=100))
    pack.temperature_required = True
    pack.cell_max_age_s = MAX_AGE_S
    return Engine(pack)


def _has_voltmeter(pack_seed: int) -> bool:
    return pack_seed % 4 < 2


def _sample(moment: Moment, pack_seed: int, liar: Liar | None = None) -> Sample:
    """The liar is one of the cells, the current, or the first thermometer. The voltmeter has steps of 10 mV."""
    cell_v, current_a, first_c = moment.cell_v.copy(), moment.current_a, moment.temperature_c
    if liar:
        current_a, first_c = liar.apply(moment.time_s, current_a, cell_v, first_c)
    pack_v = round(float(moment.cell_v.sum()), 2) if _has_voltmeter(pack_seed) else np.nan
    probes_c = np.array([first_c, moment.temperature_c + 1])
    return Sample(moment.time_s, current_a, cell_v, probes_c=probes_c, pack_v=pack_v)


@lru_cache(1)
def _sound_run(seed: int) -> tuple[PackSpec, list[Moment], list[Snapshot]]:
    """An LFP pack is first charged full, as nothing else tells its SOC. Then the load changes every few minutes."""
    rng = np.random.default_rng([1, seed])
    chemistry, soc = ("lfp", "nmc")[seed % 2], rng.uniform(0.35, 0.85)
    pack = PackSpec.model_validate({"chemistry": chemistry, "cells": int(rng.choice([4, 8, 16])), "soc": soc})
    lead = []
    if chemistry == "lfp":
        pack, lead = (
            pack.model_copy(update={"soc": 0.95}),
            [Step(do="charge"), Step(do="discharge", rate_c=1, until_soc=soc)],
        )
    uses = rng.choice(["charge", "discharge", "discharge", "drive", "rest"], 12)
    steps = [
        Step.model_validate({"do": str(do), "rate_c": rng.uniform(0.05, 0.4), "hours": rng.uniform(0.06, 0.12)})
        for do in uses
    ]
    simulation = Simulation(
        Scenario(pack=pack, steps=[*lead, Step(do="rest", hours=0.01)], step_s=5 * STEP_S, seed=seed)
    )
    moments = list(simulation)
    simulation.scenario = Scenario(pack=pack, steps=steps, step_s=STEP_S)
    moments += list(simulation)[: round((BEFORE_S + LONGEST_S + AFTER_S) / STEP_S)]
    engine = _engine(chemistry, pack.cells)
    return pack, moments, [engine.step(_sample(moment, seed)) for moment in moments]


def _fault(rng: np.random.Generator, pack: PackSpec, start: Moment) -> tuple[str, Fault]:
    sensor = str(rng.choice(list(KINDS), p=[0.4, 0.1, 0.35, 0.15]))
    name, sign, cell = str(rng.choice(KINDS[sensor])), rng.choice([-1, 1]), int(rng.integers(1, pack.cells))
    scale = {"current": 60.0, "temperature": 40.0}.get(sensor, 0.4) * 10 ** rng.uniform(-1, 0)
    size = {
        "wild": sign * scale * rng.uniform(1, 3) * (10 if sensor == "current" else 1),
        "offset": sign * scale,
        "noise": scale,
        "gain": rng.choice([-1, 0.3, 3]),
        "clipped": scale / 3 if sensor == "current" else start.cell_v[cell - 1] - scale / 4,
        "constant": {"current": 0, "temperature": rng.choice([-40, 0, 85])}.get(sensor, rng.choice([0, 2.5, 5.5])),
    }.get(name, 0)
    for_s = STEP_S if name == "wild" else STEP_S * round(10 ** rng.uniform(1.3, np.log10(LONGEST_S)) / STEP_S)
    kind = "offset" if name == "wild" else name
    fault = {
        "sensor": sensor,
        "kind": kind,
        "size": size,
        "cell": cell,
        "from_h": (start.time_s + 0.5) / 3600,
        "for_s": for_s,
    }
    return f"{sensor}, {name}", Fault.model_validate(fault)


@dataclass(frozen=True)
class Trial:
    """Differences from the sound run ten minutes after the sensor has recovered, in points."""

    name: str
    fault: Fault
    soc: float
    soh: float
    limits_back: bool
    honest: bool  # while it lasted, the truth was inside three sigma, or the user had been told
    told: bool
    voltmeter: bool
    dark_s: float  # the house was without power

    @property
    def passed(self) -> bool:
        return abs(self.soc) <= 2 and abs(self.soh) <= 1 and self.limits_back and self.honest


def trial(seed: int) -> Trial:
    pack, moments, sound = _sound_run(seed // PER_PACK)
    first = len(moments) - round((LONGEST_S + AFTER_S) / STEP_S) - 1
    name, fault = _fault(np.random.default_rng([2, seed]), pack, moments[first])
    engine, liar, lasts = _engine(pack.chemistry, pack.cells), Liar(fault, seed), round(fault.for_s / STEP_S)
    last, honest, told = first + lasts + round(AFTER_S / STEP_S), True, False
    sender, inverter, dark_s = InverterFrames(Inverter(channel="b", protocol="victron")), Victron(100), 0.0
    for number, moment in enumerate(moments[: last + 1]):
        seen = engine.step(_sample(moment, seed // PER_PACK, liar))
        if number >= first:
            for frame in sender.frames(seen, moment.time_s):
                inverter.hear(*frame, moment.time_s)
            inverter.step(False, float(moment.cell_v.sum()), moment.time_s, STEP_S)
            dark_s += STEP_S * (not inverter.powered and sound[number].limits[0, 1, -1] > 0)
        if first < number <= first + lasts:
            told |= bool(seen.findings) or seen.status != "ok"
            honest &= (
                told
                or abs(seen.soc - moment.true_soc) <= 3 * seen.soc_sigma
                or abs(seen.soc - sound[number].soc) < 0.005
            )
    limits_back = (
        bool(np.all(abs(seen.limits[0] - sound[last].limits[0]) <= 0.2 * sound[last].limits[0] + 1))
        and not seen.findings
    )
    return Trial(
        name=name,
        fault=fault,
        soc=100 * (seen.soc - sound[last].soc),
        soh=100 * (seen.soh - sound[last].soh),
        limits_back=limits_back,
        honest=honest,
        told=told,
        voltmeter=_has_voltmeter(seed // PER_PACK),
        dark_s=dark_s,
    )


NAMES = {"cell": "A cell", "wire": "A sense wire", "current": "The current", "temperature": "A thermometer"}


def main(runs: int = 1000, first: int = 1000) -> None:
    trial(first)  # so that the workers need not compile
    with Pool() as pool:
        trials = pool.map(trial, range(first, first + runs), PER_PACK)
    groups = defaultdict(list)
    for each in trials:
        vouched = each.voltmeter and each.fault.sensor in ("cell", "wire")
        groups[NAMES[each.fault.sensor] + ", with the pack's voltage mapped" * vouched].append(each)
    rows = (
        [
            sensor,
            len(found),
            sum(t.passed for t in found),
            sum(t.told for t in found),
            *(max(abs(getattr(t, name)) for t in found) for name in ("soc", "soh")),
            round(sum(t.fault.for_s for t in found) / 60),
            sum(t.dark_s > 0 for t in found),
            round(sum(t.dark_s for t in found) / 60),
        ]
        for sensor, found in sorted(groups.items())
    )
    table(
        "Sensor | Runs | Passed | Told | Worst SOC | Worst SOH | Minutes of fault | Runs without power"
        " | Minutes without power",
        rows,
    )
    for seed, each in enumerate(trials, first):
        if not each.passed:
            print(seed, each)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
