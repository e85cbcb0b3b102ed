import json
import struct

import numpy as np
from helpers import Run, engine_for, hold, scenario, write_config
from hypothesis import given
from hypothesis import strategies as st

from bms.canbus.builder import build_mapping
from bms.canbus.decoder import Decoder
from bms.canbus.frames import ERROR_FRAME, Frames
from bms.config.file import load_config
from bms.core.engine import Engine
from bms.core.sample import Sample
from bms.outputs.fields import whole_payload
from bms.outputs.status import StatusFrames

ANY = st.floats()
SAMPLES = st.tuples(
    st.floats(0, 2000) | st.sampled_from([0.01, 1, 500]) | ANY,
    st.floats(-300, 300) | st.just(0) | ANY,
    st.lists(st.floats(2, 4.5) | ANY, min_size=3, max_size=3),
    st.floats(-50, 100) | ANY,
    st.integers(1, 12),
)


def new_engine(chemistry="nmc"):
    return engine_for(scenario([{"do": "charge"}], cells=3, chemistry=chemistry))


def assert_sound(engine, snapshot):
    payload = whole_payload(snapshot)
    json.dumps(payload, allow_nan=False)
    assert len(StatusFrames(0x660).frames(snapshot)) == 7
    assert snapshot.status not in ("ok", "degraded") or 0 <= payload["soc_pct"] <= 100
    assert not [event for event in snapshot.events if event.kind == "fault"]
    saved = engine.export()["filter"]
    assert np.isfinite(saved["states"]).all()
    for upper in saved["covariance"].transpose(2, 0, 1):
        scale = np.sqrt(np.diag(upper)) + 1e-12
        assert np.linalg.eigvalsh(upper / np.outer(scale, scale), "U").min() > -1e-6


@given(st.sampled_from(["nmc", "lfp"]), st.lists(SAMPLES, min_size=1, max_size=25))
def test_any_samples_at_all(chemistry, rows):
    engine, time_s = new_engine(chemistry), 0.0
    for step_s, current_a, cell_v, temperature_c, repeats in rows:
        for _ in range(repeats):
            sample = Sample(time_s + step_s, current_a, np.array(cell_v), temperature_c, np.array(cell_v[::-1]))
            time_s = sample.time_s if np.isfinite(sample.time_s) else time_s
            snapshot = engine.step(sample)
            assert "fault" not in [event.kind for event in snapshot.events]
        assert_sound(engine, snapshot)
    assert_sound(engine, engine.finish())


PAYLOADS = st.binary(max_size=64) | st.binary(min_size=6, max_size=6).map(lambda data: b"\0\0" + data)


@given(
    st.lists(
        st.tuples(st.floats(0, 3), st.sampled_from([0x100, 0x101, 0x102, 5, ERROR_FRAME]), PAYLOADS),
        min_size=1,
        max_size=60,
    )
)
def test_any_frames_at_all(tmp_path_factory, frames):
    mapping = build_mapping(load_config(write_config(tmp_path_factory.getbasetemp(), cells=3, max_age_s=20)))
    times_s, engine, decoder = np.cumsum([frame[0] for frame in frames]), new_engine(), Decoder(mapping, 1)
    batch = Frames.of((time_s, key, data) for time_s, (_, key, data) in zip(times_s, frames, strict=True))
    *_, last = map(engine.step, decoder.samples(batch, times_s[-1] + 2))
    assert_sound(engine, last)
    assert decoder.counters["frames"] == len(frames)


def test_losing_the_hot_thermometer_clears_no_alarm(config):
    settings = load_config(config(cells=3))
    mapping, snapshots = build_mapping(settings), []
    engine, decoder = Engine(settings.pack(mapping.max_age_s[mapping.cells])), Decoder(mapping, 1)
    for second, hot_c in enumerate([70] * 20 + [125] * 20 + [30] * 20):
        cells, heat = struct.pack("<4H", 0, 37000, 37000, 37000), struct.pack("<2h", 250, 10 * hot_c)
        batch = Frames.of([(second, 0x100, bytes(8)), (second, 0x101, cells), (second, 0x102, heat)])
        snapshots += map(engine.step, decoder.samples(batch, second))
    assert [alarm.name for alarm in snapshots[35].alarms] == ["high_temperature", "stale_data"]
    assert not snapshots[35].limits.any()
    assert snapshots[-1].limits.all() and not snapshots[-1].alarms


def test_no_soc_until_there_is_one():
    engine = new_engine()
    payload = whole_payload(hold(engine, 5, [0, 0, np.nan]))
    assert (payload["status"], payload["soc_pct"], payload["cell_min_v"]) == ("starting", None, None)
    assert hold(engine, 1, [3.7, 0, 3.7]).status == "degraded"
    assert hold(engine, 1, [3.7, 3.7, 3.7]).status == "ok"


def test_a_snapshot_never_changes_and_the_view_cannot_be_written():
    run = Run(scenario([{"do": "rest", "hours": 0.3}], cells=3, soc=0.95))
    before = whole_payload(first := run.snapshots[-1])
    hold(run.engine, 4000, [3.4] * 3, -80, step_s=10)
    assert hold(run.engine, 1000, [3.45] * 3, step_s=10).health.source != "assumed"
    assert whole_payload(first) == before
    view = run.engine.view
    assert not any(array.flags.writeable for array in (view.rows, view.string, view.table, view.ocv))
