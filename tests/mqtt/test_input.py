"""MQTT as the source of the readings."""

import json
import signal
import time
from itertools import pairwise

import numpy as np
import pytest
import yaml
from helpers import Run, publishing_rounds, scenario, wait_for

from bms.canbus.builder import build_mapping
from bms.canbus.decoder import Decoder
from bms.canbus.frames import Frames
from bms.dashboard.database import open_database
from bms.dashboard.history import History
from bms.dashboard.packs import Packs
from bms.mqtt import topiclink
from bms.mqtt.homeassistant import Pace
from bms.mqtt.survey import Heard
from bms.onboard.broker import broker_section
from bms.onboard.recognition import config_from
from bms.onboard.topics import topics_draft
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


def draft_text(rounds, period_s=1.0, fresh=True, device=None):
    heard = Heard()
    for number, topics in enumerate(rounds):
        for topic, payload in topics.items():
            heard.take(topic, str(payload).encode(), number * period_s if fresh else None)
    return topics_draft("MQTT", heard, broker_section(None), 100, device)


def drafted(topics, fresh=True, device=None):
    return yaml.safe_load(draft_text([topics], fresh=fresh, device=device))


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
    assert (sample.current_a, set(sample.probes_c[np.isfinite(sample.probes_c)])) == (-7, {20})


def test_drafts_for_the_extremes_for_two_packs_and_for_a_sender_that_has_gone(caplog):
    keys = drafted({"BE/info": json.dumps(INFO)})
    assert (keys["battery"]["extremes_only"], keys["cell"]["count"]) == (True, 4)
    two = SOURCES["batmon-ha"] | SOURCES["battery-emulator"]
    assert drafted(two)["battery"]["device"] == "daly" and "--device chooses" in caplog.text
    assert drafted(two, fresh=False, device="BE")["battery"]["device"] == "BE" and "Only retained" in caplog.text


def mapped(keys, part):
    mapping = build_mapping(config_from(keys))
    return mapping.names[getattr(mapping, part)]


def rig_topics(**more):
    readings = {f"cell_{n}": volts for n, volts in enumerate(CELLS, 1)} | {"current": -7} | more
    return {f"rig/{name}": value for name, value in readings.items()}


@pytest.mark.parametrize("name", ["{a,b}", "{1..3}", "{device}", "a}{"])
def test_braces_in_a_topic_are_text(name):
    topics = {topic.replace("rig", name): value for topic, value in rig_topics(temp_1=20).items()}
    (reader := Reader(drafted(topics))).hear(0.2, topics)
    sample = reader.sample(1)
    assert (sample.current_a, list(sample.cell_v)) == (-7, pytest.approx(CELLS))


def test_a_draft_takes_every_thermometer_and_cell_and_lists_the_rest(caplog):
    topics = rig_topics(temp_1=20, temp_2=75, temp_3="nan", mos_temp=40, cell_2="nan", cell_5=0)
    keys = yaml.safe_load(text := draft_text([topics] * 2))
    assert mapped(keys, "temperatures") == ["rig/temp_1", "rig/temp_2", "rig/temp_3"]
    assert mapped(keys, "cells") == [f"rig/cell_{n}" for n in (1, 2, 3, 4)]
    for said in ("empty slots: rig/cell_5", "on the cells: rig/mos_temp", "No valid reading came of cell 2"):
        assert said in text and said in caplog.text
    assert "will drive no inverter" in draft_text([rig_topics()])


@pytest.mark.parametrize("dead", [2, 4])
def test_a_dead_cell_does_not_shorten_a_preset_s_string(dead):
    topics = SOURCES["batmon-ha"] | {f"daly/cell_voltages/{dead}": 0.9 if dead == 2 else "nan"}
    assert drafted(topics)["cell"]["count"] == 4


@pytest.mark.parametrize(("source", "period_s", "max_age_s"), [(None, 1, 5), (None, 30, 150), ("esphome-jk-bms", 1, 5)])
def test_a_draft_s_ages_follow_the_pace_that_was_heard(source, period_s, max_age_s):
    signals = config_from(yaml.safe_load(draft_text([SOURCES[source]] * 3, period_s))).signals
    assert {spec.max_age_s for spec in (signals.current, *signals.cells, *signals.temperatures)} == {max_age_s}


def test_a_program_that_holds_back_unchanged_values_keeps_its_preset_s_ages():
    assert config_from(yaml.safe_load(draft_text([SOURCES["batmon-ha"]] * 3))).signals.current.max_age_s == 45


def test_an_alias_is_written_as_batmon_writes_it_in_topics():
    topics = {topic.replace("daly", "my_old_daly"): value for topic, value in SOURCES["batmon-ha"].items()}
    keys = drafted(topics, device="my old-daly")
    keys["battery"]["device"] = "my old-daly"
    assert mapped(keys, "cells")[0] == "my_old_daly/cell_voltages/1"


def test_a_draft_does_not_take_the_name_of_a_pack_that_is_running():
    assert drafted(SOURCES["batmon-ha"] | {"bms/daly/availability": "online"})["name"] == "daly-2"
    assert drafted(SOURCES["batmon-ha"] | {"bms/daly/availability": "offline"})["name"] == "daly"


def sweeps(packs, count, seed):
    """Of packs in parallel under a changing load, in whole millivolts."""
    random = np.random.default_rng(seed)
    own_v, ohms = random.normal(3.3, 0.004, (packs, 16)), random.normal(5e-4, 5e-5, (packs, 16))
    for number in range(count):
        cell_v = own_v[number % packs] + ohms[number % packs] * random.normal(0, 10) + random.normal(0, 4e-4, 16)
        yield {f"a/sensor/cell_voltage_{n}/state": f"{v:.3f}" for n, v in enumerate(cell_v, 1)} | {
            "a/sensor/current/state": -7
        }


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize(("packs", "count"), [(1, 4), (1, 30), (2, 4), (2, 30), (3, 9)])
def test_packs_that_take_turns_on_the_same_topics_are_noticed_and_one_pack_is_not(packs, count, seed):
    rounds = list(sweeps(packs, count, seed))
    reader = Reader(yaml.safe_load(text := draft_text(rounds)))
    for second, topics in enumerate(rounds):
        reader.hear(second, topics)
    assert ("names of their own" in text, reader.link.packs_take_turns()) == (packs > 1, packs > 1)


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


def publishing(broker):
    """As esphome-jk-bms does, but faster. Yields the client."""
    simulation = Simulation(scenario([{"do": "rest", "hours": 1}], step_s=0.2, chemistry="lfp", cells=8, soc=0.6))
    return publishing_rounds(broker, lambda: messages(simulation.advance(-20, None)), reconnect_s=0.2, retain=True)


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
    assert "not been measured yet. Until it is, bms counts on 100" in shown["words"]["answer"][0]


def test_retained_values_a_restart_and_a_stall(daemon, broker, tmp_path, monkeypatch):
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
