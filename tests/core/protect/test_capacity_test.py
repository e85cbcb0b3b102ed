"""A deep discharge at the owner's wish, in closed loop with a house, a sun and an inverter."""

import math

import pytest

from bench.capacitytest import House, run_test


def under_test(**test):
    house = House(**test)
    house.engine.ask_for_test(True)
    house.run(9, until="discharging")
    house.run(2)
    assert (house.last.stage, house.inverter.charge_a) == ("test", 0)
    return house


@pytest.fixture(scope="module", params=["lfp", "nmc"])
def tested(request, tmp_path_factory):
    """A pack that was never low, with a restart in its test."""
    house = House(request.param)
    house.run(4 * 24)
    assert house.lowest_soc > 0.4 and house.last.capacity_test is None
    house.engine.ask_for_test(True)
    house.run(24, until="discharging")
    house.run(5)
    house.restart(tmp_path_factory.mktemp("state"))
    house.run(72, until="done")
    return house


def test_the_result_is_within_one_and_a_half_percent(tested):
    assert tested.last.capacity_ah == pytest.approx(tested.true_ah, rel=0.015)


def test_the_result_is_inside_its_error_bar(tested):
    assert abs(tested.last.capacity_ah - tested.true_ah) < 3 * tested.last.capacity_sigma_ah


def test_the_discharge_limit_is_never_0(tested):
    assert not tested.stopped_while


def test_it_runs_to_its_end_and_the_house_keeps_its_power(tested):
    house = tested
    assert [event.data["status"] for event in house.said] == ["waiting", "discharging", "recharging", "done"]
    assert f"holds {house.last.capacity_ah:.1f} ±" in house.said[-1].text
    assert "carrying the house" not in house.stopped_while and house.last.stage != "test"


def test_the_floor_comes_before_a_steep_foot_takes_the_limit_to_0():
    assert run_test("lfp", 104).dark_s == 0


def overheat(sample):
    sample.temperature_c = sample.temperature_c * 0 + 55


def lose_the_current(sample):
    sample.current_a = math.nan


def lie_about_the_current(sample):
    sample.current_a = -45.0


@pytest.mark.parametrize(
    ("tamper", "status"), [(overheat, "alarm"), (lose_the_current, "alarm"), (lie_about_the_current, "doubt")]
)
def test_it_gives_up_on_an_alarm_or_a_doubt(tamper, status):
    house = under_test(chemistry="nmc")
    house.run(3, until=status, tamper=tamper)
    house.run(1)
    assert house.last.stage != "test" and house.inverter.charge_a > 0


def test_it_gives_up_on_time_and_at_the_owners_word():
    house = under_test(most_days=0.1)
    house.run(0.5, until="timed_out")
    assert house.last.stage != "test"
    house.engine.ask_for_test(True)
    house.run(24, until="discharging")
    house.run(2)
    house.engine.ask_for_test(False)
    house.run(0.1)
    assert house.said[-1].data["status"] == "cancelled" and house.inverter.charge_a > 0


def test_it_comes_round_by_itself_only_when_told_to():
    for every_days, status in ((None, None), (7, "waiting")):
        house = House(every_days=every_days)
        house.engine.arrays.test[0].elapsed_s = 7 * 86400 - 600
        house.run(0.5)
        assert house.last.capacity_test == status


def test_it_ends_if_bms_no_longer_controls_the_charge(tmp_path):
    house = under_test()
    house.engine.pack.charging = None
    house.restart(tmp_path)
    house.run(0.1)
    assert (house.last.capacity_test, house.last.stage) == ("cancelled", None) and house.inverter.charge_a > 0
