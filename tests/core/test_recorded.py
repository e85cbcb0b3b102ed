"""What the engine gives on a few simulated runs, held still to rounding. A refactor must not move these.

After a change that is meant to, run this with RECORD=1, and say why in the commit.
"""

import json
import os
from pathlib import Path

import pytest

RUNS = {"full-cycle": ("lfp", 13), "dropouts": ("nmc", 13), "hidden-load": ("nmc", 100), "ageing": ("nmc", 240)}
ROWS, COLUMNS = 25, 16


def flat(value, place=""):
    if isinstance(value, dict | list):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from flat(item, f"{place}/{key}")
    else:
        yield place, value


@pytest.mark.parametrize("name", RUNS)
def test_recorded_run(bms, tmp_path, name):
    (model, hours), log, out = RUNS[name], tmp_path / "in.csv", tmp_path / "out.csv"
    assert bms("sim", name, "--hours", hours, "--out", log).status == 0
    last = json.loads(bms("replay", log, "--cell", model, "--capacity-ah", 100, "--cells", "--out", out, "--json").out)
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
