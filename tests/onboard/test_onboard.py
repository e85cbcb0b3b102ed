import json

import pytest
import yaml
from helpers import LivePack

from bench.data import ROOT
from bms.canbus.builder import build_mapping
from bms.config.file import load_config


def drafted(bms, tmp_path, *words):
    screen = bms("init", *words)
    assert screen.status == 0, screen.err
    (path := tmp_path / "draft.yaml").write_text(screen.out)
    return path


@pytest.mark.parametrize(
    ("dbc", "count", "current", "thirtieth"),
    [
        ("foxbms", 216, "f_PackValuesP0.Current", "CellVoltage_029"),
        ("Model3CAN", 108, "ID132HVBattAmpVolt.SmoothBattCurrent132", "Cell29"),
        ("gm_global_a_high_voltage_management", 96, "Pack_Stats.Pack_Current", "Voltage_2_1_C"),
        ("FoxESS_v1_15", 144, "BMS_PackData.pack_current_sense", "cell_30_volts"),
        ("Volt_BMS", 96, "Pack.PackCurrent", "Cells_30"),
    ],
)
def test_a_dbc_alone(bms, data, tmp_path, dbc, count, current, thirtieth):
    (shunt := tmp_path / "shunt.dbc").write_text('BO_ 1 Pack: 2 X\n SG_ PackCurrent : 0|16@1- (0.1,0) [0|0] "A" X\n')
    sensor = [shunt] * (dbc == "Volt_BMS")  # it has no current of its own
    path = drafted(bms, tmp_path, data / "can/dbc" / f"{dbc}.dbc", *sensor)
    mapping = build_mapping(load_config(path))
    assert (mapping.cell_count, mapping.names[0], mapping.names[mapping.cells][29].split(".")[1]) == (
        count,
        current,
        thirtieth,
    )
    assert "positive: charge  # GUESS" in path.read_text()


@pytest.mark.parametrize("folder", ["frontera-100s-lfp", "ingo-13s", "imiev-88s", "orion-72s"])
def test_with_a_log_the_draft_reads_what_the_known_configuration_does(bms, data, tmp_path, folder):
    known = load_config(data / "can" / folder / "pack.yaml")
    log = min((data / "can" / folder).glob("*.gz"))
    draft = load_config(drafted(bms, tmp_path, *known.can.dbc, "--log", log))
    ours, theirs = build_mapping(draft), build_mapping(known)
    assert (ours.names[0], ours.names[ours.cells], draft.cell.model) == (
        theirs.names[0],
        theirs.names[theirs.cells],
        known.cell.model,
    )
    assert folder == "orion-72s" or draft.signals.current.positive == known.signals.current.positive


def test_from_the_imievs_files_to_a_report(bms, data, tmp_path):
    folder = data / "can/imiev-88s"
    assert "no signals for each cell's voltage" in bms("init", folder / "imiev.dbc").err
    path = drafted(bms, tmp_path, folder / "imiev.dbc", folder / "imiev-cells.dbc", "--log", folder / "parked.log.gz")
    checked = bms("check", "--config", path, "--log", folder / "parked.log.gz")
    assert checked.status == 0 and "88 of 88 cells" in checked.out and "Warning" not in checked.out
    screen = bms("replay", folder / "parked.log.gz", "--config", path, "--json", "--report", tmp_path / "a.html")
    assert 80 < json.loads(screen.out)["soc_pct"] < 98
    assert "Each cell against the others" in (tmp_path / "a.html").read_text()


@pytest.mark.parametrize(
    ("changes", "warning"),
    [
        ({}, None),
        (
            {"current": {"signal": "PackCurrent", "positive": "discharge"}},
            "sign contradicts the voltages. Set `positive: charge`",
        ),
        ({"current": {"signal": "PackCurrent", "unit": "mA"}}, "scale contradicts"),
        ({"current": {"signal": "PackCurrent", "scale": 10}}, "scale contradicts"),
        ({"cells": {"signal": "Cell_*", "index": "Group", "count": 14}}, "That is -2.0 cells"),
        ({"cells": {"signal": "Cell_*", "index": "Group", "count": 20}}, "Never arrived: cell 19, cell 20"),
    ],
)
def test_check_finds_what_is_wrong(bms, config, tmp_path, changes, warning):
    bms("sim", "demo", "--hours", 1.2, "--out", tmp_path / "a.log")
    path = config(cells=16, max_age_s=10, signals={"pack_voltage": "PackVoltage"} | changes)
    screen = bms("check", "--config", path, "--log", tmp_path / "a.log")
    assert warning in screen.out if warning else "Warning" not in screen.out and "sign agrees" in screen.out


def test_check_listens_to_a_bus_and_sees_our_ids_in_use(bms, config):
    path = config(can_out={"base_id": 0x102}, signals={"temperatures": []})
    assert bms("check", "--config", path, "--seconds", 0.3).status == 1
    with LivePack(path):
        screen = bms("check", "--config", path, "--seconds", 1)
    assert screen.status == 0
    assert "-20.0" in screen.out or "-19.9" in screen.out
    assert "already in use: 0x102" in screen.out


def test_the_simulators_dbc_and_log(bms, tmp_path):
    bms("sim", "drive", "--hours", 0.05, "--out", tmp_path / "a.log")
    signals = yaml.safe_load(drafted(bms, tmp_path, ROOT / "dbc/sim.dbc", "--log", tmp_path / "a.log").read_text())[
        "signals"
    ]
    assert (signals["cells"]["count"], signals["cells"]["index"], signals["current"]["positive"]) == (
        16,
        "Group",
        "charge",
    )
