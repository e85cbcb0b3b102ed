"""What users of other systems report, on the simulator."""

import numpy as np
import pytest
from helpers import Run, engine_for, scenario

from bench.data import read
from bms_sim.scenario import Step, load_scenario
from bms_sim.simulation import Simulation


@pytest.fixture(scope="module")
def full_cycle():
    """The simulator's LFP is a small power cell."""
    return Run("full-cycle", engine_for(load_scenario("full-cycle"), model="lfp_small"))


def test_a_winter_of_sensor_offset_stays_inside_the_error_bar():
    run = Run("winter")
    assert run["true_soc"].max() < 0.9
    assert run.coverage() > 0.95
    assert abs(run["soc"] - run["true_soc"])[-1440:].mean() < 0.1  # counting is 72 points off by now
    assert run.engine.view.offset_c_rate * 100 == pytest.approx(0.1, abs=0.04)


def hidden_load(told, *first_steps):
    spec = load_scenario("hidden-load")
    steps = [Step(**step) for step in first_steps] + spec.repeat * spec.steps
    return Run(spec.model_copy(update={"steps": steps, "repeat": 1}), engine_for(spec, deadband_a=2.5 * told))


@pytest.mark.parametrize("told", [False, True])
def test_a_hidden_load_is_no_rest_and_voltage_pulls_soc_back(told):
    """The pack is run down once, as SOC and SOH can be no better than the knowledge of where it is empty."""
    run = hidden_load(told, {"do": "discharge", "rate_c": 0.2, "until_soc": 0.05}, {"do": "charge", "rate_c": 0.2})
    assert "hidden_load" in run.reasons()
    error, learnt = abs(run["soc"] - run["true_soc"]), run["time_s"] > run.said("model")[0].time_s
    assert error.max() < 0.1 and error[learnt].max() < 0.05
    assert run.snapshots[-1].soh > 0.9


@pytest.mark.parametrize("told", [False, True])
def test_a_hidden_load_on_a_pack_that_is_never_under_half(told):
    """The charge below full is measured. What lies under the half is extrapolated, and the error bars must say so."""
    run = hidden_load(told)
    below_full_ah = (1 - run["soc"]) * run["capacity_ah"]
    assert abs(below_full_ah - (1 - run["true_soc"]) * run["true_capacity_ah"]).max() < 5
    assert run.coverage() > 0.95
    assert abs(run.snapshots[-1].capacity_ah - run["true_capacity_ah"][-1]) < 1.5 * run.snapshots[-1].capacity_sigma_ah


def test_a_hidden_load_is_learnt():
    """It never goes under half charge, so its capacity can only be guessed at."""
    run = Run("hidden-load")
    last = run.snapshots[-1]
    assert run.snapshots[-600].mean_current_a == pytest.approx(-0.8, abs=0.1)
    assert abs(last.capacity_ah - run.truths[-1].true_capacity_ah) < 2 * last.capacity_sigma_ah
    assert run.coverage() > 0.9


def test_full_is_exactly_100_and_cut_off_exactly_0(full_cycle):
    current_a, soc = full_cycle["true_current_a"], full_cycle["soc"]
    stops = np.flatnonzero((current_a[:-1] != 0) & (current_a[1:] == 0))
    assert soc[stops].tolist() == soc[stops + 700].tolist() == [0, 1, 0, 1]
    assert full_cycle["display_soc"][stops + 700].tolist() == [0, 1, 0, 1]


def test_the_display_moves_smoothly_and_never_against_the_current(full_cycle):
    moves, current_a = np.diff(full_cycle["display_soc"]), full_cycle["current_a"][1:]
    assert abs(np.diff(full_cycle["soc"])).max() > 0.01 > 2 * abs(moves).max()
    assert (moves * current_a)[abs(current_a) > 1].min() >= 0


def test_soh_says_how_and_when_it_was_measured(full_cycle):
    first, last = full_cycle.snapshots[0], full_cycle.snapshots[-1]
    assert first.health.source == "assumed" and np.isnan(first.health.measured_s)
    assert (
        last.health.source in ("counted", "two_point", "dtw", "discharge_fit")
        and 0 < last.health.measured_s <= last.time_s
    )
    assert last.capacity_ah == pytest.approx(full_cycle.truths[-1].true_capacity_ah, abs=2.5)
    true_ah = full_cycle.truths[-1].true_cell_capacity_ah
    assert full_cycle.snapshots[-1].health.cells.capacity_ah == pytest.approx(true_ah, abs=2)


def test_a_cycle_under_another_cells_model_is_measured_honestly():
    run = Run("full-cycle")
    cells = run.snapshots[-1].health.cells
    assert (abs(cells.capacity_ah - run.truths[-1].true_cell_capacity_ah) < 2.5 * cells.sigma_ah).all()
    assert run.coverage() > 0.9


def test_a_silent_sensor_stops_the_count_and_the_limits():
    spec = load_scenario("dropouts")
    engine = engine_for(spec, max_age_s=10)
    run = Run(spec, engine)
    silent, module = (run.snapshots[round(hours * 1800)] for hours in (0.29, 0.49))
    assert (silent.status, module.status, run.snapshots[round(0.39 * 1800)].status) == ("stale", "degraded", "ok")
    assert np.isnan(silent.current_a)
    assert silent.soc == pytest.approx(run.snapshots[round(0.21 * 1800)].soc, abs=1e-9)
    assert not silent.limits.any() and not module.limits.any()
    assert run.coverage() > 0.95


def test_a_week_of_solar():
    run = Run("solar")
    assert run.coverage() > 0.9
    assert np.sqrt(np.mean((run["soc"] - run["true_soc"])[-8640:] ** 2)) < 0.03


def test_the_simulator_conserves_charge_and_keeps_its_limits():
    moments = list(Simulation(scenario([{"do": "drive"}, {"do": "charge"}], cells=3)))
    held_ah = [moment.true_cell_soc * moment.true_cell_capacity_ah for moment in (moments[0], moments[-1])]
    np.testing.assert_allclose(held_ah[1] - held_ah[0], sum(moment.true_current_a for moment in moments[1:]) / 360)
    cell_v = np.array([moment.cell_v for moment in moments])
    assert (cell_v.min(), cell_v.max()) == pytest.approx((2.7, 4.2), abs=0.005)


def test_the_balancer_closes_the_spread():
    steps = [{"do": "rest", "hours": 10}]
    *_, last = Simulation(scenario(steps, 60, cells=2, socs=[0.93, 0.98], balancer_a=0.5))
    assert np.ptp(last.true_cell_soc) < 0.015


def test_a_log_and_a_table_of_one_scenario_replay_alike(bms, config, tmp_path):
    found = []
    for name in ("a.log", "a.csv"):
        assert bms("sim", "drive", "--hours", 0.2, "--out", tmp_path / name).status == 0
        assert bms("replay", tmp_path / name, "--config", config(cells=16), "--out", tmp_path / "out.csv").status == 0
        found.append(float((tmp_path / "out.csv").read_text().splitlines()[-1].split(",")[2]))
    assert found[0] == pytest.approx(found[1], abs=0.5)
    assert found[0] == pytest.approx(100 * read(tmp_path / "a.truth.csv")["soc_ref"][-1], abs=3)


def test_a_history_runs_from_the_command_line_and_conserves_charge(bms, tmp_path):
    path = tmp_path / "mine.yaml"
    path.write_text("pack: {chemistry: sodium, cells: 3, capacity_ah: 40}\nhistory: {use: winter, days: 2}\nseed: 5\n")
    assert bms("sim", path, "--out", tmp_path / "a.csv").status == 0
    log, truth = read(tmp_path / "a.csv"), read(tmp_path / "a.truth.csv")
    assert len(log["time_s"]) == 2880 and [name for name in log if name.startswith("cell_")][-1] == "cell_3_v"
    assert np.ptp(truth["soc_ref"]) > 0.2
    gained_ah = np.diff(truth["cell_1_soc"][:300] * truth["cell_1_capacity_ah"][:300]).sum()
    assert gained_ah == pytest.approx(truth["current_a"][1:300].sum() / 60, abs=0.01)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("pack: {soh: 0.9}\nstep_s: 5\nhistory: {days: 2}", "remove pack.soh, step_s"),
        ("pack: {cells: 96}\nhistory: {days: 700}", "12000 at most"),
        ("pack: {cells: 4}", "`steps`, or a `history`"),
    ],
)
def test_a_key_that_a_history_would_ignore_is_refused(bms, tmp_path, text, said):
    (tmp_path / "mine.yaml").write_text(text)
    screen = bms("sim", tmp_path / "mine.yaml", "--out", tmp_path / "a.csv")
    assert screen.status == 2 and said in " ".join(screen.err.split())
