import csv
import gzip
import json
import re
import subprocess
import sys
import zipfile
from itertools import islice

import numpy as np
import pytest
from helpers import BMS, scenario, wait_for

from bench.data import ROOT, follow
from bms.core.engine import Engine
from bms.core.settings import CellSettings, Pack
from bms.demo.show import SCENARIO, SPEED
from bms.files.modelfile import load_model
from bms_sim.history.draw import draw
from bms_sim.simulation import Simulation

ROWS = "time_s,current_a,voltage_v,soc_ref\n0,,3.9,{0}\n1,-1,3.85,{0}\n2,-1,,{0}\n90000,-1,3.85,{0}\n"


def test_replay_writes_a_row_for_each_and_never_reads_the_reference(bms, tmp_path):
    outputs = []
    for reference in (0.1, 0.9):
        (tmp_path / "in.csv").write_text(ROWS.format(reference))
        screen = bms("replay", tmp_path / "in.csv", "--cell", "nmc", "--cells", "--json", "--out", tmp_path / "out.csv")
        outputs.append((tmp_path / "out.csv").read_text())
    rows = list(csv.DictReader(outputs[0].splitlines()))
    assert outputs[0] == outputs[1]
    assert [(row["time_s"], row["status"], bool(row["cell_1_soc_pct"])) for row in rows[:2]] == [
        ("0", "starting", False),
        ("1", "ok", True),
    ]
    assert len(rows) == 4
    assert json.loads(screen.out)["net_charge_ah"] == pytest.approx(
        -2 / 3600, abs=1e-5
    )  # nothing is counted over the gap


def test_a_failed_replay_loses_nothing(bms, tmp_path):
    (source := tmp_path / "in.csv").write_text(ROWS.format(1) + "x,1,3,1\n")
    (out := tmp_path / "out.csv").write_text("precious")
    assert bms("replay", source, "--cell", "nmc", "--out", out).status == 2
    assert "also an input" in bms("replay", source, "--cell", "nmc", "--out", source).err
    assert "cannot write" in bms("replay", source, "--cell", "nmc", "--out", tmp_path / "no" / "out.csv").err
    assert (out.read_text(), sorted(tmp_path.iterdir())) == ("precious", [source, out])


def test_an_output_replaces_an_earlier_one_but_no_other_data(bms, config, tmp_path):
    (source := tmp_path / "in.csv").write_text(ROWS.format(1))
    (other := tmp_path / "other.csv").write_text(ROWS.format(1))
    (log := tmp_path / "real.log").write_text("(1.0) can0 123#00\n")
    (dbc := tmp_path / "a.dbc").write_text((ROOT / "dbc" / "sim.dbc").read_text())
    for precious in (other, log, dbc, config()):
        before = precious.read_bytes()
        assert "would replace" in bms("replay", source, "--cell", "nmc", "--out", precious).err
        assert bms("fit", source, "--capacity-ah", 3, "--out", precious).status == 2
        assert bms("sim", "--hours", 0.01, "--out", precious).status == 2
        assert precious.read_bytes() == before
    for _ in range(2):
        outputs = "--out", tmp_path / "out.csv.gz", "--cells", "--report", tmp_path / "a.html"
        assert bms("replay", source, "--cell", "nmc", *outputs).status == 0
        assert bms("sim", "--hours", 0.01, "--out", tmp_path / "sim.csv").status == 0
    assert gzip.decompress((tmp_path / "out.csv.gz").read_bytes()).startswith(b"time_s,status")


@pytest.mark.parametrize(
    ("scale", "model", "doubt"),
    [
        ((1, 1, 1), "nmc", None),
        ((1, -1, 1), "nmc", "the current's sign"),
        ((1, 1000, 1), "nmc", "check their unit"),
        ((60, 1, 1), "nmc", "times its rating"),
        ((1, 1, 1), "lfp", "outside the model's range"),
    ],
)
def test_replay_says_when_its_result_is_not_to_be_trusted(bms, tmp_path, scale, model, doubt):
    steps = [{"do": "rest", "hours": 0.3}, {"do": "drive", "until_soc": 0.07}, {"do": "rest", "hours": 0.3}]
    rows = [(m.time_s, m.current_a, m.cell_v[0]) for m in Simulation(scenario(steps, 2, cells=1, soc=0.95))]
    np.savetxt(
        tmp_path / "a.csv", np.array(rows) * scale, delimiter=",", header="time_s,current_a,voltage_v", comments=""
    )
    said = bms("replay", tmp_path / "a.csv", "--cell", model, "--capacity-ah", 100, "--json")
    findings = " ".join(finding["text"] for finding in json.loads(said.out)["findings"])
    assert (doubt in said.err and doubt in findings) if doubt else not (said.err or findings)


def test_a_current_that_only_ever_charges_is_doubted(bms, tmp_path):
    rows = np.column_stack([60 * np.arange(3000), np.full(3000, 5), np.full(3000, 3.3)])
    np.savetxt(tmp_path / "a.csv", rows, delimiter=",", header="time_s,current_a,voltage_v", comments="")
    words = "replay", tmp_path / "a.csv", "--cell", "lfp", "--capacity-ah"
    assert "check" in bms(*words, 100).err and "check" not in bms(*words, 300).err


def test_hourly_means_are_not_taken_for_a_reversed_current(bms, tmp_path):
    history = draw("nmc_solar", 5, 20, cell_count=2)
    columns = np.column_stack([history.time_s, history.current_a, history.cell_v])
    means = columns[: len(columns) // 60 * 60].reshape(-1, 60, 4).mean(axis=1)
    np.savetxt(tmp_path / "a.csv", means, delimiter=",", header="time_s,current_a,cell_1_v,cell_2_v", comments="")
    screen = bms("replay", tmp_path / "a.csv", "--cell", "nmc", "--capacity-ah", history.rated_ah)
    assert screen.status == 0 and "against the current" not in screen.err


@pytest.mark.parametrize(("name", "text"), [("a.log", "(1.0) can0 123#00\n"), ("a.csv", ROWS), ("a.truth.csv", "mine")])
def test_sim_replaces_nothing_but_its_own(bms, tmp_path, name, text):
    words = "sim", "--hours", 0.01, "--out", tmp_path / name.replace(".truth", "")
    assert bms(*words).status == bms(*words).status == 0
    (tmp_path / name).write_text(text)
    assert bms(*words).status == 2
    assert (tmp_path / name).read_text() == text


def test_sigterm_leaves_no_draft(tmp_path):
    with subprocess.Popen([*BMS, "sim", "--out", tmp_path / "a.csv"]) as running:
        wait_for(lambda: len(list(tmp_path.iterdir())) == 2)
        running.terminate()
    assert (running.returncode, list(tmp_path.iterdir())) == (-15, [])


def test_cells_without_out_says_so(bms, tmp_path):
    (tmp_path / "in.csv").write_text(ROWS.format(1))
    assert "Add --out" in bms("replay", tmp_path / "in.csv", "--cell", "nmc", "--cells").err


def test_the_report_is_one_page_with_every_figure(bms, config, tmp_path):
    bms("sim", "full-cycle", "--out", tmp_path / "a.csv")
    path = config(name="<b>", cell={"model": "lfp", "min_v": 2.5})
    screen = bms("replay", tmp_path / "a.csv", "--config", path, "--report", tmp_path / "a.html")
    assert "as measured from the charge counted" in screen.out
    page = (tmp_path / "a.html").read_text()
    assert page.count('src="data:image/png') == page.count("src=") == 10
    assert "How the pack has worn" in page
    assert "<b>" not in page


def test_the_demo_learns_its_pack_and_ends_by_itself(tmp_path):
    done = subprocess.run(
        [*BMS, "demo", "--seconds", "32", "--port", "0"], capture_output=True, text=True, cwd=tmp_path, timeout=400
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.startswith("Dashboard: http://127.0.0.1:") and "Cell 3 holds" in done.stdout
    found = re.findall(r"capacity ([\d.]+) ± ([\d.]+) Ah.*true ([\d.]+)", done.stdout)
    misses, bars = zip(*((abs(float(ours) - float(true)), float(bar)) for ours, bar, true in found), strict=True)
    assert misses[0] > 10 > 3 > misses[-1] and misses[-1] < bars[-1] < bars[0] / 2


def test_the_demos_leak_is_named_within_two_minutes():
    engine = Engine(Pack(load_model("lfp"), SCENARIO.pack.cells, CellSettings(capacity_ah=100)))
    *_, (_, last) = follow(engine, islice(Simulation(SCENARIO), round(120 * SPEED / SCENARIO.step_s)))
    assert {(finding.cell, finding.cause) for finding in last.findings} == {(3, "capacity"), (6, "self_discharge")}


def test_the_wheel_carries_its_data_and_no_stray_packages(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "build", "--no-isolation", "-o", tmp_path, ROOT], check=True, capture_output=True
    )
    names = zipfile.ZipFile(next(tmp_path.glob("*.whl"))).namelist()
    assert {name.split("/")[0] for name in names if "dist-info" not in name} == {"bms", "bms_sim"}
    needed = "data/dbc/sim.dbc data/config/sim.yaml data/systemd/bms@.service"
    needed += " core/cell/library/lfp.yaml dashboard/static/app.js"
    assert {f"bms/{name}" for name in needed.split()} | {"bms_sim/scenarios/demo.yaml"} <= set(names)
