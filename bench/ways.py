"""Every way in, on a small input and a large one, beside the last release. Usage: python -m bench.ways [WAY...]

Each figure is of a whole process, with a warm cache.
"""

import json
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from functools import partial
from itertools import islice
from pathlib import Path

import openpyxl
import paho.mqtt.client as paho
from paho.mqtt.enums import CallbackAPIVersion
from playwright.sync_api import sync_playwright

from bench import processes
from bench.data import ROOT, follow, table
from bench.kernels import in_turn
from bench.live import mqtt_pack, mqtt_readings
from bench.processes import BMS, LIVE_S, SETTLING_S, config_file, cpu_s, recording, replayed, simulation, timed
from bench.release import inside, release
from bms.core.engine import Engine
from bms.core.settings import CellSettings, Pack
from bms.files.modelfile import load_model
from bms.outputs.fields import pack_payload

Measure = Callable[[Path], float]  # of a tree
Cases = Iterator[tuple[str, str, Measure]]  # with the input, and the unit
SECONDS, CORE = "s", "% of a core"
FRAME = "import sys, bms, pandas; bms.replay(pandas.read_csv(sys.argv[1]), bms.Pack('nmc', 100)).last.soc_pct"


def _replay_s(path: Path, *more: object) -> Measure:
    return lambda tree: replayed(tree, path, *more)[0]


def wide_csv(folder: Path) -> Cases:
    yield "16 cells, 600 rows", SECONDS, _replay_s(recording(folder, 16, 600))
    yield "96 cells, 86,400 rows", SECONDS, _replay_s(recording(folder, 96, 86_400))
    yield "1,000 cells, 10,000 rows", SECONDS, _replay_s(recording(folder, 1000, 10_000))


def long_export(folder: Path) -> Cases:
    """As Home Assistant writes it: all of one entity, and then the next."""
    for days in (1, 30):
        moments = list(islice(simulation(15, 60), 1440 * days))
        dates = [datetime.fromtimestamp(1.7e9 + moment.time_s, UTC).isoformat() for moment in moments]
        entities = {"current": [moment.current_a for moment in moments]}
        entities |= {f"cell_voltage_{n + 1}": [moment.cell_v[n] for moment in moments] for n in range(15)}
        with (path := folder / f"history-{days}.csv").open("w") as file:
            file.write("entity_id,state,last_changed\n")
            for name, values in entities.items():
                file.writelines(f"sensor.pack_{name},{v:.3f},{date}\n" for v, date in zip(values, dates, strict=True))
        yield f"15 cells, {16 * len(dates):,} lines", SECONDS, _replay_s(path)


def workbook(folder: Path) -> Cases:
    for rows in (600, 40_000):
        head, *lines = recording(folder, 14, rows).read_text().splitlines()
        sheet = (book := openpyxl.Workbook(write_only=True)).create_sheet()
        sheet.append(head.split(","))
        for line in lines:
            sheet.append([float(text) for text in line.split(",")])
        book.save(path := folder / f"{rows}.xlsx")
        yield f"14 cells, {rows:,} rows", SECONDS, _replay_s(path)


def _log_s(path: Path, config: Path, tree: Path) -> float:
    return timed(tree, "-m", "bms", "replay", path, "--config", config, "--json")[0]


def can_log(folder: Path) -> Cases:
    for cells, rows in ((16, 600), (96, 30_000)):
        path = recording(folder, cells, rows, "log")
        config = config_file(folder, cells, cell={"model": "nmc", "capacity_ah": 100}, tick_hz=1)
        yield f"{cells} cells, {len(path.read_bytes().splitlines()):,} frames", SECONDS, partial(_log_s, path, config)


def _frame_s(path: Path, tree: Path) -> float:
    """The release takes no data frame, and replays the file. Our time includes pandas' loading, and its reading."""
    return (timed(tree, "-c", FRAME, path) if tree == ROOT else replayed(tree, path))[0]


def data_frame(folder: Path) -> Cases:
    for cells, rows in ((16, 600), (96, 86_400)):
        yield f"{cells} cells, {rows:,} rows", SECONDS, partial(_frame_s, recording(folder, cells, rows))


_STEPS = """
import sys, timeit, numpy, bms
from bms.core.engine import Engine
from bms.core.sample import Sample
from bms.core.settings import CellSettings, Pack
from bms.files.modelfile import load_model
cell_v, times_s = numpy.full(int(sys.argv[1]), 3.8), iter(range(10**9))
if hasattr(bms, "Estimator"):
    estimator = bms.Estimator(bms.Pack("nmc", 100), cell_count=len(cell_v))
    step = lambda: estimator.step(next(times_s), -0.5, cell_v, 25.0).soc_pct
else:
    engine = Engine(Pack(load_model("nmc"), len(cell_v), CellSettings(capacity_ah=100)))
    step = lambda: engine.step(Sample(float(next(times_s)), -0.5, cell_v, 25.0)).soc
step()
print(timeit.timeit(step, number=10_000) * 100)
"""


def _step_us(cells: int, tree: Path) -> float:
    """The release has no `Estimator`, and steps its engine."""
    processes.warm(tree)
    return float(subprocess.check_output([sys.executable, "-c", _STEPS, str(cells)], env=inside(tree)))


def step(_: Path) -> Cases:
    for cells in (16, 400):
        yield f"{cells} cells", "µs", partial(_step_us, cells)


def report(folder: Path) -> Cases:
    for cells, rows in ((16, 600), (96, 86_400)):
        measure = _replay_s(recording(folder, cells, rows), "--report", folder / "report.html")
        yield f"{cells} cells, {rows:,} rows", SECONDS, measure


def _on_can_pct(folder: Path, cells: int, rate_hz: int, tree: Path) -> float:
    return float(100 * processes.flooded("daemon", config_file(folder, cells), cells, rate_hz, tree)["steady_share"])


def daemon_on_can(folder: Path) -> Cases:
    for cells, rate_hz in ((16, 50), (96, 8000)):
        yield f"{cells} cells, {rate_hz:,} frames/s", CORE, partial(_on_can_pct, folder, cells, rate_hz)


@contextmanager
def _running(tree: Path, *words: object) -> Iterator[tuple[subprocess.Popen[str], paho.Client]]:
    processes.warm(tree)
    client = paho.Client(CallbackAPIVersion.VERSION2)
    client.connect("127.0.0.1", processes.broker_port())
    client.loop_start()
    command, nowhere = [*BMS, *map(str, words)], subprocess.DEVNULL
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=nowhere, text=True, env=inside(tree)) as process:
        try:
            yield process, client
            assert process.poll() is None, command
        finally:
            process.terminate()
            client.disconnect()


def _steady_pct(process: int, each_second: Callable[[], object]) -> float:
    start_s = time.monotonic()
    for second in range(LIVE_S):
        if second == SETTLING_S:
            before_s = cpu_s(process)
        each_second()
        time.sleep(max(start_s + second + 1 - time.monotonic(), 0))
    return 100 * (cpu_s(process) - before_s) / (LIVE_S - SETTLING_S)


def _on_mqtt_pct(folder: Path, packs: int, cells: int, tree: Path) -> float:
    own = Path(tempfile.mkdtemp(dir=folder))
    shared = {"mqtt": {"host": "127.0.0.1", "port": processes.broker_port()}, "state": {"directory": "state"}}
    names, moments = [f"pack{number}" for number in range(packs)], iter(simulation(cells, 1, "lfp"))
    for name in names:
        (own / f"{name}.yaml").write_text(json.dumps(mqtt_pack(name, cells) | (shared if packs == 1 else {})))
    (own / "bank.yaml").write_text(json.dumps({"name": "bank", "packs": [f"{name}.yaml" for name in names]} | shared))

    def publish() -> None:
        moment = next(moments)
        for name in names:
            for topic, value in mqtt_readings(name, moment.current_a, moment.cell_v):
                client.publish(topic, value)

    with _running(tree, "run", "--config", own / ("bank.yaml" if packs > 1 else "pack0.yaml")) as (process, client):
        return _steady_pct(process.pid, publish)


def daemon_on_mqtt(folder: Path) -> Cases:
    for cells in (16, 192):
        yield f"{cells} cells, each second", CORE, partial(_on_mqtt_pct, folder, 1, cells)


def bank(folder: Path) -> Cases:
    for packs in (2, 12):
        yield f"{packs} packs of 16 cells, on MQTT", CORE, partial(_on_mqtt_pct, folder, packs, 16)


def _dashboard(packs: int, in_browser: bool, tree: Path) -> float:
    """The seconds until a cold page shows every pack, or else the server's share of a core."""
    engine = Engine(Pack(load_model("nmc"), 16, CellSettings(capacity_ah=100)))
    *_, (_, last) = follow(engine, islice(simulation(16, 60), 1440))
    state = pack_payload(last)

    def publish() -> None:
        message = json.dumps(state | {"time_s": time.time()})
        for number in range(packs):
            client.publish(f"bms/site{number}/state", message)

    with tempfile.TemporaryDirectory() as own:
        options = "--port", 0, "--broker", f"127.0.0.1:{processes.broker_port()}", "--history", Path(own, "past")
        with _running(tree, "dashboard", *options) as (process, client):
            assert process.stdout
            address = process.stdout.readline().split()[1]
            if not in_browser:
                return _steady_pct(process.pid, publish)
            with sync_playwright() as playwright:
                page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
                publish()
                time.sleep(1)
                start_s = time.perf_counter()
                page.goto(address)
                page.get_by_text(f"site{packs - 1}", exact=True).wait_for(state="attached")
                return time.perf_counter() - start_s


def dashboard(_: Path) -> Cases:
    for packs in (5, 500):
        yield f"{packs} packs, each second", CORE, partial(_dashboard, packs, False)
        yield f"{packs} packs, until Chromium shows them", SECONDS, partial(_dashboard, packs, True)


WAYS = {
    "Wide CSV": wide_csv,
    "Long export": long_export,
    "Workbook": workbook,
    "CAN log": can_log,
    "Data frame": data_frame,
    "`step`": step,
    "Report": report,
    "Daemon on CAN": daemon_on_can,
    "Daemon on MQTT": daemon_on_mqtt,
    "Bank": bank,
    "Dashboard": dashboard,
}


def _rows(folder: Path, chosen: list[str]) -> Iterator[list[str]]:
    for name, way in WAYS.items():
        for case, unit, measure in way(folder) if way.__name__ in chosen or not chosen else ():
            timers = [partial(measure, tree) for tree in (ROOT, release(folder))]
            ours, theirs = [timer() for timer in timers] if unit == CORE else in_turn(*timers)
            yield [name, case, f"{ours:.3g} {unit}", f"{theirs:.3g}", f"{ours / theirs:.2f}"]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        table("Way in | Input | Takes | The release | Ratio", _rows(Path(scratch), sys.argv[1:]))
