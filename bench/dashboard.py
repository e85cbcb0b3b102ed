"""A made-up history for the dashboard, and how long a browser takes to show it."""

import json
import math
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from playwright.sync_api import sync_playwright

from bms.dashboard.database import open_database
from bms.dashboard.history import History
from bms.dashboard.packs import Packs

START_S, CELLS = 1.7e9, 16


def feed(packs: Packs, time_s: float) -> None:
    days = (time_s - START_S) / 86400
    state = {"status": "ok", "time_s": time_s, "soc_pct": 55 + 40 * math.sin(math.tau * days), "soc_sigma_pct": 1.5}
    state |= {"power_w": 900 * math.cos(math.tau * days), "cell_min_v": 3.28, "cell_max_v": 3.31}
    state |= {"capacity_ah": 100 - days / 99, "capacity_sigma_ah": 2}
    packs.take("a", "state", json.dumps(state).encode(), False)
    if (time_s - START_S) % 43200 == 0:
        sizes = [100 + cell / 9 - days / 99 for cell in range(CELLS)]
        cells = dict.fromkeys(("capacity_ah", "resistance_mohm"), sizes) | {"voltage_v": [3.3] * CELLS}
        packs.take("a", "cells", json.dumps(cells).encode(), False)
        packs.take("a", "event", json.dumps({"time_s": time_s, "kind": "rest", "text": "Rested."}).encode(), False)


def write_history(path: Path, days: int) -> None:
    """Each hour, and each minute of the last nine days: what stays of a message a second."""
    packs = Packs(History(database := open_database(path)))
    for minute in (*range(0, (days - 9) * 1440, 60), *range((days - 9) * 1440, days * 1440)):
        feed(packs, START_S + 60 * minute)
    packs.save()
    database.close()


def _written_mb() -> float:
    return int(Path("/proc/self/io").read_text().split("wchar:")[1].split()[0]) / 2**20


def dashboard(folder: Path, broker_port: int) -> Iterator[tuple[str, str, str]]:
    write_history(path := folder / "history.sqlite", 366)
    packs, before_mb = Packs(History(database := open_database(path))), _written_mb()
    for minute in range(366 * 1440, 367 * 1440):
        feed(packs, START_S + 60 * minute)
        if minute % 10 == 0:
            packs.save()
    database.close()
    said = f"{path.stat().st_size / 2**20:.1f} MB; {_written_mb() - before_mb:.1f} MB written a day"
    yield f"The dashboard's file, after a year of {CELLS} cells", said, ""
    command = [
        sys.executable,
        "-m",
        "bms",
        "dashboard",
        "--port",
        "0",
        "--history",
        str(path),
        "--broker",
        f"127.0.0.1:{broker_port}",
    ]
    with (
        subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as server,
        sync_playwright() as playwright,
    ):
        assert server.stdout
        try:
            address = server.stdout.readline().split()[1]
            page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
            start_s = time.perf_counter()
            page.goto(f"{address}#pack=a")  # the broker may know other packs
            page.wait_for_selector("[data-range=all]")
            yield "Chromium shows that year, from a cold page", f"{time.perf_counter() - start_s:.2f} s", ""
        finally:
            server.terminate()
