import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from helpers import Run, engine_for, hold, scenario

from bench import field, soc
from bench.data import follow, read, sample_of
from bms.core.filter import kalman
from bms.core.filter.states import STATES
from bms.files.modelfile import load_model
from bms_sim.simulation import Simulation

DRIVE = [{"do": "drive", "rate_c": 0.5, "hours": 1}]


def test_the_arithmetic_is_filterpys():
    rng, cells = np.random.default_rng(0), 5
    roots = rng.normal(size=(cells, STATES, STATES))
    peers = [KalmanFilter(STATES, 1) for _ in range(cells)]
    for peer, root in zip(peers, roots, strict=True):
        peer.P = root @ root.T
    x, p = np.zeros((STATES, cells)), np.stack([np.triu(peer.P) for peer in peers], axis=-1)
    for _ in range(30):
        decay, coupling = np.append(1, rng.uniform(0.5, 1, STATES - 1)), rng.normal(size=(2, cells))
        noise, h, z, r = (
            rng.random((STATES, cells)),
            rng.normal(size=(STATES, cells)),
            rng.normal(size=cells),
            rng.random(cells),
        )
        for c, peer in enumerate(peers):
            peer.F, peer.Q = np.diag(decay), np.diag(noise[:, c])
            peer.F[0, 1:3] = coupling[:, c]
            x[:, c] = peer.F @ x[:, c]
            peer.predict()
            peer.update(z[c] if c else None, r[c], h[None, :, c])
        kalman.predict(p, decay, coupling, noise)
        kalman.project(p, h, ph := np.empty_like(h), variance := r.copy())
        kalman.correct(x, p, ph, z - (h * x).sum(axis=0), (np.arange(cells) > 0) / variance)
    for c, peer in enumerate(peers):
        np.testing.assert_allclose(x[:, c], peer.x[:, 0], atol=1e-8)
        np.testing.assert_allclose(p[:, :, c], np.triu(peer.P), atol=1e-7)


def test_positive_current_charges():
    engine = engine_for(scenario(DRIVE, cells=1))
    before = hold(engine, 30, [3.7]).soc
    after = hold(engine, 360, [np.nan], current_a=50)
    assert after.soc == pytest.approx(before + 0.05, abs=0.005)
    assert after.net_charge_ah == pytest.approx(5)


@pytest.mark.parametrize(("step_s", "hours"), [(0.01, 0.04), (1, 1), (30, 1), (300, 1)])
def test_cold_start_under_load_at_any_step(step_s, hours):
    run = Run(scenario([DRIVE[0] | {"hours": hours}], step_s, cells=3, soc=0.85))
    assert run.coverage() > 0.9
    assert abs(run["soc"] - run["true_soc"])[-1] < 0.04
    assert 0.06 < run["soc_sigma"][-1] < 0.1  # real makes differ by 6 to 8 points at one voltage


def test_it_does_not_know_on_the_plateau_or_in_strange_cold():
    def sigma(chemistry, cell_v, temperature_c):
        engine = engine_for(scenario(DRIVE, chemistry=chemistry, cells=1))
        return hold(engine, 7200, [cell_v], temperature_c=temperature_c, step_s=5).soc_sigma

    assert sigma("lfp", 3.3, 25) > 2 * sigma("nmc", 3.9, 25)
    assert sigma("nmc", 3.9, -30) ** 2 - sigma("nmc", 3.9, 0) ** 2 > 0.015**2


def test_a_glitch_is_ignored_but_a_lasting_change_is_not():
    engine = engine_for(scenario(DRIVE, cells=2))
    hold(engine, 600, [3.9, 3.9])
    hold(engine, 2, [3.9, 3.2])
    assert engine.view.soc[1] == pytest.approx(engine.view.soc[0], abs=0.002)
    hold(engine, 60, [3.9, 3.55])
    assert engine.view.soc[1] < 0.35


def test_a_stuck_cell_is_set_aside_until_it_moves_again():
    spec = scenario([{"do": "discharge", "hours": 1}], cells=4, soc=0.95)
    engine, statuses = engine_for(spec), []
    for step, moment in enumerate(Simulation(spec)):
        if 20 < step < 300:
            moment.cell_v[2] = 4.0
        statuses.append(engine.step(sample_of(moment)).status)
    assert (statuses[25], statuses[290], statuses[-1]) == ("ok", "degraded", "ok")
    assert engine.view.soc[2] == pytest.approx(moment.true_cell_soc[2], abs=0.05)


def test_after_a_gap_the_voltages_decide():
    engine = engine_for(scenario(DRIVE, cells=1))
    before = hold(engine, 600, [4.0])
    assert hold(engine, 86400, [4.0], step_s=86400).soc == pytest.approx(before.soc, abs=0.003)
    assert hold(engine, 172800, [3.55], step_s=172800).soc < 0.35
    assert engine.snapshot().net_charge_ah == 0


def test_the_offset_is_learnt():
    steps = [
        {"do": "discharge", "until_soc": 0.3},
        {"do": "rest", "hours": 6},
        {"do": "charge"},
        {"do": "rest", "hours": 6},
    ]
    spec = scenario(steps, 60, {"current_offset_a": 0.6}, repeat=4, cells=4)
    *_, (_, last) = follow(engine := engine_for(spec), Simulation(spec))
    assert engine.view.offset_c_rate * 100 == pytest.approx(0.6, abs=0.1)
    assert last.soc > 0.97


@pytest.mark.parametrize(
    ("cell", "drive", "targets"), [(0, 1, (1.0, 1.3, 1.2)), (1, 1, (0.8, 1.0, 1.2)), (2, 0, (1.2, 6.0, 2.0))]
)
def test_real_drives_left_out_of_the_fit(data, cell, drive, targets):
    model, drives = soc.split(*list(soc.MAIN.values())[cell])
    *rmse, within, sigma = soc.score(soc.ours, model, drives[drive : drive + 1])
    assert np.less(rmse, targets).all(), rmse
    assert within > 90
    assert sigma < 1.5 * np.mean(targets)


@pytest.mark.parametrize("name", ["lfp", "lfp_small"])
def test_the_built_in_lfp_is_honest_on_a_stranger(data, name):
    drive = read(data / "cells/a123_18650_lfp/drive_dst_20c.csv.gz")
    assert soc.score(lambda model, trial: soc.ours(model, trial, 1.1), load_model(name), [drive], 1.1)[3] > 90


@pytest.mark.parametrize("name", ["car2", "car3"])
def test_road_cars_neither_break_nor_diverge(data, name):
    columns, found, _ = field.drive(name)
    assert np.isfinite(found).all()
    assert np.corrcoef(found[:, 0], columns["bms_soc"])[0, 1] > 0.95
