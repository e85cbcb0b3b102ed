"""Other programs' exports, and spreadsheets."""

import tracemalloc
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pytest
from helpers import read_tables
from odf.opendocument import OpenDocumentSpreadsheet
from odf.table import Table, TableCell, TableRow
from odf.text import P

from bms import Pack
from bms.api.recording import open_recording
from bms.canbus.logs.reader import LogOptions
from bms.core.sign import sign_shown
from bms.errors import InputError
from bms.files import longtable, merging
from bms.files.choices import Choices
from bms.files.conventions import mean_cell_v
from bms.files.names import recognise_any

START = datetime(2026, 3, 4, 23, 50, tzinfo=UTC)  # the next day shows which number is the day
AMPS = np.random.default_rng(1).integers(-300, 300, 120) / 10
ROWS = np.column_stack([10.0 * np.arange(120), AMPS, 20 + np.arange(120) // 40, 3.3 + np.outer(AMPS, [1, 2, 3]) / 1000])
ROWS = ROWS.round(3)
ENTITIES = ["current", "temperature_sensor_1", "cell_voltage_1", "cell_voltage_2", "cell_voltage_3"]
DECOYS = [
    *("balancing_current", "max_charge_current", "delta_cell_voltage", "average_cell_voltage", "cell_resistance_1"),
    *("power_tube_temperature", "min_voltage_cell", "balance_trigger_voltage", "state_of_charge"),
]


def at(time_s, form="%Y-%m-%dT%H:%M:%S.000Z", zone=UTC):
    return (START + timedelta(seconds=time_s)).astimezone(zone).strftime(form)


def day_number(time_s):
    """As a spreadsheet saves a date in a cell that is formatted as a number."""
    return 25569 + (START.timestamp() + time_s) / 86400


def wide(header, line, rows=ROWS):
    return "\n".join([header, *(",".join(map(str, line(*row))) for row in rows.tolist()), ""])


def changes(device="house", rows=ROWS):
    """Each entity is stamped a few milliseconds after the last, as Home Assistant does."""
    for n, name in enumerate(ENTITIES + DECOYS):
        values = rows[:, 1 + n] if n < len(ENTITIES) else np.full(len(rows), 1.0)
        for row in np.flatnonzero(np.diff(values, prepend=np.inf)):
            yield f"{device}_{name}", values[row], at(rows[row, 0]).replace(".000", f".00{min(n, 4) // 5}")


def home_assistant(*series):
    lines = [f"sensor.{name},{value},{when}\n" for one in series for name, value, when in one]
    return "entity_id,state,last_changed\n" + "".join(lines) + f"sensor.living_room_temperature,35,{at(0)}\n"


def influx():
    head = "#group,false,false,true,true,false,false,true,true,true\n#datatype,string,long\n#default,_result,,\n"
    head += ",result,table,_start,_stop,_time,_value,_field,_measurement,entity_id\n"
    values = [f",,0,{at(0)},{at(9999)},{when},{value},value,state,{name}\n" for name, value, when in changes()]
    texts = f",result,table,_time,_field,_value,entity_id\n,,9,{at(0)},friendly_name_str,Current,house_current\n"
    return head + "".join(values[:200]) + "\n" + texts + "\n" + head + "".join(values[200:])


def dated(form, zone=UTC):
    return wide("Time,Current,Temperature,Cell 1,Cell 2,Cell 3", lambda t, *rest: (f'"{at(t, form, zone)}"', *rest))


EXPORTS = {
    "Home Assistant": home_assistant(changes()),
    "Home Assistant, in a German spreadsheet": "Verlauf\n\n"
    + home_assistant(changes())
    .replace(".000Z", "Z")
    .replace(",", ";")
    .replace(".", ",")
    .replace("sensor,", "")
    .upper(),
    "InfluxDB 2": influx(),
    "InfluxDB 1": "name,tags,time,value\n"
    + "".join(
        f'state,"domain=sensor,entity_id={name}",{int(datetime.fromisoformat(when).timestamp())}000000000,{value}\n'
        for name, value, when in changes()
    ),
    "Grafana": "sep=,\n"
    + wide(
        '"Time","A.mean {entity_id: jk_current}","jk temperature",' + ",".join(f'"jk cell {n} voltage"' for n in "123"),
        lambda t, a, c, *v: (
            int(1000 * (START.timestamp() + t)),
            f"{a} A" if abs(a) >= 1 else f"{1000 * a:.0f} mA",
            f"{32 + 1.8 * c:.1f} °F",
            *(f"{one} V" for one in v),
        ),
    ),
    "LeafSpy": wide(
        "Date/Time,Gids,SOC,Pack Volts,Pack Amps,Max CP mV,Min CP mV,Avg CP mV,CP mV Diff,Pack T1 F,Pack T1 C,"
        "Pack T3 F,CP1,CP2,CP3,12v Bat Amps,12v Bat Volts,Ambient,A/C Pwr(250w),L1/L2",
        lambda t, a, c, *v: (
            *(at(t, "%m/%d/%Y %H:%M:%S"), 200, 812345, sum(v), -a, 3300, 3300, 3300, 9, 32 + 1.8 * c, c, "none"),
            *(round(1000 * one) * (-1 if one > 3.35 else 1) for one in v),
            *("na", "12.8V", 50, 0, 3),
        ),
    ),
    "Orion": wide(
        "Time, Pack Current, Pack Charge Current Limit, Highest Temperature, Internal Temperature, Low Cell Voltage,"
        + ",".join(f"Cell {kind} {n}" for kind in ("Voltage", "Resistance", "Open Voltage") for n in "123"),
        lambda t, a, c, *v: (at(t, "%a %b %d %H:%M:%S CST %Y", ZoneInfo("Etc/GMT+6")), -a, 99, c, 40, 3, *v, *[1] * 6),
    ),
    "Orion's own name for the current": wide(
        "Time,Pack Amperage (Current),Average Pack Amperage,Temperature,Cell Voltage 1,Cell Voltage 2,Cell Voltage 3",
        lambda t, a, c, *v: (at(t), -a, 0, c, *v),
    ),
    "Prometheus": wide(
        'Time,"bms_current_amps{job=""a""}","bms_temperature_celsius{job=""a""}",'
        + ",".join(f'"bms_cell_voltage_volts{{cell=""{n}"", job=""a""}}"' for n in "123"),
        lambda t, *rest: (at(t), *rest),
    ),
    "unused slots": wide("Time,Current,Temp,Cell 1,Cell 2,Cell 3,Cell 4,Cell 5", lambda t, *rest: (at(t), *rest, 0, 0)),
    "newest first": wide("Time,Current,Temp,Cell 1,Cell 2,Cell 3", lambda t, *rest: (at(t), *rest), ROWS[::-1]),
    "a date beside the time": wide(
        "Date,Time,Current,Temp,Cell 1,Cell 2,Cell 3", lambda t, *rest: (at(t, "%d/%m/%Y,%H:%M:%S"), *rest)
    ),
    "day numbers": wide("Time,Current,Temp,Cell 1,Cell 2,Cell 3", lambda t, *rest: (day_number(t), *rest)),
    "day numbers, newest first, with decimal commas": wide(
        "Timestamp,Current,Temp,Cell 1,Cell 2,Cell 3", lambda t, *rest: (day_number(t), *rest), ROWS[::-1]
    )
    .replace(",", ";")
    .replace(".", ","),
    "day numbers in Home Assistant's history": "entity_id,state,last_changed\n"
    + "".join(
        f"sensor.{name},{value},{day_number((datetime.fromisoformat(when) - START).total_seconds())}\n"
        for name, value, when in changes()
    ),
    "no units": wide(
        "timestamp,bms/current,bms/temperatures/1,bms/cell_voltages/1,bms/cell_voltages/2,bms/cell_voltages/3",
        lambda t, a, c, *v: (START.timestamp() + t, a, 32 + 1.8 * c, *(round(1000 * one) for one in v)),
    ),
} | {
    form: dated(form, ZoneInfo("Asia/Kolkata") if "%z" in form else UTC)
    for form in (
        *("%d/%m/%Y %H:%M:%S", "%m/%d/%y %I:%M:%S %p", "%d-%m-%Y %H:%M:%S", "%Y/%m/%d %H:%M:%S", "%d.%m.%Y, %H:%M:%S"),
        *("%b %d, %Y, %I:%M:%S %p", "%d %B %Y %H:%M:%S", "%d-%b-%y %H:%M:%S", "%a, %d %b %Y %H:%M:%S %z"),
        *("%Y-%m-%d %H:%M:%S %z", "%Y-%m-%d %H:%M:%S UTC", "%Y-%m-%dt%H:%M:%Sz"),
    )
}


def read(tmp_path, *texts, **choices):
    paths = [tmp_path / f"in{n or ''}.csv" for n in range(len(texts))]
    for path, text in zip(paths, texts, strict=True):
        path.write_text(text)
    return read_tables(*paths, **choices)


def assert_is_the_pack(found):
    rows = np.array(found.rows)
    rows[:, 0] += found.origin_s - START.timestamp()
    np.testing.assert_allclose(rows, ROWS, atol=1e-3)


@pytest.mark.parametrize("export", EXPORTS)
def test_an_export_reads_as_it_was_saved(tmp_path, export):
    assert_is_the_pack(read(tmp_path, EXPORTS[export]))


def test_it_says_what_it_took(tmp_path):
    assert read(tmp_path, EXPORTS["LeafSpy"]).taken == {
        "3 cells": "CP1 to CP3, in mV",
        "Current": "Pack Amps, positive in discharge",
        "Temperature": "Pack T1 C, Pack T3 F",
        "Pack voltage": "Pack Volts",
        "Time": "Date/Time, with the month first",
    }
    assert read(tmp_path, EXPORTS["day numbers"]).taken["Time"] == "Time, as a spreadsheet's day numbers"


@pytest.mark.parametrize(
    ("text", "said"), [("\n", "this file is empty"), ("entity_id,state,last_changed\n", "no rows of data under")]
)
def test_an_empty_download_is_called_that(tmp_path, text, said):
    with pytest.raises(InputError, match=said):
        read(tmp_path, text)


def test_it_names_what_it_left_out(tmp_path):
    text = EXPORTS["Home Assistant"].replace("sensor.house_current", "sensor.house_curr?nt", 1)
    assert "sensor.house_curr?nt" in read(tmp_path, text).taken["Not used"]


@pytest.mark.parametrize(
    ("title", "step", "step_s", "warns"),
    [
        *(("Time", step_s / 86400, step_s, False) for step_s in (60, 300, 600, 900, 3600)),
        *(("Time", step_s, step_s, False) for step_s in (0.05, 0.1, 1, 60)),
        *((title, 60 / 86400, 60, False) for title in ("Date/Time", "Time (UTC)")),
        ("Time", 0.01, 0.01, True),
        ("Time (d)", 0.01, 864, False),
        ("Time (s)", 0.001, 0.001, False),
    ],
)
def test_day_numbers_are_told_from_seconds_by_their_pace(tmp_path, caplog, title, step, step_s, warns):
    text = f"{title},current_a,voltage_v\n" + "".join(f"{46094.9965 + n * step:.4f},1,3.3\n" for n in range(101))
    times_s = [row[0] for row in read(tmp_path, text).rows]
    assert (times_s[-1] - times_s[0]) / 100 == pytest.approx(step_s, rel=0.002)
    assert ("write (d) after its name" in caplog.text) == warns


@pytest.mark.parametrize("title", [*DECOYS[2:5], "Cell Open Voltage 3", "Cell Temp 2", "Avg CP mV", "CP mV Diff"])
def test_what_is_no_cell(title):
    column = recognise_any(title)
    assert not column or column.cell_number is None


def test_several_files_are_joined_in_any_order(tmp_path):
    current = wide("Time,Battery current", lambda t, a, *_: (at(t), a))
    cells = [
        wide("Time,Temp,Cell 1,Cell 2,Cell 3", lambda t, _, *rest: (at(t), *rest), part)
        for part in (ROWS[50:], ROWS[:60])
    ]
    assert_is_the_pack(read(tmp_path, cells[0], current, cells[1]))


def test_local_times_beside_utc_need_their_zone(tmp_path):
    berlin = ZoneInfo("Europe/Berlin")
    current = wide("Time,Battery current", lambda t, a, *_: (at(t, "%Y-%m-%d %H:%M:%S", berlin), a))
    cells = wide("Time,Temp,Cell 1,Cell 2,Cell 3", lambda t, _, *rest: (at(t), *rest))
    with pytest.raises(InputError, match="--time-zone"):
        read(tmp_path, current, cells)
    assert_is_the_pack(read(tmp_path, current, cells, zone="Europe/Berlin"))


@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
def test_the_end_of_summer_time_loses_no_hour(tmp_path, zone):
    start = datetime(2026, 10, 24, 22, tzinfo=UTC)
    times = [(start + timedelta(minutes=5 * n)).astimezone(ZoneInfo("Europe/Berlin")) for n in range(80)]
    text = "time,current_a,voltage_v\n" + "".join(f"{time:%Y-%m-%d %H:%M},1,3.3\n" for time in times)
    assert [row[0] for row in read(tmp_path, text, zone=zone).rows] == [300 * n for n in range(80)]


def test_two_packs_are_a_question_whose_answer_works(tmp_path):
    text = home_assistant(changes("shed", np.add(ROWS, [0, 5, 5, 0.1, 0.1, 0.1])), changes())
    with pytest.raises(InputError, match=r"--column 'cells=sensor.shed_cell_voltage_\*'"):
        read(tmp_path, text)
    for pattern in ("sensor.house_cell_voltage_*", "house_*"):
        assert_is_the_pack(read(tmp_path, text, columns=[f"cells={pattern}"]))


def test_a_balancing_current_is_not_the_current(tmp_path):
    with pytest.raises(InputError, match="--column current=NAME"):
        read(tmp_path, home_assistant(one for one in changes() if one[0] != "house_current"))


def test_the_user_can_name_every_column(tmp_path):
    text = wide("Zeit,Shunt,Probe,U_c,U_b,U_a", lambda t, a, c, *v: (at(t), -1000 * a, c + 273.15, *v[::-1]))
    columns = ["time=zeit", "current=Shunt [mA]", "temperature=Probe [K]", "cells=U_*"]
    assert_is_the_pack(read(tmp_path, text, columns=columns, positive="discharge"))
    assert np.isnan(read(tmp_path, EXPORTS["Orion"], columns=["temperature=none"]).rows[0][2])
    with pytest.raises(InputError, match="nothing is called 'Amps'"):
        read(tmp_path, EXPORTS["Orion"], columns=["current=Amps"])


def test_a_sign_that_the_rows_do_not_show_is_not_guessed_in_silence(tmp_path, caplog):
    read(tmp_path, wide("Time,Amps,Cell 1", lambda t, *_: (at(t), 5, 3.3)))
    assert "give --positive discharge" in caplog.text


def test_an_unlogged_current_holds_and_an_unavailable_one_does_not(tmp_path):
    currents = [(0, 1), (5, 2), (10, 3), (15, 10), (315, 0), (320, 1), (325, "unavailable"), (425, 1)]
    entities = [("bms_current", value, at(time_s)) for time_s, value in currents]
    entities += [("bms_cell_voltage_1", 3.3, at(0)), ("bms_cell_voltage_1", 3.31, at(400))]
    time_s, current_a = np.array(read(tmp_path, home_assistant(entities), positive="charge").rows).T[:2]
    assert current_a[time_s == 315] == pytest.approx(10 * 295 / 300)
    assert np.isnan(current_a[time_s == 400]).all() and (time_s == 400).any()


def test_text_in_a_chosen_entity_is_placed(tmp_path):
    with pytest.raises(InputError, match=r"in.csv, line 2: 'on' is not a number"):
        read(tmp_path, home_assistant([("house_current", "on", at(-5))], changes()))
    assert_is_the_pack(read(tmp_path, home_assistant([("house_balancing_current", "on", at(-5))], changes())))


def test_coarse_cells_are_noticed(tmp_path):
    text = wide("Time,Amps,CP1,CP2", lambda t, a, *_: (at(t), a, 3700 + a // 2 * 20, 3720 + a // 2 * 20))
    assert read(tmp_path, text).pack.cell_step_v == pytest.approx(0.02)
    assert not read(tmp_path, EXPORTS["LeafSpy"]).pack.cell_step_v


def test_the_extremes_are_counted_from_the_packs_voltage(tmp_path):
    text = wide("Time,Amps,Pack Volts,Max CP mV,Min CP mV", lambda t, a, *_: (at(t), a, 355.7, 3712, 3700))
    pack = read(tmp_path, text).pack
    assert (pack.extremes_only, pack.cell_count) == (True, 96)


SHEET = [["Date", "Current (A)", "Temp", "Cell 1", "Cell 2", "Cell 3"]] + [
    [START.replace(tzinfo=None) + timedelta(seconds=row[0]), *row[1:]] for row in ROWS.tolist()
]


def test_xlsx(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the shed's battery"])
    sheet = book.create_sheet("Log")
    for row in [["March"], [], *SHEET]:
        sheet.append(row)
    book.save(path := tmp_path / "in.xlsx")
    assert_is_the_pack(read_tables(path))
    sheet["B9"] = "broken"
    book.save(path)
    with pytest.raises(InputError, match="sheet Log, line 9"):
        read_tables(path)


def test_ods(tmp_path):
    book, table = OpenDocumentSpreadsheet(), Table(name="Log")
    for values in SHEET:
        table.addElement(row := TableRow())
        for value in values:
            kinds = {float: {"valuetype": "float", "value": value}, str: {"valuetype": "string"}}
            row.addElement(
                cell := TableCell(**kinds.get(type(value)) or {"valuetype": "date", "datevalue": value.isoformat()})
            )
            cell.addElement(P(text=str(value)))
    book.spreadsheet.addElement(table)
    book.save(path := tmp_path / "in.ods")
    assert_is_the_pack(read_tables(path))


def test_a_long_export_needs_no_more_memory_than_one_entity_and_gives_the_same_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(longtable, "FLUSH_ROWS", 500)
    monkeypatch.setattr(merging, "WINDOW_POINTS", 1000)
    monkeypatch.setattr("bms.files.samples.FIRST_VALUES", 1000)
    peaks = []
    for repeats in (10, 40):
        rows = np.tile(ROWS, (repeats, 1))
        rows[:, 0] = 10 * np.arange(len(rows))
        (path := tmp_path / "in.csv").write_text(home_assistant(changes(rows=rows)))
        tracemalloc.start()
        with open_recording([path], Pack("lfp", 100), LogOptions(), Choices(), lambda _: None) as recording:
            done = 0
            for block in recording.blocks:
                expected = rows[done : (done := done + len(block.pack))]
                assert (block.pack[:, 0] == expected[:, 0]).all() and (block.cell_v == expected[:, 3:]).all()
            assert done == len(rows)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < 100 * 30 * len(ROWS)  # the five entities' points alone take 80 bytes a row


def test_a_current_that_may_be_a_chargers_is_asked_about(tmp_path):
    text = home_assistant(changes()).replace("sensor.house_current,", "sensor.victron_battery_current,")
    assert_is_the_pack(read(tmp_path, text))
    with pytest.raises(InputError, match=r"both .*victron_battery_current.* and .*garage_current"):
        read(tmp_path, text + f"sensor.garage_current,1,{at(0)}\n")


def test_the_extremes_are_counted_by_the_pack_voltage_and_not_the_open_circuit_one(bms, tmp_path):
    header = "Time,Pack Current,Low Cell Voltage,High Cell Voltage,Pack Voltage,Pack Open-Circuit Voltage"
    (path := tmp_path / "a.csv").write_text(wide(header, lambda t, a, c, *v: (at(t), a, min(v), max(v), 8 * v[1], 1)))
    assert '"cell_count": 8,' in bms("replay", path, "--cell", "lfp", "--capacity-ah", 100, "--json").out


def test_the_sign_is_found_where_no_row_has_both_the_current_and_the_cells(tmp_path):
    lines = [f"{at(t)},{-a},,\n{at(t + 2)},,{v},{v}\n" for t, a, _, v, *_ in ROWS.tolist()]
    assert "discharge" in read(tmp_path, "Time,Current,Cell 1,Cell 2\n" + "".join(lines)).taken["Current"]


def test_the_sign_is_found_where_the_current_and_the_cells_come_in_turns():
    current_a = np.repeat(AMPS, 6)
    cell_v = 3.3 - np.roll(current_a, 1)[:, None] / 1000
    assert sign_shown(10.0 * np.arange(len(current_a)), current_a, mean_cell_v(cell_v)) == -1
