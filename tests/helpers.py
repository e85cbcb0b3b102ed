import json
import os
import shutil
import socket
import subprocess
import sys
import threading
import time
import urllib.request
import uuid
from collections import defaultdict, namedtuple
from contextlib import contextmanager
from dataclasses import replace
from types import SimpleNamespace

import can
import numpy as np
import paho.mqtt.client as paho
import pytest
import yaml

import bms
from bench.data import ROOT, follow
from bms.api.recording import open_recording
from bms.canbus.logs.reader import LogOptions
from bms.core.engine import Engine
from bms.core.sample import Sample
from bms.core.settings import CellSettings, Pack
from bms.demo.broker import free_port
from bms.files.choices import Choices
from bms.files.modelfile import load_model, oxide_makes
from bms_sim.outputs import play
from bms_sim.scenario import Scenario, load_scenario
from bms_sim.simulation import Simulation

BMS = [sys.executable, "-m", "bms"]
MOSQUITTO = shutil.which("mosquitto", path=f"{os.environ['PATH']}:/usr/sbin")
needs_mosquitto = pytest.mark.skipif(not MOSQUITTO, reason="mosquitto is not installed")
Screen = namedtuple("Screen", "status out err")
_EMBEDDED = """
import asyncio, sys
from bms.demo.broker import embedded_broker
async def serve():
    async with embedded_broker(int(sys.argv[1])):
        await asyncio.Event().wait()
asyncio.run(serve())
"""


def wait_for(condition, timeout_s=30):
    end_s = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < end_s, "timed out"
        time.sleep(0.02)
    return result


@contextmanager
def publishing_rounds(broker, messages, *, reconnect_s, retain=False):
    """Five times a second. `messages` gives each round's topics and payloads."""
    client, stopping = broker.listen(), threading.Event()
    client.reconnect_delay_set(reconnect_s, reconnect_s)

    def run():
        while not stopping.wait(0.2):
            for topic, payload in messages():
                client.publish(topic, payload, retain=retain)

    (thread := threading.Thread(target=run)).start()
    try:
        yield client
    finally:
        stopping.set()
        thread.join()


def scenario(steps, step_s=10, sensors=None, repeat=1, **pack):
    return Scenario(pack=pack, sensors=sensors or {}, steps=steps, step_s=step_s, repeat=repeat)


def engine_for(spec, limits=None, max_age_s=600, deadband_a=0, inline=True, model=None, **cell):
    limits_v = {"min_v": 2.7} if spec.pack.chemistry == "nmc" else {"min_v": 2.5}
    settings = CellSettings(capacity_ah=spec.pack.capacity_ah, **limits_v | cell)
    pack = Pack(load_model(model or spec.pack.chemistry), spec.pack.cells, settings, limits)
    pack.cell_max_age_s, pack.deadband_a = max_age_s, deadband_a
    pack.oxide_makes = oxide_makes
    return Engine(pack, inline)


class Run:
    """A scenario through the engine, with everything kept."""

    def __init__(self, spec, engine=None):
        spec = load_scenario(spec) if isinstance(spec, str) else spec
        self.engine, self.events, self.truths, self.snapshots = engine or engine_for(spec), [], [], []
        for truth, snapshot in follow(self.engine, Simulation(spec)):
            self.truths.append(truth)
            self.snapshots.append(snapshot)
            self.events += snapshot.events
        assert not self.said("fault")

    def __getitem__(self, name):
        source = self.truths if name.startswith("true_") else self.snapshots
        return np.array([getattr(item, name) for item in source])

    def said(self, kind):
        return [event for event in self.events if event.kind == kind]

    def reasons(self):
        return {event.data.get("reason") for event in self.said("declined")}

    def coverage(self):
        return np.mean(abs(self["soc"] - self["true_soc"]) <= 2 * self["soc_sigma"])


def hold(engine, seconds, cell_v, current_a=0.0, temperature_c=25.0, step_s=1.0):
    """Feeds one unchanging sample for a while. The last snapshot gets the events of all."""
    events = []
    for _ in range(round(seconds / step_s)):
        time_s = np.nan_to_num(engine.time_s) + step_s
        snapshot = engine.step(Sample(time_s, current_a, np.array(cell_v, float), temperature_c))
        events += snapshot.events
    return replace(snapshot, events=events)


def write_config(folder, cells=4, max_age_s=1, **changes):
    settings = {
        "name": "test",
        "cell": {"model": "nmc", "capacity_ah": 100, "min_v": 2.7},
        "can": {"interface": "virtual", "channel": uuid.uuid4().hex, "dbc": str(ROOT / "dbc" / "sim.dbc")},
        "signals": {
            "current": {"signal": "PackCurrent", "max_age_s": max_age_s},
            "cells": {"signal": "Cell_*", "index": "Group", "count": cells, "max_age_s": max_age_s},
            "temperatures": {"signal": "Temp_*", "max_age_s": max_age_s},
        },
    }
    for key, value in changes.items():
        settings[key] = settings[key] | value if isinstance(settings.get(key), dict) else value
    path = folder / "pack.yaml"
    path.write_text(yaml.safe_dump(settings, sort_keys=False))
    return path


class LivePack(threading.Thread):
    """A simulated pack on a configuration's virtual bus, in real time. Set `silent` to silence a sensor."""

    def __init__(self, config_path, cells=4):
        super().__init__(daemon=True)
        self.channel, self.silent, self._going = yaml.safe_load(config_path.read_text())["can"]["channel"], None, True
        self.current_a = -20
        self.simulation = Simulation(scenario([{"do": "rest", "hours": 1}], step_s=0.1, cells=cells, soc=0.8))

    def run(self):
        moments = (self.simulation.advance(self.current_a, self.silent) for _ in iter(lambda: self._going, False))
        with can.Bus(self.channel, "virtual") as bus:
            play(moments, bus.send, 1)

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self._going = False
        self.join()


class Broker:
    """mosquitto on a free loopback port, or the embedded broker where that is not installed."""

    def __init__(self, folder, *settings):
        self.port, self._folder, self._settings, self._clients = free_port(), folder, settings, []

    def start(self):
        lines = [f"listener {self.port} 127.0.0.1", *(self._settings or ["allow_anonymous true"])]
        (path := self._folder / "mosquitto.conf").write_text("\n".join([*lines, "user root" * (os.geteuid() == 0), ""]))
        command = [MOSQUITTO, "-c", path] if MOSQUITTO else [sys.executable, "-c", _EMBEDDED, str(self.port)]
        self.process = subprocess.Popen(command, stderr=subprocess.DEVNULL)
        wait_for(self._listening)
        return self

    def _listening(self):
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def kill(self):
        self.process.kill()
        self.process.wait()

    def settings(self, **more):
        return {"host": "127.0.0.1", "port": self.port, "period_s": 0.1, "cells_period_s": 0.2} | more

    def listen(self):
        """A paho client; `heard[topic]` lists what came, parsed if it is JSON."""
        client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        client.heard, subscribed = defaultdict(list), threading.Event()

        def keep(_client, _data, message):
            try:
                client.heard[message.topic].append(json.loads(message.payload))
            except (ValueError, RecursionError):
                client.heard[message.topic].append(message.payload.decode(errors="replace"))

        client.on_message, client.on_subscribe = keep, lambda *_: subscribed.set()
        client.on_connect = lambda *_: client.subscribe("#")
        client.connect("127.0.0.1", self.port)
        client.loop_start()
        assert subscribed.wait(10)
        self._clients.append(client)
        return client

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        for client in self._clients:
            client.disconnect()
            client.loop_stop()
        self.kill()


def read_tables(*paths, columns=(), positive=None, date_order=None, zone=None, cell_count=None):
    """With `rows` of time, current, the first temperature and the cells."""
    choices = Choices.of(columns, positive, date_order, zone)
    with open_recording(
        paths, bms.Pack("lfp", 100, cell_count=cell_count), LogOptions(), choices, lambda _: None
    ) as recording:
        rows = np.vstack([np.hstack([b.pack[:, :2], b.probes_c[:, :1], b.cell_v]) for b in recording.blocks]).tolist()
    return SimpleNamespace(**vars(recording) | {"rows": rows, "taken": dict(recording.taken)})


@contextmanager
def dashboard(broker, *options):
    command = [*BMS, "dashboard", "--broker", f"127.0.0.1:{broker.port}", "--port", "0", *options]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            url = server.stdout.readline().split()[1]
            wait_for(lambda: fetched(url + "api/packs")["connected"])
            time.sleep(0.2)
            yield url
        finally:
            server.terminate()


def fetched(url):
    return json.load(urllib.request.urlopen(url))
