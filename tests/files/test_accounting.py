"""What a series, a time and a unit are. Every row is accounted for, and every hint works when it is followed."""

import os
import re
import shlex
import subprocess
import sys
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pytest
from files.test_exports import ROWS, SHEET, assert_is_the_pack, at, changes, home_assistant, read, wide
from helpers import read_tables

from bms.errors import InputError
from bms.files import account

HEADER = "Time,Current,Temp,Cell 1,Cell 2,Cell 3"
NAMES = ["current", "temperature", *(f"cell_voltage_{n}" for n in (1, 2, 3))]
INFLUX = ",result,table,_time,_value,_field,_measurement,"
OTHER = np.add(ROWS, [3, 0, 5, 0.1, 0.1, 0.1])
OTHER[:, 1:] = OTHER[::-1, 1:]


def dated(rows, header=HEADER):
    return wide(header, lambda time_s, *rest: (at(time_s), *rest), rows)


def influx(tags, rows=ROWS):
    return "".join(f",,0,{at(row[0])},{row[n + 1]},{tags(n)}\n" for n in range(5) for row in rows.tolist())


def changed(where, value, rows=ROWS):
    rows = rows.copy()
    rows[where] = value
    return rows


def followed(tmp_path, *texts):
    """Reads them with the options that each error gives."""
    columns = []
    for _ in range(4):
        try:
            found = read(tmp_path, *texts, columns=columns)
            assert columns
            return found
        except InputError as error:
            hints = re.findall(r"--column ('[^']*'|\S+?)(?=\.? |\.$)", str(error))
            assert hints and not set(columns) & {shlex.split(hint)[0] for hint in hints}, error
            columns += [shlex.split(hint)[0] for hint in hints]
    raise AssertionError(columns)


SAME = {
    "a cell's number in a tag": INFLUX
    + "cell_index\n"
    + influx(lambda n: f"{NAMES[n]},cells," if n < 2 else f"voltage,cells,{n - 2}"),
    "the name in _measurement": INFLUX + "portal\n" + influx(lambda n: f"value,battery/{NAMES[n]},a1"),
    "InfluxDB 1's tags": "name,tags,time,value\n"
    + "".join(
        f'{NAMES[n] if n < 2 else "cell_voltage"},"host=a{f",cell={n - 1}" * (n > 1)}",{at(row[0])},{row[n + 1]}\n'
        for n in range(5)
        for row in ROWS.tolist()
    ),
    "an id for each row": "id,entity_id,state,last_changed\n"
    + "".join(f"{n},{name},{value},{when}\n" for n, (name, value, when) in enumerate(changes())),
    "rows a little out of order": dated(ROWS[np.r_[:40, 45, 41:45, 40, 46:120]]),
    "more fields than names": dated(np.c_[ROWS, ROWS[:, :2]]),
    "volts that become millivolts": dated(changed(np.s_[60:, 3:], 1000 * ROWS[60:, 3:])),
}


@pytest.mark.parametrize("form", SAME)
def test_it_reads_as_the_clean_file(tmp_path, form):
    assert_is_the_pack(read(tmp_path, SAME[form]))


def test_a_lone_large_code_is_no_voltage_in_millivolts(tmp_path):
    assert read(tmp_path, dated(changed((9, 4), 4095))).rows[9][4] == 4095


def long_history():
    rows = np.tile(ROWS, (3, 1))
    rows[:, 0] = 10 * np.arange(len(rows))
    return rows


def test_entities_that_go_on_under_a_copys_name_are_joined(tmp_path):
    rows = long_history()
    later = ((f"{name}_2", value, when) for name, value, when in changes(rows=rows[180:]))
    found = read(tmp_path, home_assistant(changes(rows=rows[:180]), later))
    np.testing.assert_allclose(found.rows, rows, atol=1e-3)
    assert found.taken["Temperature"] == "sensor.house_temperature_sensor_1"


def test_the_hint_for_a_renamed_battery_leads_to_all_of_its_rows(tmp_path):
    rows = long_history()
    found = followed(tmp_path, home_assistant(changes("old", rows[:180]), changes("new", rows[180:])))
    np.testing.assert_allclose(found.rows, rows, atol=1e-3)


HINTED = {
    "two packs that differ in a tag": INFLUX
    + "host\n"
    + influx(lambda n: f"{NAMES[n]},bms,house")
    + influx(lambda n: f"{NAMES[n]},bms,shed", OTHER),
    "two packs in Home Assistant": home_assistant(changes(), changes("shed", OTHER)),
    "two currents with one name": dated(np.c_[ROWS, OTHER[:, 1]], HEADER + ",Current"),
    "two times with one name": dated(np.c_[ROWS, OTHER[:, 0]], HEADER + ",Time"),
    "two packs' cells with the same names": dated(np.c_[ROWS, OTHER[:, 3:]], HEADER + ",Cell 1,Cell 2,Cell 3"),
    "two currents whose names hold spaces": dated(
        np.c_[ROWS, OTHER[:, 1]], HEADER.replace("Cur", "House Battery Cur") + ",Shed Battery Current"
    ),
}


@pytest.mark.parametrize("form", HINTED)
def test_a_hint_works_when_it_is_followed(tmp_path, form):
    assert_is_the_pack(followed(tmp_path, HINTED[form]))


def test_a_time_that_the_user_names_keeps_its_unit(tmp_path):
    text = wide("Run (min),current_a,voltage_v", lambda time_s, a, _, v, *rest: (time_s / 60, a, v))
    assert read(tmp_path, text, columns=["time=Run (min)"]).rows[-1][0] == pytest.approx(ROWS[-1, 0])


def test_files_whose_clocks_each_start_at_0_are_not_interleaved(tmp_path):
    first, second = (wide(HEADER, lambda *row: row, rows) for rows in (ROWS, OTHER))
    with pytest.raises(InputError, match=r"clocks each start at 0. Replay each file alone"):
        read(tmp_path, first, second)
    with pytest.raises(InputError, match=r"line 122: time goes back .* replay each part alone"):
        read(tmp_path, first + second.split("\n", 1)[1])
    with pytest.raises(InputError, match="two packs"):
        read(tmp_path, dated(ROWS), dated(OTHER))
    assert read(tmp_path, first, first).account.left_out == {account.REPEATED: len(ROWS)}


@pytest.mark.parametrize(("row", "time_s"), [(0, -1.7e9), (60, 3.2e8), (60, -9e6), (359, 3.2e8)])
@pytest.mark.parametrize("is_long", [False, True])
def test_a_wild_date_costs_its_own_row(tmp_path, row, time_s, is_long):
    rows = changed((row, 0), time_s, long_history())
    found = read(
        tmp_path, INFLUX + "host\n" + influx(lambda n: f"{NAMES[n]},bms,shed", rows) if is_long else dated(rows)
    )
    assert np.diff(np.array(found.rows)[:, 0]).max() <= 20 and len(found.rows) == len(rows) - 1
    assert +found.account.left_out == {account.OUT_OF_TIME: 5 if is_long else 1}


def test_an_hourly_mean_is_of_the_hour_before_its_stamp(tmp_path):
    times_s = [*range(600, 4 * 3600, 3600), *range(11460, 14000, 60)]
    currents = [("bms_current", n, at(time_s)) for n, time_s in enumerate(times_s)]
    voltages = [("bms_cell_voltage_1", 3.3, at(time_s)) for time_s in times_s]
    found = read(tmp_path, home_assistant(currents, voltages), positive="charge")
    assert [row[1] for row in found.rows[:6]] == [0, 1, 2, 3, 4, 5]


@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
@pytest.mark.parametrize("cut", [20, 30, 36, 40, 60])
def test_no_hour_is_lost_between_two_files_at_the_end_of_summer_time(tmp_path, zone, cut):
    start = datetime(2026, 10, 24, 22, tzinfo=UTC)
    times = [(start + timedelta(minutes=5 * n)).astimezone(ZoneInfo("Europe/Berlin")) for n in range(80)]
    lines = [f"{time:%Y-%m-%d %H:%M},{n},3.3\n" for n, time in enumerate(times)]
    texts = ["".join(["time,current_a,voltage_v\n", *part]) for part in (lines[:cut], lines[cut:])]
    found = read(tmp_path, *texts[:: 1 if cut == 40 else -1], zone=zone, positive="charge")
    assert [row[:2] for row in found.rows] == [[300 * n, n] for n in range(80)]


def test_every_row_is_accounted_for_and_a_bad_file_does_not_end_the_batch(tmp_path, bms):
    lines = dated(ROWS[:60]).splitlines(keepends=True)
    lines[20] = lines[20].rstrip() + lines.pop(21)
    paths = [tmp_path / f"{n}.csv" for n in range(3)]
    late = dated(np.add(ROWS[60:], [86400, 0, 0, 0, 0, 0])) + at(90000)
    for path, text in zip(paths, ["".join(lines), dated(ROWS).split("\n", 1)[1], late], strict=True):
        path.write_text(text)
    said = " ".join(bms("replay", *paths, "--cell", "lfp", "--capacity-ah", 100).out.split())
    assert "118 of 120 rows were used, which hold 0.01 days of readings. Another 1.00 days are gaps" in said
    assert f"1 row {account.TOO_LONG}" in said and f"1 row {account.CUT_OFF}" in said
    assert re.search(r"Left out: \S*1\.csv: no header", said) and "after 0.0 days of use" in said


def test_the_rows_of_other_entities_are_counted(tmp_path):
    found = read(tmp_path, text := home_assistant(changes())).account
    assert (found.rows, +found.left_out) == (text.count("\n") - 1, {account.OTHER_THINGS: 10})


def test_numbered_rows_whose_column_has_no_name_are_not_read_one_place_off(tmp_path):
    text = wide(HEADER, lambda time_s, *rest: (int(time_s) // 10 + 1, at(time_s), *rest))
    with pytest.raises(InputError, match="Write row, at the start"):
        read(tmp_path, text)
    assert_is_the_pack(read(tmp_path, "row," + text))


def test_a_cyclers_current_without_a_sign_is_blamed_on_the_right_column(tmp_path):
    lines = ["Today's Date\t03/20/2020", "Rec#\tCyc#\tTest (Sec)\tStep (Sec)\tAmps\tVolts\tState\tDPt Time"]
    ways = np.repeat([1, 0, -1, 0], 50)
    for n, (way, volts) in enumerate(zip(ways, 3.5 + 0.01 * ways.cumsum(), strict=True)):
        lines.append(f"{n}\t0\t{30 * n}\t{30 * n % 1500}\t{abs(way)}.0\t{volts:.3f}\t{'RCD'[way]}\t{at(30 * n)}")
    with pytest.raises(InputError, match="'Amps' has one sign both in charge and in discharge"):
        read(tmp_path, "\n".join(lines))


def test_a_files_name_that_is_not_utf_8_does_not_break_the_report(tmp_path, bms):
    (path := tmp_path / os.fsdecode(b"M\xe4rz.csv")).write_text(dated(ROWS))
    report = tmp_path / "report.html"
    assert bms("replay", path, "--cell", "lfp", "--capacity-ah", 100, "--report", report).status == 0
    assert "M?rz.csv" in report.read_text()


@pytest.mark.parametrize("stray", ["X1048576", "XFD9000"])
def test_a_stray_cell_far_from_the_table_takes_no_memory(tmp_path, stray):
    book = openpyxl.Workbook()
    for row in SHEET:
        book.active.append(row)
    book.active[stray] = "note"
    book.save(path := tmp_path / "in.xlsx")
    script = f"""
from pathlib import Path
from bms.files.spreadsheet import open_sheets
with open_sheets(Path({str(path)!r})):
    print(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
"""
    assert int(subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout) < 200_000
    assert_is_the_pack(read_tables(path))
