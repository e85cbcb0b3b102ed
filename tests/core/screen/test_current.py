"""A pack that has cooled or warmed while it stood has another resistance. Its current sensor is as sound as before."""

import numpy as np
import pytest
from helpers import engine_for, scenario

from bench.grammar import Mishap, real_home, struck_by
from bench.learning import owners_engine
from bms.core.sample import Block, Sample

NIGHT_S = 8 * 3600


def findings_about_the_current(engine, samples):
    events = engine.run(Block.of(samples)).events
    return [event.text for event in events if event.kind == "finding" and event.data["cause"] == "current_sensor"]


def pulses(from_s, drop_v, temperature_c, read_share=1.0):
    """Ten minutes in which a load of 0.5 C comes and goes."""
    samples = []
    for second in range(600):
        c_rate = -0.5 * (second // 20 % 2) + 0.0001 * (second % 2)
        cell_v = np.full(6, 3.8 + c_rate * drop_v)
        samples.append(Sample(from_s + second, 100 * c_rate * read_share, cell_v, temperature_c))
    return samples


@pytest.mark.parametrize(
    ("evening", "morning"),
    [((0.05, 25), (0.12, 0)), ((0.05, 25), (0.12, np.nan)), ((0.05, 25), (0.3, -15)), ((0.3, -15), (0.05, 25))],
    ids=["cooled", "cooled with no thermometer", "frozen hard", "thawed"],
)
def test_a_night_changes_the_resistance(evening, morning):
    engine = engine_for(scenario([{"do": "charge"}], cells=6))
    assert not findings_about_the_current(engine, pulses(0, *evening) + pulses(NIGHT_S, *morning))


@pytest.mark.parametrize("read_share", [0.0, -1.0, 10.0])
def test_a_sensor_that_has_failed_overnight_is_still_named(read_share):
    engine = engine_for(scenario([{"do": "charge"}], cells=6))
    assert findings_about_the_current(engine, pulses(0, 0.05, 25) + pulses(NIGHT_S, 0.12, 0, read_share))


@pytest.mark.parametrize(
    ("model", "capacity_ah", "files"),
    [
        ("nca", 2.9, ("panasonic_18650pf/drive_mixed1_25c", "panasonic_18650pf/drive_mixed1_0c")),
        ("lfp", 2.05, ("a123_lfp/drive_udds_45c", "a123_lfp/drive_udds_5c")),
    ],
)
def test_a_real_cell_is_driven_warm_and_then_cold(data, model, capacity_ah, files):
    engine = engine_for(scenario([{"do": "charge"}], cells=4, capacity_ah=capacity_ah), model=model)
    for day, name in enumerate(files):
        rows = np.genfromtxt(data / "cells" / f"{name}.csv.gz", delimiter=",", names=True)
        rows = rows[rows["soc_ref"] < 0.85][:4000]
        samples = [
            Sample(86400 * day + row["time_s"], row["current_a"], np.full(4, row["voltage_v"]), row["temperature_c"])
            for row in rows
        ]
        found = findings_about_the_current(engine, samples)
    assert not found


def test_the_current_that_late_voltages_suggest_stays_bounded(data):
    mishap = Mishap(20272, "real home", "all cells", "delayed", "once")
    history = struck_by(mishap, real_home())
    engine = owners_engine("lfp", 560, 8)
    engine.run(history.block())
    assert engine.latest().capacity_ah == pytest.approx(history.pack_ah[-1], rel=0.15)
