import csv
import gzip
import json
import subprocess
import sys

import can
import pytest
from cantools.database.can import Message

from bms.canbus.frames import ERROR_FRAME, key_of
from bms.canbus.ids import Ids
from bms.canbus.logs.reader import Log, LogOptions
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
    "TRC 1.0": ";##########\n 1) 1000 0123 2 01 AB\n 2) 1200 FFFFFFFF 4 00 00 00 08 -- BUSHEAVY\n"
    " 3) 1500 18FF50E5 8 00 01 02 03 04 05 06 07\n",
    "TRC 1.1": ";$FILEVERSION=1.1\n 1) 1000.0 Rx 0123 2 01 AB\n 2) 1200.0 Warng FFFFFFFF 4 00 00 00 08 BUSHEAVY\n"
    " 3) 1500.0 Tx 18FF50E5 8 00 01 02 03 04 05 06 07\n",
    "TRC 1.2": ";$FILEVERSION=1.2\n 1) 1000.000 1 Rx 0123 2 01 AB\n"
    " 2) 1500.000 1 Rx 18FF50E5 8 00 01 02 03 04 05 06 07\n",
    "TRC 1.3": ";$FILEVERSION=1.3\n 1) 1000.0 1 Rx 0123 - 2 01 AB\n"
    " 2) 1500.0 1 Rx 18FF50E5 - 8 00 01 02 03 04 05 06 07\n",
    "TRC 3.0": ";$FILEVERSION=3.0\n;$COLUMNS=N,O,T,B,I,d,R,V,S,A,r,s,L,D\n1 1000.000 DT 1 123 Rx - - - - - - 2 01 AB\n"
    "2 1100.000 XL 1 100 Tx - 00 03 00000456 0 0 1 03 11\n"
    "3 1500.000 FD 1 18FF50E5 Rx - - - - - - 8 00 01 02 03 04 05 06 07\n",
    "ASC, relative": "date Mon Jan 1 10:00:00 am 2024\nbase hex  timestamps relative\ninternal events logged\n"
    " 1.000000 1 123 Rx d 2 01 AB\n 0.300000 1 Statistic: D 0 R 0\n"
    " 0.200000 1 18FF50E5x Rx d 8 00 01 02 03 04 05 06 07\n",
    "BusMaster, relative": "***RELATIVE MODE***\n0:0:1:0000 Rx 1 0x123 s 2 01 AB \n"
    "0:0:0:5000 Rx 1 0x18FF50E5 x 8 00 01 02 03 04 05 06 07 \n",
    "tabs": "ParserFlags\tCh\tCounter\tT/R\tTime\tFlags\tCAN ID\tLen\tData\tParser Name\tdefault\n"
    "1\t0\t7\tRX\t5120040\t\t0x00000123\t2\t0x01 ab \tDefault Parser\t\n"
    "1\t0\t8\tRX\t5120540\t\t0x18ff50e5\t8\t0x00 01 02 03 04 05 06 07 \tDefault Parser\t\n",
    "aligned": "ParserFlags  Ch  Time     Flags  CAN ID      Len  Data\n"
    "1            0   5120040         0x00000123  2    0x01 ab\n"
    "1            0   5120540         0x18ff50e5  8    0x00 01 02 03 04 05 06 07\n",
    "a title, quotes and clock times": 'Trace\n\n"Time";"Identifier (hex)";"Format";"Data (hex)"\n'
    '"0:00:01,0";"123";"Std";"01 AB"\n"0:00:01,5";"18FF50E5";"Ext";"00 01 02 03 04 05 06 07"\n',
    "packed data, in another order": "DATA,Time (\N{MICRO SIGN}s),ID\n01AB,1000000,123\n"
    "0001020304050607,1500000,18FF50E5\n",
    "decimal bytes": "time_ms,id (dec),dlc,b0,b1,b2,b3,b4,b5,b6,b7\n0,291,2,1,171,,,,,,\n"
    "500,419385573,8,0,1,2,3,4,5,6,7\n",
    "milliseconds that look like CANHacker": "Time(ms) ID DLC Data\n0.0 123 2 01 AB\n"
    "500.0 18FF50E5 8 00 01 02 03 04 05 06 07\n",
    "BusMaster, over midnight": "***BUSMASTER Ver 3.2.2***\n***HEX***\n23:59:59:8000 Rx 1 0x123 s 2 01 AB \n"
    "0:0:0:3000 Rx 1 0x18FF50E5 x 8 00 01 02 03 04 05 06 07 \n***END***\n",
}


def read(path, content=None, wanted=(), buses=None, **options):
    if content is not None:
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    with open_source(path) as source:
        frames = list(
            Log(source, LogOptions(**options), Ids([Message(key, "M", 8, []) for key in wanted], (), buses)).frames()
        )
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


def test_mf4(tmp_path):
    script = f"import can\nwith can.Logger({str(tmp_path / 'a.mf4')!r}) as log:\n for t, key, data in {FRAMES}: log("
    script += "can.Message(1.7e9 + t, key & 0x1FFFFFFF, key > 0x7FF, data=data, channel=1))"
    subprocess.run([sys.executable, "-c", script], check=True)  # this process has hidden asammdf from python-can
    assert read(tmp_path / "log.txt", (tmp_path / "a.mf4").read_bytes()) == FRAMES


@pytest.mark.parametrize("where", [0, 40, None])
def test_nul_is_padding(tmp_path, where):
    text = TEXTS["tabs"].replace("\n", "\0\0\n")
    assert read(tmp_path / "a", text[:where] + "\0" * 250_000 + text[where or len(text) * (where is None) :]) == FRAMES


@pytest.mark.parametrize("steps_s", [[0.1] * 9, [0.001, 0.001, 0.098] * 9, [0.1001, 0.0999, 0.1] * 5])
def test_times_that_count_from_the_frame_before(tmp_path, steps_s):
    text = "".join(f" ({step_s:010.6f})  can0  123   [1]  00\n" for step_s in [0, *steps_s])
    assert read(tmp_path / "a", text)[-1][0] == pytest.approx(sum(steps_s))


def test_frames_a_little_out_of_order_are_no_intervals(tmp_path):
    text = "".join(f"({n / 100 + n % 2 / 50:.3f}) can0 123#00\n" for n in range(99))
    assert read(tmp_path / "a", text)[-1][0] == pytest.approx(0.99)


def headless(period):
    return "".join(f"{5120040 + period * n}\t101\t4\tC DA C DB\n" for n in range(30))


def test_a_table_without_a_header_and_the_unit_of_its_time(tmp_path, caplog):
    assert read(tmp_path / "a", headless(100))[1] == (0.1, 0x101, b"\x0c\xda\x0c\xdb")
    assert "read as ms" in caplog.text
    with pytest.raises(InputError, match=r"line 1: .* unclear. Give --time-unit s or --time-unit ms\."):
        read(tmp_path / "a", headless(10))
    assert read(tmp_path / "a", time_unit="ms")[1][0] == 0.01


def test_ids_that_a_spreadsheet_has_mangled_cost_only_their_rows(tmp_path, caplog):
    text = headless(100).replace("DB\n", "DB\n5120040\t2.00E+06\t1\t0\n", 25)
    assert len(read(tmp_path / "a", text)) == 30
    assert "line 2: a spreadsheet has turned an id or data into 2.00E+06; 25 such rows" in caplog.text


def test_the_dbc_tells_decimal_ids_from_hexadecimal(tmp_path):
    text = "time_s,id,data\n0,257,0C DA\n"
    assert [read(tmp_path / "a", text, wanted=[key])[0][1] for key in (257, 0x257)] == [257, 0x257]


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
    assert len(read(tmp_path / "a", text, wanted=[0x111, 0x123])) == 3
    with pytest.raises(InputError, match=r"line 4: 0x123 is on two buses.* --bus can1 or --bus can0"):
        read(tmp_path / "a", text := text + "(3.0) can0 123#04\n", wanted=[0x111, 0x123])
    chosen = read(tmp_path / "a", text, wanted=[0x111, 0x123], buses={0x123: "can1"})
    assert [frame[2] for frame in chosen] == [b"\1", b"\2", b"\3"]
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
