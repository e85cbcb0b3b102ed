"""The daemon and a bare python-can loop, each as a process that a full bus is thrown at.

So that it runs without a CAN kernel, python-can's SocketCAN code reads its frames from a loopback UDP socket.
It imports no other benchmark, as their libraries would count as the daemon's memory.
"""

import asyncio
import json
import socket
import struct
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import cycle
from pathlib import Path
from typing import Any
from unittest.mock import patch

import bms.canbus  # noqa: F401  (before python-can, as in the daemon, so that pandas stays out)

# isort: split
import can
from can.interfaces.socketcan import SocketcanBus
from can.interfaces.socketcan.constants import SO_TIMESTAMPNS

from bms.config.bank import load_installation
from bms.core.engine import Engine
from bms.service.daemon import Daemon
from bms.service.journal import set_up_logging


def memory_mb(process: int | str, field: str) -> float:
    """VmRSS is what is resident now, and VmHWM its peak. 0 for a process that has ended."""
    with suppress(OSError, IndexError):
        return int(Path(f"/proc/{process}/status").read_text().split(f"{field}:")[1].split()[0]) / 1024
    return 0.0


def udp_bus(port: int) -> can.BusABC:
    bus = SocketcanBus.__new__(SocketcanBus)
    bus.socket, bus.channel, bus._is_filtered = socket.socket(type=socket.SOCK_DGRAM), "udp", True
    bus._periodic_tasks, bus._bcm_sockets, bus._filters = [], {}, None
    bus.socket.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
    bus.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 21)
    bus.socket.bind(("127.0.0.1", port))
    return bus


def flood(port: int, frames: list[can.Message], rate_hz: int, seconds: float) -> int:
    packed = cycle([struct.pack("=IB3x8s", frame.arbitration_id, frame.dlc, bytes(frame.data)) for frame in frames])
    with socket.socket(type=socket.SOCK_DGRAM) as sender:
        start_s, sent = time.monotonic(), 0
        while sent < rate_hz * seconds:
            if sent > rate_hz * (time.monotonic() - start_s):
                time.sleep(0.00005 if rate_hz > 1000 else 0.002)
                continue
            sender.sendto(next(packed), ("127.0.0.1", port))
            sent += 1
    return sent


def mqtt_pack(name: str, cells: int) -> dict[str, Any]:
    """The settings of a pack that reads `mqtt_readings`."""
    signals = {
        "current": {"signal": f"in/{name}/current", "unit": "A"},
        "cells": {"signal": f"in/{name}/cell/{{1..{cells}}}", "unit": "V"},
    }
    return {"name": name, "cell": {"model": "lfp", "capacity_ah": 100}, "mqtt_in": {}, "signals": signals}


def mqtt_readings(name: str, current_a: float, cell_v: Iterable[float]) -> Iterator[tuple[str, str]]:
    yield f"in/{name}/current", f"{current_a:.2f}"
    for number, voltage_v in enumerate(cell_v, 1):
        yield f"in/{name}/cell/{number}", f"{voltage_v:.3f}"


def bare(port: int, seconds: float) -> None:
    bus, count = udp_bus(port), 0
    print("ready", flush=True)
    cpu_s, end_s = time.process_time(), time.monotonic() + seconds
    while (message := bus.recv(0.25)) or time.monotonic() < end_s:
        count += message is not None
    print(json.dumps({"frames": count, "cpu_s": time.process_time() - cpu_s}), flush=True)


def _submit_identification(engine: Engine) -> None:
    """Over the whole record, as though its last day were new."""
    source: Any = engine._health.sources["record"]
    source._candidate_s = min(source._candidate_s, engine.snapshot().clock_s - 86400)
    source._submit(engine.snapshot().clock_s)


async def daemon(port: int, seconds: float, config: Path, with_jobs: bool) -> None:
    """Only the first pack's bus gets the flood."""
    service = Daemon(load_installation(config))
    first = service.site.stations[0].config.can.channel[0]
    with patch("bms.canbus.link.open_bus", lambda bus, _: udp_bus(port * (bus.channel == first))):
        running = asyncio.create_task(service.run())
        await service.ready.wait()
        print("ready", flush=True)
        used = {"ready_mb": memory_mb("self", "VmRSS"), "code_mb": memory_mb("self", "RssFile")}
        cpu_s, end_s = time.process_time(), time.monotonic() + seconds
        while time.monotonic() < end_s:
            await asyncio.sleep(0.2 if with_jobs else 1)
            for station in service.site.stations if with_jobs else ():
                if not station._job and not station.engine.outbox.jobs:
                    _submit_identification(station.engine)
        used |= {"cpu_s": time.process_time() - cpu_s, "peak_mb": memory_mb("self", "VmHWM")}
        print(json.dumps(service.site.stations[0].counters() | used), flush=True)
        service.stopping.set()
        await running


async def broker(port: int, seconds: float) -> None:
    from bms.demo.broker import embedded_broker

    async with embedded_broker(port):
        await asyncio.sleep(seconds)


if __name__ == "__main__":
    role, udp_port, duration_s = sys.argv[1], int(sys.argv[2]), float(sys.argv[3])
    if role == "bare":
        bare(udp_port, duration_s)
    elif role == "broker":
        set_up_logging()
        asyncio.run(broker(udp_port, duration_s))
    else:
        asyncio.run(daemon(udp_port, duration_s, Path(sys.argv[4]), role == "jobs"))
