"""A deep discharge at the owner's wish, in closed loop with a house, a sun and an inverter."""

import math

import numpy as np
import pytest
from helpers import scenario

from bench.data import sample_of
from bms.config.file import Inverter as InverterSettings
from bms.core.engine import Engine
from bms.core.settings import CellSettings, ChargingSettings, LimitSettings, Pack
from bms.files.modelfile import load_model
from bms.outputs.inverter import InverterFrames
from bms.state.store import Store
from bms_sim.chemistries import SOC
from bms_sim.inverter import Victron
from bms_sim.simulation import Simulation

STEP_S, HOUSE_A, SUN_A = 60, 2.6, 20.0
GRID_SOC_PCT = 15
MIN_V = {"lfp": 2.8, "nmc": 3.1}


class House:
    """The sun shines from 9 to 16. Otherwise the pack carries the house, or the grid does once the pack is low."""

    def __init__(self, chemistry="lfp", seed=0, **test):
        limits = LimitSettings(max_charge_a=50, max_discharge_a=50)
        pack = Pack(load_model(chemistry), 8, CellSettings(capacity_ah=100, min_v=MIN_V[chemistry]), limits)
        pack.charging = ChargingSettings(capacity_test=test)
        spec = scenario([{"do": "charge"}], STEP_S, chemistry=chemistry, cells=8, soc=0.9, soh=0.85)
        self.simulation = Simulation(spec.model_copy(update={"seed": seed}))
        self.engine, self.inverter = Engine(pack), Victron(SUN_A)
        self.frames = InverterFrames(InverterSettings(channel="b", protocol="victron"))
        self.said, self.stopped_while, self.lowest_soc, self.last = [], [], 1.0, None

    def step(self, tamper=lambda sample: None):
        simulation, inverter = self.simulation, self.inverter
        is_sunny = 9 <= (simulation.time_s / 3600 + 8) % 24 < 16 and inverter.charge_a > 0
        current_a = inverter.step(is_sunny, simulation.cells.voltage_v.sum(), simulation.time_s, STEP_S)
        if self.last and not inverter.powered:
            self.stopped_while.append("charging" if current_a > 0 else "carrying the house")
        is_low = inverter.charge_a > 0 and inverter.soc_pct <= GRID_SOC_PCT
        tamper(sample := sample_of(simulation.advance(max(current_a, 0.0 if is_low else -HOUSE_A))))
        self.last = self.engine.step(sample)
        self.said += [event for event in self.last.events if event.kind == "capacity_test"]
        self.lowest_soc = min(self.lowest_soc, simulation.cells.pack_soc)
        for frame in self.frames.frames(self.last, simulation.time_s):
            inverter.hear(*frame, simulation.time_s)

    def run(self, hours, until=None, **more):
        for _ in range(round(3600 * hours / STEP_S)):
            self.step(**more)
            if until and self.last.capacity_test == until:
                return
        assert not until, self.last.capacity_test

    @property
    def true_ah(self):
        """Between the owner's cut-offs."""
        cells = self.simulation.cells
        empty_soc = np.interp(
            self.engine.pack.min_v, np.subtract(cells.chemistry.positive_v, cells.chemistry.negative_v), SOC
        )
        return ((cells.soc - empty_soc) * cells.capacity_ah).min() + ((1 - cells.soc) * cells.capacity_ah).min()

    def restart(self, folder):
        (store := Store(folder, "a")).save(store.capture(self.engine))
        self.engine = Engine(self.engine.pack)
        store.load(self.engine)
        self.engine.resume(0.0)
        store.close()


def under_test(**test):
    house = House(**test)
    house.engine.ask_for_test(True)
    house.run(9, until="discharging")
    house.run(2)
    assert (house.last.stage, house.inverter.charge_a) == ("test", 0)
    return house


@pytest.fixture(scope="module", params=["lfp", "nmc"])
def tested(request, tmp_path_factory):
    """A pack that was never low, with a restart in its test."""
    house = House(request.param)
    house.run(4 * 24)
    assert house.lowest_soc > 0.4 and house.last.capacity_test is None
    house.engine.ask_for_test(True)
    house.run(24, until="discharging")
    house.run(5)
    house.restart(tmp_path_factory.mktemp("state"))
    house.run(72, until="done")
    return house


def test_the_result_is_within_one_and_a_half_percent(tested):
    assert tested.last.capacity_ah == pytest.approx(tested.true_ah, rel=0.015)


def test_the_result_is_inside_its_error_bar(tested):
    assert abs(tested.last.capacity_ah - tested.true_ah) < 3 * tested.last.capacity_sigma_ah


def test_the_discharge_limit_is_never_0(tested):
    assert not tested.stopped_while


def test_it_runs_to_its_end_and_the_house_keeps_its_power(tested):
    house = tested
    assert [event.data["status"] for event in house.said] == ["waiting", "discharging", "recharging", "done"]
    assert f"holds {house.last.capacity_ah:.1f} ±" in house.said[-1].text
    assert "carrying the house" not in house.stopped_while and house.last.stage != "test"


def overheat(sample):
    sample.temperature_c = sample.temperature_c * 0 + 55


def lose_the_current(sample):
    sample.current_a = math.nan


def lie_about_the_current(sample):
    sample.current_a = -45.0


@pytest.mark.parametrize(
    ("tamper", "status"), [(overheat, "alarm"), (lose_the_current, "alarm"), (lie_about_the_current, "doubt")]
)
def test_it_gives_up_on_an_alarm_or_a_doubt(tamper, status):
    house = under_test(chemistry="nmc")
    house.run(3, until=status, tamper=tamper)
    house.run(1)
    assert house.last.stage != "test" and house.inverter.charge_a > 0


def test_it_gives_up_on_time_and_at_the_owners_word():
    house = under_test(most_days=0.1)
    house.run(0.5, until="timed_out")
    assert house.last.stage != "test"
    house.engine.ask_for_test(True)
    house.run(24, until="discharging")
    house.run(2)
    house.engine.ask_for_test(False)
    house.run(0.1)
    assert house.said[-1].data["status"] == "cancelled" and house.inverter.charge_a > 0


def test_it_comes_round_by_itself_only_when_told_to():
    for every_days, status in ((None, None), (7, "waiting")):
        house = House(every_days=every_days)
        house.engine.arrays.test[0].elapsed_s = 7 * 86400 - 600
        house.run(0.5)
        assert house.last.capacity_test == status


def test_it_ends_if_bms_no_longer_controls_the_charge(tmp_path):
    house = under_test()
    house.engine.pack.charging = None
    house.restart(tmp_path)
    house.run(0.1)
    assert (house.last.capacity_test, house.last.stage) == ("cancelled", None) and house.inverter.charge_a > 0
