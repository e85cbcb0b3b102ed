import csv
import gzip
import json

import can
import pytest

from bms.canbus.frames import ERROR_FRAME, key_of
from bms.canbus.logs import Log
from bms.errors import InputError
from bms.files.text import open_source

FRAMES = [(0.0, 0x123, b"\1\xab"), (0.5, key_of(0x18FF50E5, True), bytes(range(8)))]
TEXTS = {
    "candump log": "(10.000000) can0 123#01AB\n(10.500000) can0 18FF50E5#0001020304050607\n",
    "candump screen": " (10.000000)  can0  123   [2]  01 AB   '..'\n"
    " (10.5)  can0  18FF50E5   [8]  00 01 02 03 04 05 06 07\n",
    "candump dates": " (2024-01-31 10:00:00.000)  can0  123   [2]  01 AB\n"
    " (2024-01-31 10:00:00.500)  can0  18FF50E5   [8]  00 01 02 03 04 05 06 07\n",
    "SavvyCAN": "Time Stamp,ID,Extended,Dir,Bus,LEN,D1,D2,D3,D4,D5,D6,D7,D8\n"
    "1000000,00000123,false,Rx,0,2,01,AB,00,00,00,00,00,00,\n1500000,18FF50E5,true,Rx,0,8,00,01,02,03,04,05,06,07,\n",
    "GVRET, wrapping": "Time Stamp,ID,Extended,Bus,LEN,D1,D2,D3,D4,D5,D6,D7,D8\n"
    "4294867296, 123, false, 0, 2, 1, AB\n400000, 18FF50E5, true, 0, 8, 0, 1, 2, 3, 4, 5, 6, 7\n",
    "CANHacker, wrapping": "@ TEXT @ 3\r59,800000\t1\t00000004\t123\t2\t01 AB\t00000000\t AB \t\r"
    "00,300000\t1\t00000004\t18FF50E5\t8\t00 01 02 03 04 05 06 07\t00000000\t\r",
    "old CANHacker": "Time   ID     DLC Data                    Comment\n"
    "10,000 123 2 01 AB\n10,500 18FF50E5 8 00 01 02 03 04 05 06 07\n",
    "CRTD": "9.0 CXX started\n10.000 1R11 123 01 ab\n10.2 1CEV event\n10.500 1R29 18FF50E5 00 01 02 03 04 05 06 07\n",
    "BusMaster, over midnight": "***BUSMASTER Ver 3.2.2***\n***HEX***\n23:59:59:8000 Rx 1 0x123 s 2 01 AB \n"
    "0:0:0:3000 Rx 1 0x18FF50E5 x 8 00 01 02 03 04 05 06 07 \n***END***\n",
}


def read(path, content=None, **options):
    if content is not None:
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    with open_source(path) as source:
        frames = list(Log(source, **options).frames())
    return [(round(time_s - frames[0][0], 4), key, bytes(data)) for time_s, key, data in frames]


@pytest.mark.parametrize(
    "packing", [str.encode, lambda text: gzip.compress(text.encode()), lambda text: text.encode("utf-16")]
)
@pytest.mark.parametrize("name", TEXTS)
def test_text_formats_are_known_by_content(tmp_path, name, packing):
    assert read(tmp_path / "log.txt", packing(TEXTS[name])) == FRAMES


@pytest.mark.parametrize("packing", [bytes, gzip.compress])
@pytest.mark.parametrize("suffix", ["asc", "blf", "csv", "db", "log", "trc"])
def test_what_python_can_writes(tmp_path, suffix, packing):
    with can.Logger(original := tmp_path / f"a.{suffix}") as logger:
        for time_s, key, payload in FRAMES:
            extended = key > 0x7FF
            logger(
                can.Message(
                    timestamp=1.7e9 + time_s,
                    arbitration_id=key & 0x1FFFFFFF,
                    is_extended_id=extended,
                    data=payload,
                    channel=1,
                )
            )
    assert read(tmp_path / "log.txt", packing(original.read_bytes())) == FRAMES


def test_fd_remote_and_error_frames(tmp_path):
    text = f"(1.0) can0 123##1{'AA' * 12}\n(1.0) can0 123#R\n(1.0) can0 20000040#0000000000000000\n"
    assert [frame[1:] for frame in read(tmp_path / "a", text)] == [
        (0x123, b"\xaa" * 12),
        (0x123, b""),
        (ERROR_FRAME, bytes(8)),
    ]


def test_a_cut_off_file_is_read_up_to_the_cut(tmp_path, caplog):
    assert read(tmp_path / "a", TEXTS["candump log"] + "(11.0) can0 12") == FRAMES
    assert "line 3: the last line is cut off" in caplog.text
    whole = gzip.compress("".join(f"({n}.0) can0 123#{n * n:016X}\n" for n in range(20_000)).encode())
    assert 5000 < len(read(tmp_path / "a", whole[: len(whole) // 2])) < 15_000


def test_several_buses(tmp_path):
    text = "(1.0) can0 111#01\n(1.0) can1 123#02\n(2.0) can1 123#03\n"
    assert [frame[2] for frame in read(tmp_path / "a", text, wanted=[0x123]) if frame[1] == 0x123] == [b"\2", b"\3"]
    assert read(tmp_path / "a", text, bus="can0") == [(0, 0x111, b"\1")]
    with pytest.raises(InputError, match=r"line 2: .* --bus can0 or --bus can1"):
        read(tmp_path / "a", text, wanted=[0x111, 0x123])
    with pytest.raises(InputError, match="no bus can7"):
        read(tmp_path / "a", text, bus="can7")


@pytest.mark.parametrize(
    ("text", "message"), [("hello\n", "not a CAN log"), (TEXTS["CRTD"] + "junk\n" * 50, "line 5: 'junk'")]
)
def test_what_is_no_log(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path / "a", text)


@pytest.mark.parametrize("row", range(5))
def test_real_packs(bms, data, row):
    expected = list(csv.DictReader((data / "can/expected.csv").read_text().splitlines()))[row]
    log = data / "can" / expected.pop("log")
    last = json.loads(bms("replay", log, "--config", log.parent / "pack.yaml", "--json").out)
    assert float(expected.pop("soc_pct_low")) <= last["soc_pct"] <= float(expected.pop("soc_pct_high"))
    assert {key: last[key] for key in expected} == pytest.approx(
        {key: float(value) for key, value in expected.items()}, abs=6e-4
    )


def test_an_original_with_a_wrapping_clock_equals_its_conversion(data):
    assert read(data / "can/ingo-13s/charge.can.gz")[-1] == pytest.approx(read(data / "can/ingo-13s/charge.log.gz")[-1])
