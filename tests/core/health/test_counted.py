import numpy as np
import pytest
from helpers import Run, engine_for, scenario

from bench import sensors
from bench.data import follow, sample_of
from bms.state.store import Store
from bms_sim.simulation import Simulation

TEST = [{"do": "charge"}, {"do": "discharge", "rate_c": 0.3}, {"do": "rest", "hours": 0.1}]


def capacity_test(chemistry, **pack):
    return scenario(TEST, 20, chemistry=chemistry, cells=4, soc=0.9, **pack)


@pytest.mark.parametrize(("chemistry", "soh"), [("lfp", 0.9), ("lfp", 0.65), ("nmc", 0.85)])
def test_a_capacity_test_shows_within_minutes(chemistry, soh):
    run = Run(capacity_test(chemistry, soh=soh))
    last = run.snapshots[-1]
    assert last.health.source == "counted"
    assert last.capacity_sigma_ah < 2.5
    assert last.capacity_ah == pytest.approx(run.truths[-1].true_capacity_ah, abs=2 * last.capacity_sigma_ah)
    assert any("counted_ah" in event.data for event in run.said("measurement"))


def test_it_goes_on_through_a_restart(tmp_path):
    spec = capacity_test("lfp", soh=0.9)
    moments, engine = list(Simulation(spec)), engine_for(spec)
    list(follow(engine, moments[: len(moments) // 2]))
    (store := Store(tmp_path, "a")).save(store.capture(engine))
    store.load(engine := engine_for(spec))
    engine.resume(0.0)
    *_, (truth, last) = follow(engine, moments[len(moments) // 2 :])
    assert last.health.source == "counted"
    assert last.capacity_ah == pytest.approx(truth.true_capacity_ah, abs=2 * last.capacity_sigma_ah)


def test_a_gap_in_it_gives_no_count():
    spec = capacity_test("lfp")
    moments, engine = list(Simulation(spec)), engine_for(spec)
    middle = len(moments) // 2
    *_, (_, last) = follow(engine, moments[:middle] + moments[middle + 120 :])
    assert last.health.source != "counted"


def test_a_cell_that_springs_back_was_not_empty():
    steps = [{"do": "charge"}, {"do": "discharge", "rate_c": 0.3, "until_soc": 0.5}, {"do": "rest", "hours": 0.2}]
    spec = scenario(steps, 20, chemistry="nmc", cells=1, soc=0.9)
    moments, engine = list(Simulation(spec)), engine_for(spec)
    stop = max(number for number, moment in enumerate(moments) if moment.true_current_a < 0)
    for number, moment in enumerate(moments):
        sample = sample_of(moment)
        sample.cell_v = sample.cell_v - 0.8 * np.clip(1 - (stop - number) / 20, 0, 1) * (number <= stop)
        last = engine.step(sample)
    assert last.health.source != "counted"


@pytest.mark.parametrize("seed", [1268, 1423, 1904])
def test_a_noisy_reading_is_no_end(seed):
    found = sensors.trial(seed)
    assert found.fault.kind == "noise" and abs(found.soh) < 1


def closed_count(offset_a, missed_ah=0.0):
    """A slow discharge and a quick charge. The sensor misses so much in the middle of the charge."""
    steps = [{"do": "charge"}, {"do": "discharge", "rate_c": 0.05}, {"do": "charge"}, {"do": "rest", "hours": 0.2}]
    spec = scenario(steps, 60, {"current_offset_a": offset_a}, chemistry="lfp", cells=4, soc=0.9, soh=0.85)
    moments, engine = list(Simulation(spec)), engine_for(spec)
    bottom = int(np.argmin([moment.cell_v.min() for moment in moments]))
    for number, moment in enumerate(moments):
        sample = sample_of(moment)
        sample.current_a -= missed_ah * (20 <= number - bottom < 80)
        last = engine.step(sample)
    return last, moments[-1].true_capacity_ah


def test_the_offset_cancels_in_a_closed_count():
    """Between these two sensors, the discharge alone would differ by 6 %."""
    (low, true_ah), (high, _) = closed_count(-0.15), closed_count(0.15)
    assert low.capacity_ah == pytest.approx(high.capacity_ah, rel=0.01)
    assert all(abs(last.capacity_ah - true_ah) < 2 * last.capacity_sigma_ah < 2.4 for last in (low, high))


def test_a_count_that_does_not_close_is_less_sure():
    last, true_ah = closed_count(0.0, missed_ah=6.0)
    assert last.capacity_sigma_ah > 1.2 and abs(last.capacity_ah - true_ah) < 3 * last.capacity_sigma_ah
