"""`import bms`, as the manual shows it."""

import dataclasses
import json
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest

import bms as library
from bench.data import ROOT
from bms import Estimator, InputError, Pack, replay
from bms_sim.history.draw import draw

HISTORY = draw("lfp_solar", 3, 3, cell_count=4, rated_ah=100)
START = pd.Timestamp("2026-03-04 12:00")
FRAME = pd.DataFrame(
    {"time_s": HISTORY.time_s, "current_a": HISTORY.current_a.round(3), "temperature_c": HISTORY.temperature_c.round(1)}
    | {f"cell_{n}_v": cell_v.round(4) for n, cell_v in enumerate(HISTORY.cell_v.T, 1)}
)
DATED = FRAME.assign(time_s=START + pd.to_timedelta(FRAME.time_s, "s")).rename(columns={"time_s": "Time"})
PACK = Pack("lfp", capacity_ah=100, min_v=2.8, max_v=3.55)


@pytest.fixture(scope="module")
def whole():
    return replay(FRAME, PACK)


def test_the_manuals_examples_run_and_the_library_prints_nothing(tmp_path):
    DATED.to_csv(tmp_path / "history.csv", index=False)
    examples = re.findall(r"(?s)```python\n(.*?)```", (ROOT / "docs/reference/python.md").read_text())
    assert len(examples[0].splitlines()) <= 10
    script = "\n".join(["print = lambda *_: None", *examples, "assert len(axes.lines[0].get_ydata()) == len(frame)"])
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=False)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
    assert "What the pack holds" in (tmp_path / "report.html").read_text()


def test_importing_it_changes_no_setting_and_loads_no_library_of_frames():
    script = """
import gc, logging, os, sys, warnings, numpy
def settings():
    return dict(os.environ), gc.get_threshold(), sys.getswitchinterval(), numpy.geterr(), logging.root.level
before = settings()
import bms
bms.Pack, bms.replay, bms.Estimator
assert not logging.root.handlers
assert settings() == before and not {"pandas", "polars", "pyarrow"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
    assert all(getattr(library, name) for name in library.__all__)


def test_the_command_gives_what_the_library_gives(bms, tmp_path, whole):
    FRAME.to_csv(path := tmp_path / "in.csv", index=False)
    words = "--cell", "lfp", "--capacity-ah", 100, "--min-v", 2.8, "--max-v", 3.55
    assert json.loads(bms("replay", path, *words, "--json", "--out", tmp_path / "o.csv").out) == whole.last.as_dict()
    written = pd.read_csv(tmp_path / "o.csv")
    assert list(written) == list(whole.rows) and list(written)[-2:] == ["date", "capacity_sigma_ah"]
    assert written.capacity_sigma_ah.to_numpy() == pytest.approx(whole.rows["capacity_sigma_ah"], rel=1e-3)
    assert "between 2.8 and 3.55 V a cell" in " ".join(bms("replay", path, *words).out.split())


SOURCES = {
    "a mapping of lists": lambda _: FRAME.to_dict("list"),
    "Polars": lambda _: pl.from_pandas(FRAME),
    "nullable numbers": lambda _: FRAME.convert_dtypes(),
    "text": lambda _: FRAME.astype(str),
    "durations": lambda _: FRAME.assign(time_s=pd.to_timedelta(FRAME.time_s, "s")),
    "dates": lambda _: DATED,
    "an index of dates": lambda _: DATED.set_index("Time").rename_axis(None),
    "dates with a zone": lambda _: DATED.assign(Time=DATED.Time.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")),
    "Polars' dates": lambda _: pl.from_pandas(DATED).with_columns(pl.col("Time").dt.replace_time_zone("UTC")),
    "Parquet": lambda path: DATED.to_parquet(path) or path,
}


@pytest.mark.parametrize("kind", SOURCES)
def test_every_kind_of_table_gives_the_same(kind, tmp_path, whole):
    result = replay(SOURCES[kind](tmp_path / "in.parquet"), PACK)
    assert result.rows["soc_pct"] == pytest.approx(whole.rows["soc_pct"], abs=1e-6)
    if "date" in kind or kind == "Parquet":
        assert (result.rows["date"] == DATED.Time.to_numpy()).all()
    assert pl.DataFrame(result.rows).height == len(FRAME)


def test_a_long_frame_is_read_as_its_export_is(whole):
    names = {f"cell_{n}_v": f"cell_voltage_{n}" for n in range(1, 5)}
    long = DATED.rename(columns=names).melt("Time", var_name="entity_id", value_name="state")
    assert replay(long, PACK).last.capacity_ah == pytest.approx(whole.last.capacity_ah, abs=1)


def test_a_cyclers_names_are_taken_as_they_are():
    names = {"time_s": "Time [s]", "current_a": "Current [A]", "cell_1_v": "Voltage [V]"}
    one = FRAME[list(names)][:600]
    theirs = one.assign(current_a=-one.current_a, **{"Step count": 1, "Charge capacity [A.h]": 0.0})
    found = replay(theirs.rename(columns=names), PACK, positive="discharge")
    assert found.last.soc_pct == replay(one, PACK).last.soc_pct


def test_steps_give_what_a_replay_gives_also_across_a_save(whole, tmp_path):
    estimator, found = Estimator(PACK, cell_count=4), []
    for time_s, current_a, temperature_c, *cell_v in FRAME.to_numpy().tolist():
        found.append(estimator.step(time_s, current_a, cell_v, temperature_c))
    for name in ("soc_pct", "soc_sigma_pct", "capacity_ah", "capacity_sigma_ah"):
        assert [getattr(one, name) for one in found[::50]] == pytest.approx(whole.rows[name][::50], abs=0.006)
    estimator.save(path := tmp_path / "saved.bin")
    last = time_s + 60, current_a, cell_v, temperature_c
    going_on, loaded = estimator.step(*last), Estimator.load(path).step(*last)
    assert loaded.capacity_ah == going_on.capacity_ah and loaded.soc_pct == pytest.approx(going_on.soc_pct, abs=0.05)
    assert loaded.learning.stage == "learnt"


def test_unknown_is_none():
    estimate = Estimator(PACK, 2).step(0, None, [None, np.nan])
    assert (estimate.soc_pct, estimate.fade_pct, estimate.cells[0].voltage_v) == (None, None, None)


def test_the_library_checks_the_chemistry():
    last = replay(FRAME, Pack("nmc", 100)).last
    assert "model" in [finding.cause for finding in last.findings] and last.charge_voltage_limit_v < 4 * 3.7


def test_a_guess_is_in_the_results_warnings(capsys):
    result = replay({"Time": range(9), "Amps": [5] * 9, "Cell 1": [3.3] * 9}, PACK)
    assert "--positive discharge" in result.warnings[0] and result.taken["Current"].startswith("Amps")
    assert tuple(capsys.readouterr()) == ("", "")


def test_a_configuration_for_a_table_needs_no_signals(tmp_path, whole):
    (path := tmp_path / "shed.yaml").write_text("cell: {model: lfp, capacity_ah: 100, min_v: 2.8, max_v: 3.55}")
    assert replay(FRAME, Pack.from_yaml(path)).last.as_dict() == whole.last.as_dict()


@pytest.mark.parametrize(
    ("call", "said"),
    [
        (lambda: Pack("lpf", 100), "Did you mean lfp"),
        (lambda: Pack("lfp", -1), "capacity_ah"),
        (lambda: Pack("lfp", 100, min_v=3.5, max_v=3.55), "well below"),
        (lambda: replay(FRAME.drop(columns="current_a"), PACK), "no current_a column"),
        (lambda: replay(FRAME[:0], PACK), "no rows"),
        (lambda: replay({"time_s": [0, 1], "current_a": [1], "cell_1_v": [3, 3]}, PACK), "'current_a' has the shape"),
        (lambda: replay(FRAME.astype(object).replace({FRAME.time_s[5]: "?"}), PACK), "line 7, column 'time_s'"),
        (lambda: replay(np.zeros((3, 3)), PACK), "Give one path"),
        (lambda: replay(FRAME, "lfp"), "bms.Pack"),
        (lambda: Estimator(PACK), "cell_count"),
        (lambda: Estimator(PACK, 4).step(0, 0, [3.3]), "4 cells"),
        (lambda: Estimator(PACK, 1).step(0, "much", [3.3]), "as numbers"),
        (lambda: [one.step(time_s, 0, [3.3]) for one in [Estimator(PACK, 1)] for time_s in (5, 4)], "never fall"),
        (lambda: Estimator.load(ROOT / "README.md"), "no saved estimator"),
    ],
)
def test_a_mistake_is_an_exception_that_says_what_to_do(call, said):
    with pytest.raises(InputError, match=said):
        call()


def test_a_pack_is_frozen():
    with pytest.raises(dataclasses.FrozenInstanceError):
        PACK.capacity_ah = 1
