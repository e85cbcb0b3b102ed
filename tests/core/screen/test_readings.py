import numpy as np
import pytest
from helpers import engine_for, hold, scenario

REST = [{"do": "rest", "hours": 1}]


@pytest.mark.parametrize("count", [2, 4, 16])
def test_one_glitch_leaves_the_steady_cells_in_good_standing(count):
    engine, calm = engine_for(scenario(REST, cells=count)), [3.8] * count
    hold(engine, 60, calm)
    hold(engine, 1, [1.2, *calm[1:]])
    if count == 2:  # neither is the odd one out, so it takes a tick more
        hold(engine, 1, calm)
    assert hold(engine, 1, calm).status == "ok"


def test_readings_that_all_freeze_under_load_are_stale_until_they_move():
    engine, frozen = engine_for(scenario(REST, cells=4)), np.full(4, 3.9)
    assert hold(engine, 600, frozen, current_a=50).status == "ok"
    snapshot = hold(engine, 200, frozen, current_a=50)
    assert snapshot.status == "stale" and not snapshot.limits.any()
    assert hold(engine, 2, frozen + 0.01).status == "ok"


@pytest.mark.parametrize("first_a", [0, 7])
@pytest.mark.parametrize("steps_before", [0, 1, 6])
def test_a_current_that_shows_a_step_later_than_the_voltages_is_believed(steps_before, first_a):
    engine, noise = engine_for(scenario(REST, cells=4)), np.random.default_rng(0)

    def flow(seconds, true_a, read_a):
        for _ in range(seconds):
            snapshot = hold(engine, 1, 3.8 + 0.0005 * true_a + noise.normal(0, 2e-4, 4), read_a + noise.normal(0, 0.02))
            assert not snapshot.findings

    for step in range(steps_before, -1, -1):
        flow(30, *[30 * (step % 2)] * 2)
    flow(1, 70, first_a)
    flow(60, 70, 70)


def test_a_quick_restart_under_load_does_not_put_the_current_in_doubt():
    first, second = (engine_for(scenario(REST, cells=4)) for _ in range(2))
    hold(first, 30, [3.7] * 4, current_a=-80)
    second.restore(first.export())
    second.resume(1)
    assert not hold(second, 10, [3.7] * 4, current_a=-80).findings
