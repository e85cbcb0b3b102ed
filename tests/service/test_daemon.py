import errno
import logging
import os
import signal
import socket
import subprocess
import time
from contextlib import contextmanager

import can
import cantools
import numpy as np
import pytest
from helpers import BMS, LivePack, scenario, wait_for

from bench.data import ROOT
from bms.canbus import link
from bms.config.file import Bus, load_config
from bms.core.jobs import Job
from bms.errors import InputError
from bms.service.clocks import FrameClock
from bms.service.journal import Throttle
from bms.service.site import wake_period_s
from bms_sim.outputs import play
from bms_sim.simulation import Simulation


def reaches(service, status):
    return wait_for(lambda: service.snapshot and service.snapshot.status == status and service.snapshot)


def drain(bus):
    return list(iter(lambda: bus.recv(0), None))


def test_simulator_to_bus_to_daemon_to_broker_and_can(daemon, config, broker):
    out = {"channel": f"out{broker.port}", "period_s": 0.1}
    path = config(cells=8, max_age_s=20, tick_hz=0.2, mqtt=broker.settings(), can_out=out)
    steps = [
        {"do": "rest", "hours": 0.4},
        {"do": "drive", "until_soc": 0.07},
        {"do": "rest", "hours": 0.6},
        {"do": "charge", "hours": 0.7},
    ]
    moments = list(Simulation(scenario(steps, 5, cells=8, soc=0.95, soh=0.85)))
    heard, truth = broker.listen().heard, moments[-1]
    with (
        can.Bus(out["channel"], "virtual") as ours,
        can.Bus(load_config(path).can.channel[0], "virtual", preserve_timestamps=True) as pack,
    ):
        service = daemon(path, FrameClock())
        play(moments, pack.send, 3000)
        wait_for(lambda: any(event["kind"] == "recalibration" for event in heard["bms/test/event"]))
        time.sleep(1)
        service.stop()
        frames = drain(ours)
        assert not drain(pack)  # nothing was asked for on the pack's own bus
    database = cantools.database.load_file(ROOT / "dbc" / "bms.dbc")
    on_can = {
        name: value
        for frame in frames[:-14]  # the last set says that it has stopped
        for name, value in database.decode_message(frame.arbitration_id, frame.data).items()
    }
    state, held_ah = heard["bms/test/state"][-1], truth.true_cell_soc * truth.true_cell_capacity_ah
    for soc_pct, capacity_ah, cell in (
        [on_can[k] for k in ("Soc", "Capacity", "DominantCell")],
        [state[k] for k in ("soc_pct", "capacity_ah", "dominant_cell")],
    ):
        assert soc_pct == pytest.approx(100 * truth.true_soc, abs=min(3, 2 * state["soc_sigma_pct"]))
        assert capacity_ah == pytest.approx(truth.true_capacity_ah, abs=3)
        assert held_ah[cell - 1] < held_ah.min() + 1
    assert heard["bms/test/cells"][-1]["capacity_ah"] == pytest.approx(truth.true_cell_capacity_ah, abs=4)
    assert {"rest", "declined"} <= {event["kind"] for event in heard["bms/test/event"]}
    wait_for(lambda: heard["bms/test/availability"] == ["online", "offline"])


@pytest.mark.parametrize(("silent", "status"), [("current", "stale"), ("module", "degraded"), ("all", "stale")])
def test_a_silent_sensor(daemon, config, broker, silent, status):
    path, states = config(cells=6, mqtt=broker.settings()), broker.listen().heard["bms/test/state"]
    service = daemon(path)
    with LivePack(path, cells=6) as pack:
        reaches(service, "ok")
        pack.silent = silent
        state = wait_for(lambda: states and states[-1]["status"] == status and states[-1])
        assert state["power_w"] is None and state["discharge_limit_2s_a"] == 0
        pack.silent = None
        reaches(service, "ok")


def test_the_inverter_hears_nothing_before_an_estimate_then_its_limits_and_0_a_at_a_stop(daemon, config):
    inverter = {"interface": "virtual", "channel": "inverter", "protocol": "pylontech"}
    path = config(cell={"max_v": 4.2}, limits={"max_charge_a": 50, "max_discharge_a": 60}, inverter=inverter)
    with can.Bus("inverter", "virtual") as bus:
        service = daemon(path)
        assert bus.recv(1.2) is None
        with LivePack(path):
            frames = [bus.recv(20) for _ in range(12)]
            service.stop()
        assert [frame for frame in drain(bus) if frame.arbitration_id == 0x351][-1].data[2:6] == bytes(4)
    assert {frame.arbitration_id for frame in frames} == {0x351, 0x355, 0x356, 0x359, 0x35C, 0x35E}
    assert 0 < int.from_bytes(frames[6].data[4:6], "little") <= 600


class Faulty:
    """A SocketCAN link that misbehaves as real ones do; tests/systemd-check does the same to a kernel's."""

    def __init__(self, monkeypatch):
        self.exists, self.generation, self.error, self.full = True, 0, None, False
        monkeypatch.setattr(link, "open_bus", self.open)
        monkeypatch.setattr(link, "REOPEN_AFTER_S", 1.5)

    def open(self, settings, _keys):
        if not self.exists:
            raise OSError(errno.ENODEV, "No such device")
        bus, generation = can.Bus(settings.channel, "virtual"), self.generation
        receive, send = bus.recv, bus.send

        def recv(timeout):
            error, self.error = self.error, None
            if error:
                raise error
            return receive(timeout) if generation == self.generation else time.sleep(timeout)

        def transmit(message, timeout):
            if self.full:
                raise can.CanOperationError("No buffer space available", errno.ENOBUFS)
            send(message)

        bus.recv, bus.send = recv, transmit
        return bus


def test_frames_that_the_kernel_has_kept_have_their_own_times(monkeypatch):
    Faulty(monkeypatch)
    heard = link.Link(Bus(channel="kept"), None, lambda _: time.time())
    heard.gather_s = 30.0
    with can.Bus("kept", "virtual", preserve_timestamps=True) as pack:
        monkeypatch.setattr(link.time, "sleep", lambda _: None)
        heard.start()
        now_s, frames = time.time(), []
        for age_s in (86400, 9, 5, 7, -86400):  # the wall clock steps, both ways
            pack.send(can.Message(timestamp=now_s - age_s))
        wait_for(lambda: frames.extend(heard.take(now_s - 1)) or len(frames) == 4)
        assert [now_s - frame[0] for frame in frames[1:]] == pytest.approx([9, 5, 5], abs=0.5)
        assert 30 < now_s - frames[0][0] <= 60
        assert now_s <= wait_for(heard.take)[0][0] <= time.time()
        heard.stop()


@pytest.mark.parametrize(("period_s", "wake_s"), [(1, 0.5), (2.5, 0.5), (0.3, 0.1), (0.05, 0.05), (0.07, 0.05)])
def test_it_wakes_on_the_beat_of_its_outputs(config, period_s, wake_s):
    assert wake_period_s([load_config(config(can_out={"period_s": period_s}))]) == wake_s


def test_it_wakes_less_often_where_it_only_publishes(config):
    mqtt = {"host": "127.0.0.1"}
    assert wake_period_s([load_config(config(mqtt=mqtt))]) == 1
    assert wake_period_s([load_config(config(mqtt=mqtt, inverter={"channel": "out", "protocol": "victron"}))]) == 0.5


def test_every_fault_of_the_link_ends_in_recovery(daemon, config, monkeypatch, caplog):
    faulty, path = Faulty(monkeypatch), config(can={"interface": "socketcan"}, can_out={"period_s": 0.1})
    faulty.exists = False
    service = daemon(path)
    with LivePack(path) as pack, can.Bus(pack.channel, "virtual") as other:
        reaches(service, "starting")
        faulty.exists = True
        reaches(service, "ok")

        faulty.error = can.CanOperationError("Network is down", errno.ENETDOWN)
        wait_for(lambda: service.counters()["can_reconnections"] == 2)
        reaches(service, "ok")

        faulty.generation += 1  # deleted and made again: the old socket is silent, and says nothing
        reaches(service, "stale")
        reaches(service, "ok")

        other.send(can.Message(arbitration_id=0x40, is_error_frame=True))
        wait_for(lambda: service.counters()["error_frames"] == 1)
        assert "bus-off" in caplog.text

        faulty.full = True
        wait_for(lambda: service.counters()["unsent_frames"] > 20)
        drain(other)
        assert service.snapshot.status == "ok"
        faulty.full = False
        wait_for(lambda: any(frame.arbitration_id == 0x660 for frame in drain(other)))


def test_socketcan_filters_in_the_kernel(monkeypatch):
    opened = {}
    monkeypatch.setattr(can, "Bus", lambda *_, **options: opened.update(options))
    link.open_bus(Bus(), {0x100: 0x7FF, 0x80000100: 0x1FFFFFFF})
    assert opened["can_filters"] == [
        {"can_id": 0x100, "can_mask": 0x7FF, "extended": False},
        {"can_id": 0x100, "can_mask": 0x1FFFFFFF, "extended": True},
    ]


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS])
def test_a_disk_that_fails_and_comes_back(daemon, config, monkeypatch, code):
    def fail(*_, **__):
        raise OSError(code, os.strerror(code))

    path = config(state={"save_interval_s": 0.2})
    with LivePack(path):
        with monkeypatch.context() as broken:
            broken.setattr(os, "fsync" if code == errno.ENOSPC else "mkdir", fail)
            service = daemon(path)
            wait_for(lambda: service.counters()["failed_saves"] > 1)
            reaches(service, "ok")
        wait_for(lambda: service.counters()["saves"])


@pytest.mark.parametrize("days", [3, -3])
def test_the_wall_clock_steps(daemon, config, broker, monkeypatch, days):
    path, states, wall = config(mqtt=broker.settings()), broker.listen().heard["bms/test/state"], time.time
    service = daemon(path)
    with LivePack(path):
        before = reaches(service, "ok")
        monkeypatch.setattr(time, "time", lambda: wall() + days * 86400)
        wait_for(lambda: states and abs(states[-1]["time_s"] - time.time()) < 5)
        after = reaches(service, "ok")
    assert 0 <= after.time_s - before.time_s < 30
    assert -0.2 < after.net_charge_ah < 0


def test_a_health_job_that_raises_or_hangs_stops_no_tick(daemon, config, broker):
    path, events, done = config(mqtt=broker.settings()), broker.listen().heard["bms/test/event"], []
    service = daemon(path)
    with LivePack(path):
        reaches(service, "ok")
        service.engine.outbox.jobs.extend(
            [Job("trial", lambda: 1 / 0, done.append), Job("slow", lambda: time.sleep(2), done.append)]
        )
        wait_for(lambda: any("ZeroDivisionError" in event["text"] for event in events))
        before_s = service.snapshot.time_s
        wait_for(lambda: service.snapshot.time_s > before_s + 0.3)
        assert not done
        wait_for(lambda: done)


def test_nothing_heard_on_a_bus_ends_the_daemon(daemon, config, tmp_path):
    names, noise = [f"{tmp_path}{n}" for n in range(2)], np.random.default_rng(0)
    service = daemon(config(can={"channel": names}))
    with can.Bus(names[0], "virtual") as first, can.Bus(names[1], "virtual") as second:
        for _ in range(3000):
            flags = dict(
                zip(("is_extended_id", "is_remote_frame", "is_error_frame"), noise.random(3) < 0.1, strict=True)
            )
            data = noise.bytes(noise.choice([0, 3, 4, 8, 8, 8, 64]))
            frame = can.Message(arbitration_id=int(noise.integers(0xFF, 0x104)), data=data, **flags)
            (first if noise.random() < 0.7 else second).send(frame)
        wait_for(lambda: service.counters()["frames"] > 1000 and service.counters()["other_sender_frames"])
        heard_s = wait_for(lambda: service.snapshot).time_s
        wait_for(lambda: service.snapshot.time_s > heard_s)


def test_a_restart_goes_on_from_the_saved_state(daemon, config):
    path = config()
    with LivePack(path):
        first = daemon(path)
        wait_for(lambda: first.snapshot and first.snapshot.net_charge_ah < -0.005)
        first.stop()
        second = daemon(path)
        after = reaches(second, "ok")
    assert after.net_charge_ah <= first.snapshot.net_charge_ah
    assert after.soc == pytest.approx(first.snapshot.soc, abs=0.005)


@pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning")
def test_an_error_that_stops_the_daemon_loses_nothing(daemon, config, monkeypatch):
    def refuse(_):
        raise InputError("no such driver")

    with LivePack(path := config()):
        service = daemon(path)
        wait_for(lambda: service.counters()["saves"] == 1)
        monkeypatch.setattr(link.Link, "check", refuse)
        wait_for(lambda: service.counters()["saves"] == 2)


@contextmanager
def process(path, **environment):
    with subprocess.Popen(
        [*BMS, "run", "--config", path], env=os.environ | environment, stderr=subprocess.PIPE, text=True
    ) as running:
        try:
            yield running
        finally:
            running.kill()


def test_systemd_hears_ready_watchdog_and_status_and_sigterm_says_offline(config, broker):
    """No pack is there, so the daemon must be patient for longer than the test may last, or it raises an alarm."""
    path, heard = config(max_age_s=600, mqtt=broker.settings()), broker.listen().heard["bms/test/availability"]
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"\0bms-test-{broker.port}")
        systemd.settimeout(200)
        with process(path, NOTIFY_SOCKET=f"@bms-test-{broker.port}", JOURNAL_STREAM="1:1") as running:
            assert all(said.startswith(b"STATUS=Loading") for said in iter(lambda: systemd.recv(999), b"READY=1"))
            assert systemd.recv(999).startswith(b"WATCHDOG=1\nSTATUS=starting, 0/4 cells")
            wait_for(lambda: heard == ["online"])
            running.send_signal(signal.SIGTERM)
            assert running.wait(20) == 0
            assert all(line[:3] == "<6>" for line in running.stderr)
    wait_for(lambda: heard == ["online", "offline"])


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_during_the_first_compile_ends_it(config, broker, tmp_path, number):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"\0bms-test-{broker.port}")
        systemd.settimeout(100)
        with process(config(), NOTIFY_SOCKET=f"@bms-test-{broker.port}", NUMBA_CACHE_DIR=str(tmp_path)) as running:
            assert systemd.recv(999).startswith(b"STATUS=Loading")
            running.send_signal(number)
            assert running.wait(20) == -number


def test_the_will_says_offline_after_kill_9(config, broker):
    heard = broker.listen().heard["bms/test/availability"]
    with process(config(mqtt=broker.settings())):
        wait_for(lambda: heard == ["online"], 200)
    wait_for(lambda: heard == ["online", "offline"])
    late = broker.listen().heard
    assert wait_for(lambda: dict(late)) == {"bms/test/availability": ["offline"]}  # no old state is retained


def test_the_watchdog_is_fed_between_slow_ticks(daemon, config, monkeypatch, tmp_path):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"\0{tmp_path}")
        systemd.settimeout(60)
        monkeypatch.setenv("NOTIFY_SOCKET", f"@{tmp_path}")
        service = daemon(config(tick_hz=0.01, max_age_s=200))
        assert sum(systemd.recv(999).startswith(b"WATCHDOG=1") for _ in range(4)) == 2
    assert service.snapshot is None


def test_no_message_repeats_without_limit():
    times_s = iter(range(86400))
    throttle = Throttle(lambda: next(times_s))
    records = [logging.makeLogRecord({"msg": "failed %d", "args": (n,)}) for n in range(86400)]
    shown = [record.getMessage() for record in records if throttle.filter(record)]
    assert 24 < len(shown) < 40
    assert "3599 more like this" in shown[-1]


def test_the_owner_asks_for_a_capacity_test_and_ends_it(daemon, config, bms):
    assert "inverter" in bms("measure", "--config", config()).err
    path = config(charging={})
    with LivePack(path):
        service = daemon(path)
        reaches(service, "ok")
        assert "not for a house with no grid" in bms("measure", "--config", path).out
        wait_for(lambda: service.snapshot.capacity_test == "waiting")
        service.stop()
        service = daemon(path)
        assert reaches(service, "ok").capacity_test == "waiting"
        bms("measure", "--config", path, "--cancel")
        wait_for(lambda: service.snapshot.capacity_test == "cancelled")
