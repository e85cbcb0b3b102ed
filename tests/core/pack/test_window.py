import numpy as np
import pytest
from helpers import Run, engine_for, hold, scenario

from bms.core.cell.model import OCV_SOC


def rested(socs, capacities_ah, balancing):
    engine = engine_for(scenario([{"do": "charge"}], cells=len(socs)), balancing=balancing)
    hold(engine, 1, np.interp(socs, OCV_SOC, engine.pack.model.ocv))
    parts = engine.export()
    parts["filter"]["states"][0] = socs
    parts["capacity"]["found_ah"][:], parts["capacity"]["source"][:] = capacities_ah, 1
    parts["imbalance"]["extra_room_ah"] = (1 - np.array(socs)) * capacities_ah
    parts["imbalance"]["variance"][:] = 0
    engine.restore(parts)
    return hold(engine, 1, [np.nan] * len(socs))


@pytest.mark.parametrize(
    ("balancing", "capacity_ah", "held_ah"),
    [("none", 40 + 27, 40), ("passive", 80, 40), ("active", 90, (40 + 48 + 63) / 3)],
)
def test_chuns_three_kinds_of_balancing(balancing, capacity_ah, held_ah):
    snapshot = rested([0.4, 0.6, 0.7], [100, 80, 90], balancing)
    assert (snapshot.capacity_ah, snapshot.soc) == pytest.approx((capacity_ah, held_ah / capacity_ah), rel=1e-4)


def test_the_dominant_cell_has_least_charge_not_least_soc():
    assert rested([0.5, 0.55], [100, 80], "none").dominant_cell == 2


def test_equal_cells_do_not_chatter():
    spec = scenario(
        [{"do": "drive", "hours": 1}], 1, cells=8, soc=0.9, soc_spread=0, capacity_spread=0, resistance_spread=0
    )
    assert np.count_nonzero(np.diff(Run(spec)["dominant_cell"])) <= 1


def test_the_window_is_relearnt_at_the_users_limits():
    """Limits inside the cell's own: 0 and 100 % move to them, and the capacity is what lies between."""
    steps = [{"do": "discharge", "rate_c": 0.1, "until_soc": 0.1}, {"do": "charge", "rate_c": 0.04, "until_soc": 0.9}]
    spec = scenario(steps, 30, cells=2, soc_spread=0, capacity_spread=0)
    run = Run(spec, engine_for(spec, min_v=3.42, max_v=4.08))
    assert (run["soc"].min(), run["soc"][-1]) == (0, 1)
    assert run["capacity_ah"][-1] == pytest.approx(80, abs=6)


@pytest.mark.parametrize("chemistry", ["nmc", "lfp"])
@pytest.mark.parametrize(("end", "back", "soc"), [("charge", "discharge", 0.08), ("discharge", "charge", 0.99)])
def test_full_and_empty_end_when_charge_moves_unseen(chemistry, end, back, soc):
    steps = [{"do": end}, {"do": back, "until_soc": soc, "silent": "all"}, {"do": "rest", "hours": 0.1}]
    run = Run(scenario(steps, cells=4, chemistry=chemistry))
    last = run.snapshots[-1]
    assert float(end == "charge") in run["soc"]
    assert (last.soc, last.display_soc) == pytest.approx([run.truths[-1].true_soc] * 2, abs=0.08)
    assert last.soh > 0.85


def test_full_ends_under_a_load_that_the_sensor_misses():
    steps = [{"do": "charge"}, {"do": "discharge", "rate_c": 0.02, "hours": 24}]
    run = Run(scenario(steps, 60, {"deadband_a": 2.5}, cells=4))
    assert run["soc"][-1] == pytest.approx(run["true_soc"][-1], abs=0.12)


@pytest.mark.parametrize(
    ("chemistry", "calm_v", "current_a", "glitch_v"),
    [("lfp", 3.28, -10, 2.7), ("nmc", 3.7, -10, 2.7), ("nmc", 3.75, 4.5, 4.19)],
)
def test_a_glitch_is_neither_full_nor_empty(chemistry, calm_v, current_a, glitch_v):
    engine = engine_for(scenario([{"do": "charge"}], cells=4, chemistry=chemistry), min_v=2.8)
    before = hold(engine, 600, [calm_v] * 4, current_a)
    hold(engine, 3, [glitch_v] + [calm_v] * 3, current_a)
    after = hold(engine, 1, [calm_v] * 4, current_a)
    assert (after.soc, after.soh) == pytest.approx((before.soc, before.soh), abs=0.01)
