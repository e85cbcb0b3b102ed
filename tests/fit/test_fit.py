import numpy as np
import pytest
from helpers import Run, scenario

from bms.core.cell.model import ERROR
from bms.core.engine import Engine
from bms.core.settings import Pack
from bms.files.modelfile import load_model
from bms.fit.recording import read_recording
from bms_sim.simulation import Simulation

CELL = {"cells": 1, "capacity_spread": 0, "soc_spread": 0, "resistance_spread": 0, "capacity_ah": 3}
TEST = [
    {"do": "charge"},
    {"do": "rest", "hours": 1},
    {"do": "drive", "rate_c": 0.4},
    {"do": "rest", "hours": 1},
    {"do": "charge"},
]


def write(path, steps=TEST, scale=(1, 1, 1), header="time_s,current_a,voltage_v", **pack):
    moments = Simulation(scenario(steps, 5, {"current_noise_a": 0.001, "current_step_a": 0.001}, **CELL | pack))
    rows = np.array([(m.time_s, m.current_a, m.cell_v[0]) for m in moments]) * scale
    np.savetxt(path, rows, delimiter=",", header=header, comments="")
    return path


def test_a_model_from_one_file_without_soc_ref_beats_the_generic_one(bms, tmp_path):
    out, report = tmp_path / "cell.yaml", tmp_path / "fit.html"
    screen = bms("fit", write(tmp_path / "<a>$x$.csv"), "--capacity-ah", 3, "--out", out, "--report", report)
    assert "drive cycle" in screen.out and "did not cover" in screen.out
    assert report.read_text().count("data:image/png") == 4 and "<a>" not in report.read_text()
    model, generic = load_model(out), load_model("nmc")
    assert (model.min_v, model.max_v) == pytest.approx((2.7, 4.2), abs=0.06)
    assert model.at(25)[ERROR, 10:30].mean() < generic.at(25)[ERROR, 10:30].mean()
    run = Run(
        scenario([{"do": "drive", "rate_c": 0.8, "until_soc": 0.1}], 2, {"current_noise_a": 0.001}, **CELL),
        Engine(Pack(model, 1)),
    )
    assert abs(run["soc"] - run["true_soc"])[300:].max() < 0.025


def test_it_warns_of_a_wrong_capacity_and_of_mixed_cells(bms, tmp_path):
    cycle = [{"do": "charge"}, {"do": "discharge"}, {"do": "charge"}]
    nmc, out = write(tmp_path / "nmc.csv", cycle), ("--out", tmp_path / "cell.yaml")
    assert not bms("fit", nmc, "--capacity-ah", 3, *out).err
    assert "a cell of about 2.9" in bms("fit", nmc, "--capacity-ah", 4, *out).err
    lfp = write(tmp_path / "lfp.csv", cycle, chemistry="lfp")
    assert "poorly" in bms("fit", nmc, lfp, "--capacity-ah", 3, *out).err


def test_a_table_alone_leans_on_the_nearest_built_in_and_widens_the_error(bms, tmp_path):
    rows = zip(range(0, 101, 10), load_model("lfp").ocv[::20] + 0.005, strict=True)
    (path := tmp_path / "a.csv").write_text(
        "SOC (%);Voltage (V)\n" + "".join(f"{soc};{v:.3f}\n".replace(".", ",") for soc, v in rows)
    )
    assert "OCV table" in bms("fit", path, "--capacity-ah", 280, "--out", tmp_path / "cell.yaml").out
    model = load_model(tmp_path / "cell.yaml")
    assert (model.chemistry, model.capacity_ah) == ("lfp", 280)
    assert model.ocv[100] == pytest.approx(load_model("lfp").ocv[100] + 0.005, abs=0.003)
    assert model.errors.soc > 0.015


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scale": (1, -1, 1)}, "wrong sign"),
        ({"scale": (1, -1, 1), "steps": [{"do": "discharge", "rate_c": 0.1}]}, "wrong sign"),
        ({"scale": (1, 1000, 1)}, "current_ma"),
        ({"scale": (1, 1, 1000)}, "voltage_mv"),
        ({"scale": (1000, 1, 1)}, "wrong units"),
        ({"scale": (1 / 3600, 1, 1)}, "wrong units"),
        ({"scale": (1 / 60, 1, 1)}, "wrong units"),
        ({"steps": [{"do": "rest", "hours": 1}]}, "cannot give a model"),
        ({"header": "time_s,power,voltage_v"}, "no current_a column"),
    ],
)
def test_data_that_cannot_give_a_model(bms, tmp_path, options, message):
    (out := tmp_path / "cell.yaml").write_text("precious")
    screen = bms("fit", write(tmp_path / "a.csv", **options), "--capacity-ah", 3, "--out", out)
    assert screen.status == 2
    assert "a.csv" in screen.err and message in screen.err
    assert out.read_text() == "precious"


@pytest.mark.parametrize(
    ("name", "capacity_ah", "kind"),
    [
        ("panasonic_18650pf/ocv_charge_25c", 2.9, "slow sweep"),
        ("panasonic_18650pf/hppc_0c", 2.9, "pulse test"),
        ("samsung_20r/drive_dst_from50_0c", 2, "drive cycle"),
        ("samsung_20r/ocv_table_0c", 2, "OCV table"),
        ("calce_cs2/cs2_35/cycles", 1.1, "ageing cycles"),
    ],
)
def test_real_files_are_known_by_their_contents(data, name, capacity_ah, kind):
    assert read_recording(data / "cells" / f"{name}.csv.gz", capacity_ah).kind == kind
