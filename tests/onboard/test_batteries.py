"""Built-in battery profiles, and their recognition."""

import csv
import json
import struct

import numpy as np
import pytest
from helpers import scenario
from hypothesis import given, settings
from hypothesis import strategies as st

from bench.data import DATA
from bms.canbus.builder import build_mapping
from bms.canbus.decoder import VALUE, Decoder
from bms.canbus.frames import Frames, key_of
from bms.canbus.logs.reader import Log
from bms.canbus.mapping import CURRENT_SLOT, PACK_VOLTAGE_SLOT
from bms.config.profile import built_in_profiles
from bms.files.text import open_source
from bms.onboard.recognition import built_in, config_from, recognise, trial_keys
from bms_sim.batteries import jk_payloads
from bms_sim.simulation import Simulation

FOLDER = DATA / "batteries"
EXPECTED = list(csv.DictReader((FOLDER / "expected.csv").read_text().splitlines())) if FOLDER.is_dir() else []
WITHOUT_CELLS = {"nissan-leaf": ("leaf", "--poll"), "bmw-i3": ("bmw_i3", "--poll"), "daly": ("daly", "--poll")}
WITHOUT_CELLS["pylontech-basic"] = "pylon", "no cell voltages"


def write_log(path, seconds):
    """`seconds` has each second's payloads, with their ids."""
    lines = [
        f"({1000 + second + n / 100:.2f}) can0 {frame_id:0{8 if frame_id > 0x7FF else 3}X}#{data.hex()}\n"
        for second, payloads in enumerate(seconds)
        for n, (frame_id, data) in enumerate(payloads)
    ]
    path.write_text("".join(lines))
    return path


def drafted_and_replayed(bms, tmp_path, log):
    drafted = bms("init", "--log", log, "--capacity-ah", 100)
    (tmp_path / "pack.yaml").write_text(drafted.out)
    return drafted, json.loads(bms("replay", log, "--config", tmp_path / "pack.yaml", "--json").out)


@pytest.mark.parametrize("row", [row for row in EXPECTED if row["cell_min_v"]], ids=lambda row: row["log"])
def test_real_frames_give_what_an_independent_decoder_read(bms, tmp_path, row):
    _, last = drafted_and_replayed(bms, tmp_path, FOLDER / row["log"])
    for key, slack in (("cell_count", 0), ("cell_min_v", 0.004), ("cell_max_v", 0.004), ("current_a", 1)):
        assert last[key] == (pytest.approx(float(row[key]), abs=slack) if row[key] else None), key


@pytest.mark.parametrize("row", [row for row in EXPECTED if not row["cell_min_v"]], ids=lambda row: row["log"])
def test_real_frames_without_a_cell_give_none_and_say_what_would(bms, row):
    name, advice = WITHOUT_CELLS[row["log"].split("/")[0]]
    refused = bms("init", "--log", FOLDER / row["log"])
    assert refused.status == 2
    assert "has sent no cell" in refused.err and advice in refused.err
    decoder = Decoder(mapping := build_mapping(config_from({"name": "a", "battery": name})), 1.0)
    with open_source(FOLDER / row["log"]) as source:
        for batch in Log(source).batches():
            decoder.decode(decoder.prepared(batch))
    assert np.isnan(decoder.slots[VALUE, mapping.cells]).all()
    assert decoder.slots[VALUE, [CURRENT_SLOT, PACK_VOLTAGE_SLOT]] == pytest.approx(
        [float(row["current_a"]), float(row["pack_v"])]
    )


@pytest.mark.parametrize("log", ["imiev-88s/parked", "frontera-100s-lfp/ccs-charge", "ingo-13s/charge"])
def test_an_unknown_battery_is_said_to_be_so_with_its_ids(bms, data, log):
    refused = bms("init", "--log", data / "can" / f"{log}.log.gz")
    assert refused.status == 2
    assert "no battery that bms knows" in refused.err and "0x" in refused.err


def be(value, size=2):
    return value.to_bytes(size, "big")


def le(value, size=8):
    return value.to_bytes(size, "little")


def threes(count):
    return [[3600 + n if n < count else 0 for n in range(first, first + 3)] for first in range(0, count, 3)]


def tenths(count):
    return round(sum(range(3600, 3600 + count)) / 100)


# From the documents alone: 12 A of charge, and cells from 3.600 V up in steps of 1 mV.
DOCUMENTED = {
    "tesla": (
        106,
        [(0x132, struct.pack("<Hh4x", 10 * tenths(106), 120))]
        + [
            (0x401, struct.pack("<BB3H", n, 0x2A if cells[1] else 0x02, *(10 * mv or 33333 for mv in cells)))
            for n, cells in enumerate(threes(106))
        ],
    ),
    "atto_3": (
        126,
        [(0x444, le(4880 << 16)), (0x438, le(tenths(126) << 40))]
        + [(0x43D, struct.pack("<B3Hx", n, *(mv | 0x3000 for mv in cells))) for n, cells in enumerate(threes(126))],
    ),
    "meb": (108, [(0xCF, le(16420 << 24 | round(tenths(108) * 0.4) << 52)), (0x16A954A6, le(2707 << 40 | 2600 << 52))]),
    "zoe_ph1": (96, [(0x155, b"\0" + be(0xF000 | 2048) + bytes(5)), (0x425, bytes(4) + be(270 << 1) + be(260))]),
    "luxpower": (16, [(0x356, struct.pack("<3h", 5772, 120, 200)), (0x355, struct.pack("<4H", 90, 99, 3615, 3600))]),
    "daly": (
        13,
        [(0x18904002, be(tenths(13)) + bytes(2) + be(30120) + be(500))]
        + [(0x18954002, struct.pack(">B3Hx", n, *(mv or 3333 for mv in cells))) for n, cells in enumerate(threes(13))],
    ),
    "vesc": (
        16,
        [(0x260B, struct.pack(">ff", 57.72, 0)), (0x270B, struct.pack(">ff", 0, -12))]
        + [(0x290B, bytes([3 * n, 16]) + b"".join(map(be, filter(None, mv)))) for n, mv in enumerate(threes(16))],
    ),
    "kia_hyundai_early": (98, [(0x595, struct.pack("<BBhH2x", 180, 185, -120, 3580))]),
}


@pytest.mark.parametrize("name", DOCUMENTED)
def test_frames_made_from_the_documents(bms, tmp_path, name):
    count, payloads = DOCUMENTED[name]
    drafted, last = drafted_and_replayed(bms, tmp_path, write_log(tmp_path / "a.log", [payloads] * 5))
    assert f"name: {name} " in drafted.out
    assert (last["cell_count"], last["current_a"], last["cell_min_v"]) == (count, 12, 3.6)
    assert last["cell_max_v"] == pytest.approx(3.599 + count / 1000, abs=0.006)


def test_meb_s_start_up_codes_are_no_readings(bms, tmp_path):
    starting = [(0xCF, le(7 << 16 | 32766 << 24 | 4094 << 52)), (0x16A954A6, le(254 << 24 | 254 << 32 | 4094 << 40))]
    seconds = [DOCUMENTED["meb"][1]] * 5 + [starting] * 2
    _, last = drafted_and_replayed(bms, tmp_path, write_log(tmp_path / "a.log", seconds))
    assert (last["current_a"], last["temperature_max_c"]) == (12, None)


def test_a_stray_0x356_is_no_pylontech(bms, tmp_path):
    log = write_log(tmp_path / "a.log", [[(0x356, bytes.fromhex("1020304050607080")), (0x12D, bytes(8))]] * 5)
    assert "no battery that bms knows" in bms("init", "--log", log).err


def jk_log(path, count, address=0, sign=1, do="drive"):
    moments = Simulation(scenario([{"do": do, "hours": 0.03}], 1, chemistry="lfp", cells=count, soc=0.6))
    seconds = [list(jk_payloads(moment, address)) for moment in moments]
    for payloads in seconds:
        volts, amperes, soc = struct.unpack("<HHB3x", payloads[0][1])
        payloads[0] = payloads[0][0], struct.pack("<HHB3x", volts, 4000 + sign * (amperes - 4000), soc)
    return write_log(path, seconds)


@pytest.mark.parametrize(("count", "address", "sign"), [(4, 0, 1), (15, 3, -1), (24, 15, 1)])
def test_a_jk_s_cells_address_and_sign_are_found(bms, tmp_path, count, address, sign):
    drafted, last = drafted_and_replayed(bms, tmp_path, jk_log(tmp_path / "a.log", count, address, sign))
    assert (last["cell_count"], last["status"], last["battery_soc_pct"]) == (count, "ok", pytest.approx(59, abs=2))
    assert last["net_charge_ah"] < 0
    assert not drafted.err


def test_a_sign_that_is_not_settled_is_never_taken_in_silence(bms, tmp_path):
    log = jk_log(tmp_path / "a.log", 16, do="rest")
    drafted, _ = drafted_and_replayed(bms, tmp_path, log)
    assert "sign" in drafted.err
    assert "not certain" in bms("replay", log, "--config", tmp_path / "pack.yaml").err
    more = "  min_v: 2.8\n  max_v: 3.6\nlimits: {max_charge_a: 9, max_discharge_a: 9}\n"
    more += "inverter: {channel: b, protocol: sma}"
    (tmp_path / "pack.yaml").write_text(drafted.out.replace("\ncan:", f"\n{more}\ncan:"))
    assert "signals.current.positive first" in bms("check", "--config", tmp_path / "pack.yaml", "--log", log).err


def victron(charge_a=50.0, alarms="aa" * 8, soc=55, limits_size=8):
    return [
        (0x351, struct.pack("<HhhH", 532, round(10 * charge_a), 400, 500)[:limits_size]),
        (0x355, struct.pack("<HH", soc, 91)),
        (0x356, struct.pack("<hhh", 5290, -20, 200)),
        (0x35A, bytes.fromhex(alarms)),
        (0x373, struct.pack("<4H", 3300, 3312, 291, 295)),
    ]


def test_a_managed_battery_s_limits_and_alarms_reach_ours_and_its_soc_does_not(bms, tmp_path):
    def last(*seconds):
        return drafted_and_replayed(bms, tmp_path, write_log(tmp_path / "a.log", seconds))[1]

    free = last(*[victron()] * 20)
    assert (free["charge_limit_2s_a"], free["discharge_limit_2s_a"]) == (50, 40)
    assert (free["charge_voltage_limit_v"], free["discharge_voltage_limit_v"]) == (53.2, 50)
    other = last(*[victron(charge_a=7, soc=5, limits_size=6)] * 20)
    assert (other["charge_limit_2s_a"], other["battery_soc_pct"], other["battery_soh_pct"]) == (7, 5, 91)
    assert other["soc_pct"] == free["soc_pct"]
    assert last(victron(charge_a=0), *[victron()[1:]] * 200)["charge_limit_2s_a"] == 0  # silence lifts no limit
    alarmed = last(*[victron(alarms="a6" + "aa" * 7)] * 20)
    assert [(alarm["name"], alarm["level"]) for alarm in alarmed["alarms"]] == [("high_voltage", "critical")]
    assert (alarmed["charge_limit_2s_a"], alarmed["discharge_limit_2s_a"]) == (0, 40)
    assert not last(victron(alarms="a6" + "aa" * 7), *[victron()] * 20)["alarms"]


def test_a_profile_of_one_s_own_needs_no_python_and_any_key_can_be_overridden(bms, tmp_path):
    log = write_log(tmp_path / "a.log", [victron()] * 5)
    (tmp_path / "mine.yaml").write_text("title: Mine\nlike: victron\nsignals: {current: {scale: 2}}\n")
    config = (
        "name: a\nbattery: mine.yaml\ncell: {capacity_ah: 100}\nsignals: {current: {positive: discharge}, reported: }"
    )
    (tmp_path / "a.yaml").write_text(config)
    last = json.loads(bms("replay", log, "--config", tmp_path / "a.yaml", "--json").out)
    assert (last["current_a"], last["battery_soc_pct"]) == (4, None)


@pytest.mark.parametrize(
    ("battery", "said"),
    [
        ("jkk", "Did you mean jk"),
        ("{profile: jk, address: 99}", "from 0 to 15"),
        ("{profile: victron, poll: true}", "asks this battery for nothing"),
        ("pylon_plain", "no cell voltages"),
        ("orion", "Export the DBC"),
        ("clears.yaml", "sends nothing but reads"),
        ("circle.yaml", "in a circle"),
    ],
)
def test_a_wrong_battery_is_explained(bms, tmp_path, battery, said):
    (tmp_path / "clears.yaml").write_text(
        "title: A\nlike: leaf\ndiagnostics: {requests: {message: Cells, send: 14 FF}}"
    )
    (tmp_path / "circle.yaml").write_text("title: A\nlike: circle.yaml")
    (tmp_path / "a.yaml").write_text(f"name: a\ncell: {{capacity_ah: 1}}\nbattery: {battery}")
    refused = bms("check", "--config", tmp_path / "a.yaml", "--log", tmp_path / "none.log")
    assert refused.status == 2
    assert said in refused.err


def known_keys():
    usable = [name for name in built_in_profiles() if {"cells", "cell_min"} & set(built_in(name).signals)]
    configs = (config_from(trial_keys(name, None, not built_in(name).signals.get("cells"))) for name in usable)
    return sorted({key for config in configs for key in build_mapping(config).ids.masks})


@settings(max_examples=15)
@given(st.lists(st.tuples(st.sampled_from(known_keys()), st.binary(max_size=8)), max_size=12))
def test_stray_frames_neither_break_recognition_nor_hide_a_battery(stray):
    moment = next(iter(Simulation(scenario([{"do": "rest", "hours": 1}], chemistry="lfp", cells=8))))
    own = [(key_of(frame_id, False), data) for frame_id, data in jk_payloads(moment)]
    best = recognise([Frames.of((0.01 * n, *frame) for n, frame in enumerate(stray + own))])[0]
    assert (best.name, best.cell_count) == ("jk", 8)
