import errno
import json
import os
import signal
import time
from itertools import count
from pathlib import Path

import numpy as np
import pytest
from helpers import Run, engine_for, hold, scenario

from bms.errors import BmsError, InputError
from bms.payloads import cell_columns
from bms.service import stateformat
from bms.service.store import Store, downtime_s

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
    before, after = stateformat.capture(used).arrays, stateformat.capture(again).arrays
    np.testing.assert_equal(after, before)
    np.testing.assert_allclose(again.cells.ocv, used.cells.ocv)
    assert cell_columns(again) | {"voltage_v": None} == cell_columns(used) | {"voltage_v": None}
    assert again.health.summary.source == "two_point"


def test_format_1_opens_whole(store):
    store.path.write_bytes((Path(__file__).parents[1] / "formats" / "state-1.bin").read_bytes())
    saved = store.load(engine := engine_for(SPEC))
    np.testing.assert_equal(stateformat.capture(engine).arrays, saved.arrays)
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


def test_a_day_of_saves_of_96_cells_is_under_10_mb(store):
    engine = Run(scenario(STEPS, 300, repeat=4, cells=96, soc=0.95)).engine
    assert engine.health.rests.anchors.count == 8
    history = engine.health.history  # a full one, and of noise, which does not compress
    history.values[:] = np.random.default_rng(0).normal(size=history.values.shape)
    assert store.save(store.capture(engine)) * 86400 / 900 < 10e6


@pytest.mark.parametrize(
    "damage", [lambda data: data[:500], lambda data: b"", lambda data: data[:-9] + b"x" + data[-8:]]
)
def test_a_damaged_file_is_set_aside_and_the_copy_is_used(used, store, damage):
    for _ in range(2):
        store.save(store.capture(used))
    store.path.write_bytes(damaged := damage(store.path.read_bytes()))
    store.load(again := engine_for(SPEC))
    assert again.net_charge_ah == used.net_charge_ah
    store.save(store.capture(again))
    assert (store.folder / "state.aside-1").read_bytes() == damaged


@pytest.mark.parametrize(
    ("header", "message"),
    [({"format": 2}, "newer bms"), ({"name": "x"}, "another pack"), ({"cell_count": 5}, "another pack")],
)
def test_foreign_state_is_refused_and_untouched(used, store, header, message):
    state = store.capture(used)
    state.header |= header
    store.save(state)
    before = {path: path.read_bytes() for path in store.folder.iterdir()}
    with pytest.raises(InputError, match=message):
        store.load(engine_for(SPEC))
    assert {path: path.read_bytes() for path in store.folder.iterdir()} == before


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
    assert store.load(engine_for(SPEC)).arrays["engine.net_charge_ah"] == used.net_charge_ah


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
                for used.clock_s in count(start + 1):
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
        kept = int(Store(folder, "test").load(engine_for(SPEC)).arrays["engine.clock_s"])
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
