"""A verdict from twenty minutes."""

import numpy as np
import pytest

import bms
from bench.verdict import PACKS, named_cells, verdicts
from bms.core.engine import Engine
from bms.state.store import Store

CELLS, ROWS = 24, 240


def drive(low_v=0.0, ratio=1.0, late_cells=0, step_v=0.001, is_steady=False):
    """Cell 5 is low, and cell 12 has more resistance. The late cells are read one row after the current."""
    rng = np.random.default_rng(1)
    current_a = np.full(ROWS, -60.0) if is_steady else np.repeat(rng.uniform(-120, 20, ROWS // 2), 2)
    rest_v, ohm = rng.normal(0, 0.003, CELLS), rng.normal(0.0012, 0.00005, CELLS)
    rest_v[4] -= low_v
    ohm[11] *= ratio
    seen_a = np.where(np.arange(CELLS) < late_cells, np.roll(current_a, 1)[:, None], current_a[:, None])
    cell_v = (3.95 + 1e-5 * current_a.cumsum())[:, None] + rest_v + seen_a * ohm + rng.normal(0, 0.001, seen_a.shape)
    columns = {f"cell_{n + 1}_v": (column / step_v).round() * step_v for n, column in enumerate(cell_v.T)}
    table = {"time_s": 5.0 * np.arange(ROWS), "current_a": current_a} | columns
    return bms.replay(table, bms.Pack("nmc", 110, modules=8))


def named(result):
    return {(finding.cell, finding.cause) for finding in result.last.findings if finding.cell}


@pytest.mark.parametrize("step_v", [0.001, 0.02])
def test_a_low_cell_and_one_of_high_resistance_are_named_with_their_sizes(step_v):
    result = drive(0.15, 2.0, step_v=step_v)
    assert named(result) == {(5, "rest_voltage"), (12, "resistance")}
    low, slow = result.last.cells[4], result.last.cells[11]
    assert low.rest_deviation_mv == pytest.approx(-150, abs=8 + low.rest_deviation_sigma_mv)
    assert slow.resistance_deviation_mohm == pytest.approx(1.2, abs=0.15 + slow.resistance_deviation_sigma_mohm)
    assert ({low.rank, slow.rank}, low.module, slow.module) == ({1, 2}, 1, 2)
    said = result.summary
    assert "busbar" in " ".join(said["What is wrong, and what to do"]) and "modules" in said["What was checked"][-1]


@pytest.mark.parametrize("flaws", [{}, {"step_v": 0.02}, {"late_cells": 6}, {"late_cells": 18}, {"is_steady": True}])
def test_a_sound_pack_is_quiet_however_it_is_read(flaws):
    assert not named(drive(**flaws))


def test_there_is_no_all_clear_for_what_was_not_checked():
    varied, steady = drive(), drive(ratio=2.0, is_steady=True)
    assert varied.last.checked == ["rest_voltage", "resistance"]
    assert varied.summary["What is wrong, and what to do"] == [
        "No fault has shown so far, but not everything has been checked."
    ]
    assert "it needs eight days" in " ".join(varied.summary["What was checked"])
    # Under one current, a low voltage and a high resistance look alike.
    assert not steady.last.checked and not named(steady)
    assert "varies" in " ".join(steady.summary["What was checked"])


def test_a_finding_survives_a_restart_and_goes_with_its_cell(tmp_path):
    before = drive(0.15).background.engine
    (store := Store(tmp_path, "a")).save(store.capture(before))
    store.load(engine := Engine(before.pack))
    (kept,) = engine.snapshot().findings
    assert (kept.cell, kept.since_s) == (5, before.snapshot().findings[0].since_s)
    engine.forget_cell(4)
    assert not engine.snapshot().findings


@pytest.mark.parametrize("pack", ["The home battery", "A 90 Ah LFP pack", "The second road car"])
def test_any_twenty_minutes_of_a_sound_real_pack_are_quiet(data, pack):
    found = list(verdicts(*PACKS[pack], stretches=25))
    assert not any(map(named_cells, found))
    assert sum("rest_voltage" in last.health.checked for last in found) >= 10
