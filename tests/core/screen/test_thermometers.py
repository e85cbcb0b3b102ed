"""One thermometer of several may fail, and stops only what is really at risk."""

import numpy as np
import pytest
from helpers import engine_for, scenario

from bms.core.sample import Sample
from bms.core.settings import LimitSettings

OPEN = -np.inf  # as the decoder gives a probe that reads -40


def new_engine():
    engine = engine_for(scenario([{"do": "charge"}], cells=3), LimitSettings(max_charge_a=50, max_discharge_a=100))
    engine.pack.temperature_required, engine.pack.cell_max_age_s = True, 10
    return type(engine)(engine.pack)


def run(engine, *stretches):
    """Each stretch is seconds, and the probes' readings or a function of the second. Gives the last one's snapshots."""
    for seconds, probes_c in stretches:
        seen = []
        for second in range(seconds):
            now_c = np.array(probes_c(second) if callable(probes_c) else probes_c, float)
            seen.append(engine.step(Sample(np.nan_to_num(engine.time_s) + 1, 0.0, np.full(3, 3.7), probes_c=now_c)))
    return seen


def limits_a(snapshot):
    return snapshot.limits[0, :, -1].tolist()


def critical(snapshot):
    return [alarm.name for alarm in snapshot.alarms if alarm.level == "critical"]


@pytest.mark.parametrize("failed_c", [OPEN, np.nan, -39, -25, 0, 85, 119])
def test_a_failed_probe_is_left_out_and_named(failed_c):
    engine = new_engine()
    seen = run(engine, (30, [22, 23]), (300, [22, failed_c]))
    assert all(limits_a(one) == [50, 100] and not critical(one) for one in seen)
    assert [finding.text.split()[:2] for finding in seen[-1].findings] == [["Thermometer", "2"]]
    assert seen[-1].temperature_max_c == seen[-1].temperature_min_c == 22
    mended = run(engine, (2, [22, 23]))[-1]
    assert not mended.findings and not mended.alarms


def test_the_others_count_with_a_margin_and_with_the_lost_ones_lead():
    engine = new_engine()
    assert limits_a(run(engine, (30, [14, 12]))[-1]) == [50, 100]
    assert limits_a(run(engine, (30, [14, OPEN]))[-1]) == pytest.approx([35, 100])
    assert limits_a(run(engine, (701, lambda second: [14 - second / 100, OPEN]))[-1]) == pytest.approx([0, 100])


@pytest.mark.parametrize("probes_c", [lambda s: [15 - s / 50, 16 - s / 50], lambda s: [15 - s / 50, OPEN]])
def test_real_frost_stops_the_charge_alone(probes_c):
    assert limits_a(run(new_engine(), (1000, probes_c))[-1]) == pytest.approx([0, 100], rel=0.1)


def test_frost_that_comes_to_all_at_once_is_believed_too():
    assert limits_a(run(new_engine(), (30, [22, 23]), (5, [-5, -4]))[-1]) == [0, 100]


def test_one_probe_that_sinks_slowly_may_be_right_about_frost_but_stops_no_discharge():
    engine = new_engine()
    seen = run(engine, (1000, lambda second: [22, 22 - second / 17]))
    assert limits_a(seen[-1]) == [0, 100] and not any(map(critical, seen)) and seen[-1].findings
    assert limits_a(run(engine, (100, [22, OPEN]))[-1]) == [50, 100]


@pytest.mark.parametrize("rising_c", [lambda s: 23 + s / 2, lambda s: min(23 + 8 * s, 110), lambda s: 50 + s / 2])
def test_one_probe_that_keeps_warming_stops_both(rising_c):
    last = run(new_engine(), (30, [22, 23]), (100, lambda second: [22, rising_c(second)]))[-1]
    assert limits_a(last) == [0, 0] and critical(last) == ["high_temperature"]


@pytest.mark.parametrize("flicker_c", [-39, -20, 25, 90])
@pytest.mark.parametrize("first_c", [OPEN, -39])
def test_an_input_with_no_probe_may_flicker(first_c, flicker_c):
    seen = run(new_engine(), (600, lambda second: [12, flicker_c if 100 < second % 300 < 111 else first_c]))
    assert all(limits_a(one) == [50, 100] and not one.alarms for one in seen)


@pytest.mark.parametrize("failed_c", [OPEN, -39, np.nan])
def test_with_no_thermometer_left_the_house_keeps_half_its_power(failed_c):
    engine = new_engine()
    last = run(engine, (30, [22]), (30, [failed_c]))[-1]
    assert limits_a(last) == [0, 50] and not critical(last) and last.findings
    assert limits_a(run(engine, (1, [22]))[-1]) == [50, 100]


def test_a_restart_remembers_which_probe_has_failed():
    run(first := new_engine(), (30, [12, 12]), (30, [12, 85]))
    (second := new_engine()).restore(first.export())
    second.resume(3)
    assert limits_a(run(second, (30, [12, 85]))[-1]) == pytest.approx([35, 100])
