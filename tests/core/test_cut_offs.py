"""SOC and capacity are between the owner's cut-offs, and SOH is between the rated voltages."""

import numpy as np
import pytest
from helpers import hold

from bms.core.engine import Engine
from bms.core.settings import CellSettings, Pack
from bms.files.modelfile import load_model
from bms.state.store import Store


def engine(**cell):
    return Engine(Pack(load_model("nmc"), 2, CellSettings(capacity_ah=100, **cell)))


@pytest.mark.parametrize(("cell_v", "soc"), [(3.452, 0), (4.045, 1)])
def test_from_the_first_sample(cell_v, soc):
    first = hold(engine(min_v=3.45, max_v=4.05), 1, [cell_v] * 2)
    assert first.soc == pytest.approx(soc, abs=0.04)
    assert first.capacity_ah == pytest.approx(78, abs=3)
    assert first.soh == pytest.approx(1)


def test_a_rating_may_be_given_between_the_cut_offs():
    first = hold(engine(min_v=3.45, max_v=4.05, rated_v=(3.45, 4.05)), 1, [3.7] * 2)
    assert (first.capacity_ah, first.soh) == pytest.approx((100, 1))


def test_a_saved_state_follows_a_change_of_them(tmp_path):
    hold(wide := engine(), 60, [3.95] * 2)
    (store := Store(tmp_path, "a")).save(store.capture(wide))
    store.load(narrow := engine(min_v=3.45, max_v=4.05))
    afresh = hold(engine(min_v=3.45, max_v=4.05), 60, [3.95] * 2)
    np.testing.assert_allclose(narrow.view.soc, afresh.cell_soc, atol=0.015)
    assert narrow.snapshot().capacity_ah == pytest.approx(afresh.capacity_ah, abs=0.1)
