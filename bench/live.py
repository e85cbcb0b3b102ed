"""The daemon and a bare python-can loop, each as a process that a full bus is thrown at.

So that it runs without a CAN kernel, python-can's SocketCAN code reads its frames from a loopback UDP socket.
"""

import asyncio
import json
import socket
import struct
import sys
import time
from itertools import cycle
from pathlib import Path
from typing import Any
from unittest.mock import patch

import can
from can.interfaces.socketcan import SocketcanBus
from can.interfaces.socketcan.constants import SO_TIMESTAMPNS

from bms.config.file import load_config
from bms.core.engine import Engine
from bms.core.jobs import Job
from bms.core.sample import Sample
from bms.core.settings import Pack
from bms.service.daemon import Daemon
from bms.service.journal import set_up_logging
from bms_sim.scenario import load_scenario
from bms_sim.simulation import Simulation


def memory_mb(process: int | str, field: str) -> float:
    """VmRSS is what is resident now, and VmHWM its peak."""
    return int(Path(f"/proc/{process}/status").read_text().split(f"{field}:")[1].split()[0]) / 1024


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
                time.sleep(0.00005)
                continue
            sender.sendto(next(packed), ("127.0.0.1", port))
            sent += 1
    return sent


def bare(port: int, seconds: float) -> None:
    bus, count = udp_bus(port), 0
    print("ready", flush=True)
    cpu_s, end_s = time.process_time(), time.monotonic() + seconds
    while (message := bus.recv(0.25)) or time.monotonic() < end_s:
        count += message is not None
    print(json.dumps({"frames": count, "cpu_s": time.process_time() - cpu_s}), flush=True)


def real_jobs(pack: Pack) -> list[Job[Any]]:
    """The health jobs of a simulated cycle. bench.data is not used: it would bring the fit's memory along."""
    scenario, engine = load_scenario("full-cycle"), Engine(pack, inline=False)
    jobs: list[Job[Any]] = []
    for m in Simulation(scenario.model_copy(update={"pack": scenario.pack.model_copy(update={"cells": 96})})):
        engine.step(Sample(m.time_s, m.current_a, m.cell_v, m.temperature_c))
        jobs.extend(engine.outbox.jobs)
        engine.outbox.jobs.clear()
    return jobs


async def daemon(port: int, seconds: float, config: Path, with_jobs: bool) -> None:
    service = Daemon(load_config(config))
    jobs = real_jobs(service.stations[0].engine.pack) if with_jobs else []
    with patch("bms.canbus.link.open_bus", lambda *_: udp_bus(port)):
        running = asyncio.create_task(service.run())
        await service.ready.wait()
        print("ready", flush=True)
        cpu_s, end_s, queue = time.process_time(), time.monotonic() + seconds, cycle(jobs)
        while time.monotonic() < end_s:
            await asyncio.sleep(0.1 if jobs else 1)
            service.stations[0].engine.outbox.jobs.extend(next(queue) for _ in range(2 * bool(jobs)))
        used = {"cpu_s": time.process_time() - cpu_s, "peak_mb": memory_mb("self", "VmHWM")}
        print(json.dumps(service.stations[0].counters() | used), flush=True)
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
