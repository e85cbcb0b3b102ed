"""One daemon, several packs."""

import can
import pytest
import yaml
from helpers import LivePack, wait_for, write_config

from bench.data import ROOT
from bms.config.bank import load_installation
from bms.core.protect.tuning import LIMIT
from bms.service.daemon import Daemon

OWN = {"cell": {"max_v": 4.2}, "limits": {"max_charge_a": 50, "max_discharge_a": 60, "recover_s": 1}}


@pytest.fixture
def bank(tmp_path):
    def write(second=None, **changes):
        paths = []
        for name, more in (("a", {}), ("b", second or {})):
            (tmp_path / name).mkdir(exist_ok=True)
            paths.append(
                write_config(tmp_path / name, **{"name": name, "can": {"channel": f"{tmp_path}{name}"}} | OWN | more)
            )
        (path := tmp_path / "bank.yaml").write_text(
            yaml.safe_dump({"name": "all", "packs": ["a/pack.yaml", "b/pack.yaml"]} | changes)
        )
        return path, *paths

    return write


def test_two_packs_are_one_battery_on_mqtt_and_to_the_inverter(bank, daemon, broker, tmp_path):
    inverter = {"interface": "virtual", "channel": "both", "protocol": "pylontech"}
    mqtt, state = broker.settings(home_assistant=True), {"directory": "kept"}
    (path, a, b), heard = bank(inverter=inverter, mqtt=mqtt, state=state, charging=None), broker.listen().heard

    def bank_is(status, *states):
        last = (heard["bms/all/state"] or [{}])[-1]
        return last.get("status") == status and [pack["state"] for pack in last["packs"]] == [*states] and last

    with can.Bus("both", "virtual") as bus, LivePack(a):
        service = daemon(path)
        wait_for(lambda: bank_is("starting", "on", "unknown"))
        assert bus.recv(0) is None
        with LivePack(b):
            last = wait_for(lambda: (last := bank_is("ok", "on", "on")) and last["discharge_limit_30s_a"] > 70 and last)
            assert last["current_a"] == pytest.approx(-40, abs=1) and last["discharge_limit_30s_a"] < 120
            assert last["charge_stage"] == "bulk" and last["rated_ah"] == 200
            assert {frame.data[4] for frame in (bus.recv(5) for _ in range(6)) if frame.arbitration_id == 0x359} == {2}
        assert wait_for(lambda: bank_is("stale", "on", "unknown"))["discharge_limit_30s_a"] == 0
        service.stop()
    assert heard["bms/a/cells"] and heard["bms/b/state"]
    for component in heard["homeassistant/device/bms_all/config"][0]["cmps"].values():
        assert component["value_template"].split("value_json.")[1].split()[0].strip(")") in last
    assert sorted(file.parent.name for file in tmp_path.glob("kept/*/state.bin")) == ["a", "b"]


def test_a_pack_that_is_off_is_still_off_after_a_restart(bank, daemon):
    def states(service):
        return service.bank.snapshot and [member.state for member in service.bank.snapshot.members]

    path, a, b = bank()
    with LivePack(a):
        with LivePack(b) as idle:
            idle.current_a, idle.simulation.cells.soc = 0, idle.simulation.cells.soc + 0.1
            first = daemon(path)
            wait_for(lambda: states(first.daemon.site) == ["on", "off"])
            first.stop()
        second = daemon(path).daemon.site
        wait_for(lambda: states(second) == ["on", "off"])
        assert second.bank.snapshot.limits[0, 1, -1] == pytest.approx(LIMIT.bank_share * 60)


def test_the_user_may_vouch_that_a_silent_pack_is_off(bank, daemon):
    path, a, _ = bank(silent_is_off=True)
    with LivePack(a):
        outputs = daemon(path).daemon.site.bank
        wait_for(lambda: outputs.snapshot and outputs.snapshot.limits[0, 1, -1] == pytest.approx(LIMIT.bank_share * 60))


def test_packs_on_one_bus_share_its_adapter(bank, daemon, tmp_path, monkeypatch):
    (tmp_path / "b.dbc").write_text((ROOT / "dbc" / "sim.dbc").read_text().replace("BO_ ", "BO_ 1"))
    opened, open_bus = [], can.Bus
    path, a, _ = bank({"can": {"channel": f"{tmp_path}a", "dbc": str(tmp_path / "b.dbc")}})
    with LivePack(a):
        wait_for(lambda: can.interfaces.virtual.channels.get(f"{tmp_path}a"))
        monkeypatch.setattr(can, "Bus", lambda *given, **named: opened.append(given) or open_bus(*given, **named))
        first, second = daemon(path).daemon.site.stations
        wait_for(lambda: second.snapshot and first.snapshot.status == "ok")
    assert len(opened) == 1 and second.snapshot.status == "starting" and second.counters()["unmapped_frames"]


@pytest.mark.parametrize(
    ("second", "changes", "said"),
    [
        ({"name": "a"}, {}, "b/pack.yaml, line 1, name: the bank or another"),
        ({"cells": 5}, {}, "'a' has 4 nmc, 'b' has 5 nmc"),
        ({"charging": {}}, {}, "Move this section to the bank's file"),
        ({"limits": {}}, {"inverter": {"channel": "x", "protocol": "victron"}}, "b/pack.yaml, line 1: set limits.max_"),
        ({}, {"charging": {"absorption_v": 4.3}}, "charging.absorption_v: give one cell's volts"),
        ({}, {"charging": {"absorption_v": 4, "float_v": 4.1}}, "must rise in that order"),
        ({}, {"packs": ["a/pack.yaml", "bank.yaml"]}, "this is a bank"),
        ({}, {"packs": ["none.yaml"]}, "none.yaml"),
    ],
)
def test_a_wrong_bank_is_refused(bank, bms, second, changes, said):
    screen = bms("run", "--config", bank(second, **changes)[0])
    assert screen.status == 2 and said in screen.err


def test_two_packs_never_read_one_sensor(bank, bms, tmp_path):
    assert "'a' reads this too" in bms("run", "--config", bank({"can": {"channel": f"{tmp_path}a"}})[0]).err


def test_the_example():
    assert len(Daemon(load_installation(ROOT / "config" / "bank" / "house.yaml")).site.stations) == 2
