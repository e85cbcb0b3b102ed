"""Speed and memory, beside the peers in one run. Usage: python -m bench.speed [PART...]"""

import atexit
import json
import os
import subprocess
import sys
import tempfile
import time
import timeit
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from dtaidistance import dtw as peer_dtw
from filterpy.kalman import ExtendedKalmanFilter

from bench.data import DATA, ROOT, follow, table
from bench.live import flood, memory_mb
from bms.canbus.dbc import Catalogue
from bms.canbus.decoder import Decoder
from bms.canbus.frames import Frames
from bms.canbus.logs.reader import Log
from bms.canbus.mapping import build_mapping
from bms.config.file import load_config
from bms.core.engine import Engine
from bms.core.filter.ekf import CellFilter
from bms.core.filter.states import STATES
from bms.core.health.curves import dischargefit, warping
from bms.core.settings import CellSettings, Pack
from bms.demo.broker import free_port
from bms.files.modelfile import load_model
from bms.files.text import open_source
from bms.outputs.fields import cell_columns, pack_payload
from bms.state import envelope
from bms.state.store import Store
from bms_sim.outputs import frames, write_log
from bms_sim.scenario import PackSpec, Scenario, Step
from bms_sim.simulation import Simulation

BMS = [sys.executable, "-m", "bms"]
LIVE_S = 60
Rows = Iterator[tuple[str, str, str]]
CYCLE = [
    Step(do="drive", rate_c=0.3, until_soc=0.1),
    Step(do="rest", hours=2),
    Step(do="charge", rate_c=0.3),
    Step(do="rest", hours=2),
]


def best_s(work: Callable[[], object], number: int) -> float:
    work()
    return min(timeit.repeat(work, number=number, repeat=7)) / number


def simulation(cells: int, step_s: float, chemistry: Any = "nmc", steps: list[Step] = CYCLE) -> Simulation:
    return Simulation(
        Scenario(pack=PackSpec(chemistry=chemistry, cells=cells, soh=0.9), step_s=step_s, repeat=100_000, steps=steps)
    )


def ekf(_: Path) -> Rows:
    cells, cell_v = CellFilter(Pack(load_model("nmc"), 96, CellSettings(capacity_ah=100))), np.linspace(3.7, 3.72, 96)
    paired_a = np.full(96, -1.0)
    ours_s = best_s(lambda: cells.step(0.1, -1.0, cell_v, paired_a), 5000) / 96
    peer, h, z = ExtendedKalmanFilter(STATES, 1), np.ones((1, STATES)), np.ones(1)
    peer_s = best_s(lambda: (peer.predict(), peer.update(z, lambda _: h, lambda x: h @ x)), 1000)
    yield (
        "EKF update a cell, 96 cells",
        f"{ours_s * 1e9:.0f} ns; filterpy {peer_s * 1e6:.1f} µs",
        f"{peer_s / ours_s:.0f} times as fast",
    )


def decoding(_: Path) -> Rows:
    folder = DATA / "can" / "frontera-100s-lfp"
    if not folder.is_dir():
        yield "Decoding", f"skipped: no data at {DATA}", ""
        return
    mapping = build_mapping(config := load_config(folder / "pack.yaml"))
    with open_source(folder / "ccs-charge.log.gz") as source:
        mapped = [frame for frame in Log(source).frames() if frame[1] in mapping.keys]
    messages, decoder = {m.frame_id: m for m in Catalogue(config.can.dbc).messages}, Decoder(mapping, 0.1)

    def decode_by_ticks() -> None:
        for at in range(0, len(mapped), 800):
            decoder.decode(Frames.of(mapped[at : at + 800]))

    ours_s = best_s(decode_by_ticks, 3) / len(mapped)
    peer_s = best_s(
        lambda: [messages[key].decode(bytes(data), decode_choices=False) for _, key, data in mapped], 1
    ) / len(mapped)
    yield (
        "Decoding the Frontera log, packing included",
        f"{ours_s * 1e9:.0f} ns a frame; cantools {peer_s * 1e6:.1f} µs",
        f"{peer_s / ours_s:.0f} times as fast",
    )


def methods(_: Path) -> Rows:
    x, y = np.random.default_rng(0).random((2, 250)).cumsum(axis=1)
    ours_s, peer_s = best_s(lambda: warping.warp(x, y, False), 50), best_s(lambda: peer_dtw.warping_path_fast(x, y), 50)
    yield (
        "DTW with its path, 250 by 250",
        f"{ours_s * 1e6:.0f} µs; dtaidistance's C {peer_s * 1e6:.0f} µs",
        f"{peer_s / ours_s:.1f} times as fast",
    )
    drawn = np.linspace(0.01, 0.98, 200)
    data = np.array([3600 * drawn, drawn, np.ones(200), load_model("lco").ocv[:0:-1] - 0.1])
    yield (
        "Discharge fit",
        f"{best_s(lambda: dischargefit.fit_curve(data), 5) * 1e3:.1f} ms a curve; the paper's 300 ms",
        "",
    )


@cache
def broker_port() -> int:
    """Starts a broker in a process of its own, so that publishing is in the figures and the broker is not."""
    port = free_port()
    broker = subprocess.Popen([sys.executable, "-m", "bench.live", "broker", str(port), "3600"])
    atexit.register(broker.terminate)
    time.sleep(2)
    return port


def _config(folder: Path) -> Path:
    path = folder / "pack.yaml"
    cells = {"signal": "Cell_*", "index": "Group", "count": 96}
    settings = {
        "name": "bench",
        "cell": {"model": "lfp", "capacity_ah": 100},
        "can": {"interface": "virtual", "channel": "in", "dbc": str(ROOT / "dbc" / "sim.dbc")},
        "signals": {"current": "PackCurrent", "cells": cells, "temperatures": "Temp_*"},
        "can_out": {"channel": "out"},
        "state": {"directory": tempfile.mkdtemp(dir=folder)},
        "mqtt": {"host": "127.0.0.1", "port": broker_port()},
    }
    path.write_text(json.dumps(settings))
    return path


def _flooded(role: str, folder: Path, rate_hz: int, seconds: int) -> dict[str, Any]:
    port, traffic = (
        free_port(),
        [frame for moment in islice(simulation(96, 0.1, "lfp"), 50) for frame in frames(moment)],
    )
    command = [sys.executable, "-m", "bench.live", role, str(port), str(seconds + 1), str(_config(folder))]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as process:
        assert process.stdout
        process.stdout.readline()
        sent = flood(port, traffic, rate_hz, seconds)
        return {"sent": sent, **json.loads(process.stdout.readline())}


def live(folder: Path) -> Rows:
    ours, peer = (_flooded(role, folder, 8000, LIVE_S) for role in ("daemon", "bare"))
    said = f"{ours['sent'] - ours['frames']} of {ours['sent']:,} lost; "
    said += f"CPU {ours['cpu_s']:.1f} s, bare loop {peer['cpu_s']:.1f} s"
    yield f"8,000 frames/s for {LIVE_S} s", said, f"{ours['cpu_s'] / peer['cpu_s']:.2f} times the CPU"
    busy = _flooded("jobs", folder, 1000, LIVE_S)
    yield (
        "Tick lateness under health jobs, 96 cells",
        f"99th percentile {busy['tick_late_p99_ms']} ms; worst {busy['tick_late_max_ms']} ms",
        "",
    )
    yield "Daemon's peak memory, 96 cells", f"{ours['peak_mb']:.0f} MB; {busy['peak_mb']:.0f} MB under health jobs", ""


def _replayed(folder: Path, cells: int, rows: int) -> tuple[float, float]:
    """Seconds, and peak megabytes."""
    path = folder / "pack.csv"
    with path.open("w") as file, Path(os.devnull).open("w") as truth:
        write_log(islice(simulation(cells, 1), rows), file, truth, cells, as_csv=True)
    command = [*BMS, "replay", str(path), "--cell", "nmc", "--capacity-ah", "100", "--out", str(folder / "out.csv")]
    start_s, peak_mb = time.perf_counter(), 0.0
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            with suppress(IndexError):  # it has just ended
                peak_mb = memory_mb(process.pid, "VmHWM")
            time.sleep(0.02)
    assert process.returncode == 0
    return time.perf_counter() - start_s, peak_mb


def replay(folder: Path) -> Rows:
    _replayed(folder, 4, 50_000)  # warms the cache
    yield (
        "Replay of a day of 96 cells at 1 Hz",
        f"{_replayed(folder, 96, 86_400)[0]:.1f} s, start-up and --out included",
        "",
    )
    few_s, many_s = (_replayed(folder, cells, 43_200)[0] for cells in (100, 1000))
    yield "1,000 cells against 100", f"{many_s:.1f} s; {few_s:.1f} s", f"{many_s / few_s:.1f} times the time"
    short_mb, long_mb = (_replayed(folder, 16, rows)[1] for rows in (60_000, 600_000))
    yield (
        "A log ten times as long",
        f"{long_mb:.0f} MB; {short_mb:.0f} MB",
        f"{long_mb / short_mb:.2f} times the memory",
    )


def start(folder: Path) -> Rows:
    times_s = []
    for _ in range(3):
        start_s = time.perf_counter()
        with subprocess.Popen(
            [*BMS, "run", "--config", str(_config(folder))], stderr=subprocess.PIPE, text=True
        ) as process:
            assert process.stderr
            next(line for line in process.stderr if line.startswith("Reading"))
            times_s.append(time.perf_counter() - start_s)
            process.terminate()
    yield "Daemon ready, with a warm cache", f"{min(times_s):.1f} s", ""


def year(folder: Path) -> Rows:
    """A working day, then four of light use."""
    engine, used_mb = Engine(Pack(load_model("nmc"), 96, CellSettings(capacity_ah=100))), []
    week = [*CYCLE, Step(do="discharge", rate_c=0.015, hours=50), Step(do="charge", rate_c=0.015, hours=50)]
    for step, (_moment, snapshot) in enumerate(follow(engine, islice(simulation(96, 300, steps=week), 365 * 288))):
        if step % 288 == 0:
            json.dumps([pack_payload(snapshot), cell_columns(snapshot)])
            envelope.to_bytes(Store(folder, "year").capture(engine))
            used_mb.append(memory_mb("self", "VmRSS"))
    yield (
        "The engine over a simulated year, 96 cells",
        f"{used_mb[-1] - used_mb[30]:+.1f} MB from day 30 to day 365",
        "",
    )


def main() -> None:
    parts = {part.__name__: part for part in (ekf, decoding, methods, start, live, replay, year)}
    with tempfile.TemporaryDirectory() as folder:
        table("Work | Measured | Ratio", (row for name in sys.argv[1:] or parts for row in parts[name](Path(folder))))


if __name__ == "__main__":
    main()
