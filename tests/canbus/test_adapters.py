"""Interfaces other than SocketCAN, against imitations on this machine."""

import os
import socket
import subprocess
import threading
import time
from contextlib import suppress

import can
import pytest
from helpers import wait_for

from bench.data import ROOT
from bms.canbus import link
from bms.config.file import Bus

FRAMES = {0x100: "0000000000000000", 0x101: "0000889088908890", 0x102: "FA00FA00"}


def is_ok(service):
    return service.snapshot and service.snapshot.status == "ok"


def test_slcan_on_a_pty(daemon, config):
    ours, theirs = os.openpty()
    options = {"sleep_after_open": 0}
    service = daemon(config(cells=3, can={"interface": "slcan", "channel": os.ttyname(theirs), "options": options}))
    lines = "".join(f"t{frame_id:03X}{len(data) // 2}{data}\r" for frame_id, data in FRAMES.items())
    wait_for(lambda: os.write(ours, lines.encode()) and is_ok(service))
    service.stop()
    assert b"O\r" in os.read(ours, 999)


@pytest.mark.parametrize("garbled", [b"t1G08\r", b"t10\r", b"t1008ZZ\r", b"t10\xff\xfe8\r"])
def test_a_garbled_slcan_line_is_counted_and_the_adapter_stays_open(garbled):
    ours, theirs = os.openpty()
    adapter = link.Link(Bus(interface="slcan", channel=os.ttyname(theirs), options={"sleep_after_open": "0"}), None, id)
    adapter.start()
    os.write(ours, garbled)
    assert [frame[1] for frame in wait_for(adapter.take)] == [link.ERROR_FRAME]
    os.write(ours, b"t1001AB\r")
    assert [frame[1:] for frame in wait_for(adapter.take)] == [(0x100, b"\xab")]
    assert (adapter.fault, adapter.reconnections) == (None, 0)
    adapter.stop()


def serve_once(listener, until):
    with listener.accept()[0] as client, suppress(OSError):
        for answer in (b"< hi >", b"< ok >"):
            client.sendall(answer)
            if not client.recv(99):
                return
        client.sendall(b"< ok >")
        while not until.wait(0.2):
            client.sendall("".join(f"< frame {key:X} 1.0 {data} >" for key, data in FRAMES.items()).encode())


def test_socketcand_that_is_missing_and_then_restarts(daemon, config, monkeypatch):
    monkeypatch.setattr(link, "REOPEN_AFTER_S", 1.5)
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        options = {"host": "127.0.0.1", "port": listener.getsockname()[1]}
        service = daemon(config(cells=3, can={"interface": "socketcand", "channel": "can0", "options": options}))
        listener.listen()
        for _ in range(2):
            gone = threading.Event()
            threading.Thread(target=lambda g=gone: [serve_once(listener, g) for _ in range(2)], daemon=True).start()
            wait_for(lambda: is_ok(service))
            gone.set()
            wait_for(lambda: not is_ok(service))


def test_a_numeric_channel_and_options_reach_the_driver_as_numbers(monkeypatch):
    opened = []
    monkeypatch.setattr(can, "Bus", lambda *arguments, **options: opened.append((*arguments, options["index"])))
    link.open_bus(Bus(interface="gs_usb", channel="0", options={"index": "1"}))
    assert opened == [(0, "gs_usb", 1)]


@pytest.mark.parametrize(
    ("settings", "cause"),
    [({"interface": "slcan"}, "`serial` extra"), ({"interface": "socketcand"}, "'host' and 'port'")],
)
def test_a_permanent_error_stops_with_its_cause(bms, config, monkeypatch, settings, cause):
    monkeypatch.setattr("can.interfaces.slcan.serial", None)
    monkeypatch.setenv("BMS_COMPILED", "1")
    screen = bms("run", "--config", config(can=settings))
    assert screen.status == 2 and cause in screen.err and "can.interface" in screen.err


def test_one_pack_on_two_channels(daemon, config, tmp_path):
    names = [f"{tmp_path.name}-{role}" for role in ("current", "cells")]
    service = daemon(config(cells=3, can={"channel": names}))
    with can.Bus(names[0], "virtual") as first, can.Bus(names[1], "virtual") as second:
        while not is_ok(service):
            for key, data in FRAMES.items():
                frame = can.Message(arbitration_id=key, is_extended_id=False, data=bytes.fromhex(data))
                (first if key == 0x100 else second).send(frame)
            time.sleep(0.05)
    assert service.snapshot.voltage_v == pytest.approx(11.1)


@pytest.mark.parametrize(("data_bitrate", "fd"), [("", ""), ("2000000", " dbitrate 2000000 fd on")])
def test_the_link_comes_up_on_an_adapter_that_refuses_restart_ms(tmp_path, data_bitrate, fd):
    (ip := tmp_path / "ip").write_text(
        f'#!/bin/sh\ncase "$*" in *restart-ms*) exit 2;; esac\necho "$*" >>{tmp_path}/done\n'
    )
    ip.chmod(0o755)
    environment = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "BITRATE": "250000", "DATA_BITRATE": data_bitrate}
    for line in (ROOT / "systemd" / "bms-can@.service").read_text().splitlines():
        if (
            command := line.removeprefix("ExecStart=").replace("%I", "can0").replace("$$", "$")
        ) and "ExecStart=" in line:
            subprocess.run(command.lstrip("-"), shell=True, env=environment, check=not command.startswith("-"))
    assert (tmp_path / "done").read_text().splitlines()[1:] == [
        f"link set can0 type can bitrate 250000{fd}",
        "link set can0 txqueuelen 16 up",
    ]
