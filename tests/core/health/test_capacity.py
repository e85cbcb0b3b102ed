import numpy as np
import pytest
from helpers import Run, scenario

from bench import capacity
from bms.core.health.capacity import posterior
from bms.core.health.capacity.estimate import CapacityEstimate
from bms.core.health.capacity.ledger import MOST_ENTRIES, Ledger
from bms.core.health.measurement import METHODS, Measurement
from bms.outputs.fields import cell_columns, pack_payload

DAY_S = 86400.0


def measured(method, capacity_ah, sigma_ah, shared_ah=0.0):
    capacity_ah = np.atleast_1d(capacity_ah).astype(float)
    return Measurement(method, capacity_ah, np.full(len(capacity_ah), float(sigma_ah)), shared_ah)


def estimate_of(*measurements, rated_ah=100):
    """One measurement a day, and a cycle a day."""
    found = [measured(*each) for each in measurements]
    estimate = CapacityEstimate(len(found[0].capacity_ah), rated_ah)
    for day, measurement in enumerate(found, 1):
        estimate.age(1, 1, day * DAY_S)
        estimate.take(measurement, str(day), day * DAY_S, day * DAY_S)
    return estimate


def mean_and_sigma(*measurements, rated_ah=100):
    estimate = estimate_of(*measurements, rated_ah=rated_ah)
    return estimate.capacity_ah[0], estimate.sigma_ah[0]


def random_evidence(seed, count=12, cells=3):
    """Measurements with their days, of cells that fade. Each method has a bias, and the fits share an error."""
    rng = np.random.default_rng(seed)
    first_ah = rng.uniform(55, 105) * (1 + rng.normal(0, 0.02, cells))
    rate = -abs(rng.normal(0, 2e-4))
    sigmas = {"two_point": 0.04, "dtw": 0.03, "learnt": 0.05, "counted": 0.015}
    methods = rng.choice(list(sigmas), 2, replace=False)
    ends, gain, bias = rng.normal(), rng.normal(0, 0.01), dict(zip(methods, rng.normal(size=2), strict=True))
    evidence = []
    for day in np.sort(rng.uniform(0, 200, count)):
        method = str(rng.choice(methods))
        shared = 0.0 if method == "counted" else 0.6 * sigmas[method]
        own = np.sqrt(sigmas[method] ** 2 - shared**2)
        error = gain + shared * ends + own * (0.75 * bias[method] + 0.55 * rng.normal() + 0.35 * rng.normal(size=cells))
        read_ah = first_ah * np.exp(rate * day + error)
        evidence.append((measured(method, read_ah, sigmas[method] * read_ah.mean(), shared * read_ah.mean()), day))
    return evidence, first_ah * np.exp(rate * day)


def solved(evidence):
    ledger = Ledger.empty(len(evidence[0][0].capacity_ah))
    for measurement, day in evidence:
        ledger = ledger.with_entry(measurement, str(day), cycles=day, clock_s=day * DAY_S, time_s=day * DAY_S)
    estimate = CapacityEstimate(ledger.capacity_ah.shape[1], 100)
    estimate._take(ledger)
    return np.array([estimate.capacity_ah, estimate.sigma_ah])


@pytest.mark.parametrize("seed", range(5))
def test_the_order_in_which_evidence_arrives_does_not_matter(seed):
    evidence, _ = random_evidence(seed)
    shuffled = [evidence[n] for n in np.random.default_rng(seed).permutation(len(evidence))]
    np.testing.assert_array_equal(solved(shuffled), solved(evidence))


@pytest.mark.parametrize("seed", range(4))
def test_a_small_change_in_one_measurement_makes_a_small_change_in_the_answer(seed):
    """One reading is swept from agreeing with the others to contradicting them, in steps of 0.1 Ah."""
    evidence, _ = random_evidence(seed, count=5)
    last, day = evidence.pop()
    lower = [measured(last.method, last.capacity_ah - by, last.sigma_ah[0]) for by in np.arange(0, 25, 0.1)]
    answers = [solved([*evidence, (measurement, day)]) for measurement in lower]
    assert abs(np.diff(answers, axis=0)).max() < 0.3


def test_the_truth_lies_within_two_sigmas():
    sigmas = []
    for seed in range(100):
        evidence, true_ah = random_evidence(seed)
        capacity_ah, sigma_ah = solved(evidence)
        sigmas.append((capacity_ah - true_ah) / sigma_ah)
    assert np.mean(np.abs(sigmas) < 2) > 0.92
    assert np.std(sigmas) > 0.6  # and the error bar is not needlessly wide


@pytest.mark.parametrize(
    ("name", "doubled"),
    [("FLAT_SIGMA", 6.0), ("SIZE_SIGMAS", np.linspace(-12, 12, 961)), ("LEAST_OWN_SHARE", 0.2)],
)
def test_doubling_a_numerical_constant_moves_nothing(monkeypatch, name, doubled):
    cases = [random_evidence(seed)[0] for seed in range(5)]
    before = [solved(evidence) for evidence in cases]
    monkeypatch.setattr(posterior, name, doubled)
    np.testing.assert_allclose([solved(evidence) for evidence in cases], before, atol=0.05)


def test_methods_are_weighed_by_their_variance():
    capacity_ah, sigma_ah = mean_and_sigma(("two_point", 90, 1), ("dtw", 92, 3))
    assert 90.1 < capacity_ah < 90.4
    assert 1 < sigma_ah < 1.3  # with the sensor's gain


def test_repeats_do_not_make_it_sure():
    assert mean_and_sigma(*[("dtw", 90, 2)] * 100)[1] > 1.5


def test_a_second_reading_of_one_occasion_replaces_the_first():
    estimate = CapacityEstimate(1, 100)
    for capacity_ah in (80, 90):
        estimate.take(measured("dtw", capacity_ah, 2), "one charge", 0, 0)
    assert estimate.ledger.capacity_ah.tolist() == [[90]]


def test_one_outlier_is_outvoted_and_a_run_of_them_is_believed():
    usual = [("counted", 90, 1), ("dtw", 90, 1), ("dtw", 90, 1)]
    assert mean_and_sigma(*usual, ("dtw", 70, 1))[0] == pytest.approx(90, abs=1)
    assert mean_and_sigma(*usual, *[("dtw", 70, 1), ("counted", 70, 1)] * 2)[0] == pytest.approx(70, abs=1)


def test_a_vague_method_that_keeps_disagreeing_does_not_overrule_a_count():
    assert mean_and_sigma(("counted", 90, 1), *[("two_point", 70, 4)] * 3)[0] == pytest.approx(90, abs=2)


def test_sure_readings_outweigh_a_vague_fit():
    assert mean_and_sigma(("learnt", 90, 6), *[("dtw", 80, 1)] * 10)[0] == pytest.approx(80, abs=1)


def test_methods_that_read_a_learnt_model_hardly_narrow_it():
    readings = [("two_point", 89, 2.8, 2.5), ("dtw", 91, 2.8, 2.5)] * 3
    assert mean_and_sigma(("learnt", 90, 3, 2.5), *readings)[1] > 2.4


def test_where_two_explanations_both_fit_the_error_bar_covers_both():
    capacity_ah, sigma_ah = mean_and_sigma(("learnt", 95, 2), ("dtw", 75, 2))
    assert capacity_ah - 2 * sigma_ah < 75 and capacity_ah + 2 * sigma_ah > 95


def test_a_count_shows_at_once():
    estimate = estimate_of(("learnt", 90, 3, 2.5), ("counted", 86, 0.5))
    assert (estimate.capacity_ah[0], METHODS[estimate.method[0]]) == (pytest.approx(86, abs=0.5), "counted")
    assert estimate.sigma_ah[0] < 1.2


def test_the_rating_hardly_shows_in_a_measured_capacity():
    rightly, overstated = (mean_and_sigma(("learnt", 85, 4), rated_ah=rated_ah)[0] for rated_ah in (100, 130))
    assert abs(overstated - rightly) < 0.05 * 30


def test_until_it_is_measured_the_error_bar_covers_a_used_cell():
    estimate = estimate_of(("own_curve", 100, 1))
    assert not estimate.measured.any()
    assert estimate.capacity_ah[0] - 2 * estimate.sigma_ah[0] <= 60


def test_a_biased_method_still_measures_the_fade():
    falling = [("own_curve", 120 * (1 - 0.002 * day), 1.5, 10) for day in range(50)]
    estimate = estimate_of(("counted", 90, 1), *falling)
    assert estimate.fade.lost_ah == pytest.approx(9, abs=1)
    assert estimate.capacity_ah[0] == pytest.approx(81, abs=1)
    assert (np.diff(estimate.fade.trend_ah) >= 0).all()


def test_a_revised_estimate_is_no_fade():
    steady = [("own_curve", 100, 1.5, 10)] * 10
    estimate = estimate_of(("part_cycle", 100, 8, 6), *steady, ("counted", 80, 1), *steady)
    assert estimate.capacity_ah[0] == pytest.approx(80, abs=1.5)
    assert abs(estimate.fade.lost_ah) < 0.5


def test_one_cell_that_fails_is_followed_and_leaves_the_others_alone():
    estimate = estimate_of(*[("dtw", [90, 90, 90, 90], 2)] * 20, *[("dtw", [90, 90, 90, 70], 2)] * 2)
    np.testing.assert_allclose(estimate.capacity_ah, [90, 90, 90, 70], atol=1.5)


def test_a_full_ledger_keeps_its_first_entries_and_its_rare_ones():
    ledger = estimate_of(("counted", 90, 1), *[("two_point", 90, 3)] * (MOST_ENTRIES + 20)).ledger
    assert len(ledger) == MOST_ENTRIES
    assert (ledger.entries["clock_s"][:4] / DAY_S).tolist() == [1, 2, 3, 4]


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
