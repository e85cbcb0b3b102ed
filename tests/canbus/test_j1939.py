import json
import struct

import can
import pytest
import yaml
from helpers import wait_for

from bms.canbus.builder import build_mapping
from bms.canbus.decoder import Decoder
from bms.canbus.frames import Frames, key_of
from bms.config.file import load_config
from bms.errors import InputError

DBC = """VERSION ""
BO_ 2566852862 Pack: 8 X
 SG_ Current : {current} "A" X
BO_ 2565865214 Cells: 6 X
 SG_ Cell1 : 0|16@1+ (0.001,0) [0|0] "V" X
 SG_ Cell2 : 16|16@1+ (0.001,0) [0|0] "V" X
 SG_ Cell3 : 32|16@1+ (0.001,0) [0|0] "V" X
"""
J1939 = 'BA_DEF_ "ProtocolType" STRING ;\nBA_ "ProtocolType" "J1939";\n'
WORD = "0|16@1+ (0.05,-1600) [-1600|1612.75]"


def write(tmp_path, current=WORD, more=J1939, signal=None, **can):
    (tmp_path / "a.dbc").write_text(DBC.format(current=current) + more)
    signals = {"current": {"signal": "Current"} | (signal or {}), "cells": "Cell*"}
    settings = {"name": "a", "cell": {"model": "lfp", "capacity_ah": 100}, "can": {"dbc": "a.dbc"} | can}
    (tmp_path / "a.yaml").write_text(yaml.safe_dump(settings | {"signals": signals}))
    return tmp_path / "a.yaml"


def counters(path, *frames):
    decoder = Decoder(build_mapping(load_config(path)), 1.0)
    list(decoder.samples(Frames.of((0, key_of(frame_id, True), data) for frame_id, data in frames), 1))
    return decoder.counters


def raw(value):
    return value.to_bytes(8, "little")


FLOAT = "0|32@1- (1,0) [0|0]", "SIG_VALTYPE_ 2566852862 Current : 1;\n"


@pytest.mark.parametrize(
    ("current", "more", "signal", "good", "missing"),
    [
        ("0|16@1- (0.1,0) [0|0]", 'VAL_ 2566852862 Current 32768 "SNA" ;\n', {}, raw(0x8001), raw(0x8000)),
        ("0|16@1- (0.1,0) [0|0]", 'VAL_ 2566852862 Current -32768 "SNA" ;\n', {}, raw(0x8001), raw(0x8000)),
        ("0|16@1- (0.1,0) [0|0]", "", {"not_available": 3276.8}, raw(0x8001), raw(0x8000)),
        ("0|16@1+ (0.01,0) [0|0]", 'VAL_ 2566852862 Current -2 "Error" ;\n', {}, raw(0xFFFD), raw(0xFFFE)),
        (*FLOAT, {}, struct.pack("<f4x", -998), struct.pack("<f4x", -999)),
        (*FLOAT, {"not_available": 77.7}, struct.pack("<f4x", 77), struct.pack("<f4x", 77.7)),
        (FLOAT[0], FLOAT[1] + 'VAL_ 2566852862 Current 500 "SNA" ;\n', {}, raw(500), struct.pack("<f4x", 500)),
        (WORD, J1939, {}, raw(0xFAFF), raw(0xFB00)),
        (WORD, J1939 + "BO_ 9 Slip: 8 X\n SG_ V9 : 0|16@1+ (1,0\n", {}, raw(0xFAFF), raw(0xFE00)),
        ("0|16@1+ (0.01,0) [0|655.35]", J1939, {}, raw(0xFDFF), raw(0xFE00)),
        ("0|8@1+ (1,-125) [0|0]", J1939, {}, raw(0xFA), raw(0xFE)),
        ("0|10@1+ (1,0) [0|0]", J1939, {}, raw(0x3FA), raw(0x3FE)),
        ("0|32@1+ (0.000001,0) [0|0]", J1939, {}, raw(0xFAFFFFFF), raw(0xFE000000)),
    ],
)
def test_not_available_is_no_current(tmp_path, current, more, signal, good, missing):
    path = write(tmp_path, current, more, signal)
    assert [counters(path, (0x18FF10FE, data))["not_available"] for data in (good, missing)] == [0, 1]


def test_a_message_is_known_by_its_group(tmp_path):
    heard = [(0x0CFF10F3, raw(32000)), (0x18EF21F3, raw(3300)), (0x18FF11F3, raw(0))]  # the second has a destination
    assert counters(write(tmp_path), *heard)["unmapped_frames"] == 1
    assert counters(write(tmp_path, more=""), *heard)["unmapped_frames"] == 3
    assert counters(write(tmp_path, more="", source_address="0xF3"), *heard)["unmapped_frames"] == 1
    assert build_mapping(load_config(write(tmp_path))).ids.filters("can0") == {
        key_of(0x18FF10FE, True): 0x03FFFF00,
        key_of(0x18EFFEFE, True): 0x03FF0000,
    }


def test_two_packs_are_never_merged(tmp_path, bms):
    heard = [(0x18FF10F3, raw(32000)), (0x18FF10F4, raw(0xFE00)), (0x18FF10FE, raw(0xFE00))]
    with pytest.raises(InputError, match=r"0xF3 and 0xF4.*can\.source_address"):
        counters(write(tmp_path), *heard)
    found = counters(write(tmp_path, source_address="0xF3"), *heard)
    assert (found["unmapped_frames"], found["not_available"]) == (2, 0)


def test_a_daemon_keeps_to_the_sender_in_use(tmp_path, daemon, caplog):
    path = write(tmp_path, interface="virtual", channel=str(tmp_path))

    def hear(station, *addresses):
        """Each sends its own address as its current, and as its cells' millivolts over 3 V."""
        frames = station.counters()["frames"] + 2 * len(addresses)
        for address in addresses:
            bus.send(can.Message(arbitration_id=0x18FF1000 | address, data=raw(32000 + 20 * address)))
            bus.send(can.Message(arbitration_id=0x18EFFF00 | address, data=struct.pack("<3H", *[3000 + address] * 3)))
        wait_for(lambda: station.counters()["frames"] == frames)
        heard_s = station.engine.time_s
        wait_for(lambda: station.engine.time_s > heard_s + 0.2 or heard_s != heard_s)
        return round(station.snapshot.current_a), round(1000 * station.snapshot.cell_max_v - 3000)

    with can.Bus(str(tmp_path), "virtual") as bus:
        station = daemon(path)
        assert hear(station, 9, *[3] * 6) == (3, 3)  # one stray frame came first
        assert hear(station, 3, *[4] * 20) == (3, 3)
        assert station.counters()["other_sender_frames"] >= 40 and "0x04 sends this pack's messages too" in caplog.text
        station.stop()
        assert hear(daemon(path), 4, 3, 4, 3, 4) == (3, 3)


def test_the_users_address_replaces_one_that_the_dbc_gives(tmp_path):
    path = write(tmp_path, source_address="0xF4")
    fixed = (tmp_path / "a.dbc").read_text().replace("2566852862", "2566852851").replace("2565865214", "2565865203")
    for text in (fixed, fixed.replace(J1939, "")):
        (tmp_path / "a.dbc").write_text(text)
        heard = [counters(path, (frame_id, raw(32000)))["unmapped_frames"] for frame_id in (0x18FF10F3, 0x18FF10F4)]
        assert heard == [1, 0]


def test_a_sensor_at_an_address_of_its_own_is_still_read_and_said_so(tmp_path, caplog):
    path = write(tmp_path, source_address="0xF4")
    (tmp_path / "a.dbc").write_text((tmp_path / "a.dbc").read_text().replace("2566852862", "2566852641"))
    assert counters(path, (0x18FF1021, raw(32000)))["unmapped_frames"] == 0 and "0x21" in caplog.text


def test_an_address_that_cannot_be_honoured_is_refused(config):
    with pytest.raises(InputError, match=r"can\.source_address: the mapped messages have 11-bit ids"):
        build_mapping(load_config(config(can={"source_address": 3})))


def test_init_drafts_one_of_two_packs_whose_current_is_on_another_bus(tmp_path, bms):
    write(tmp_path)
    rows = ["can0 18FF10F3#387C", "can1 18EFFFF3#E40CE50CE40C", "can0 18FF10F4#007D", "can1 18EFFFF4#800C800C800C"]
    (log := tmp_path / "a.log").write_text("".join(f"({n}.0) {row}\n" for n in range(10, 47) for row in rows))
    (draft := tmp_path / "draft.yaml").write_text(bms("init", tmp_path / "a.dbc", "--log", log).out)
    last = json.loads(bms("replay", log, "--config", draft, "--json").out)
    assert (last["cell_max_v"], last["net_charge_ah"]) == pytest.approx((3.301, -0.1), abs=0.003)
