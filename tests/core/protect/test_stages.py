"""A whole charge, in closed loop."""

from itertools import groupby

import numpy as np
import pytest
from helpers import scenario

from bench.data import sample_of
from bms.config.file import Inverter as InverterSettings
from bms.config.file import load_config
from bms.core.engine import Engine
from bms.core.protect.stages import Charge, Stages
from bms.core.settings import CellSettings, ChargingSettings, LimitSettings, Pack
from bms.files.modelfile import load_model
from bms.outputs.inverter import InverterFrames
from bms_sim.inverter import Inverter
from bms_sim.simulation import Simulation

STEP_S, DAY_S = 10, 86400


def new_pack(chemistry="lfp", **charging):
    cell = CellSettings(capacity_ah=100, min_v=2.7)
    pack = Pack(load_model(chemistry), 16, cell, LimitSettings(max_charge_a=50, max_discharge_a=50))
    pack.charging = ChargingSettings(**charging)
    return pack


class Loop:
    def __init__(self, pack, **cells):
        spec = scenario([{"do": "charge"}], STEP_S, **{"chemistry": pack.model.chemistry, "soc": 0.7} | cells)
        self.simulation, self.inverter, self.engine = Simulation(spec), Inverter(200), Engine(pack)
        self.frames = InverterFrames(InverterSettings(channel="b", protocol="pylontech"))

    def run(self, hours, charging):
        """The stages in turn, each with its minutes."""
        stages, cells = [], self.simulation.cells
        for _ in range(round(3600 * hours / STEP_S)):
            current_a = self.inverter.step(charging, cells.voltage_v.sum(), self.simulation.time_s, STEP_S)
            self.last = self.engine.step(sample_of(moment := self.simulation.advance(current_a)))
            self.sent = dict(self.frames.frames(self.last, moment.time_s))
            for frame in self.sent.items():
                self.inverter.hear(*frame, moment.time_s)
            assert cells.voltage_v.max() < self.engine.pack.max_v
            stages.append(self.last.stage)
        return {stage: len(list(steps)) * STEP_S / 60 for stage, steps in groupby(stages)}, len(list(groupby(stages)))


@pytest.mark.parametrize(("chemistry", "float_v"), [("lfp", 3.375), ("nmc", 4.08)])
def test_bulk_absorption_float_and_back(chemistry, float_v):
    loop = Loop(new_pack(chemistry), soc_spread=0, capacity_spread=0)
    minutes, count = loop.run(3, True)
    assert [*minutes] == ["bulk", "absorption", "float"] and count == 3 and minutes["absorption"] < 90
    resting_v = max(16 * float_v, loop.last.voltage_v)
    assert loop.inverter.charge_v == pytest.approx(resting_v, abs=0.11) and loop.simulation.cells.pack_soc > 0.95
    assert loop.inverter.current_a < 0.5
    assert loop.last.full_charge_wanted is None
    assert [*loop.run(0.3, False)[0]] == ["float", "bulk"]


def test_uneven_cells_are_held_until_the_time_out():
    minutes, _ = Loop(new_pack(absorption_h=1), soc_spread=0.02).run(3, True)
    assert minutes["absorption"] == pytest.approx(60, abs=5) and "float" in minutes


def test_an_everyday_ceiling_and_a_full_charge_when_it_is_due():
    loop = Loop(new_pack("nmc", everyday_soc_pct=80, full_every_days=1, request_full=True))
    loop.run(0.1, True)
    assert loop.last.full_charge_wanted == "due" and loop.sent[0x35C][0] & 8
    loop.run(4, True)
    loop.run(1, False)
    assert [*loop.run(10, True)[0]] == ["bulk", "hold"] and not loop.sent[0x35C][0] & 8
    assert loop.simulation.cells.pack_soc == pytest.approx(0.8, abs=0.05) and loop.inverter.charge_a == 0
    assert [*loop.run(16, True)[0]] == ["hold", "bulk", "absorption", "float"]
    assert loop.simulation.cells.pack_soc > 0.95


@pytest.mark.parametrize(
    ("changes", "wanted"),
    [
        ({}, None),
        ({"count_sigma": 0.06}, "error_bar"),
        ({"imbalance": 0.05}, "imbalance"),
        ({"count_sigma": 0.06, "since_full_s": DAY_S}, None),
        ({"since_full_s": 15 * DAY_S}, "due"),
    ],
)
def test_what_calls_for_a_full_charge(changes, wanted):
    stages = Stages(new_pack(everyday_v=3.4))
    stages.step(1, Charge(0.5, 0.01, np.nan, 3.3, 3.3, 3.3, 0.1, 5 * DAY_S)._replace(**changes))
    assert (stages.wanted, stages.target_v) == (wanted, 3.5 if wanted else 3.4)


@pytest.mark.parametrize(("chemistry", "settles_v"), [("lfp", 3.36), ("nmc", 4.16)])
def test_in_float_the_limit_follows_a_resting_pack_down_and_is_not_dragged_under_it_by_a_load(chemistry, settles_v):
    stages = Stages(new_pack(chemistry))
    full_v, float_v = stages.state.full_v, stages.state.float_v
    for step in range(2000):
        floats = stages.stage == "float"
        resting_v = settles_v + (full_v - settles_v) * np.exp(-step / 400) if floats else full_v
        c_rate = (-0.3 if step % 100 > 90 else 0.0) if floats else 0.005
        mean_v = resting_v + 0.1 * min(c_rate, 0)
        stages.step(STEP_S, Charge(1.0, 0.01, np.nan, mean_v, mean_v, mean_v, c_rate, 0.0))
        assert 16 * (resting_v - stages.target_v) < 0.01
    assert stages.target_v == pytest.approx(max(float_v, settles_v), abs=0.007)


@pytest.mark.parametrize(
    ("more", "has_stages"), [({}, True), ({"charging": "off"}, False), ({"inverter": None}, False)]
)
def test_an_inverter_gets_the_stages_unless_they_are_turned_off(config, more, has_stages):
    path = config(**{"inverter": {"protocol": "victron", "channel": "b"}} | more)
    assert bool(load_config(path).charging) == has_stages
