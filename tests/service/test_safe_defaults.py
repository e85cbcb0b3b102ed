"""The daemon, with a real broker, through what a default configuration must survive."""

import json
import shutil
import subprocess

import pytest
import yaml
from helpers import Broker, LivePack, needs_mosquitto, publishing_rounds, wait_for
from rig import Rig

from bms.core.health import learnt
from bms.core.jobs import Job
from bms.mqtt import connection, topiclink
from bms.service import persistence
from bms.state.store import Store


def publishing(broker, readings):
    """`readings` gives each round's, by the topic's last level."""

    def messages():
        return [(f"shed/{name}", value) for name, value in readings().items()]

    return publishing_rounds(broker, messages, reconnect_s=0.1)


def sound_pack(offset_v=0.0):
    cells = {f"cell_{n}": 3.3 + offset_v + n / 1000 for n in range(1, 16)}
    return cells | {"current": 0, "temp_1": 20, "temp_2": 21}


def drafted(bms, broker):
    screen = bms("init", "--broker", f"127.0.0.1:{broker.port}", "--capacity-ah", 100, "--seconds", 2)
    return yaml.safe_load(screen.out)


def causes(client, name="test"):
    states = client.heard[f"bms/{name}/state"]
    return {finding["cause"] for finding in states[-1]["findings"]} if states else None


@needs_mosquitto
def test_from_a_draft_through_a_hot_second_probe_and_an_outage(bms, broker, tmp_path):
    readings = sound_pack() | {"temp_2": 75}
    with publishing(broker, lambda: dict(readings)), Rig(tmp_path) as rig:
        keys = drafted(bms, broker) | {"limits": {"max_charge_a": 20, "max_discharge_a": 50}}
        keys |= {"mqtt_in": {"drive_inverter": True}, "inverter": rig.inverter.settings | {"protocol": "victron"}}
        keys["cell"] |= {"min_v": 2.8, "max_v": 3.55}
        rig.path.write_text(yaml.safe_dump(keys))
        hot = rig.start()
        assert rig.hears_more()[1:] == (0, 0)
        hot.kill()
        hot.wait()
        readings["temp_2"] = 21
        rig.start(XDG_STATE_HOME=str(tmp_path / "another"))
        wait_for(lambda: rig.limits[-1][1:] == (20, 50), 200)
        rig.said("Charge stage: bulk", times=2)
        broker.kill()
        wait_for(lambda: rig.limits[-1][1:] == (0, 0))
        broker.start()
        wait_for(lambda: rig.limits[-1][1:] == (20, 50))


def test_however_long_an_outage_an_input_s_waits_add_up_to_under_two_seconds(monkeypatch):
    waits_s = []

    async def sleep(seconds):
        waits_s.append(seconds)
        if len(waits_s) == 200:
            raise StopAsyncIteration

    def refuse(*_):
        raise ConnectionRefusedError

    monkeypatch.setattr(connection.asyncio, "sleep", sleep)
    monkeypatch.setattr(connection.Connection, "_client", refuse)
    with pytest.raises(StopAsyncIteration):
        connection.asyncio.run(connection.Connection(connection.Broker()).keep(None, is_input=True))
    assert max(waits_s) + topiclink.SETTLE_S + topiclink.BURST_S + 0.5 < 2  # the last is the daemon's wake


@needs_mosquitto
def test_readings_come_from_another_broker_with_a_password_of_its_own(bms, daemon, broker, tmp_path):
    (folder := tmp_path / "other").mkdir()
    passwd = shutil.which("mosquitto_passwd")
    subprocess.run([passwd, "-b", "-c", folder / "users", "reader", "sesame"], check=True)
    (folder / "acl").write_text("topic write #\nuser reader\ntopic read #\n")
    (tmp_path / "secret").write_text("sesame\n")
    settings = "allow_anonymous true", f"password_file {folder}/users", f"acl_file {folder}/acl"
    with publishing(broker, sound_pack):
        keys = drafted(bms, broker)
    with Broker(folder, *settings) as other, publishing(other, sound_pack):
        keys["mqtt_in"] = {"port": other.port, "username": "reader", "password_file": "secret"}
        (path := tmp_path / "pack.yaml").write_text(yaml.safe_dump(keys))
        service = daemon(path)
        wait_for(lambda: service.snapshot and service.snapshot.status == "ok")


@pytest.mark.parametrize("address", ["me:sesame@localhost", "mqtt://me:sesame@localhost:1883", "me:sesame"])
def test_a_password_in_an_address_is_never_printed(bms, config, address):
    screens = [bms(command, "--broker", address) for command in ("init", "dashboard", "sim")]
    screens += [bms("check", "--config", config(**{key: {"host": address}})) for key in ("mqtt", "mqtt_in")]
    for screen in screens:
        assert screen.status == 2 and "password" in screen.err and "sesame" not in screen.out + screen.err


def test_two_daemons_of_one_name_both_stay_on_and_say_so(daemon, config, broker, tmp_path, caplog):
    client = broker.listen()
    services = [daemon(config(mqtt=broker.settings(), state={"directory": str(tmp_path / n)})) for n in "ab"]
    wait_for(lambda: caplog.text.count("Another bms is publishing as bms/test") == 2)
    wait_for(lambda: causes(client) == {"shared_name"})
    assert [service.counters()["mqtt_reconnections"] for service in services] == [0, 0]
    services[1].stop()
    wait_for(lambda: client.heard["bms/test/availability"][-2:] == ["offline", "online"])


def test_two_packs_on_the_same_topics_are_named_and_no_sign_is_advised(bms, daemon, broker, tmp_path):
    rounds = iter(range(10**6))

    def in_turn():
        return sound_pack(0.02) | {"current": -20} if next(rounds) % 2 else sound_pack()

    with publishing(broker, in_turn) as client:
        (path := tmp_path / "pack.yaml").write_text(yaml.safe_dump(drafted(bms, broker)))
        checked = bms("check", "--config", path, "--seconds", 3).out
        assert "names of their own" in checked and "positive" not in checked
        daemon(path)
        wait_for(lambda: "shared_topics" in (causes(client, "battery") or ()))


def test_a_deleted_folder_is_made_again_and_stays_ours(bms, daemon, config, broker, tmp_path, monkeypatch):
    monkeypatch.setattr(persistence, "RETRY_S", 0.5)
    folder, client = tmp_path / "kept", broker.listen()
    path = config(mqtt=broker.settings(), state={"directory": str(folder)})
    with LivePack(path):
        daemon(path)
        wait_for((folder / "state.bin").exists)
        folder.rename(tmp_path / "gone")
        assert "another bms is using this state" in bms("run", "--config", path).err
        wait_for((folder / "state.bin").exists)
        with monkeypatch.context() as failing:
            failing.setattr(Store, "_draft", lambda *_: 1 / 0)
            (folder / "state.bin").unlink()
            wait_for(lambda: causes(client) == {"saving"})
            assert "Nothing is being kept" in client.heard["bms/test/state"][-1]["findings"][0]["text"]
        wait_for(lambda: causes(client) == set() and (folder / "state.bin").exists())


def test_a_fit_that_crashes_is_not_hidden(bms, tmp_path, monkeypatch):
    bms("sim", "solar", "--hours", 72, "--out", tmp_path / "a.csv")
    monkeypatch.setattr(learnt, "identify", lambda *_: 1 / 0)
    words = "replay", tmp_path / "a.csv", "--cell", "lfp", "--capacity-ah", 100
    plain, as_json = bms(*words), bms(*words, "--json")
    assert plain.status == as_json.status == 1
    assert "ZeroDivisionError" in plain.out and "Nothing wrong" not in plain.out
    last = json.loads(as_json.out)
    assert "ZeroDivisionError" in last["errors"][0] and last["findings"][0]["cause"] == "internal_error"


def test_a_job_that_fails_in_the_daemon_is_a_finding_until_it_succeeds(daemon, config, broker):
    client, path = broker.listen(), config(mqtt=broker.settings())
    with LivePack(path):
        outbox = daemon(path).engine.outbox
        outbox.jobs.append(Job("fit", lambda: 1 / 0, print))
        wait_for(lambda: causes(client) == {"internal_error"}, 200)
        outbox.jobs.append(Job("fit", lambda: 1, print))
        wait_for(lambda: causes(client) == set())
