import numpy as np
import pytest
from helpers import engine_for, hold, scenario

from bench.data import sample_of
from bench.pulses import pulse_errors
from bms.config.file import Inverter as InverterSettings
from bms.core.settings import LimitSettings
from bms.outputs.fields import pack_payload
from bms.outputs.inverter import InverterFrames
from bms_sim.inverter import TIMEOUT_S, Inverter
from bms_sim.simulation import Simulation

REST = [{"do": "rest", "hours": 1}]
CALM = [3.8, 3.8, 3.8]


@pytest.fixture
def engine():
    engine = engine_for(scenario(REST, cells=3), LimitSettings(max_charge_a=50, max_discharge_a=100))
    hold(engine, 100, CALM)
    return engine


def alarms(snapshot):
    return {alarm.name: (alarm.level, alarm.cell) for alarm in snapshot.alarms}


def test_delay_hysteresis_and_levels(engine):
    hold(engine, 100, [4.15] * 3)
    stages = [hold(engine, s, [4.15, v, 4.15]) for s, v in ((1, 4.3), (5, 4.225), (5, 4.26), (9, 4.205), (5, 4.19))]
    warning, critical = ({"high_voltage": (level, 2)} for level in ("warning", "critical"))
    assert list(map(alarms, stages)) == [{}, warning, critical, warning, {}]
    assert not stages[2].limits[:, 0].any() and stages[2].limits[:, 1].all()
    levels = [event.data["level"] for stage in stages for event in stage.events if event.kind == "alarm"]
    assert levels == ["warning", "critical", "warning", "clear"]


@pytest.mark.parametrize(
    ("conditions", "name", "expected", "stopped"),
    [
        ({"cell_v": [2.9, 2.9, 2.55]}, "low_voltage", ("critical", 3), [1]),
        ({"cell_v": [3.45, 3.8, 3.8]}, "spread", ("warning", 1), []),
        ({"temperature_c": 61}, "high_temperature", ("critical", None), [0, 1]),
        ({"temperature_c": -21}, "low_temperature", ("critical", None), [0, 1]),
        ({"temperature_c": -5, "current_a": 10}, "cold_charge", ("critical", None), [0]),
        ({"current_a": 60}, "charge_current", ("warning", None), []),
        ({"current_a": -160}, "discharge_current", ("critical", None), [1]),
        ({"current_a": np.nan}, "stale_data", ("critical", None), [0, 1]),
        ({"cell_v": [3.8, np.nan, 3.8]}, "stale_data", ("warning", 2), [0, 1]),
    ],
)
def test_each_alarm_and_the_limit_that_it_stops(engine, conditions, name, expected, stopped):
    snapshot = hold(
        engine, 30 if abs(conditions.get("current_a", 0)) > 50 else 700, **{"cell_v": CALM} | conditions, step_s=5
    )
    assert alarms(snapshot)[name] == expected
    assert [way for way in (0, 1) if not snapshot.limits[0, way].any()] == stopped


def test_an_alarm_names_the_cell_that_is_worst_now(engine):
    hold(engine, 30, [4.15, 4.23, 4.15])
    assert alarms(hold(engine, 1, [4.15, 4.16, 4.24])) == {"high_voltage": ("warning", 3)}


def test_limits_taper_with_temperature_fall_at_once_and_recover_slowly(engine):
    assert hold(engine, 1, CALM).limits[0].tolist() == [[50] * 3, [100] * 3]
    assert hold(engine, 1, CALM, temperature_c=4).limits[0, 0, 0] == 50  # no pack cools so fast
    assert hold(engine, 4, CALM, temperature_c=4).limits[0, 0, 0] == pytest.approx(20)
    assert hold(engine, 12, CALM).limits[0, 0, 0] == pytest.approx(30)


def test_a_longer_pulse_gets_no_more_current(engine):
    limits_a = hold(engine, 200, [4.13] * 3).limits[0, 0]
    assert 50 > limits_a[0] > limits_a[1] > limits_a[2] > 0


def test_predicted_voltage_on_real_pulses(data):
    _, real_v, predicted_v, allowed = pulse_errors("10c").T
    assert np.nanmedian(abs(predicted_v / real_v - 1)) < 0.1
    assert np.isnan(real_v).any() and not allowed.any()


class Loop:
    """Pack, engine, frames and an inverter that obeys only those."""

    def __init__(self, chemistry, temperature_c):
        pack = {"cells": 14, "soh": 0.85, "capacity_spread": 0.04, "soc_spread": 0.025, "resistance": 1.5}
        spec = scenario(REST, 1, chemistry=chemistry, temperature_c=temperature_c, **pack)
        self.simulation, self.inverter = Simulation(spec), Inverter(200)
        self.engine = engine_for(spec, LimitSettings(max_charge_a=70, max_discharge_a=100), max_age_s=3)
        self.frames = InverterFrames(InverterSettings(channel="b", protocol="pylontech"))

    def step(self, charging, silent=None):
        cells, time_s = self.simulation.cells, self.simulation.time_s
        moment = self.simulation.advance(self.inverter.step(charging, cells.voltage_v.sum(), time_s, 1), silent)
        state = pack_payload(snapshot := self.engine.step(sample_of(moment)))
        for frame in self.frames.frames(snapshot, moment.time_s):
            self.inverter.hear(*frame, moment.time_s)
        assert cells.chemistry.min_v < cells.voltage_v.min() <= cells.voltage_v.max() < cells.chemistry.max_v
        over_top = state["cell_max_v"] > cells.chemistry.max_v - 0.02 - 1e-6
        assert silent or over_top or self.inverter.charge_v >= state["voltage_v"] - 1e-6
        assert silent or not [alarm for alarm in state["alarms"] if alarm["level"] == "critical"]
        return abs(moment.true_current_a)

    def until_it_stops(self, charging):
        currents_a = [self.step(charging) for _ in range(120)]
        while max(currents_a[-30:]) > 2:
            currents_a.append(self.step(charging))
        return np.array(currents_a)


@pytest.mark.parametrize("temperature_c", [25, 4])
@pytest.mark.parametrize("chemistry", ["lfp", "nmc"])
def test_closed_loop(chemistry, temperature_c):
    loop = Loop(chemistry, temperature_c)
    phases = [loop.until_it_stops(charging) for charging in (True, False)]
    if temperature_c > 20:
        assert phases[1].sum() / 3600 >= 0.97 * loop.simulation.cells.pack_ah
    phases.append(np.array([loop.step(True) for _ in range(600)]))
    for currents_a in phases:  # once it tapers, it does not swing back up
        taper_a = currents_a[currents_a.argmax() :]
        assert (taper_a - np.minimum.accumulate(taper_a)).max() < 5
        assert abs(np.diff(taper_a)).max(initial=0) < 0.2 * currents_a.max()


def test_the_inverter_stops_when_a_module_goes_silent():
    loop = Loop("lfp", 25)
    assert [loop.step(False) for _ in range(120)][-1] > 50
    currents_a = [loop.step(False, silent="module") for _ in range(30)]
    assert not any(currents_a[round(3 + TIMEOUT_S) :])
    assert [loop.step(False) for _ in range(90)][-1] > 50
