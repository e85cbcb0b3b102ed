"""Speed and memory, beside the peers and the last release in one run. Usage: python -m bench.speed [PART...]"""

import atexit
import json
import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from functools import cache
from itertools import islice
from pathlib import Path
from typing import Any

from bench import dashboard
from bench.board import memory_mb
from bench.data import DATA, ROOT, follow, table
from bench.kernels import Rows, decoding, ekf, in_turn, methods
from bench.live import flood
from bench.release import inside, release
from bms.config.file import load_config
from bms.core.engine import Engine
from bms.core.settings import CellSettings, Pack
from bms.demo.broker import free_port
from bms.files.modelfile import load_model
from bms.outputs.fields import cell_columns, pack_payload
from bms.state.store import Store
from bms_sim.outputs import frames, write_log
from bms_sim.scenario import PackSpec, Scenario, Step
from bms_sim.simulation import Simulation

BMS = [sys.executable, "-m", "bms"]
LIVE_S = 30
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


def _config(folder: Path, cells: int = 96, interface: str = "socketcan", **changes: Any) -> Path:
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


def _seeded(config: Path, cells: int) -> Path:
    """With a full record of use, so that a fit is as large as it gets."""
    settings = load_config(config)
    engine = Engine(settings.pack([600.0] * cells), inline=False)
    for _ in follow(engine, islice(simulation(cells, 300, "lfp", SOLAR), 45 * 288)):
        engine.outbox.jobs.clear()
    (store := Store(config.parent, settings.name)).seed(engine)
    store.close()
    return config


@cache
def _warm(tree: Path) -> None:
    groups = "from bms.files.modelfile import load_model; from bms.service.kernels import GROUPS; "
    groups += "[group(load_model('lfp')) for group, _ in GROUPS.values()]"
    subprocess.run([sys.executable, "-c", groups], check=True, env=inside(tree))


def _cpu_s(process: int) -> float:
    threads = Path(f"/proc/{process}/task").glob("*/schedstat")
    return sum(int(thread.read_text().split()[0]) for thread in threads) / 1e9


def _flooded(role: str, config: Path, cells: int, rate_hz: int, tree: Path = ROOT) -> dict[str, Any]:
    _warm(tree)
    port = free_port()
    traffic = [frame for moment in islice(simulation(cells, 0.1, "lfp"), 50) for frame in frames(moment)]
    command = [sys.executable, "-m", "bench.live", role, str(port), str(LIVE_S + 1), str(config)]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True, env=inside(tree)
    ) as process:
        assert process.stdout
        process.stdout.readline()
        sent = flood(port, traffic, rate_hz, SETTLING_S)
        steady_s = -_cpu_s(process.pid)
        sent += flood(port, traffic, rate_hz, LIVE_S - SETTLING_S)
        steady_s += _cpu_s(process.pid)
        return {"sent": sent, "steady_share": steady_s / (LIVE_S - SETTLING_S), **json.loads(process.stdout.readline())}


def _until(line: str, words: list[object], tree: Path, cache_folder: Path | None = None) -> float:
    """Seconds until the command prints a line that has this."""
    start_s, environment = time.perf_counter(), inside(tree, cache_folder) | {"PYTHONUNBUFFERED": "1"}
    command = [*BMS, *map(str, words)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, env=environment) as one:
        assert one.stdout
        next(said for said in one.stdout if line in said)
        took_s = time.perf_counter() - start_s
        one.terminate()
    return took_s


def _beside(work: str, ours_s: float, released_s: float) -> tuple[str, str, str]:
    return work, f"{ours_s:.1f} s; release {released_s:.1f} s", f"{ours_s / released_s:.2f} of the release's time"


def start(folder: Path) -> Rows:
    trees, own = (ROOT, release(folder)), Path(tempfile.mkdtemp(dir=folder))
    short = ["replay", _recording(folder, 16, 600), "--cell", "nmc", "--capacity-ah", 100]
    short += ["--json"]
    yield _beside("First SOC with an empty cache: replay", *(_until("soc", short, t, own / t.name) for t in trees))
    demo: list[object] = ["demo", "--port", 0]
    yield _beside(
        "The same: the demo, with its daemon", *(_until("SOC", demo, t, own / f"{t.name}-demo") for t in trees)
    )
    for tree in trees:
        _warm(tree)
    run = ["run", "--config", _config(folder, 96, "virtual")]
    ready_s = in_turn(lambda: _until("Reading", [*run], ROOT), lambda: _until("Reading", [*run], trees[1]))
    yield _beside("Daemon ready, with a warm cache", *ready_s)


def ordinary(folder: Path) -> Rows:
    trees = ROOT, release(folder)
    ours, theirs = (_flooded("daemon", _config(folder, 16), 16, 50, tree)["steady_share"] for tree in trees)
    said = f"{100 * ours:.2f} % of a core; release {100 * theirs:.2f} %"
    yield "16 cells at 50 frames/s, with MQTT", said, f"{ours / theirs:.2f} of the release's"


def live(folder: Path) -> Rows:
    ours, peer = (_flooded(role, _config(folder, can_out={"channel": "out"}), 96, 8000) for role in ("daemon", "bare"))
    said = f"{ours['sent'] - ours['frames']} of {ours['sent']:,} lost; "
    said += f"CPU {ours['cpu_s']:.1f} s, bare loop {peer['cpu_s']:.1f} s"
    yield f"8,000 frames/s for {LIVE_S} s", said, f"{ours['cpu_s'] / peer['cpu_s']:.2f} times the CPU"


def memory(folder: Path) -> Rows:
    busy = _flooded("jobs", _seeded(_config(folder), 96), 96, 1000)
    seed = "import sys; from bench.speed import Path, _seeded; _seeded(Path(sys.argv[1]), 96)"  # in its own format
    subprocess.run([sys.executable, "-c", seed, config := _config(folder)], check=True, env=inside(release(folder)))
    released_mb = _flooded("jobs", config, 96, 1000, release(folder))["peak_mb"]
    said = f"99th percentile {busy['tick_late_p99_ms']} ms; worst {busy['tick_late_max_ms']} ms"
    yield "Tick lateness with fits running, 96 cells", said, ""
    said = f"{busy['peak_mb']:.0f} MiB; release {released_mb:.0f} MiB"
    yield "Peak memory with fits running, 96 cells", said, f"{busy['peak_mb'] / released_mb:.2f} of the release's"
    yield (
        "Of that, before any fit",
        f"{busy['ready_mb']:.0f} MiB, {busy['code_mb']:.0f} of them the libraries' files",
        "",
    )
    bus = {"interface": "virtual", "dbc": str(ROOT / "dbc" / "sim.dbc")}
    packs = [_seeded(_config(folder, 16, name=name, can=bus | {"channel": name}), 16) for name in "abcd"]
    (bank := folder / "bank.yaml").write_text(json.dumps({"name": "bank", "packs": [*map(str, packs)]}))
    yield "A bank of four, 16 cells each, fits running", f"{_flooded('jobs', bank, 16, 200)['peak_mb']:.0f} MiB", ""


@cache
def _recording(folder: Path, cells: int, rows: int) -> Path:
    with (path := folder / f"{cells}-{rows}.csv").open("w") as file, Path(os.devnull).open("w") as truth:
        write_log(islice(simulation(cells, 1), rows), file, truth, cells, as_csv=True)
    return path


def _replayed(path: Path, tree: Path = ROOT, model: str = "nmc", capacity_ah: float = 100) -> tuple[float, float]:
    """Seconds, and peak megabytes."""
    _warm(tree)
    command = [*BMS, "replay", str(path), "--cell", model, "--capacity-ah", str(capacity_ah), "--json"]
    start_s, peak_mb = time.perf_counter(), 0.0
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, env=inside(tree)) as process:
        while process.poll() is None:
            with suppress(IndexError):  # it has just ended
                peak_mb = memory_mb(process.pid, "VmHWM")
            time.sleep(0.02)
    assert process.returncode == 0
    return time.perf_counter() - start_s, peak_mb


def replay(folder: Path) -> Rows:
    day = _recording(folder, 96, 86_400)
    took_s = in_turn(lambda: _replayed(day)[0], lambda: _replayed(day, release(folder))[0])
    yield _beside("Replay of a day of 96 cells at 1 Hz", *took_s)
    months = DATA / "lives" / "lfp_solar" / "pack.csv.gz"
    took_s = in_turn(*(lambda t=tree: _replayed(months, t, "lfp", 280)[0] for tree in (ROOT, release(folder))))
    yield _beside("Replay of two months of 16 cells", *took_s)
    few_s, many_s = (_replayed(_recording(folder, cells, 21_600))[0] for cells in (100, 1000))
    yield "1,000 cells against 100", f"{many_s:.1f} s; {few_s:.1f} s", f"{many_s / few_s:.1f} times the time"


def long(folder: Path) -> Rows:
    """A simulated week at 10 s, again and again."""
    moments = list(islice(simulation(16, 10, "lfp", SOLAR), 7 * 8640))
    rows = [",".join(f"{value:.3f}" for value in (m.current_a, m.temperature_c, *m.cell_v)) for m in moments]
    found = []
    for days in (91, 364):
        with (path := folder / "long.csv").open("w") as file:
            file.write("time_s,current_a,temperature_c," + ",".join(f"cell_{n}_v" for n in range(1, 17)) + "\n")
            file.writelines(f"{10 * n},{rows[n % len(rows)]}\n" for n in range(days * 8640))
        found.append(_replayed(path, ROOT, "lfp"))
    (quarter_s, quarter_mb), (year_s, year_mb) = found
    yield "Replay of a year of 16 cells at 10 s", f"{year_s:.0f} s", f"{year_s / quarter_s:.1f} times a quarter's time"
    yield "Its peak memory", f"{year_mb:.0f} MiB", f"{year_mb - quarter_mb:+.0f} MiB over a quarter's"


def year(folder: Path) -> Rows:
    engine, store = Engine(Pack(load_model("lfp"), 96, CellSettings(capacity_ah=100))), Store(folder / "year", "year")
    used_mb, written = [], 0
    for step, (_, snapshot) in enumerate(follow(engine, islice(simulation(96, 450, "lfp", SOLAR), 365 * 192))):
        if step % 192 == 0:
            json.dumps([pack_payload(snapshot), cell_columns(snapshot)])
            used_mb.append(memory_mb("self", "VmRSS"))
        if step % 192 == 0 or (step % 2 == 0 and step > 358 * 192):
            written += store.save(store.capture(engine)) * (step > 360 * 192)
    yield "The engine over a simulated year, 96 cells", f"{used_mb[-1] - used_mb[60]:+.1f} MiB from day 60 to 365", ""
    yield "What it saves then", f"{written / 5e6:.1f} MB a day", ""


def history(folder: Path) -> Rows:
    return dashboard.dashboard(folder, broker_port())


def main() -> None:
    parts = {
        f.__name__: f for f in (start, ekf, decoding, methods, ordinary, live, memory, replay, long, history, year)
    }
    with tempfile.TemporaryDirectory() as folder:
        table("Work | Measured | Ratio", (row for name in sys.argv[1:] or parts for row in parts[name](Path(folder))))


if __name__ == "__main__":
    main()
