"""One lying sensor changes nothing for long, and a cell that really fails is not taken for one."""

import numpy as np
import pytest
from helpers import engine_for, hold, scenario

from bench.data import ROOT
from bench.sensors import trial
from bms import Pack
from bms.api.recording import open_recording
from bms.canbus.logs.reader import LogOptions
from bms.config.file import load_config
from bms.core.engine import Engine
from bms.core.sample import Sample
from bms.files.choices import Choices

CALM = [3.8] * 6


@pytest.fixture
def engine():
    hold(engine := engine_for(scenario([{"do": "charge"}], cells=6)), 100, CALM)
    return engine


@pytest.mark.parametrize("seed", range(20))
def test_a_few_of_the_campaign(seed):
    assert (found := trial(seed)).passed, found


@pytest.mark.parametrize("wild_v", [1.2, 2.5, 4.9])
def test_one_wild_frame_changes_nothing(engine, wild_v):
    before = hold(engine, 1, CALM)
    during, after = hold(engine, 1, [wild_v, *CALM[1:]]), hold(engine, 1, CALM)
    for seen in (during, after):
        assert seen.limits[0] == pytest.approx(before.limits[0], rel=0.01) and not seen.alarms
        assert (seen.soc, seen.soh) == pytest.approx((before.soc, before.soh), abs=1e-3)


@pytest.mark.parametrize(("failed_v", "way", "alarm"), [(2.3, 1, "low_voltage"), (4.4, 0, "high_voltage")])
def test_a_cell_that_really_fails_stops_the_current_within_the_alarms_delay(engine, failed_v, way, alarm):
    seen = hold(engine, 2, [3.8, failed_v, *CALM[2:]])
    assert not seen.limits[:, way].any()
    seen = hold(engine, 2, [3.8, failed_v, *CALM[2:]])
    assert (alarm, "critical", 2) in [(one.name, one.level, one.cell) for one in seen.alarms]
    seen = hold(engine, 3600, [3.8, failed_v, *CALM[2:]], step_s=10)
    assert not seen.limits[:, way].any() and [(one.cell, one.cause) for one in seen.findings] == [(2, "voltage_sensor")]


def test_a_cell_that_sinks_under_load_is_believed(engine):
    for second in range(600):
        cell_v = np.array(CALM) - 0.05 - 0.0002 * (second % 2) - np.eye(6)[2] * 0.002 * second
        seen = engine.step(Sample(engine.time_s + 1, -50 + second % 2, cell_v, 25))
    assert not seen.limits[:, 1].any() and not seen.findings
    assert ("low_voltage", "critical", 3) in [(one.name, one.level, one.cell) for one in seen.alarms]


def test_a_sensors_finding_is_announced_and_clears(engine):
    wrong, right = hold(engine, 60, [3.5, 4.1, *CALM[2:]]), hold(engine, 60, CALM)
    assert {finding.cell for finding in wrong.findings} == {1, 2} and not right.findings
    assert [event.data["level"] for event in wrong.events + right.events if event.kind == "finding"] == [
        "warning"
    ] * 2 + ["clear"] * 2


@pytest.mark.parametrize(
    ("rested_s", "unknown_s", "gap_s"),
    [(0, 1, 1), (100, 5, 1), (100, 0, 3600)],
    ids=["the cells are read first", "a short dropout", "a gap in the log"],
)
def test_a_load_that_began_while_the_current_was_unknown_is_believed(rested_s, unknown_s, gap_s):
    engine = engine_for(scenario([{"do": "charge"}], cells=6))
    rows = [(1, 0.0, 3.8)] * rested_s + [(1, np.nan, 3.74)] * unknown_s + [(gap_s, -50.0, 3.74)]
    rows += [(1, -50.0, 3.74)] * 60
    time_s = 0
    for n, (step_s, current_a, cell_v) in enumerate(rows):
        time_s += step_s
        seen = engine.step(Sample(time_s, current_a, np.full(6, cell_v + 0.0002 * (n % 2)), 25))
    assert seen.status == "ok" and not seen.findings
    assert seen.mean_current_a < -5


@pytest.mark.parametrize("jitter_s", [0.003, 0.02])
def test_a_sound_current_is_believed_though_a_tick_parts_the_cells(bms, tmp_path, jitter_s):
    """Those after the tick's end were read just before the next current, which makes most of the next tick's mean."""
    assert bms("sim", "drive", "--hours", 0.25, "--out", tmp_path / "sent.log").status == 0
    stamps, frames = zip(
        *(line.split(" ", 1) for line in (tmp_path / "sent.log").read_text().splitlines()), strict=True
    )
    late_s = np.random.default_rng(0).exponential(jitter_s, len(stamps))
    heard_s = np.maximum.accumulate([float(stamp[1:-1]) for stamp in stamps] + late_s)
    log = tmp_path / "heard.log"
    log.write_text("".join(f"({time_s:.6f}) {frame}\n" for time_s, frame in zip(heard_s, frames, strict=True)))
    config = load_config(ROOT / "config" / "sim.yaml")
    with open_recording([log], Pack.from_yaml(config.path), LogOptions(), Choices(), lambda _: None) as recording:
        engine = Engine(recording.pack)
        events = [event for block in recording.blocks for event in engine.run(block).events]
    assert engine.latest().status == "ok"
    assert [event.text for event in events if event.kind == "finding"] == []
