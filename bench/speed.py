"""Speed and memory, beside the peers and the last release in one run. Usage: python -m bench.speed [PART...]"""

import json
import subprocess
import sys
import tempfile
from itertools import islice
from pathlib import Path

from bench import dashboard
from bench.board import cold_start
from bench.data import DATA, ROOT, follow, table
from bench.kernels import Rows, decoding, ekf, in_turn, methods, step
from bench.live import memory_mb
from bench.processes import (
    LIVE_S,
    SOLAR,
    broker_port,
    config_file,
    flooded,
    recording,
    replayed,
    seeded,
    simulation,
    until,
    warm,
)
from bench.release import inside, release
from bms.core.engine import Engine
from bms.core.settings import CellSettings, Pack
from bms.files.modelfile import load_model
from bms.outputs.fields import cell_columns, pack_payload
from bms.state.store import Store


def _beside(work: str, ours_s: float, released_s: float) -> tuple[str, str, str]:
    return work, f"{ours_s:.1f} s; release {released_s:.1f} s", f"{ours_s / released_s:.2f} of the release's time"


def _memory_beside(work: str, ours_mb: float, released_mb: float) -> tuple[str, str, str]:
    return work, f"{ours_mb:.0f} MiB; release {released_mb:.0f} MiB", f"{ours_mb / released_mb:.2f} of the release's"


def start(folder: Path) -> Rows:
    trees, own = (ROOT, release(folder)), Path(tempfile.mkdtemp(dir=folder))
    short = ["replay", recording(folder, 16, 600), "--cell", "nmc", "--capacity-ah", 100]
    short += ["--json"]
    yield _beside("First SOC with an empty cache: replay", *(until("soc", short, t, own / t.name) for t in trees))
    demo: list[object] = ["demo", "--port", 0]
    yield _beside(
        "The same: the demo, with its daemon", *(until("SOC", demo, t, own / f"{t.name}-demo") for t in trees)
    )
    for tree in trees:
        warm(tree)
    run = ["run", "--config", config_file(folder, 96, "virtual")]
    ready_s = in_turn(lambda: until("Reading", [*run], ROOT), lambda: until("Reading", [*run], trees[1]))
    yield _beside("Daemon ready, with a warm cache", *ready_s)


def live(folder: Path) -> Rows:
    ours, peer = (
        flooded(role, config_file(folder, can_out={"channel": "out"}), 96, 8000) for role in ("daemon", "bare")
    )
    said = f"{ours['sent'] - ours['frames']} of {ours['sent']:,} lost; "
    said += f"CPU {ours['cpu_s']:.1f} s, bare loop {peer['cpu_s']:.1f} s"
    yield f"8,000 frames/s for {LIVE_S} s", said, f"{ours['cpu_s'] / peer['cpu_s']:.2f} times the CPU"


def memory(folder: Path) -> Rows:
    busy = flooded("jobs", seeded(config_file(folder), 96), 96, 1000)
    seed = "import sys; from bench.speed import Path, _seeded; _seeded(Path(sys.argv[1]), 96)"  # the release's own
    subprocess.run([sys.executable, "-c", seed, config := config_file(folder)], check=True, env=inside(release(folder)))
    released_mb = flooded("jobs", config, 96, 1000, release(folder))["peak_mb"]
    said = f"99th percentile {busy['tick_late_p99_ms']} ms; worst {busy['tick_late_max_ms']} ms"
    yield "Tick lateness with fits running, 96 cells", said, ""
    yield _memory_beside("Peak memory with fits running, 96 cells", busy["peak_mb"], released_mb)
    yield (
        "Of that, before any fit",
        f"{busy['ready_mb']:.0f} MiB, {busy['code_mb']:.0f} of them the libraries' files",
        "",
    )
    bus = {"interface": "virtual", "dbc": str(ROOT / "dbc" / "sim.dbc")}
    packs = [seeded(config_file(folder, 16, name=name, can=bus | {"channel": name}), 16) for name in "abcd"]
    (bank := folder / "bank.yaml").write_text(json.dumps({"name": "bank", "packs": [*map(str, packs)]}))
    yield "A bank of four, 16 cells each, fits running", f"{flooded('jobs', bank, 16, 200)['peak_mb']:.0f} MiB", ""


def months(folder: Path) -> Rows:
    path, trees = DATA / "lives" / "lfp_solar" / "pack.csv.gz", (ROOT, release(folder))
    took_s = in_turn(*(lambda tree=tree: replayed(tree, path, model="lfp", ah=280)[0] for tree in trees))
    yield _beside("Replay of `lfp_solar`, two months of 16 cells", *took_s)


def board(folder: Path) -> Rows:
    config = config_file(folder, 96, "virtual")
    ours, theirs = (cold_start(config, folder / f"cold-{tree.name}", tree=tree) for tree in (ROOT, release(folder)))
    yield _beside("A cold start on one core, until all is compiled", ours.seconds, theirs.seconds)
    yield _memory_beside("Its peak memory, in all processes", ours.peak_mb, theirs.peak_mb)


def long(folder: Path) -> Rows:
    """A simulated week at 10 s, again and again."""
    moments = list(islice(simulation(16, 10, "lfp", SOLAR), 7 * 8640))
    rows = [",".join(f"{value:.3f}" for value in (m.current_a, m.temperature_c, *m.cell_v)) for m in moments]
    with (path := folder / "long.csv").open("w") as file:
        file.write("time_s,current_a,temperature_c," + ",".join(f"cell_{n}_v" for n in range(1, 17)) + "\n")
        file.writelines(f"{10 * n},{rows[n % len(rows)]}\n" for n in range(364 * 8640))
    (ours_s, ours_mb), (their_s, their_mb) = (replayed(tree, path, model="lfp") for tree in (ROOT, release(folder)))
    yield _beside("Replay of a year of 16 cells at 10 s", ours_s, their_s)
    yield _memory_beside("Its peak memory", ours_mb, their_mb)


def year(folder: Path) -> Rows:
    engine, store = Engine(Pack(load_model("lfp"), 96, CellSettings(capacity_ah=100))), Store(folder / "year", "year")
    used_mb, written = [], 0
    for row, (_, snapshot) in enumerate(follow(engine, islice(simulation(96, 450, "lfp", SOLAR), 365 * 192))):
        if row % 192 == 0:
            json.dumps([pack_payload(snapshot), cell_columns(snapshot)])
            used_mb.append(memory_mb("self", "VmRSS"))
        if row % 192 == 0 or (row % 2 == 0 and row > 358 * 192):
            written += store.save(store.capture(engine)) * (row > 360 * 192)
    yield "The engine over a simulated year, 96 cells", f"{used_mb[-1] - used_mb[60]:+.1f} MiB from day 60 to 365", ""
    yield "What it saves then", f"{written / 5e6:.1f} MB a day", ""


def history(folder: Path) -> Rows:
    return dashboard.dashboard(folder, broker_port())


def main() -> None:
    every = start, board, step, ekf, decoding, methods, live, memory, months, long, history, year
    parts = {part.__name__: part for part in every}
    with tempfile.TemporaryDirectory() as folder:
        table("Work | Measured | Ratio", (row for name in sys.argv[1:] or parts for row in parts[name](Path(folder))))


if __name__ == "__main__":
    main()
