"""The count and the voltages check each other, whatever has gone wrong with either."""

from dataclasses import replace

import numpy as np
import pytest
from core.health.test_consistency import small
from mishaps import only

from bench import grammar, real
from bench.learning import findings_raised, owners_engine
from bms.core.findings import Finding, merged
from bms.core.results import STATUSES
from bms.core.sign import sign_shown
from bms_sim.physics import DAY_S


def rows_of(history):
    return owners_engine(history.chemistry, history.rated_ah, history.cell_v.shape[1]).run(history.block())


def during(history, day, seconds):
    return (history.time_s >= day * DAY_S) & (history.time_s < day * DAY_S + seconds)


@pytest.mark.parametrize("seconds", [60, 300])
@pytest.mark.parametrize(("kind", "default_v"), [("lfp_solar", 3.5), ("lfp_solar", 3.0), ("nmc_solar", 4.15)])
def test_a_gateways_defaults_do_not_move_soc(kind, default_v, seconds):
    history = small(kind, 5)
    struck = during(history, 4.2, seconds)
    cell_v = np.where(struck[:, None], default_v, history.cell_v)
    found = rows_of(replace(history, current_a=history.current_a * ~struck, cell_v=cell_v)).rows
    assert found["soc"] == pytest.approx(rows_of(history).rows["soc"], abs=0.02)


def test_a_sure_soc_that_rested_on_wrong_readings_leaves_the_top_and_is_sure_no_more():
    history = small("lfp_solar", 5)
    cell_v = np.where(during(history, 4.1, 3600)[:, None], 3.5, history.cell_v)
    rows = rows_of(replace(history, cell_v=cell_v)).rows
    later = history.time_s > 4.17 * DAY_S
    assert (abs(rows["soc"] - history.soc) < 3 * rows["soc_sigma"])[later].all()
    assert rows["soc"][during(history, 4.14, 60)] > 0.97 and rows["soc"][during(history, 4.25, 60)] < 0.95


@pytest.mark.parametrize("day", [4.2, 4.55])
def test_one_absurd_current_that_no_cell_shows_is_not_counted(day):
    history = small("lfp_solar", 5)
    current_a = np.where(during(history, day, 60), -1100, history.current_a)
    found = rows_of(replace(history, current_a=current_a)).rows
    assert found["soc"] == pytest.approx(rows_of(history).rows["soc"], abs=0.02)


def test_readings_that_all_stand_still_under_a_load_go_stale():
    history = small("lfp_solar", 5)
    held = during(history, 4.35, 5 * 3600)
    rows = np.maximum.accumulate(np.arange(len(held)) * ~held)
    found = rows_of(replace(history, current_a=history.current_a[rows], cell_v=history.cell_v[rows])).rows
    assert STATUSES[found["status"][held][-1]] == "stale" and STATUSES[found["status"][-1]] == "ok"


@pytest.mark.parametrize("extra_a", [8, -8])
def test_a_load_that_is_miscounted_each_day_is_named_and_the_doubt_fades_when_it_stops(extra_a):
    history = small("lfp_solar", 24)
    struck = during(history, 5, 5 * DAY_S) & (history.time_s % DAY_S < 4 * 3600)
    engine = owners_engine("lfp", 100, 4)
    rows, events = engine.run(replace(history, current_a=history.current_a + extra_a * struck).block())
    assert (None, "current_sensor") in findings_raised(events)
    assert np.mean(abs(rows["soc"] - history.soc) < np.maximum(3 * rows["soc_sigma"], 0.03)) > 0.9
    assert {finding.cause for finding in engine.latest().findings} <= {"capacity"}


def test_a_count_that_never_adds_up_is_named_though_a_fit_takes_it_for_an_offset():
    history = small("lfp_solar", 9)
    engine = owners_engine("lfp", 100, 4)
    engine.run(replace(history, current_a=history.current_a - 2).block())
    assert "current_sensor" in {finding.cause for finding in engine.latest().findings}


@pytest.mark.parametrize("seed", range(6))
def test_mishaps_drawn_from_the_grammar_leave_it_honest(seed):
    mishap = replace(grammar.Mishap.drawn(seed), kind=grammar.KINDS[seed % 4])
    assert grammar.run(mishap).honest


def test_a_real_cell_in_many_cycles_a_day_is_not_doubted(data):
    engine, log = real.owners_recording(next(row for row in real.index("ageing") if row["name"] == "cs2_36"))
    assert (None, "current_sensor") not in findings_raised(engine.run(real.block(log)).events)


def test_a_taper_is_no_reversed_current():
    current_a = np.append(np.full(20, 50.0), [38, 26, 14, 2])
    voltage_v = np.append(np.linspace(3.8, 4.1, 20), [4.11, 4.12, 4.13, 4.14])
    assert sign_shown(120.0 * np.arange(24), current_a, voltage_v) >= 0


@pytest.mark.parametrize("seed", [423, 459, 475, 512])
def test_a_young_model_of_a_sound_pack_raises_no_doubt(seed):
    history = grammar.sound(grammar.Mishap.drawn(seed))
    found = findings_raised(rows_of(only(history, history.time_s < 7 * DAY_S)).events)
    assert {cause for _, cause in found} <= {"capacity", "imbalance"}


def test_a_doubt_of_the_count_does_not_hide_a_loose_sense_wire():
    doubt = Finding(None, "current_sensor", 0.0, 20.0, "Ah", "")
    small_jump, loose = (
        Finding(cell, "voltage_sensor", 0.0, size_v, "V", "") for cell, size_v in ((1, 0.02), (2, -0.4))
    )
    assert merged((doubt,), (small_jump, loose)) == (doubt, loose)


def test_a_replaced_cell_does_not_get_its_old_curve_back():
    history = small("nmc_solar", 5)
    engine = owners_engine("nmc", 100, 4)
    engine.run(history.block())
    engine.forget_cell(3)
    engine._ekf.set_capacities(np.full(4, engine.view.model.capacity_ah), np.ones(4))
    assert engine.view.ocv[3] == pytest.approx(engine.view.model.ocv)
