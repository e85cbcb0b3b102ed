import json
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
from helpers import Run, scenario

from bench import learning
from bms.core.engine import Engine
from bms.core.identify.identification import identify
from bms.core.identify.record import BLOCK_ROWS, CLOCK_S, MOST_BLOCKS, Recorder, add_to_row
from bms.core.identify.smoother import STATES, System, solve
from bms.core.sample import Block
from bms.core.settings import CellSettings, Pack
from bms.files.modelfile import load_model
from bms.state.store import Store
from bms_sim.history.draw import draw


@pytest.fixture(scope="module")
def history():
    return draw("lfp_solar", 200, days=12)


@pytest.fixture(scope="module")
def learnt(history):
    engine = learning.owners_engine("lfp", history.rated_ah, history.cell_v.shape[1])
    return engine, [engine.step(sample) for sample in history.samples()]


def test_the_smoother_gives_what_dense_least_squares_gives():
    rng, rows = np.random.default_rng(0), 12
    h, process_noise, drift_by, kept, noise = rng.normal(size=(4, rows)), rng.random((4, rows)), *rng.random((3, rows))
    columns = rng.normal(size=(rows, 3))
    carry, effect = np.zeros((STATES, rows * STATES)), []  # each row's states, from all the process_noise so far
    for n in range(rows):
        step = np.diag([1, 1, 1, kept[n]])
        step[0, 2] = drift_by[n]
        carry = step @ carry
        carry[:, n * STATES : (n + 1) * STATES] += np.eye(STATES)
        effect.append(carry)
    design = np.hstack([np.einsum("sn,nsk->nk", h, effect), columns[:, 1:]])
    covariance = np.linalg.inv(design.T @ (design / noise[:, None]) + np.diag([*1 / process_noise.T.ravel(), 2, 3]))
    dense = covariance @ design.T @ (columns[:, 0] / noise)
    found = solve(System(h, process_noise, drift_by, kept, noise), columns, np.zeros(2), np.array([2.0, 3]))
    np.testing.assert_allclose(found.parameters, dense[-2:])
    np.testing.assert_allclose(found.states.T, np.array(effect) @ dense[:-2], atol=1e-10)
    np.testing.assert_allclose(found.covariance[:STATES, :STATES], carry @ covariance[:-2, :-2] @ carry.T)


def test_a_full_record_keeps_the_recent_weeks_and_the_deepest_of_the_old():
    recorder, rows = Recorder(1, np.zeros(5)), np.zeros((1, 1))
    string = Engine(Pack(load_model("lfp"), 1)).view.string
    for n in range(3 * BLOCK_ROWS * MOST_BLOCKS):
        recorder.now[CLOCK_S], rows[0] = 1200 * n, 0.1 if n == 700 else 0.6 + 0.1 * (n % 2)
        add_to_row(recorder.arrays, string, rows, np.array([3.3]), 1200, 0.0)
        recorder.close()
    kept = recorder.since(0)["clock_s"] / 1200
    assert len(kept) <= BLOCK_ROWS * MOST_BLOCKS
    assert 700 in kept.round()
    assert np.diff(kept[-2500:]) == pytest.approx(1)


def test_twelve_days_teach_the_pack(history, learnt):
    last, later = learnt[1][-1], history.time_s > 6 * 86400
    error, sigma = np.array([(s.soc - soc, s.soc_sigma) for s, soc in zip(learnt[1], history.soc, strict=True)])[
        later
    ].T
    assert np.sqrt(np.mean(error**2)) < 0.025
    assert np.mean(abs(error) < 2 * sigma) > 0.9
    assert abs(last.capacity_ah - history.pack_ah[-1]) < 2 * last.capacity_sigma_ah < 0.1 * history.rated_ah
    assert np.ptp(last.health.cells.capacity_ah - history.capacity_ah) < 0.02 * history.rated_ah
    assert (last.health.source, last.health.replace_cell) == ("learnt", history.capacity_ah.argmin() + 1)
    assert last.health.life is None


def test_the_user_sees_how_far_it_has_got(history, learnt):
    stages = [snapshot.health.learning for snapshot in learnt[1]]
    assert list(dict.fromkeys(stage.stage for stage in stages)) == ["recording", "testing", "learnt"]
    assert all(s.health.replace_cell is None for s in learnt[1] if s.health.source == "assumed")
    assert stages[-1].lowest_soc == pytest.approx(history.soc.min(), abs=0.08)
    assert "A discharge to" in stages[-1].advice


def test_a_model_that_predicts_worse_is_not_adopted(learnt):
    inputs = learnt[0]._health.sources["record"].inputs()
    good = inputs.adopted
    wrong = replace(good.parameters, hysteresis_v=good.parameters.hysteresis_v + np.repeat([0.008, 0.004], [3, 6]))
    bad = replace(good, parameters=wrong, empty_sigma=0.001)
    inputs = replace(inputs, candidate=bad, candidate_s=inputs.record["clock_s"][-100])
    assert not identify(inputs).adopts
    assert identify(replace(inputs, adopted=bad, candidate=good)).adopts


def test_what_was_learnt_survives_a_restart(history, learnt, tmp_path):
    engine, store = learnt[0], Store(tmp_path, "a")
    store.save(store.capture(engine))
    store.close()
    Store(tmp_path, "a").load(again := Engine(engine.pack))
    np.testing.assert_equal(again.export(), engine.export())
    assert again.view.model.fingerprint == engine.view.model.fingerprint
    np.testing.assert_array_equal(again.view.ocv, engine.view.ocv)
    assert again.snapshot().health.learning == engine.snapshot().health.learning
    (tmp_path / "record.bin").write_bytes(b"cut short")
    Store(tmp_path, "a").load(again := Engine(engine.pack))
    assert again.view.model.fingerprint == engine.view.model.fingerprint


def test_a_fitted_model_is_left_alone_unless_the_user_asks():
    spec = scenario([{"do": "solar", "rate_c": 0.2}], 120, repeat=3, cells=2, soh=0.9)
    model = load_model("nmc").model_copy(update={"generic": False})
    for learn, stage in ((None, "off"), (True, "learnt")):
        last = Run(spec, Engine(Pack(model, 2, CellSettings(capacity_ah=100, learn=learn)))).snapshots[-1]
        assert (last.health.learning.stage, last.model is model) == (stage, not learn)


def test_the_papers_methods_work_from_the_learnt_model():
    day = [
        {"do": "discharge", "rate_c": 0.15},
        {"do": "rest", "hours": 2},
        {"do": "charge", "rate_c": 0.2},
        {"do": "rest", "hours": 2},
    ]
    run = Run(scenario(day, 60, repeat=7, cells=4, soh=0.85, soc=0.95))
    since_s, true_ah = run.said("model")[0].time_s, run.truths[-1].true_cell_capacity_ah
    measurements = {e.data["method"]: e.data for e in run.events if e.time_s > since_s and "capacity_ah" in e.data}
    assert {"two_point", "dtw", "voltage_drop", "discharge_fit"} <= set(measurements)
    for method, found in measurements.items():
        miss_ah, sigma_ah = np.array(found["capacity_ah"], float) - true_ah, np.array(found["capacity_sigma_ah"], float)
        assert np.nanmax(abs(miss_ah) / sigma_ah) < 2 and np.nanmax(sigma_ah) < 12, method


def test_a_replay_exports_its_model_and_seeds_the_daemon(bms, config, tmp_path):
    (tmp_path / "s.yaml").write_text(
        "{pack: {cells: 4, soh: 0.85}, step_s: 120, repeat: 3, steps: [{do: solar, rate_c: 0.2}]}"
    )
    bms("sim", tmp_path / "s.yaml", "--out", log := tmp_path / "log.csv")
    path, folder, model = config(), tmp_path / "seed", tmp_path / "learnt.yaml"
    last = json.loads(
        bms("replay", log, "--config", path, "--save-state", folder, "--export-model", model, "--json").out
    )
    assert "there is a saved state here already" in bms("replay", log, "--config", path, "--save-state", folder).err
    kept = json.loads(
        bms("state", "--config", path, "--directory", folder, "--json", "--export-model", tmp_path / "b.yaml").out
    )
    assert kept["learning"] == last["learning"] and last["learning"]["stage"] == "learnt"
    assert kept["cells"]["capacity_ah"] == [cell["capacity_ah"] for cell in last["cells"]]
    assert model.read_text() == (tmp_path / "b.yaml").read_text()
    again = json.loads(bms("replay", log, "--cell", model, "--json").out)
    assert again["soc_pct"] == pytest.approx(last["soc_pct"], abs=2)


def test_nothing_is_exported_before_it_is_learnt(bms, tmp_path):
    (log := tmp_path / "log.csv").write_text("time_s,current_a,voltage_v\n0,0,3.7\n1,0,3.7\n")
    screen = bms("replay", log, "--cell", "nmc", "--export-model", tmp_path / "a.yaml")
    assert screen.status == 2 and "no learnt model" in screen.err
    assert not (tmp_path / "a.yaml").exists()


def test_the_real_home_battery(data):
    error, last = learning.home()
    assert np.sqrt(np.mean(error**2)) < 1
    assert 0.88 < last.soh < 1.12


@pytest.mark.parametrize(("kind", "seed"), [("lfp_solar", 201), ("lfp_winter", 200)], ids=["diverges", "narrow"])
def test_neither_a_diverging_fit_nor_a_narrow_swing_gives_a_wrong_capacity(kind, seed):
    history = draw(kind, seed)
    engine = learning.owners_engine("lfp", history.rated_ah, history.cell_v.shape[1])
    samples = history.samples()
    for day in range(1, 7):
        engine.run(Block.of(list(islice(samples, 1440))))
        last = engine.latest()
        assert abs(last.capacity_ah - history.pack_ah[1440 * day]) < 2.5 * last.capacity_sigma_ah
