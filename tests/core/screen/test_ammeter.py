"""Charge that moves without being counted, or is counted without moving."""

from dataclasses import replace

import numpy as np
import pytest
from core.health.test_consistency import followed, small
from helpers import Run, engine_for, scenario
from mishaps import only

from bench.data import sample_of
from bench.learning import owners_engine
from bms.state.store import Store
from bms_sim.physics import DAY_S
from bms_sim.simulation import Simulation


def sensor_text(snapshot):
    (text,) = (finding.text for finding in snapshot.findings if finding.cause == "current_sensor")
    return text


@pytest.mark.parametrize("kind", ["lfp_solar", "nmc_solar"])
@pytest.mark.parametrize("stuck_a", [0.0, -3.0])
def test_a_frozen_reading_is_named_and_becomes_no_capacity(kind, stuck_a):
    history = small(kind, 7)
    _, before, _ = followed(small(kind, 7))
    frozen_a = np.where(history.time_s > 4 * DAY_S, stuck_a, history.current_a)
    _, last, found = followed(replace(history, current_a=frozen_a))
    assert sensor_text(last)
    assert abs(last.soc - history.soc[-1]) < 3 * last.soc_sigma > 3 * before.soc_sigma
    assert abs(last.capacity_ah - history.pack_ah[-1]) < 2.5 * last.capacity_sigma_ah
    assert {cause for _, cause in found} <= {"capacity", "current_sensor"}
    assert last.limits[0, 1, -1] > 0


def test_one_that_drops_to_zero_under_a_steady_load():
    steps = [{"do": "charge"}, {"do": "discharge", "rate_c": 0.2, "hours": 2}]
    spec = scenario(steps, 2, chemistry="lfp", cells=4, soc=0.97)
    engine, drawn = engine_for(spec), 0
    for moment in Simulation(spec):
        drawn += moment.true_current_a < 0
        last = engine.step(replace(sample_of(moment), current_a=0.0 if drawn > 300 else moment.current_a))
    assert "does not agree" in sensor_text(last)
    assert abs(last.soc - moment.true_soc) < 2 * last.soc_sigma


@pytest.mark.parametrize("coarse", [np.round, np.trunc])
def test_whole_amperes_widen_the_error_bars(coarse):
    history = small("lfp_solar", 8)
    _, last, _ = followed(replace(history, current_a=coarse(history.current_a / 2)), rated_ah=50)
    assert "steps of 1 A" in sensor_text(last)
    assert abs(last.capacity_ah - history.pack_ah[-1] / 2) < 2.5 * last.capacity_sigma_ah
    assert abs(last.soc - history.soc[-1]) < 3 * last.soc_sigma


@pytest.mark.parametrize("load_c_rate", [0.002, 1e-6])
def test_a_small_load_that_is_missed_is_named(load_c_rate):
    steps = [{"do": "discharge", "rate_c": load_c_rate, "hours": 120}]
    last = Run(scenario(steps, 120, {"deadband_a": 0.5}, cells=4, soc=0.85)).snapshots[-1]
    assert ["small load" in finding.text for finding in last.findings] == [True] * (load_c_rate > 0.001)


def with_a_chargers_current(history, until_day):
    ripple_a = np.random.default_rng(0).normal(0, 0.05, len(history.time_s))  # so that it never stands still
    wrong_a = history.current_a.clip(0) + ripple_a
    return replace(history, current_a=np.where(history.time_s < until_day * DAY_S, wrong_a, history.current_a))


def test_a_chargers_current_is_not_taken_for_the_batterys():
    history = with_a_chargers_current(small("lfp_solar", 6), until_day=6)
    _, last, _ = followed(history)
    assert "contradicted the counted charge" in sensor_text(last)
    assert abs(last.soc - history.soc[-1]) < 2 * last.soc_sigma
    assert last.limits[0, 1, -1] > 0


def test_a_restart_does_not_forget_that(tmp_path):
    history = with_a_chargers_current(small("lfp_solar", 6), until_day=6)
    engine, *_ = followed(only(history, history.time_s < 5.5 * DAY_S))
    (store := Store(tmp_path, "a")).save(store.capture(engine))
    store.load(engine := owners_engine("lfp", 100, 4))
    engine.resume(60)
    engine.run(only(history, history.time_s >= 5.5 * DAY_S).block())
    last = engine.latest()
    assert "contradicted the counted charge" in sensor_text(last)
    assert abs(last.soc - history.soc[-1]) < 2 * last.soc_sigma


def test_that_finding_clears_once_the_doubt_has_faded():
    _, last, found = followed(with_a_chargers_current(small("lfp_solar", 19, seed=4), until_day=5))
    assert (None, "current_sensor") in found and "current_sensor" not in [finding.cause for finding in last.findings]
