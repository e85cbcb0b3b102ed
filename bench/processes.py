"""Inputs for bms, and running this tree or the last release on them as a process."""

import atexit
import json
import os
import subprocess
import sys
import tempfile
import time
from functools import cache
from itertools import islice
from pathlib import Path
from typing import Any

from bench.data import ROOT, follow
from bench.live import flood, memory_mb
from bench.release import inside
from bms.config.file import load_config
from bms.core.engine import Engine
from bms.demo.broker import free_port
from bms.state.store import Store
from bms_sim.outputs import frames, write_log
from bms_sim.scenario import PackSpec, Scenario, Step
from bms_sim.simulation import Simulation

BMS = [sys.executable, "-m", "bms"]
LIVE_S = 20
SETTLING_S = 5  # in which a daemon loads what its first fits need
CYCLE = [
    Step(do="drive", rate_c=0.3, until_soc=0.1),
    Step(do="rest", hours=2),
    Step(do="charge", rate_c=0.3),
    Step(do="rest", hours=2),
]


SOLAR = [Step(do="solar", rate_c=0.22, load_c=0.035)]


def simulation(cells: int, step_s: float, chemistry: Any = "nmc", steps: list[Step] = CYCLE) -> Simulation:
    return Simulation(
        Scenario(pack=PackSpec(chemistry=chemistry, cells=cells, soh=0.9), step_s=step_s, repeat=100_000, steps=steps)
    )


@cache
def broker_port() -> int:
    """Starts a broker in a process of its own, so that publishing is in the figures and the broker is not."""
    port = free_port()
    broker = subprocess.Popen([sys.executable, "-m", "bench.live", "broker", str(port), "3600"])
    atexit.register(broker.terminate)
    time.sleep(2)
    return port


def config_file(folder: Path, cells: int = 96, interface: str = "socketcan", **changes: Any) -> Path:
    path = Path(tempfile.mkdtemp(dir=folder), "pack.yaml")
    signals = {"current": "PackCurrent", "cells": {"signal": "Cell_*", "index": "Group", "count": cells}}
    settings = {
        "name": "bench",
        "cell": {"model": "lfp", "capacity_ah": 100},
        "can": {"interface": interface, "channel": "in", "dbc": str(ROOT / "dbc" / "sim.dbc")},
        "signals": signals | {"temperatures": "Temp_*"},
        "state": {"directory": "."},
        "mqtt": {"host": "127.0.0.1", "port": broker_port()},
    }
    path.write_text(json.dumps(settings | changes))
    return path


def seeded(config: Path, cells: int) -> Path:
    """With a full record of use, so that a fit is as large as it gets."""
    settings = load_config(config)
    engine = Engine(settings.pack([600.0] * cells), inline=False)
    for _ in follow(engine, islice(simulation(cells, 300, "lfp", SOLAR), 45 * 288)):
        engine.outbox.jobs.clear()
    (store := Store(config.parent, settings.name)).seed(engine)
    store.close()
    return config


@cache
def warm(tree: Path) -> None:
    groups = "from bms.files.modelfile import load_model; from bms.service.kernels import GROUPS; "
    groups += "[group(load_model('lfp')) for group, _ in GROUPS.values()]"
    subprocess.run([sys.executable, "-c", groups], check=True, env=inside(tree))


def cpu_s(process: int) -> float:
    threads = Path(f"/proc/{process}/task").glob("*/schedstat")
    return sum(int(thread.read_text().split()[0]) for thread in threads) / 1e9


def flooded(role: str, config: Path, cells: int, rate_hz: int, tree: Path = ROOT) -> dict[str, Any]:
    warm(tree)
    port = free_port()
    traffic = [frame for moment in islice(simulation(cells, 0.1, "lfp"), 50) for frame in frames(moment)]
    command = [sys.executable, "-m", "bench.live", role, str(port), str(LIVE_S + 1), str(config)]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True, env=inside(tree)
    ) as process:
        assert process.stdout
        process.stdout.readline()
        sent = flood(port, traffic, rate_hz, SETTLING_S)
        steady_s = -cpu_s(process.pid)
        sent += flood(port, traffic, rate_hz, LIVE_S - SETTLING_S)
        steady_s += cpu_s(process.pid)
        return {"sent": sent, "steady_share": steady_s / (LIVE_S - SETTLING_S), **json.loads(process.stdout.readline())}


def until(line: str, words: list[object], tree: Path, cache_folder: Path | None = None) -> float:
    """Seconds until the command prints a line that has this."""
    start_s, environment = time.perf_counter(), inside(tree, cache_folder) | {"PYTHONUNBUFFERED": "1"}
    command = [*BMS, *map(str, words)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, env=environment) as one:
        assert one.stdout
        next(said for said in one.stdout if line in said)
        took_s = time.perf_counter() - start_s
        one.terminate()
    return took_s


@cache
def recording(folder: Path, cells: int, rows: int, kind: str = "csv") -> Path:
    with (path := folder / f"{cells}-{rows}.{kind}").open("w") as file, Path(os.devnull).open("w") as truth:
        write_log(islice(simulation(cells, 1), rows), file, truth, cells, as_csv=kind == "csv")
    return path


def timed(tree: Path, *words: object) -> tuple[float, float]:
    """The seconds and the peak megabytes of Python with these arguments."""
    warm(tree)
    start_s, peak_mb = time.perf_counter(), 0.0
    command, nowhere = [sys.executable, *map(str, words)], subprocess.DEVNULL
    with subprocess.Popen(command, stdout=nowhere, stderr=nowhere, env=inside(tree)) as process:
        while process.poll() is None:
            peak_mb = max(peak_mb, memory_mb(process.pid, "VmHWM"))
            time.sleep(0.01)
    assert process.returncode == 0, command
    return time.perf_counter() - start_s, peak_mb


def replayed(tree: Path, path: Path, *more: object, model: str = "nmc", ah: float = 100) -> tuple[float, float]:
    return timed(tree, "-m", "bms", "replay", path, "--cell", model, "--capacity-ah", ah, "--json", *more)
