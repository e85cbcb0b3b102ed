"""MQTT as the source of the readings."""

import json
import signal
import threading
import time
from contextlib import contextmanager
from itertools import pairwise

import numpy as np
import pytest
import yaml
from helpers import Run, scenario, wait_for

from bms.canbus.builder import build_mapping
from bms.canbus.decoder import Decoder
from bms.canbus.frames import Frames
from bms.dashboard.database import open_database
from bms.dashboard.history import History
from bms.dashboard.packs import Packs
from bms.mqtt import connection, topiclink
from bms.mqtt.homeassistant import Pace
from bms.mqtt.payloads import readings_in
from bms.onboard.broker import broker_section
from bms.onboard.recognition import config_from
from bms.onboard.topics import Heard, topics_draft
from bms.outputs.fields import pack_payload
from bms_sim.esphome import messages
from bms_sim.simulation import Simulation

CELLS = [3.301, 3.302, 3.303, 3.304]
INFO = {"battery_current": -7, "battery_voltage": 13.2, "cell_min_voltage": 3.301, "cell_max_voltage": 3.304}
INFO |= {"temperature_min": 20, "temperature_max": 20}
SOURCES = {  # each has four cells, 7 A of discharge and 20 degrees
    "esphome-jk-bms": {f"shed/sensor/jk-bms_cell_voltage_{n}/state": v for n, v in enumerate([*CELLS, 0, 0], 1)}
    | {f"shed/sensor/jk-bms_{name}/state": v for name, v in (("balancing_current", 1), ("current", -7))}
    | {"shed/sensor/jk-bms_temperature_sensor_1/state": 20, "shed/sensor/jk-bms_temperature_sensor_2/state": "nan"},
    "batmon-ha": {f"daly/cell_voltages/{n}": v for n, v in [*enumerate(CELLS, 1), ("min", 3.301), ("delta", 0.003)]}
    | {"daly/soc/current": -7, "daly/soc/total_voltage": 13.2, "daly/temperatures/1": 20, "daly/temperatures/2": 20},
    "battery-emulator": {"BE/info": json.dumps(INFO), "BE/spec_data": json.dumps({"cell_voltages": CELLS})},
    "dbus-serialbattery": {
        f"N/c0ffee/battery/2/{path}": json.dumps({"value": v})
        for path, v in [
            *((f"Voltages/Cell{n}", v) for n, v in enumerate(CELLS, 1)),
            ("Dc/0/Current", -7),
            ("Dc/0/Temperature", 20),
        ]
    },
    None: {"rig/bms": json.dumps({"cells": [3301, 3302, 3303, 3304], "current": "-7", "temperature": 20})},
}


def drafted(topics, fresh=True, device=None):
    values = {name: v for topic, payload in topics.items() for name, v in readings_in(topic, str(payload).encode())}
    heard = Heard(values, set(values) if fresh else set())
    return yaml.safe_load(topics_draft("MQTT", heard, broker_section(None), 100, device))


class Reader:
    """The way from a message to a sample, with a clock that is set by hand."""

    def __init__(self, keys):
        self.now_s = 0.0
        mapping = build_mapping(config := config_from(keys))
        self.link, self.decoder = topiclink.TopicLink(config, mapping, lambda _: self.now_s), Decoder(mapping, 1.0)
        self.decoder.start(0.0)

    def hear(self, time_s, topics):
        for n, (topic, payload) in enumerate(topics.items()):
            self.now_s = time_s + 0.01 * n
            self.link._take_message(topic, str(payload).encode())

    def sample(self, time_s):
        return list(self.decoder.samples(Frames.of(self.link.take(time_s)), time_s))[-1]


@pytest.mark.parametrize("preset", SOURCES)
def test_a_draft_reads_its_source_with_no_edit(preset):
    keys = drafted(SOURCES[preset])
    assert (keys.get("battery", {}).get("profile"), keys["cell"]["model"]) == (preset, "lfp")
    (reader := Reader(keys)).hear(0.2, SOURCES[preset])
    sample = reader.sample(1)
    np.testing.assert_allclose(sample.cell_v, CELLS)
    assert (sample.current_a, set(sample.probes_c)) == (-7, {20})


def test_drafts_for_the_extremes_for_two_packs_and_for_a_sender_that_has_gone(caplog):
    keys = drafted({"BE/info": json.dumps(INFO)})
    assert (keys["battery"]["extremes_only"], keys["cell"]["count"]) == (True, 4)
    two = SOURCES["batmon-ha"] | SOURCES["battery-emulator"]
    assert drafted(two)["battery"]["device"] == "daly" and "--device chooses" in caplog.text
    assert drafted(two, fresh=False, device="BE")["battery"]["device"] == "BE" and "Only retained" in caplog.text


def test_cells_are_paired_with_the_current_of_their_own_burst():
    reader = Reader(drafted(SOURCES["batmon-ha"]))
    reader.hear(0.2, SOURCES["batmon-ha"])
    reader.hear(5.2, SOURCES["batmon-ha"] | {"daly/soc/current": 30})
    assert set(reader.sample(6).paired_a) == {30}


@pytest.mark.parametrize("on_change", [False, True])
def test_a_value_that_is_sent_only_on_a_change_holds_while_its_sender_lives(on_change):
    reader = Reader(drafted(SOURCES["batmon-ha"]) | {"mqtt_in": {"on_change": on_change}})
    reader.hear(0.2, SOURCES["batmon-ha"])
    for time_s in range(10, 200, 10):
        reader.hear(time_s + 0.2, {"daly/cell_voltages/1": 3.3 + time_s / 1e4})
    assert np.isfinite(reader.sample(191).current_a) == on_change
    assert np.isnan(reader.sample(250).current_a)


@contextmanager
def publishing(broker):
    """As esphome-jk-bms does, but faster. Yields the client."""
    client, stopping = broker.listen(), threading.Event()
    client.reconnect_delay_set(0.2, 0.2)
    simulation = Simulation(scenario([{"do": "rest", "hours": 1}], step_s=0.2, chemistry="lfp", cells=8, soc=0.6))

    def run():
        while not stopping.wait(0.2):
            for topic, payload in messages(simulation.advance(-20, None)):
                client.publish(topic, payload, retain=True)

    (thread := threading.Thread(target=run)).start()
    try:
        yield client
    finally:
        stopping.set()
        thread.join()


def test_from_init_to_the_dashboard_with_no_edit(bms, daemon, broker, tmp_path):
    with publishing(broker) as client:
        draft = bms("init", "--broker", f"127.0.0.1:{broker.port}", "--capacity-ah", 100, "--seconds", 1)
        (path := tmp_path / "pack.yaml").write_text(draft.out)
        assert "8 of 8 cells read" in bms("check", "--config", path, "--seconds", 3).out
        daemon(path)
        state = wait_for(lambda: [state for state in client.heard["bms/jk-bms/state"] if state["status"] == "ok"])[-1]
    (packs := Packs(History(open_database(None)))).take("jk-bms", "state", json.dumps(state).encode(), retained=False)
    shown = packs.by_id["jk-bms"].summary(connected=True)
    assert (shown["cell_count"], shown["current_a"]) == (8, pytest.approx(-20, abs=0.5))
    assert "assumed to hold 100" in shown["words"]["answer"][0]


def test_retained_values_a_restart_and_a_stall(daemon, broker, tmp_path, monkeypatch):
    monkeypatch.setattr(connection, "LONGEST_RETRY_S", 0.5)
    monkeypatch.setattr(topiclink, "PROBE_S", 0.5)
    ages = {key: {"max_age_s": 1.5} for key in ("current", "cells")}
    keys = {"name": "a", "battery": {"profile": "esphome-jk-bms", "device": "jk-bms"}, "signals": ages}
    keys |= {"cell": {"capacity_ah": 100, "count": 8}, "mqtt": broker.settings()}
    (path := tmp_path / "pack.yaml").write_text(yaml.safe_dump(keys))
    with publishing(broker) as client:
        wait_for(lambda: client.heard["jk-bms/sensor/current/state"])
    service = daemon(path)
    time.sleep(2.5)
    assert (service.snapshot.status, service.snapshot.cells_seen) == ("starting", 0)

    def becomes(status):
        wait_for(lambda: service.snapshot.status == status)

    with publishing(broker) as client:
        becomes("ok")
        broker.kill()
        becomes("stale")
        broker.start()
        becomes("ok")
        broker.process.send_signal(signal.SIGSTOP)
        becomes("stale")
        time.sleep(1)
    frames, reconnections = service.counters()["frames"], service.counters()["can_reconnections"]
    broker.process.send_signal(signal.SIGCONT)  # it now passes on what the sender, which has gone, had sent meanwhile
    wait_for(lambda: service.counters()["can_reconnections"] > reconnections)
    time.sleep(2)
    assert (service.snapshot.status, service.counters()["frames"]) == ("stale", frames)


def test_an_inverter_is_driven_only_if_that_is_said(bms, tmp_path):
    keys = drafted(SOURCES["battery-emulator"]) | {"inverter": {"protocol": "victron", "channel": "can0"}}
    keys["cell"] |= {"min_v": 2.8, "max_v": 3.55}
    keys["limits"] = {"max_charge_a": 50, "max_discharge_a": 50}
    (path := tmp_path / "pack.yaml").write_text(yaml.safe_dump(keys))
    assert "set mqtt_in.drive_inverter first" in bms("run", "--config", path).err


def test_home_assistant_stores_few_changes_and_hears_of_an_alarm_at_once():
    run, pace = Run(scenario([{"do": "drive", "hours": 1}], step_s=1, cells=4, soc=0.9)), Pace(40)
    states = [pack_payload(snapshot) for snapshot in run.snapshots]
    sent = list(filter(None, (pace.payload(state, state["time_s"]) for state in states)))
    changes = sum(now[field] != before[field] for before, now in pairwise(sent) for field in now)
    assert 1000 < changes * 86400 / states[-1]["time_s"] < 50_000
    alarmed = states[-1] | {"alarms": [{"name": "high_voltage", "level": "critical", "text": "Too high"}]}
    assert pace.payload(alarmed, alarmed["time_s"])["alarms"][0]["text"] == "Too high"
