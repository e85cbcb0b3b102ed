"""The dashboard's file."""

import csv
import io
import json
import signal
import sqlite3
import subprocess
import sys
import time
from pathlib import Path

import pytest

from bench.dashboard import START_S, feed, write_history
from bench.data import ROOT
from bms.dashboard import history, packs
from bms.dashboard.database import FORMAT, open_database
from bms.dashboard.queries import as_text
from bms.errors import InputError

WRITER = """
import sys
from pathlib import Path
from bench.dashboard import *
packs = Packs(History(open_database(Path(sys.argv[1]))))
for minute in range(int(sys.argv[2]), 10**9):
    feed(packs, START_S + 60 * minute)
    if minute % 10 == 0:
        packs.save()
        print(minute, flush=True)
"""


def opened(path=None):
    return packs.Packs(history.History(open_database(path)))


def test_it_is_whole_after_a_kill(tmp_path):
    path, minute = tmp_path / "a.sqlite", 0
    for wait_s in (0.05, 0.123, 0.2):
        with subprocess.Popen(
            [sys.executable, "-c", WRITER, path, str(minute)], stdout=subprocess.PIPE, cwd=ROOT
        ) as one:
            first = one.stdout.readline()
            time.sleep(wait_s)
            one.send_signal(signal.SIGKILL)
            minute = int((first + one.stdout.read()).split()[-1])
    known = opened(path)
    assert len(known.by_id["a"].span("all").points(10**9)) > minute and not list(tmp_path.glob("*aside*"))


def test_it_is_bounded(monkeypatch):
    monkeypatch.setitem(history.KEPT_POINTS, 60, 100)
    past = history.History(open_database(None))
    known = packs.Packs(past)
    for half_day in range(3000):
        feed(known, START_S + 43200 * half_day)
    known.take("a", "event", b'{"kind": "alarm", "text": "Kept."}', False)
    known.save()
    span = known.by_id["a"].span("all")
    assert len(span.events(-1)) == history.MOST_EVENTS + 1 and 500 < len(span.cell_lines(1)["time_s"]) < 600
    assert span.length_s > 1499 * 86400
    monkeypatch.setattr(history, "MOST_BYTES", past.used_bytes // 2)
    known.save()
    assert past.used_bytes <= history.MOST_BYTES and known.by_id["a"].span("week").points()


def test_a_quiet_pack_goes_stale_and_there_is_a_most(monkeypatch):
    feed(known := opened(), START_S)
    assert known.by_id["a"].summary(True)["status"] == "ok"
    monkeypatch.setattr(packs, "QUIET_S", 0)
    assert known.by_id["a"].summary(True)["status"] == "stale"
    for number in range(2000):
        known.take(str(number), "availability", b"online", True)
    assert len(known.by_id) == packs.MOST_PACKS


def test_a_finding_is_kept_after_it_clears():
    known, leak = opened(), {"cell": 2, "cause": "self_discharge", "since_s": 5, "text": "It leaks."}
    for time_s, findings in ((10, [leak]), (20, [leak]), (30, [])):
        known.take("a", "state", json.dumps({"time_s": time_s, "findings": findings}).encode(), False)
    assert known.by_id["a"].past("all", 0)["cleared"] == [{"since_s": 5, "cleared_s": 30, "text": "It leaks."}]


def test_format_1_opens(tmp_path):
    with sqlite3.connect(path := tmp_path / "a.sqlite") as database:
        database.executescript((Path(__file__).parents[1] / "formats" / "history-1.sql").read_text())
    database.close()
    past = opened(path).by_id["a"].past("all", 1)
    assert past["trends"]["capacity_ah"][0] == 100 and past["cells"]["capacity_ah"][1] == [100] and past["events"]


def test_a_file_that_cannot_be_used_is_never_lost(tmp_path, caplog):
    write_history(path := tmp_path / "a.sqlite", 10)
    first = open_database(path)
    assert not opened(path).by_id and "another dashboard" in caplog.text
    first.execute(f"PRAGMA user_version = {FORMAT + 1}")
    first.close()
    with pytest.raises(InputError, match="newer bms"):
        open_database(path)
    path.write_text("time,soc\n" * 99)
    with pytest.raises(InputError, match="no history file"):
        open_database(path, chosen=True)
    assert not opened(path).by_id and (tmp_path / "a.aside-1").read_text().startswith("time")


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize("text", ["=1+1", "a;=1+1", 'a; "@x', "a\t-1", "a\n+1", "a,=1;+2"])
def test_exported_text_is_no_formula_however_a_spreadsheet_splits_it(text, separator):
    csv.writer(file := io.StringIO()).writerow(["today", as_text(text)])
    fields = [field for row in csv.reader(io.StringIO(file.getvalue()), delimiter=separator) for field in row]
    assert not [field for field in fields if field.lstrip(' "').startswith(tuple("=+-@"))]
    assert as_text(text).replace("'", "") == text
