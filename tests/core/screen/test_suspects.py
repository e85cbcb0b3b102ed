"""A cell whose own reading fails stops nothing while another reading vouches for it."""

import numpy as np
import pytest
from helpers import engine_for, scenario

from bms.core.sample import Sample
from bms.core.settings import LimitSettings

CALM = np.full(8, 3.3)


def new_engine():
    limits = LimitSettings(max_charge_a=30, max_discharge_a=50)
    return engine_for(scenario([{"do": "charge"}], cells=8, chemistry="lfp"), limits, max_age_s=10, max_v=3.6)


def run(engine, seconds, errors_v=(), pack_v=np.nan):
    """`errors_v` are added to the third cell's reading, and those after it."""
    cell_v = CALM.copy()
    cell_v[2 : 2 + len(errors_v)] += errors_v
    return [
        engine.step(Sample(np.nan_to_num(engine.time_s) + 1, 0.0, cell_v, 25, pack_v=pack_v)) for _ in range(seconds)
    ]


def open_ways(snapshot):
    return [way for way in (0, 1) if snapshot.limits[0, way, -1] > 10]


@pytest.mark.parametrize(
    ("errors_v", "pack_v"),
    [([0.9, -0.9], np.nan), ([-1.2], 26.5), ([0.8], 26.5), ([np.nan], 26.5), ([3.3, -3.3], 26.5)],
)
def test_the_limits_stand_and_the_cell_is_named(errors_v, pack_v):
    run(engine := new_engine(), 60, pack_v=pack_v)
    seen = run(engine, 300, errors_v, pack_v)
    assert all(one.status == "ok" and open_ways(one) == [0, 1] and not one.alarms for one in seen)
    assert [finding.cell for finding in seen[-1].findings] == [3, 4][: len(errors_v)]


@pytest.mark.parametrize(
    ("errors_v", "pack_v", "still_open"),
    [
        ([-1.2], np.nan, [0]),  # nothing vouches for it
        ([-1.2], 25.3, [0]),  # the voltmeter bears it out
        ([np.nan], 23.2, []),  # the voltmeter is only the sum of the readings
        ([np.nan] * 4, 26.5, []),  # a whole module
    ],
)
def test_without_a_witness_it_may_be_true(errors_v, pack_v, still_open):
    run(engine := new_engine(), 60, pack_v=26.5 + 0 * pack_v)
    assert open_ways(run(engine, 15, errors_v, pack_v)[-1]) == still_open


@pytest.mark.parametrize(
    ("before_v", "after_v", "pack_v"), [([0.5, -0.5], [0.5, -1.5], np.nan), ([np.nan],) * 2 + (25.5,)]
)
def test_a_cell_that_really_fails_behind_its_broken_wire_stops_the_discharge(before_v, after_v, pack_v):
    run(engine := new_engine(), 60, pack_v=26.5 + 0 * pack_v)
    run(engine, 60, before_v, 26.5 + 0 * pack_v)
    assert open_ways(run(engine, 90, after_v, pack_v)[-1]) == [0]


def test_the_voltmeter_still_vouches_after_a_restart():
    run(first := new_engine(), 60, pack_v=26.5)
    (second := new_engine()).restore(first.export())
    second.resume(3)
    assert open_ways(run(second, 1, [np.nan], 26.5)[0]) == [0, 1]


def test_a_current_that_the_voltages_refute_raises_no_over_current_alarm():
    engine, noise = new_engine(), np.random.default_rng(0)
    for true_a, read_a in [(0, 0), (-30, -30)] * 4 + [(-30, -400)]:
        for _ in range(40):
            cell_v = CALM + 0.0006 * true_a + noise.normal(0, 2e-4, 8)
            seen = engine.step(Sample(np.nan_to_num(engine.time_s) + 1, read_a + noise.normal(0, 0.02), cell_v, 25))
    assert [finding.cause for finding in seen.findings] == ["current_sensor"]
    assert not seen.alarms and open_ways(seen) == [0, 1]
