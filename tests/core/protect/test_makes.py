"""Closed loops against inverters that behave as each make's documents say."""

import numpy as np
import pytest
from helpers import engine_for, hold, scenario

from bench.data import sample_of
from bms.config.file import Inverter as InverterSettings
from bms.core.settings import LimitSettings
from bms.outputs.inverter import IGNORED_S, STANDBY_S, InverterFrames
from bms_sim.inverter import Deye, SunnyIsland, Victron
from bms_sim.simulation import Simulation

MAKES = {"sma": SunnyIsland, "victron": Victron, "pylontech": Deye, "luxpower": Deye}
STEP_S = 2


class House:
    def __init__(self, protocol, socs, **settings):
        spec = scenario([{"do": "charge"}], STEP_S, chemistry="lfp", cells=16, socs=socs, capacity_spread=0)
        self.simulation, self.inverter = Simulation(spec), MAKES[protocol](40)
        self.engine = engine_for(spec, LimitSettings(max_charge_a=50, max_discharge_a=50), min_v=2.8, max_v=3.55)
        self._frames = InverterFrames(InverterSettings(channel="b", protocol=protocol, **settings))

    def tell(self, snapshot):
        for frame in self._frames.frames(snapshot, snapshot.time_s):
            self.inverter.hear(*frame, snapshot.time_s)

    def run(self, seconds, sunny):
        cells, seen = self.simulation.cells, []
        for _ in range(seconds // STEP_S):
            current_a = self.inverter.step(sunny, cells.voltage_v.sum(), self.simulation.time_s, STEP_S)
            seen.append(self.engine.step(sample_of(self.simulation.advance(current_a))))
            self.tell(seen[-1])
        return seen


@pytest.mark.parametrize("protocol", MAKES)
def test_from_a_cell_under_its_critical_voltage_to_recharged(protocol):
    house = House(protocol, [0.012] + [0.06] * 15)
    night = house.run(60, sunny=False)
    assert ("low_voltage", "critical") in [(alarm.name, alarm.level) for alarm in night[-1].alarms]
    assert not house.inverter.powered
    house.run(2400, sunny=True)
    assert house.simulation.cells.pack_soc > 0.25 and house.inverter.powered


@pytest.mark.parametrize("protocol", MAKES)
def test_from_in_use_to_empty_to_recharged(protocol):
    house = House(protocol, [0.09] + [0.11] * 15)
    assert min(seen.cell_min_v for seen in house.run(1500, sunny=False)) > 2.7
    assert house.simulation.cells.pack_soc < 0.05
    house.run(8400 if protocol == "sma" else 2000, sunny=True)  # that make sleeps for two hours
    assert house.simulation.cells.pack_soc > 0.2 and house.inverter.powered


@pytest.mark.parametrize(("settings", "charged"), [({}, False), ({"force_charge_soc_pct": 5}, True)])
def test_a_nearly_empty_pack_asks_for_the_grid_only_if_it_may(settings, charged):
    house = House("pylontech", [0.03] * 16, **settings)
    shown = np.array([seen.display_soc for seen in house.run(1500, sunny=False)])
    assert (0.1 <= shown.max() < 0.11) == charged and (shown[-1] > 0.04) == charged


@pytest.mark.parametrize("protocol", MAKES)
@pytest.mark.parametrize(
    "conditions", [{"cell_v": [3.62] + [3.4] * 15}, {"cell_v": [3.3] * 16, "temperature_c": -5, "current_a": 5}]
)
def test_an_alarm_that_stops_the_charge_leaves_the_house_its_power(protocol, conditions):
    house = House(protocol, [0.5] * 16)
    house.tell(seen := hold(house.engine, 20, **conditions))
    assert "critical" in [alarm.level for alarm in seen.alarms]
    assert house.inverter.step(True, seen.voltage_v, seen.time_s, 1) <= 0 and house.inverter.powered


def test_an_inverter_that_ignores_0_a_gets_the_alarm_until_it_has_stopped():
    house, empty_v = House("sma", [0.5] * 16), [2.6] + [3.2] * 15

    def alarmed_after(seconds, current_a):
        for _ in range(round(seconds)):
            house.tell(hold(house.engine, 1, empty_v, current_a))
        return house.inverter.alarmed

    stages = (IGNORED_S, -20), (10, -20), (STANDBY_S - 5, 0), (10, 0), (10, 20), (1, -20)
    assert [alarmed_after(*stage) for stage in stages] == [False, True, True, False, False, True]
