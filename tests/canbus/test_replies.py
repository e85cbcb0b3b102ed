"""Cells that must be asked for: their reassembly, their date, and the asking."""

import struct
import threading
import time
import uuid
from contextlib import contextmanager

import can
import numpy as np
import pytest
from helpers import scenario, wait_for
from hypothesis import given
from hypothesis import strategies as st

from bms.canbus import poller
from bms.canbus.builder import build_mapping
from bms.canbus.decoder import Decoder
from bms.canbus.frames import Frames
from bms.config import profile
from bms.onboard.recognition import config_from
from bms.service import polling
from bms_sim.batteries import Battery, segmented
from bms_sim.outputs import play
from bms_sim.simulation import Simulation

LEAF = build_mapping(config_from({"name": "a", "battery": "leaf"}))
ASK = 0x79B, bytes.fromhex("0221020000000000")


def reply(level_mv):
    return [(0x7BB, data) for data in segmented(b"\x61\x02" + struct.pack(">98H", *range(level_mv, level_mv + 98)))]


def current(amperes):
    return 0x1DB, struct.pack(">hH4x", 2 * amperes << 5, 750 << 6)


def read(mapping, frames, cut=0):
    """The samples that have a cell. The frames come in two batches."""
    timed = [(0.01 * n, *frame) for n, frame in enumerate(frames)]
    decoder = Decoder(mapping, 0.05)
    decoder.start(0.0)
    samples = [
        *decoder.samples(Frames.of(timed[:cut]), 0.01 * cut - 0.015),
        *decoder.samples(Frames.of(timed[cut:]), 2),
    ]
    return [sample for sample in samples if np.isfinite(sample.cell_v).any()]


@given(st.sets(st.integers(0, 89), max_size=20), st.integers(0, 90))
def test_a_reply_gives_all_its_cells_or_none_whatever_is_lost(lost, cut):
    frames = [frame for level_mv in (3500, 3700, 3900) for frame in (ASK, *reply(level_mv))]
    whole = [mv for k, mv in enumerate((3500, 3700, 3900)) if not lost & set(range(30 * k + 1, 30 * k + 30))]
    samples = read(LEAF, [frame for n, frame in enumerate(frames) if n not in lost], cut)
    assert [(1000 * sample.cell_v).round().tolist() for sample in samples] == [list(range(mv, mv + 96)) for mv in whole]


@given(st.lists(st.tuples(st.sampled_from([0x79B, 0x7BB]), st.binary(max_size=8)), max_size=40))
def test_noise_does_not_cost_the_next_reply(noise):
    assert read(LEAF, [*noise, ASK, *reply(3800)])[-1].cell_v[0] == pytest.approx(3.8)


def test_cells_are_paired_with_the_current_at_their_request():
    first, *rest = reply(3800)
    (sample,) = read(LEAF, [current(-80), ASK, current(-40), first, current(10), *rest])
    assert (sample.paired_a == -80).all()


def test_a_reply_that_does_not_name_its_cell_needs_its_own_request():
    def exchange(number, millivolts):
        said = [
            f"07053101AD6E{number:02X}",
            "F4037F3178",
            "F4047101AD6E",
            "07043103AD6E",
            f"F4067103AD6E{millivolts:04X}",
        ]
        return [(0x6F4 if text[0] == "0" else 0x607, bytes.fromhex(text)) for text in said]

    frames = [*exchange(7, 3707), *exchange(8, 3708)[1:], *exchange(9, 3709)[3:], *exchange(96, 3796)]
    cell_v = np.fmax.reduce(
        [s.cell_v for s in read(build_mapping(config_from({"name": "a", "battery": "bmw_i3"})), frames)]
    )
    assert {int(n) + 1: round(cell_v[n], 3) for n in np.flatnonzero(cell_v > 0)} == {7: 3.707, 96: 3.796}


@contextmanager
def speaking(kind, channel):
    battery, stopping = Battery(kind), threading.Event()
    simulation = Simulation(scenario([{"do": "rest", "hours": 1}], 0.05, cells=96 if kind == "leaf" else 14, soc=0.7))
    battery.current_a = -20
    moments = (simulation.advance(battery.current_a) for _ in iter(stopping.is_set, True))
    with can.Bus(channel, "virtual") as bus:
        threads = [
            threading.Thread(target=play, args=(moments, bus.send, 1, battery.frames)),
            threading.Thread(target=battery.serve, args=(bus, stopping)),
        ]
        for thread in threads:
            thread.start()
        try:
            yield battery
        finally:
            stopping.set()
            for thread in threads:
                thread.join()


@pytest.fixture
def channel(monkeypatch):
    """The name of a bus, on which the profiles' long waits are short."""
    built_in = profile._built_in

    def hurried(path):
        found = built_in(path)
        times = {"period_s": 0.5, "listen_s": 0.3, "yield_s": 2.0}
        return found.model_copy(
            update={"diagnostics": found.diagnostics and found.diagnostics.model_copy(update=times)}
        )

    monkeypatch.setattr(profile, "_built_in", hurried)
    monkeypatch.setattr(poller, "LONGEST_PERIOD_S", 2.0)
    return uuid.uuid4().hex


def drafted(bms, tmp_path, channel, *options):
    said = bms("init", "--interface", "virtual", "--channel", channel, "--seconds", 1.5, "--capacity-ah", 100, *options)
    assert said.status == 0, said.err
    (tmp_path / "pack.yaml").write_text(said.out)
    return tmp_path / "pack.yaml"


@pytest.mark.parametrize(
    ("kind", "options"), [("jk", []), ("leaf", ["--poll"]), ("daly", ["--poll", "--battery", "daly"])]
)
def test_from_init_to_the_broker_with_no_edit(bms, tmp_path, daemon, broker, channel, kind, options):
    heard = broker.listen().heard
    with speaking(kind, channel) as battery:
        daemon(drafted(bms, tmp_path, channel, "--broker", f"127.0.0.1:{broker.port}", *options))
        state = wait_for(
            lambda: [
                said for said in heard[f"bms/{kind}/state"] if said["temperature_min_c"] and said["status"] == "ok"
            ]
        )[-1]
    assert (state["cell_count"], round(state["current_a"])) == (96 if kind == "leaf" else 14, -20)
    allowed = {"jk": [], "leaf": ["022102", "022104", "30"], "daly": [""]}[kind]
    assert {bytes(message.data).rstrip(b"\0").hex() for message in battery.heard} == set(allowed)


def test_nothing_is_asked_unless_the_configuration_says_so(bms, tmp_path, daemon, channel):
    with speaking("leaf", channel) as battery:
        path = drafted(bms, tmp_path, channel, "--poll")
        path.write_text(path.read_text().replace("poll: true", "poll: false").split("mqtt:")[0])
        station = daemon(path)
        wait_for(lambda: station.snapshot and station.snapshot.clock_s > 2)
    assert not battery.heard


def test_a_battery_that_misbehaves_and_another_tester(bms, tmp_path, daemon, channel, monkeypatch):
    def asks_within(seconds):
        before = station.counters()["requests"]
        time.sleep(seconds)
        return station.counters()["requests"] - before

    def readings():
        return station._decoder.slots[2, station.mapping.cells.start]

    with speaking("leaf", channel) as battery, can.Bus(channel, "virtual") as other:
        path = drafted(bms, tmp_path, channel, "--poll")
        path.write_text(path.read_text().split("mqtt:")[0])
        battery.conduct.refuses = True
        station = daemon(path)
        wait_for(lambda: station.counters()["unanswered_requests"] >= 2)
        battery.conduct.loses_a_frame, battery.conduct.refuses = True, False
        wait_for(lambda: station.counters()["unanswered_requests"] >= 4)
        assert not readings()
        battery.conduct.delay_s, battery.conduct.loses_a_frame = 0.4, False
        wait_for(readings)
        battery.conduct.delay_s = 0
        assert 0 < asks_within(2) <= 10

        other.send(can.Message(arbitration_id=ASK[0], is_extended_id=False, data=b"\x02\x21\x01"))
        time.sleep(0.3)
        assert not asks_within(1.2)
        wait_for(lambda: asks_within(0.5))

        battery.conduct.asleep = True
        time.sleep(polling.ASLEEP_S + poller.LEAVE_S + 1)
        assert not asks_within(2.5)
        battery.conduct.asleep = False
        wait_for(lambda: asks_within(0.5))

        monkeypatch.setattr(polling, "REST_S", 0.1)
        battery.current_a = 0
        time.sleep(poller.LEAVE_S + 1.5)
        assert not asks_within(1.5)
