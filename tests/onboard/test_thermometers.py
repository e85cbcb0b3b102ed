"""Whatever the source, its coldest cell stops a charge, and no temperature is made up."""

import json
import struct

import numpy as np
import pytest
from helpers import Run, engine_for, hold, scenario

from bms.canbus.builder import build_mapping
from bms.canbus.decoder import Decoder
from bms.canbus.frames import Frames, key_of
from bms.canbus.topics import as_frame_data
from bms.config.file import Inverter, load_config
from bms.config.profile import built_in_presets, built_in_profiles
from bms.core.engine import Engine
from bms.core.sample import Sample
from bms.onboard.recognition import built_in, config_from
from bms.outputs.inverter import InverterFrames
from bms_sim.batteries import segmented


def reply(request_id, reply_id, request, answer):
    return [(request_id, bytes([len(request), *request]).ljust(8, b"\0"))] + [(reply_id, f) for f in segmented(answer)]


def kia_reply(cold):
    return reply(0x7E4, 0x7EC, b"\x22\1\1", b"\x62\1\1" + bytes(14) + struct.pack("bb", 12, cold) + bytes(43))


def zoe_reply(number, celsius):
    answer = struct.pack(">BHH", 0x62, number, 16 * celsius + 640)
    return reply(0x18DADBF1, 0x18DAF1DB, struct.pack(">BH", 0x22, number), answer)


def dialect(mean_c=12):
    return 0x356, struct.pack("<3h", 5290, 0, 10 * mean_c)


# From each maker's layout: the coldest cell is at `cold`, and any other thermometer at 12 degrees.
FRAMES = {
    "atto_3": lambda cold: [(0x447, bytes([0, cold + 40, 0, 52, 0, 0, 0, 0]))],
    "bmw_i3": lambda cold: [(0x1FA, bytes(6) + bytes([cold + 50, 62]))],
    "daly": lambda cold: [(0x18964001, bytes([1, 52, 52, cold + 40, 0, 0, 0, 0]))],
    "deye": lambda cold: [(0x200, struct.pack("<4x2h", 120, 10 * cold))],
    "deye_bank": lambda cold: [(0x361, struct.pack("<4x2h", 120, 10 * cold))],
    "growatt": lambda cold: [(0x313, struct.pack(">3h2x", 5290, 0, 10 * cold))],
    "jk": lambda cold: [(0x5F4, bytes([62, 1, cold + 50, 2, 55, 0, 0, 0]))],
    "kia_hyundai": lambda cold: [(0x596, struct.pack("6xbb", cold, 12))],
    "kia_hyundai_early": kia_reply,
    "kia_hyundai_obd": kia_reply,
    "leaf": lambda cold: reply(
        0x79B, 0x7BB, b"\x21\4", b"\x61\4" + struct.pack(">HbHbHbHb2x", 500, 12, 500, 12, 0xFFFF, -1, 500, cold)
    ),
    "luxpower": lambda cold: [(0x356, struct.pack("<4h", 5290, 0, 120, 10 * cold))],
    "meb": lambda cold: [(0x16A954A6, bytes([0, 0, 0, 104, 2 * cold + 80, 0, 0, 0]))],
    "pylon": lambda cold: [dialect(), (0x370, struct.pack("<2h4x", 120, 10 * cold))],
    "pylon_jk": lambda cold: [dialect(), (0x370, struct.pack("<2h4x", 12, cold))],
    "pytes": lambda cold: [(0x402, struct.pack("<2h4x", 120, 10 * cold))],
    "tesla": lambda cold: [(0x332, bytes([0, 0, 104, 2 * cold + 80, 0, 0]))],
    "vesc": lambda cold: [
        (0x2B0A, struct.pack(">BB3h", 0, 4, *[1200] * 3)),
        (0x2B0A, struct.pack(">BBh", 3, 4, 100 * cold)),
    ],
    "victron": lambda cold: [dialect(), (0x373, struct.pack("<4x2H", 273 + cold, 285))],
    "zoe_ph1": lambda cold: [(0x424, bytes([0, 0, 0, 0, cold + 40, 0, 0, 52]))],
    "zoe_ph2": lambda cold: zoe_reply(0x9013, cold) + zoe_reply(0x9014, 12),
}
TOPICS = {
    "batmon-ha": lambda cold: {"a/temperatures/1": 12, "a/temperatures/4": cold},
    "battery-emulator": lambda cold: {"a/info#temperature_max": 12, "a/info#temperature_min": cold},
    "dbus-serialbattery": lambda cold: {
        "N/a/battery//Dc/0/Temperature#value": 12,
        "N/a/battery//System/MinCellTemperature#value": cold,
    },
    "esphome-jk-bms": lambda cold: {f"a/sensor/temperature_sensor_{n}/state": c for n, c in ((1, 12), (4, cold))},
}
NEED_MORE = {"orion", "pylon_plain"}  # they cannot be used by themselves


def after_a_while(name, cold, **more):
    """The profile's thermometers, beside sound cells at rest."""
    battery = {"profile": name, "device": "a" if name in TOPICS else None}
    config = config_from({"name": "a", "battery": battery, "cell": {"capacity_ah": 100}} | more)
    mapping = build_mapping(config)
    if cold is None:
        frames = []
    elif name in TOPICS:
        frames = [(mapping.key_by_name[topic], as_frame_data(value)) for topic, value in TOPICS[name](cold).items()]
    else:
        frames = [(key_of(frame_id, False), data) for frame_id, data in FRAMES[name](cold)]
    (read,) = Decoder(mapping, 1.0).samples(
        Frames.of((0.01 * n, *frame) for n, frame in enumerate(frames or [(1, b"")])), 1
    )
    engine = Engine(mapping.pack(config))
    cell_v = np.full(mapping.cell_count, 3.3 if built_in(name).cell["model"] == "lfp" else 3.7)
    for time_s in range(0, 100, 4):
        last = engine.step(Sample(time_s, 0.0, cell_v, probes_c=read.probes_c))
    return last


@pytest.mark.parametrize("name", sorted({*built_in_profiles(), *built_in_presets()} - NEED_MORE))
def test_each_profile_s_coldest_cell_stops_a_charge(name):
    frozen, cool = after_a_while(name, -3), after_a_while(name, 11)
    assert frozen.temperature_min_c == pytest.approx(-3, abs=0.2)
    assert (frozen.limits[0, 0] == 0).all() and (frozen.limits[0, 1] > 0).all()
    assert (cool.limits > 0).all() and not cool.findings


def test_a_profile_s_thermometers_are_missed_only_if_an_inverter_is_driven():
    alone = after_a_while("vesc", None)
    assert (alone.limits > 0).all() and not alone.findings
    driving = after_a_while("vesc", None, inverter={"protocol": "victron", "channel": "b"})
    assert (driving.limits[0, 0] == 0).all()
    assert [finding.text[:13] for finding in driving.findings] == ["Thermometer 1"]


def test_a_pack_with_no_thermometer_drives_an_inverter_only_if_that_is_said(bms, config, tmp_path):
    (log := tmp_path / "a.log").write_text("(1.0) can0 100#0000000000000000\n")
    keys = {
        "signals": {"temperatures": []},
        "limits": {"max_charge_a": 9, "max_discharge_a": 9},
        "cell": {"max_v": 4.1},
    }
    inverter = {"protocol": "victron", "channel": "b"}
    refused = bms("check", "--log", log, "--config", config(inverter=inverter, **keys))
    assert refused.status == 2 and "set inverter.assumed_temperature_c" in refused.err
    allowed = config(inverter=inverter | {"assumed_temperature_c": 15}, **keys)
    assert not bms("check", "--log", log, "--config", allowed).err


def sent_c(snapshot, **settings):
    frames = dict(InverterFrames(Inverter(channel="b", protocol="luxpower", **settings)).frames(snapshot, 0))
    return frames and [tenths / 10 for tenths in struct.unpack("<4x2h", frames[0x356])]


def test_the_inverter_hears_the_last_temperature_or_the_owner_s_and_never_ours():
    assert sent_c(after_a_while("jk", -3)) == [12, -3]
    engine = engine_for(scenario([{"do": "rest", "hours": 1}], cells=4))
    unknown = hold(engine, 5, [3.7] * 4, temperature_c=np.nan)
    assert (sent_c(unknown), sent_c(unknown, assumed_temperature_c=15)) == ({}, [15, 15])
    hold(engine, 5, [3.7] * 4, temperature_c=7)
    assert sent_c(hold(engine, 700, [3.7] * 4, temperature_c=np.nan, step_s=10)) == [7, 7]


def test_sol_ark_also_hears_the_capacity():
    last = Run(scenario([{"do": "rest", "hours": 0.1}], cells=4)).snapshots[-1]
    frames = dict(InverterFrames(Inverter(channel="b", protocol="pylontech", pad=True)).frames(last, 0))
    assert frames[0x379] == (100).to_bytes(8, "little")


@pytest.mark.parametrize(
    "probes", ["temp_1,temp_2", "temperature_c,temperature_2_c", "Battery Temp (C),Cell Temp 2 (C)"]
)
@pytest.mark.parametrize("second_c", [-3, 75])
def test_every_thermometer_of_a_table_counts(bms, tmp_path, probes, second_c):
    rows = [f"{time_s},0,3.3,3.3,20,{second_c},-20,90" for time_s in range(60)]
    header = f"time_s,current_a,cell_1_v,cell_2_v,{probes},ambient_temp,mos_temp"
    (table := tmp_path / "a.csv").write_text("\n".join([header, *rows]))
    screen = bms("replay", table, "--cell", "lfp", "--capacity-ah", 100, "--json")
    last = json.loads(screen.out)
    assert [last["temperature_min_c"], last["temperature_max_c"]] == sorted([20, second_c])
    assert last["charge_limit_2s_a"] == 0 and "Not used: ambient_temp, mos_temp" in screen.err


def test_a_draft_from_a_dbc_takes_every_thermometer_and_a_cell_that_is_low(bms, tmp_path):
    def message(number, title, *signals):
        lines = [
            f' SG_ {name} : {16 * n}|16@1+ ({scale},0) [0|0] "{unit}" X'
            for n, (name, scale, unit) in enumerate(signals)
        ]
        return "\n".join([f"BO_ {number} {title}: 8 X", *lines, ""])

    def probes(*names):
        return [(name, 1, "degC") for name in names]

    messages = [
        message(1, "Pack", ("PackCurrent", 0.1, "A")),
        message(2, "Cells", *[(f"Cell{n}", 0.001, "V") for n in (1, 2, 3, 4)]),
        message(3, "Heat", *probes("Temp1", "Temp2", "DeltaTemp", "MosTemp")),
        message(4, "More", *probes("FrontTemp", "Ntc7")),
        message(5, "Thermistors", ("Index", 1, ""), *probes("Reading")),
    ]
    (dbc := tmp_path / "a.dbc").write_text("\n".join(messages))
    payloads = [(1, [0] * 4), (2, [3300, 2100, 3300, 3300]), (3, [20, 21, 1, 50]), (4, [22, 23, 0, 0])]
    payloads += [(5, [index, 24, 0, 0]) for index in range(3)]
    lines = [
        f"({time_s}.{n}) can0 {key:03X}#{struct.pack('<4H', *values).hex()}\n"
        for time_s in range(5)
        for n, (key, values) in enumerate(payloads)
    ]
    (log := tmp_path / "a.log").write_text("".join(lines))
    drafted = bms("init", dbc, "--log", log, "--capacity-ah", 100)
    (path := tmp_path / "pack.yaml").write_text(drafted.out)
    mapping = build_mapping(load_config(path))
    taken = {name.split(".")[1] for name in mapping.names[mapping.temperatures]}
    assert taken == {"Temp1", "Temp2", "FrontTemp", "Ntc7", "Reading #1", "Reading #2", "Reading #3"}
    assert mapping.cell_count == 4 and "Heat.DeltaTemp, Heat.MosTemp" in drafted.err
