import numpy as np
import pytest
from helpers import Run, scenario

from bench import capacity
from bms.core.health.fusion import CapacityFusion
from bms.core.health.measurement import METHODS, Measurement
from bms.outputs.fields import cell_columns, pack_payload


def fused(*measurements):
    slow = CapacityFusion(1, 100)
    for number, (method, capacity_ah, sigma_ah, *source) in enumerate(measurements):
        slow.update(Measurement(method, np.array([capacity_ah]), np.array([sigma_ah])), str(source or number), number)
    return slow.capacity_ah[0], slow.sigma_ah[0]


def test_methods_are_weighed_by_their_variance():
    capacity_ah, sigma_ah = fused(("two_point", 90, 1), ("dtw", 92, 3))
    assert 90.1 < capacity_ah < 90.3
    assert sigma_ah < 1


def test_repeats_do_not_make_it_sure():
    assert fused(*[("dtw", 90, 2)] * 100)[1] == pytest.approx(1.5)


def test_one_source_counts_once():
    assert fused(("dtw", 80, 2, "same"), ("dtw", 90, 2, "same")) == pytest.approx(fused(("dtw", 90, 2)))


def test_one_outlier_is_refused_and_two_are_believed():
    assert fused(("dtw", 90, 1), ("dtw", 70, 1))[0] == pytest.approx(90, abs=0.01)
    assert fused(("two_point", 90, 1), ("dtw", 70, 1), ("dtw", 70, 1))[0] == pytest.approx(70, abs=1)


@pytest.mark.parametrize(
    ("capacity_ah", "sigma_ah", "is_spread"),
    [(94, 4, True), (94, 2, False), (80, 4, False)],
    ids=["scatter", "surer", "far"],
)
def test_a_step_between_two_fits_is_spread_unless_it_has_new_evidence(capacity_ah, sigma_ah, is_spread):
    slow = CapacityFusion(3, 100)
    slow.take_learnt(Measurement("learnt", np.full(3, 90.0), np.full(3, 4.0)), 0.0, 0.0)
    found_ah = capacity_ah - np.array([0.0, 0.0, 10.0])  # and one cell has failed meanwhile
    taken = slow.steadied(Measurement("learnt", found_ah, np.full(3, float(sigma_ah))), aged_ah=0.0)
    assert taken.capacity_ah[0] - taken.capacity_ah[2] == pytest.approx(10)
    if is_spread:
        assert 90 < taken.capacity_ah[0] < 92 and taken.sigma_ah[0] > sigma_ah
    else:
        assert (taken.capacity_ah[0], taken.sigma_ah[0]) == (capacity_ah, sigma_ah)


def test_a_refused_measurement_is_no_revision():
    slow = CapacityFusion(1, 100)
    revisions = []
    for number, (capacity_ah, sigma_ah) in enumerate([(90, 1), (70, 1), (85, 9), (np.nan, 1), (89, 1)]):
        slow.update(Measurement("dtw", np.array([capacity_ah]), np.array([sigma_ah])), str(number), number)
        revisions.append(slow.revision)
    assert np.diff(revisions).tolist() == [0, 0, 0, 1]


def test_a_vague_method_that_keeps_disagreeing_does_not_overrule_a_sure_one():
    assert fused(("curve_match", 90, 1), *[("two_point", 70, 4)] * 3)[0] == pytest.approx(90, abs=2)


def learnt(*measurements, learnt_sigma_ah=3.0):
    """A learnt 90 Ah, and then a measurement each day. Those of rests and curves share the learnt model's 2.5 Ah."""
    slow = CapacityFusion(1, 100)
    slow.take_learnt(Measurement("learnt", np.array([90.0]), np.array([learnt_sigma_ah])), 0, 0)
    for day, (method, capacity_ah, sigma_ah) in enumerate(measurements, 1):
        found = Measurement(method, np.array([capacity_ah]), np.array([sigma_ah]), 2.5 * (method != "counted"))
        slow.update(found, str(day), day * 86400)
    return slow.capacity_ah[0], slow.sigma_ah[0], METHODS[slow.method[0]]


def test_rests_and_curves_cannot_narrow_a_learnt_capacity():
    assert learnt(*[("two_point", 89, 2.8), ("dtw", 91, 2.8)] * 3) == (90, 3, "learnt")


@pytest.mark.parametrize("method", ["two_point", "dtw", "counted"])
def test_any_method_can_contradict_it(method):
    capacity_ah, sigma_ah, _ = learnt((method, 76, 2.8 if method != "counted" else 1))
    assert abs(capacity_ah - 76) <= 2 * sigma_ah
    assert abs(capacity_ah - 90) <= 2.5 * sigma_ah


def test_rests_carry_the_estimate_when_it_is_stale():
    assert learnt(*[("two_point", 76, 2.8)] * 9)[::2] == (pytest.approx(76, abs=1), "two_point")
    assert learnt(*[("two_point", 87, 2.8)] * 9, learnt_sigma_ah=5)[::2] == (pytest.approx(87), "two_point")


def test_a_count_shows_at_once():
    assert learnt(("counted", 86, 1)) == (pytest.approx(86, abs=0.5), pytest.approx(1, abs=0.01), "counted")


def test_months_of_ageing_give_trends_and_find_the_leak():
    run = Run("ageing")
    state, cells, truth = pack_payload(run.snapshots[-1]), cell_columns(run.snapshots[-1]), run.truths[-1]
    assert run.snapshots[1000].health.life is None
    misses_ah = abs(cells["capacity_ah"] - truth.true_cell_capacity_ah)
    assert (misses_ah < np.minimum(2 * np.array(cells["capacity_sigma_ah"]), 2.5)).all()
    assert cells["self_discharge_pct_month"][4] == pytest.approx(0.003 * 24 * 30, rel=0.35)
    assert state["drifting_cells"] == [5]
    assert [alarm["name"] for alarm in state["alarms"]] == ["drifting_cell"]
    assert state["imbalance_loss_ah"] == pytest.approx(
        truth.true_cell_capacity_ah.min() - truth.true_capacity_ah, abs=2
    )
    assert truth.true_cell_capacity_ah[state["replace_cell"] - 1] < truth.true_cell_capacity_ah.min() + 1
    days, true_ah = run["time_s"] / 86400, run["true_capacity_ah"]
    end = np.polyval(np.polyfit(true_ah, days, 1), 80)  # just after the last day
    life = run.snapshots[np.searchsorted(days, end / 2)].health.life
    assert life.low_days < end / 2 < life.high_days


def test_resistance_follows_each_cell():
    found = [
        Run(scenario([{"do": "drive", "rate_c": 0.7, "hours": 1}], 1, cells=2, soc=0.9, resistance=factor))
        .snapshots[-1]
        .health.cells.resistance_ohm
        for factor in (1, 2)
    ]
    np.testing.assert_allclose(found[1] / found[0], 2, rtol=0.15)


@pytest.mark.parametrize("name", capacity.PAIRS)
def test_remaining_life_back_test(data, name):
    *folders, rated_ah = capacity.PAIRS[name]
    true, low, _, high = np.concatenate([capacity.life_forecasts(folder, rated_ah) for folder in folders]).T
    assert np.mean((low <= true) & (true <= high)) > 0.75
