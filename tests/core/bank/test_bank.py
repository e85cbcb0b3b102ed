"""Packs in parallel, in closed loop through the inverter's frames."""

import numpy as np
import pytest

from bench.bank import MAX_V, MIN_V, PACKS, Rig, cycle
from bms.core.settings import ChargingSettings
from bms.outputs.fields import bank_payload
from bms_sim.inverter import TIMEOUT_S, Habits, Inverter


def run(rig, seconds, charging=False):
    return [rig.step(charging) for _ in range(round(seconds / rig.step_s))][-1]


def shares(rig):
    return np.array([abs(moment.true_current_a) / row[-1] for moment, row in zip(rig.moments, PACKS, strict=True)])


def states(snapshot):
    return [member.state for member in snapshot.members]


@pytest.fixture
def rig():
    run(rig := Rig(1.0, ChargingSettings()), 150)
    return rig


def test_days_of_cycles_with_a_pack_that_drops_out_and_returns():
    found = cycle(3, 15.0, day_h=12)
    assert MIN_V < found.cell_v[0] < found.cell_v[1] < MAX_V and found.most_share <= 1
    assert found.used.min() >= 0.95
    assert found.stages == ["bulk", "absorption", "float"] * 3 + ["bulk"]
    assert found.states == ["on", "off", "on"]


def test_the_limit_is_where_the_first_pack_reaches_its_own(rig):
    snapshot = rig.step(False)
    assert 0.9 < shares(rig).max() <= 1 and shares(rig).min() < 0.7
    assert snapshot.limits[0, 1, -1] < 0.8 * sum(row[-1] for row in PACKS)
    assert sum(moment.true_current_a for moment in rig.moments) == pytest.approx(rig.inverter.current_a)


def test_no_sudden_step_takes_a_pack_past_its_limit():
    rig = Rig(1.0, ChargingSettings())
    for charging, most_a in ((False, 0), (False, 300), (True, 300), (True, 0), (True, 300), (False, 300)):
        rig.inverter = Inverter(most_a)
        for _ in range(70):
            rig.step(charging)
            assert shares(rig).max() <= 1
        assert shares(rig).max() > 0.85 or not most_a


def test_soc_is_weighted_by_capacity(rig):
    snapshot = rig.step(False)
    socs, sizes_ah = np.array([(m.snapshot.soc, m.snapshot.capacity_ah) for m in snapshot.members]).T
    state = bank_payload(snapshot)
    assert state["soc_pct"] == pytest.approx(100 * np.average(socs, weights=sizes_ah), abs=0.01)
    assert state["capacity_ah"] == pytest.approx(sizes_ah.sum(), abs=0.01)


@pytest.mark.parametrize("silent", ["all", "current", "module"])
def test_a_silent_pack_that_may_be_connected_stops_the_bank(rig, silent):
    rig.silent[0] = silent
    snapshot = run(rig, 3 + TIMEOUT_S)
    assert states(snapshot) == ["unknown", "on", "on"] and not snapshot.limits.any() and rig.inverter.current_a == 0
    rig.silent[0] = None
    assert run(rig, 120).status == "ok" and shares(rig).max() > 0.9


def test_a_pack_that_was_seen_to_drop_out_may_then_go_silent(rig):
    whole = rig.step(False)
    rig.strings.connected[0] = False
    run(rig, 5)
    assert shares(rig).max() <= 1.1
    run(rig, 10)
    rig.silent[0] = "all"
    smaller = run(rig, 120)
    assert states(smaller) == ["off", "on", "on"] and 0.9 < shares(rig).max() <= 1
    assert smaller.capacity_ah < 0.6 * whole.capacity_ah and {alarm.level for alarm in smaller.alarms} == {"warning"}
    rig.silent[0] = "current"  # it is awake again, and could close unseen
    assert states(run(rig, 5))[0] == "unknown"


def test_a_full_pack_that_takes_nothing_is_not_taken_to_be_off():
    rig = Rig(5.0, ChargingSettings(), soc=0.9)
    rig.strings.strings[2].cells.soc += 0.06
    assert all(states(rig.step(True)) == ["on"] * 3 for _ in range(700))


def test_a_charger_that_obeys_only_the_voltage_keeps_every_cell_under_its_critical_voltage():
    rig, high_v = Rig(1.0, ChargingSettings(), Habits(obeys_current=False, meter_error_v=-0.3, lag_s=10), soc=0.9), 0
    for _ in range(1800):
        rig.step(True)
        high_v = max(high_v, *(moment.cell_v.max() for moment in rig.moments))
        assert rig.inverter.charge_v <= 16 * MAX_V
    assert 3.45 < high_v < MAX_V + 0.05
