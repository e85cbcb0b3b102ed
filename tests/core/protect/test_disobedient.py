"""Closed loops against inverters that obey only some of what they are told."""

import numpy as np
import pytest
from helpers import engine_for, scenario

from bench.data import sample_of
from bms.config.file import Inverter as InverterSettings
from bms.core.settings import LimitSettings
from bms.outputs.inverter import InverterFrames
from bms_sim.inverter import Habits, Inverter
from bms_sim.simulation import Simulation

HABITS = {
    "voltage only": Habits(obeys_current=False),
    "current only": Habits(obeys_voltage=False),
    "meter low": Habits(meter_error_v=-0.3),
    "meter high": Habits(meter_error_v=0.3),
    "lag": Habits(lag_s=10),
    "voltage only, meter low, lag": Habits(obeys_current=False, meter_error_v=-0.3, lag_s=10),
}


def run(habits, seconds, charging=True, first_cell_v=None, **pack):
    """Rows of the current, the lowest and the highest cell, and the pack's true SOC."""
    spec = scenario([{"do": "rest", "hours": 1}], 1, **{"cells": 16, "soh": 0.9, "soc_spread": 0.025} | pack)
    simulation, inverter, rows = Simulation(spec), Inverter(100, habits), []
    engine = engine_for(spec, LimitSettings(max_charge_a=70, max_discharge_a=100))
    sender = InverterFrames(InverterSettings(channel="b", protocol="pylontech"))
    for second in range(seconds):
        moment = simulation.advance(inverter.step(charging, simulation.cells.voltage_v.sum(), second, 1))
        if first_cell_v:  # the others make up the sum, as a pack whose cells are far apart
            moment.cell_v[1:] += (moment.cell_v[0] - first_cell_v) / (spec.pack.cells - 1)
            moment.cell_v[0] = first_cell_v
        for frame in sender.frames(engine.step(sample_of(moment)), moment.time_s):
            inverter.hear(*frame, moment.time_s)
        assert inverter.charge_v <= spec.pack.cells * engine.pack.max_v
        rows.append((moment.true_current_a, moment.cell_v.min(), moment.cell_v.max(), moment.true_soc))
    return engine.pack, *np.array(rows).T


@pytest.mark.parametrize(
    ("name", "chemistry", "cells"),
    [(name, *pack) for name in HABITS for pack in (("lfp", 16), ("nmc", 14))] + [([*HABITS][-1], "lfp", 4)],
)
def test_a_charge_ends_full_and_under_the_critical_voltage(name, chemistry, cells):
    pack, _, _, high_v, soc = run(HABITS[name], 1500, chemistry=chemistry, cells=cells, soc=0.85)
    assert high_v.max() < pack.max_v + 0.05
    assert soc[-1] > 0.95


@pytest.mark.parametrize("name", HABITS)
def test_a_discharge_ends_over_the_critical_voltage(name):
    pack, _, low_v, _, soc = run(HABITS[name], 700, charging=False, chemistry="lfp", soc=0.15)
    assert low_v.min() > pack.min_v - 0.1
    assert soc[-1] < 0.05


@pytest.mark.parametrize("name", ["voltage only", "voltage only, meter low, lag"])
def test_the_voltage_limit_alone_stops_a_charge_in_frost(name):
    _, current_a, *_ = run(HABITS[name], 700, chemistry="lfp", soc=0.4, temperature_c=-5)
    assert current_a[300:].mean() < 2


def test_an_empty_cell_does_not_keep_a_charger_going_into_a_full_one():
    habits = HABITS["voltage only, meter low, lag"]
    pack, _, _, high_v, soc = run(habits, 1500, first_cell_v=2.5, chemistry="lfp", soc=0.85)
    assert high_v.max() < pack.max_v and soc[-1] > 0.95
