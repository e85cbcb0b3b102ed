"""What the engine gives on a few runs, held still to rounding. A refactor must not move these.

After a change that is meant to, run this with RECORD=1, and say why in the commit.
"""

import json
import os
from pathlib import Path

import numpy as np
import pytest

from bench.data import ROOT
from bms_sim.history.draw import draw
from bms_sim.history.packs import CUT_OFFS_V

RUNS = {"full-cycle": ("lfp", 13), "dropouts": ("nmc", 13), "hidden-load": ("nmc", 100), "ageing": ("nmc", 240)}
# Through a learnt model: the built-in one, the kind of history, and whether only the extremes are read
LEARNT = {
    "lfp": ("lfp", "lfp_solar", False),
    "lfp-extremes": ("lfp", "lfp_winter", True),
    "nmc": ("nmc", "nmc_commute", False),
    "nca": ("nca", "nmc_solar", False),
    "lco": ("lco", "nmc_solar", False),
    "sodium": ("sodium", "sodium_solar", False),
}
ROWS, COLUMNS = 25, 16


def flat(value, place=""):
    if isinstance(value, dict | list):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from flat(item, f"{place}/{key}")
    else:
        yield place, value


def write_history(folder, name, days):
    """A simulated history as a table, and the configuration that its owner would write."""
    model, kind, extremes = LEARNT[name]
    history = draw(kind, 301, days)
    cell_v, count = history.cell_v, history.cell_v.shape[1]
    columns = {"time_s": history.time_s, "current_a": history.current_a, "temperature_c": history.temperature_c}
    min_v, max_v = CUT_OFFS_V[history.chemistry]
    cell = {"model": model, "capacity_ah": history.rated_ah, "min_v": min_v, "max_v": max_v, "count": count}
    if extremes:
        columns |= {"cell_min_v": cell_v.min(1), "cell_max_v": cell_v.max(1), "pack_v": cell_v.sum(1)}
        signals = {"current": "Measurements.Current", "cell_min": "CellMin", "cell_max": "CellMax"}
    else:
        columns |= {f"cell_{n + 1}_v": cell_v[:, n] for n in range(count)}
        signals = {"current": "PackCurrent", "cells": {"signal": "Cell_*", "index": "Group", "count": count}}
    np.savetxt(
        folder / "in.csv", np.column_stack([*columns.values()]), "%.3f", ",", header=",".join(columns), comments=""
    )
    can = {"dbc": "victron" if extremes else "sim.dbc"}
    (folder / "sim.dbc").write_text((ROOT / "dbc" / "sim.dbc").read_text())
    (folder / "pack.yaml").write_text(json.dumps({"name": name, "cell": cell, "can": can, "signals": signals}))
    return folder / "in.csv", folder / "pack.yaml"


@pytest.mark.parametrize("name", RUNS)
def test_recorded_run(bms, tmp_path, name):
    (model, hours), log = RUNS[name], tmp_path / "in.csv"
    assert bms("sim", name, "--hours", hours, "--out", log).status == 0
    compare(bms, tmp_path, name, log, "--cell", model, "--capacity-ah", 100)


@pytest.mark.parametrize("name", LEARNT)
def test_recorded_run_through_a_learnt_model(bms, tmp_path, name):
    log, config = write_history(tmp_path, name, days=10 if name in ("lfp", "nmc") else 5)
    assert compare(bms, tmp_path, f"learnt-{name}", log, "--config", config)["learning"]["stage"] == "learnt"


def test_recorded_run_of_the_real_home_battery(bms, tmp_path, data):
    log = data / "field" / "eve_home" / "pack_8s2p_560ah.csv.gz"
    assert compare(bms, tmp_path, "home", log, "--cell", "lfp", "--capacity-ah", 560)["learning"]["stage"] == "learnt"


def compare(bms, folder, name, *options):
    out = folder / "out.csv"
    last = json.loads(bms("replay", *options, "--cells", "--out", out, "--json").out)
    lines = out.read_text().splitlines()[1:]
    rows = [
        [float(text) if text[-1:].isdigit() else text for text in line.split(",")[:COLUMNS]]
        for line in lines[:: len(lines) // ROWS]
    ]
    found, path = {"rows": rows, "last": last | {"cells": last["cells"][:3]}}, Path(__file__).parent / "recorded" / name
    if os.environ.get("RECORD"):
        path.with_suffix(".json").write_text(json.dumps(found).replace("], [", "],\n[").replace(', "', ',\n"') + "\n")
    recorded, found = dict(flat(json.loads(path.with_suffix(".json").read_text()))), dict(flat(found))
    for place, value in recorded.items():
        assert found[place] == (pytest.approx(value, rel=2e-4, abs=0.011) if isinstance(value, float) else value), place
    return last
