"""A leak and a loose joint, in a simulated history."""

import numpy as np
import pytest

from bench.learning import owners_engine
from bms.core.health.diagnosis import Diagnosis
from bms.core.identify.trends import POINTS, Trends
from bms.outputs.fields import pack_payload
from bms.reports.replay import replay_page
from bms.reports.timeaxis import TimeAxis
from bms.reports.trace import Trace
from bms.state.store import Store
from bms_sim.history.draw import Fault, draw
from bms_sim.physics import DAY_S

FROM_DAY = 12


@pytest.fixture(scope="module")
def faulty():
    history = draw("lfp_solar", 2, FROM_DAY + 20, leak=Fault(1, FROM_DAY, 0.003), joint=Fault(4, FROM_DAY, 0.8))
    engine = owners_engine(history.chemistry, history.rated_ah, history.cell_v.shape[1])
    early = {f.cause for s in history.samples() for f in engine.step(s).findings if s.time_s < FROM_DAY * DAY_S}
    assert early <= {"capacity"}
    return engine


def named(findings):
    return {(finding["cell"], finding["cause"]) for finding in findings if finding["cause"] != "capacity"}


def test_each_is_named_with_its_cell_size_and_onset(faulty):
    state = pack_payload(snapshot := faulty.snapshot())
    assert named(state["findings"]) == {(2, "self_discharge"), (5, "connection")}
    leak = next(finding for finding in state["findings"] if finding["cause"] == "self_discharge")
    assert 0.05 < leak["size"] < 0.33  # a lower bound, as what a balancer may have taken does not count
    assert leak["since_s"] / DAY_S == pytest.approx(FROM_DAY, abs=6)
    assert state["drifting_cells"] == [2, 5] and "drifting_cell" in [alarm["name"] for alarm in state["alarms"]]
    trace = Trace(len(snapshot.cell_v))
    trace.rows, trace.cell_v = faulty.arrays.result.copy(), snapshot.cell_v[None]
    times = TimeAxis(0.0, snapshot.time_s, 0.0, None)
    assert "clean and tighten" in replay_page("a", snapshot, trace, times, {}, [])


def test_they_survive_a_restart_and_go_with_a_replaced_cell(faulty, tmp_path):
    (store := Store(tmp_path, "a")).save(store.capture(faulty))
    store.load(engine := owners_engine("lfp", faulty.pack.rated_ah, faulty.pack.cell_count))
    assert pack_payload(engine.snapshot())["findings"] == pack_payload(faulty.snapshot())["findings"]
    engine.forget_cell(1)
    assert named(pack_payload(engine.snapshot())["findings"]) == {(5, "connection")}


def test_they_clear_when_the_cause_is_gone_and_a_long_link_is_none():
    diagnosis = Diagnosis(owners_engine("lfp", 100, 8).pack)

    def causes_on(day):
        days, cell = np.linspace(max(day - 36, 0), day, POINTS)[:, None], np.eye(8)
        drained = 0.003 * (days.clip(20, 40) - 20) * cell[0]
        resistance_v = 0.05 * ((days > 20) & (days < 45)) * cell[1] + 0.06 * cell[3]
        diagnosis.examine(Trends(np.ptp(days), drained, resistance_v, np.zeros(POINTS)), day * DAY_S, 0.08)
        return [(finding.cell, finding.cause) for finding in diagnosis.findings(None)]

    assert [causes_on(day) for day in (15, 35, 60)] == [[], [(1, "self_discharge"), (2, "connection")], []]
