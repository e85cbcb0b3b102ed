import errno
import json
import os
import signal
import time
from dataclasses import replace
from itertools import count
from pathlib import Path

import numpy as np
import pytest
from helpers import Run, engine_for, hold, scenario

from bms.core.engine import Engine
from bms.core.health.capacity.estimate import CapacityEstimate
from bms.core.health.capacity.ledger import MOST_ENTRIES
from bms.core.health.measurement import METHODS, Measurement
from bms.core.settings import CellSettings, Pack
from bms.errors import BmsError, InputError
from bms.files.modelfile import load_model
from bms.outputs.fields import cell_columns
from bms.state import archive, envelope
from bms.state.corrections import Corrections
from bms.state.schema import FORMAT, PARTS
from bms.state.store import Store, downtime_s
from bms.state.tally import Tally

FORMATS = Path(__file__).parents[1] / "formats"
STEPS = [
    {"do": "rest", "hours": 0.5},
    {"do": "drive", "until_soc": 0.06},
    {"do": "rest", "hours": 0.5},
    {"do": "charge"},
]
SPEC = scenario(STEPS, 30, cells=4, soc=0.95, soh=0.85)


@pytest.fixture(scope="module")
def used():
    return Run(SPEC).engine


@pytest.fixture
def store(tmp_path):
    store = Store(tmp_path / "kept", "test")
    store.lock()
    store.load(engine_for(SPEC))
    yield store
    store.close()


def test_everything_saved_comes_back(used, store):
    store.save(store.capture(used))
    store.load(again := engine_for(SPEC))
    np.testing.assert_equal(again.export(), used.export())
    np.testing.assert_allclose(again.view.ocv, used.view.ocv)
    assert cell_columns(again.snapshot()) | {"voltage_v": None} == cell_columns(used.snapshot()) | {"voltage_v": None}
    assert again.snapshot().health.source == "two_point"


def test_the_engine_saves_what_the_schema_says_and_no_more(used):
    assert {part: set(saved) for part, saved in used.export().items()} == {part: set(PARTS[part]) for part in PARTS}


@pytest.mark.parametrize(("version", "key"), [(1, "filter.x"), (FORMAT, "filter.states")])
def test_a_missing_key_is_a_clear_error(store, version, key):
    state = envelope.from_bytes((FORMATS / f"state-{version}.bin").read_bytes())
    del state.arrays[key]
    store.path.write_bytes(data := envelope.to_bytes(state))
    with pytest.raises(InputError, match=f"state.bin: .* it has no {key}. It is untouched"):
        store.load(engine_for(SPEC))
    assert store.path.read_bytes() == data


def test_no_number_of_format_1_is_lost(store):
    store.path.write_bytes(data := (FORMATS / "state-1.bin").read_bytes())
    store.load(engine := engine_for(SPEC))
    kept = np.concatenate([value.ravel() for part in engine.export().values() for value in part.values()])
    kept = kept.astype(np.float32)  # as the covariance is saved
    derived = {"filter.cells.residual_v", "window.state.soc", "window.state.sigma", "window.state.capacity_ah"}
    saved = envelope.from_bytes(data).arrays
    rests = engine.export()["rests"]
    for name in ("charge_ah", "counted_s", "uncounted_ah2"):  # of a running total, whose zero is arbitrary
        since = saved.pop(f"anchors.{name}") - saved.pop(f"anchors.rests.{name}")[: saved["anchors.count"]]
        assert len(since) and rests[f"total_{name}"] - rests[name] == pytest.approx(since)
    for key, values in saved.items():
        if key.startswith("capacity.tracks."):  # one that has measured nothing holds only the rating
            values = values[saved["capacity.tracks.method"] > 0]
        assert (
            key in derived or key.endswith("count") or np.isin(values[values == values].astype(np.float32), kept).all()
        ), key


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
def test_every_format_opens_and_goes_on(store, version):
    store.path.write_bytes((FORMATS / f"state-{version}.bin").read_bytes())
    store.load(engine := engine_for(SPEC))
    engine.resume(7200)
    snapshot = hold(engine, 5, [4.18] * 4)
    assert (snapshot.status, snapshot.health.source) == ("ok", "two_point")
    assert snapshot.capacity_ah == pytest.approx(83, abs=3)


def test_a_window_learnt_at_other_limits_is_dropped(store):
    engine = engine_for(SPEC, min_v=3.55)
    hold(engine, 60, [3.56] * 4, current_a=-5)
    assert hold(engine, 1, [3.57] * 4).soc == 0
    store.save(store.capture(engine))
    store.load(engine := engine_for(SPEC))
    engine.resume(1)
    assert hold(engine, 1, [3.57] * 4).soc > 0.2


@pytest.mark.parametrize("change", ["model", "rating"])
def test_what_was_learnt_under_another_model_is_doubted(used, store, change):
    store.save(store.capture(used))
    model, rated_ah = load_model("nca" if change == "model" else "nmc"), 100 if change == "model" else 120
    store.load(engine := Engine(Pack(model, 4, CellSettings(capacity_ah=rated_ah))))
    before, after = used.snapshot(), engine.snapshot()
    assert (after.net_charge_ah, after.energy_in_wh) == (before.net_charge_ah, before.energy_in_wh)
    assert after.health.cells.capacity_ah == pytest.approx(before.health.cells.capacity_ah, abs=1)
    assert (after.health.cells.sigma_ah > 9.9).all() and (before.health.cells.sigma_ah < 5).all()
    assert after.cell_soc == pytest.approx(before.cell_soc)
    assert (after.cell_soc_sigma > 2 * before.cell_soc_sigma).all()
    assert (engine.view.ocv == model.ocv).all()
    assert np.isnan(after.health.cells.resistance_ohm).all()
    assert after.current_offset_a == 0 != before.current_offset_a
    assert [event.kind for event in after.events] == ["model"]


def test_a_day_of_saves_of_96_cells_is_under_10_mb(store):
    """With a full history, ledger and record, all of noise, and a row each ten minutes."""
    state, rng = store.capture(Run(scenario(STEPS, 300, repeat=8, cells=96, soc=0.95)).engine), np.random.default_rng(0)
    assert (len(state.arrays["rests.clock_s"]), len(state.arrays["record.error_v"])) == (8, 2)
    for key in ("history.capacity_ah", "history.extra_room_ah"):
        state.arrays[key] = rng.normal(size=(32, 96)).astype(np.float32)
    estimate = CapacityEstimate(96, 100)
    for day in range(MOST_ENTRIES):
        read = Measurement(METHODS[1 + day % 7], rng.normal(90, 1, 96), rng.normal(3, 0.1, 96))
        estimate.take(read, str(day), 86400.0 * day, 86400.0 * day)
    state.arrays |= {f"capacity.{key}": np.array(value) for key, value in estimate.export().items()}
    for key in [key for key in state.arrays if key.startswith("record.rows.")]:
        state.arrays[key] = rng.normal(size=(4096, *state.arrays[key].shape[1:])).astype(state.arrays[key].dtype)
    written = []
    for save in range(97):
        state.arrays["record.rows.clock_s"] = 600.0 * (np.arange(4096) + save * 3 // 2)
        written.append(store.save(state))
    assert sum(written[1:]) < 10e6


@pytest.mark.parametrize(
    "damage", [lambda data: data[:500], lambda data: b"", lambda data: data[:-9] + b"x" + data[-8:]]
)
def test_a_damaged_file_is_set_aside_and_the_copy_is_used(used, store, damage):
    for _ in range(2):
        store.save(store.capture(used))
    store.path.write_bytes(damaged := damage(store.path.read_bytes()))
    store.load(again := engine_for(SPEC))
    assert again.snapshot().net_charge_ah == used.snapshot().net_charge_ah
    store.save(store.capture(again))
    assert (store.folder / "state.aside-1").read_bytes() == damaged


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ({"format": FORMAT + 1}, "newer bms"),
        ({"name": "x"}, "another pack"),
        ({"chemistry": "lfp", "plateau": True}, "another pack"),
    ],
)
def test_foreign_state_is_refused_and_untouched(used, store, header, message):
    state = store.capture(used)
    state.header |= header
    store.save(state)
    before = {path: path.read_bytes() for path in store.folder.iterdir()}
    with pytest.raises(InputError, match=message):
        store.load(engine_for(SPEC))
    assert {path: path.read_bytes() for path in store.folder.iterdir()} == before


def test_the_state_of_another_count_of_cells_is_refused(used, store):
    store.save(store.capture(used))
    with pytest.raises(InputError, match="another pack"):
        store.load(engine_for(scenario(STEPS, cells=5)))


def test_two_daemons_cannot_share_a_state(store):
    with pytest.raises(BmsError, match="another bms"):
        Store(store.folder, "test").lock()


def test_a_full_disk_costs_no_earlier_save(used, store, monkeypatch):
    store.save(store.capture(used))

    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        store.save(store.capture(engine_for(SPEC)))
    assert store.load(engine_for(SPEC)).arrays["totals.net_charge_ah"] == used.snapshot().net_charge_ah


def test_downtime_across_a_reboot_is_trusted_only_if_plausible(used, store):
    state = store.capture(used)
    state.header["saved_s"] += 9e5
    assert downtime_s(state) < 5  # the same boot: the wall clock does not matter
    state.header["boot"] = "another"
    assert downtime_s(state) is None
    state.header["saved_s"] = time.time() - 7200
    assert downtime_s(state) == pytest.approx(7200, abs=5)


@pytest.mark.parametrize("down_s", [86400, None])
def test_after_downtime_the_doubt_grows_and_voltages_decide(store, down_s):
    spec = scenario(STEPS, cells=4, chemistry="lfp")
    first = engine_for(spec)
    hold(first, 60, [3.55] * 4)
    hold(first, 1800, [3.31] * 4, current_a=-20, step_s=10)
    before = hold(first, 600, [3.335] * 4, step_s=10)
    store.save(store.capture(first))
    found = []
    for cell_v in (3.335, 3.1):
        store.load(engine := engine_for(spec))
        engine.resume(down_s)
        found.append(hold(engine, 1, [cell_v] * 4))
    assert found[0].soc == pytest.approx(before.soc, abs=0.01)
    assert found[0].soc_sigma > before.soc_sigma
    assert found[1].soc < 0.15


@pytest.mark.filterwarnings("ignore:.*fork")
def test_kill_9_at_200_random_instants(used, tmp_path):
    """The child does nothing but save, so most kills land inside one."""
    rng, folder, start = np.random.default_rng(0), tmp_path / "kept", 0
    for _ in range(200):
        heard, tell = os.pipe()
        if (child := os.fork()) == 0:
            try:
                store = Store(folder, "test")
                store.lock()
                store.load(used)
                for used._now.time_s in count(start + 1.0):
                    store.save(store.capture(used))
                    os.write(tell, b".")
            finally:
                os._exit(1)
        os.close(tell)
        finished = len(os.read(heard, 1))
        time.sleep(rng.uniform(0, 0.01))
        os.kill(child, signal.SIGKILL)
        os.waitpid(child, 0)
        finished += len(os.read(heard, 9999))
        os.close(heard)
        kept = int(Store(folder, "test").load(engine_for(SPEC)).arrays["totals.time_s"])
        assert finished and start + finished <= kept <= start + finished + 1
        start = kept
    assert not list(folder.glob("*aside*"))


def test_viewing_and_resetting_one_cell(used, store, bms, config):
    store.save(store.capture(used))
    words = "state", "--config", config(state={"directory": str(store.folder)})
    assert "two_point" in bms(*words).out
    assert "another bms" in bms(*words, "--reset-cell", 2).err
    store.close()
    assert bms(*words, "--reset-cell", 5).status == 2
    assert bms(*words, "--reset-cell", 2).status == 0
    cells = json.loads(bms(*words, "--json").out)["cells"]
    assert [method == "assumed" for method in cells["method"]] == [False, True, False, False]
    assert (cells["capacity_ah"][1], cells["soc_pct"][1]) == (100, None)


def test_viewing_does_not_wait_for_the_loop_to_be_compiled(used, store, bms, config, monkeypatch):
    store.save(store.capture(used))
    monkeypatch.setattr("bms.core.engine.is_compiled", lambda _: False)
    monkeypatch.setattr("bms.core.tick.loop.advance_compiled", None)
    assert "two_point" in bms("state", "--config", config(state={"directory": str(store.folder)})).out


def test_a_second_crash_does_not_take_the_first_downtime_for_counted_time(used, tmp_path):
    tally = Tally(tmp_path, lambda write: write())
    tally.since(100.0, 0.0)
    tally.down_s = 36000.0
    tally.keep(replace(used.snapshot(), clock_s=100.0 + 36000 + 300, net_charge_ah=-5.0))
    assert Tally(tmp_path, print).since(100.0, 0.0) == (300, pytest.approx(-5, abs=0.3))


def test_what_many_crashes_lose_and_gain_nearly_cancels(used, tmp_path):
    snapshot, clock_s, true_ah = used.snapshot(), 100.0, 0.0
    for seconds in np.random.default_rng(0).integers(10, 300, 200):
        counted_s, counted_ah = (tally := Tally(tmp_path, lambda write: write())).since(100.0, 0.0)
        for second in range(seconds + 1):
            tally.keep(replace(snapshot, clock_s=clock_s + counted_s + second, net_charge_ah=counted_ah + second / 120))
        true_ah += seconds / 120
    lost_ah = (true_ah - Tally(tmp_path, print).since(100.0, 0.0)[1]) / 200
    assert abs(lost_ah) < 0.1  # a tally that only lagged would lose 0.25 Ah each time


def test_a_corrected_soc_is_saved_early_but_only_so_often(used):
    corrections, start = Corrections(), replace(used.snapshot(), soc=0.5, capacity_ah=100.0, net_charge_ah=0.0)
    assert not corrections.call_for_a_save(start)
    assert not corrections.call_for_a_save(replace(start, soc=0.6, net_charge_ah=10.0))
    assert sum(corrections.call_for_a_save(replace(start, soc=0.51)) for _ in range(100)) == 12
    assert corrections.call_for_a_save(replace(start, soc=0.51, clock_s=start.clock_s + 3 * 3600))


def test_a_record_without_its_state_is_set_aside(store):
    (store.folder / "record.bin").write_bytes(b"a year of use")
    store.load(engine_for(SPEC))
    assert (store.folder / "record.aside-1").read_bytes() == b"a year of use"


def test_the_record_outlives_a_new_format_of_the_state(used, store):
    state = store.capture(used)
    state.arrays |= {key: array[:1].repeat(99, 0) for key, array in state.arrays.items() if "record.rows." in key}
    recent, older = archive.split(state, -np.inf)
    recent.header["format"] += 1
    assert len(archive.join(recent, older).arrays["record.rows.clock_s"]) == 99
