"""The capacity test, in closed loop with a simulated house, sun and inverter. Seeds under 200 were in view."""

from collections.abc import Callable
from itertools import product
from multiprocessing import Pool
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bench.data import sample_of, table
from bms.config.file import Inverter as InverterSettings
from bms.core.engine import Engine
from bms.core.jobs import Event
from bms.core.numeric import rms
from bms.core.sample import Sample
from bms.core.settings import CellSettings, ChargingSettings, LimitSettings, Pack
from bms.files.modelfile import load_model
from bms.outputs.inverter import InverterFrames
from bms.state.store import Store
from bms_sim.chemistries import SOC
from bms_sim.inverter import Victron
from bms_sim.scenario import PackSpec, Scenario, Step
from bms_sim.simulation import Simulation

SEEDS, DAYS_BEFORE = range(200, 212), 6
STEP_S, HOUSE_A, SUN_A = 60, 2.6, 20.0
GRID_SOC_PCT = 15
MIN_V = {"lfp": 2.8, "nmc": 3.1}


class House:
    """The sun shines from 9 to 16. Otherwise the pack carries the house, or the grid does once the pack is low."""

    def __init__(self, chemistry: Any = "lfp", seed: int = 0, **test: float) -> None:
        limits = LimitSettings(max_charge_a=50, max_discharge_a=50)
        pack = Pack(load_model(chemistry), 8, CellSettings(capacity_ah=100, min_v=MIN_V[chemistry]), limits)
        pack.charging = ChargingSettings.model_validate({"capacity_test": test})
        spec = PackSpec(chemistry=chemistry, cells=8, soc=0.9, soh=0.85)
        self.simulation = Simulation(Scenario(pack=spec, steps=[Step(do="charge")], step_s=STEP_S, seed=seed))
        self.engine, self.inverter = Engine(pack), Victron(SUN_A)
        self.frames = InverterFrames(InverterSettings(channel="b", protocol="victron"))
        self.said: list[Event] = []
        self.stopped_while: list[str] = []  # for each step without power
        self.lowest_soc, self.last = 1.0, self.engine.latest()

    def step(self, tamper: Callable[[Sample], None] = lambda _: None) -> None:
        simulation, inverter = self.simulation, self.inverter
        is_sunny = 9 <= (simulation.time_s / 3600 + 8) % 24 < 16 and inverter.charge_a > 0
        current_a = inverter.step(is_sunny, simulation.cells.voltage_v.sum(), simulation.time_s, STEP_S)
        if simulation.time_s and not inverter.powered:
            self.stopped_while.append("charging" if current_a > 0 else "carrying the house")
        is_low = inverter.charge_a > 0 and inverter.soc_pct <= GRID_SOC_PCT
        tamper(sample := sample_of(simulation.advance(max(current_a, 0.0 if is_low else -HOUSE_A))))
        self.last = self.engine.step(sample)
        self.said += [event for event in self.last.events if event.kind == "capacity_test"]
        self.lowest_soc = min(self.lowest_soc, simulation.cells.pack_soc)
        for frame in self.frames.frames(self.last, simulation.time_s):
            inverter.hear(*frame, simulation.time_s)

    def run(self, hours: float, until: str | None = None, **more: Callable[[Sample], None]) -> None:
        for _ in range(round(3600 * hours / STEP_S)):
            self.step(**more)
            if until and self.last.capacity_test == until:
                return
        assert not until, self.last.capacity_test

    @property
    def true_ah(self) -> float:
        """Between the owner's cut-offs."""
        cells = self.simulation.cells
        empty_soc = np.interp(
            self.engine.pack.min_v, np.subtract(cells.chemistry.positive_v, cells.chemistry.negative_v), SOC
        )
        stored_ah, headroom_ah = (cells.soc - empty_soc) * cells.capacity_ah, (1 - cells.soc) * cells.capacity_ah
        return float(stored_ah.min() + headroom_ah.min())

    def restart(self, folder: Path) -> None:
        (store := Store(folder, "a")).save(store.capture(self.engine))
        self.engine = Engine(self.engine.pack)
        store.load(self.engine)
        self.engine.resume(0.0)
        store.close()


class Outcome(NamedTuple):
    """The first two are in % of the truth."""

    error: float
    sigma: float
    dark_s: int


def run_test(chemistry: str, seed: int) -> Outcome:
    house = House(chemistry, seed)
    house.run(24 * DAYS_BEFORE)
    house.engine.ask_for_test(True)
    house.run(96, until="done")
    found_pct, sigma_pct = 100 * np.array([house.last.capacity_ah, house.last.capacity_sigma_ah]) / house.true_ah
    return Outcome(found_pct - 100, sigma_pct, STEP_S * len(house.stopped_while))


def main() -> None:
    rows = []
    with Pool() as pool:
        for chemistry in MIN_V:
            error, sigma, dark_s = np.array(pool.starmap(run_test, product([chemistry], SEEDS), 1)).T
            counts = (f"{np.count_nonzero(abs(error) <= bound)} of {len(error)}" for bound in (1.5, 2 * sigma))
            errors = f"{error.mean():+.1f}", f"{rms(error):.1f} / {abs(error).max():.1f}", f"{sigma.mean():.1f}"
            rows.append([chemistry.upper(), *errors, *counts, int(dark_s.sum())])
    table("Chemistry | Mean error | RMS / worst | Mean sigma | Within 1.5 | Inside | Seconds without power", rows)
