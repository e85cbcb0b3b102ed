"""Whatever comes in, every output stays within its safe bounds."""

import cantools
import numpy as np
import pytest
from helpers import engine_for, hold, scenario
from hypothesis import given
from hypothesis import strategies as st

from bench.data import ROOT
from bms.config.file import Inverter
from bms.core.engine import Engine
from bms.core.protect.bounds import Bounds
from bms.core.sample import Sample
from bms.core.settings import ChargingSettings, LimitSettings
from bms.outputs.fields import pack_payload
from bms.outputs.inverter import InverterFrames
from bms.outputs.status import StatusFrames

DBC = {
    name: cantools.database.load_file(ROOT / "dbc" / f"{file}.dbc")
    for name, file in {"bms": "bms", "pylontech": "pylontech", "sma": "sma", "victron": "sma"}.items()
}
ANY = st.floats()
VOLTS = st.floats(2, 4.5) | st.floats(3.3, 3.7) | ANY
STRETCHES = st.tuples(
    st.sampled_from([0.1, 1, 30, 700]),
    st.floats(-400, 400) | ANY,
    VOLTS,
    VOLTS,
    st.floats(-30, 70) | ANY,
    st.integers(1, 8),
)


def new_engine(cells):
    spec = scenario([{"do": "charge"}], cells=cells, chemistry="lfp")
    return engine_for(spec, LimitSettings(max_charge_a=50.07, max_discharge_a=80.07), min_v=2.8, max_v=3.58)


def decoded(name, frames):
    return {signal: value for frame in frames for signal, value in DBC[name].decode_message(*frame).items()}


def within(value, bounds):
    return not isinstance(value, int | float) or bounds[0] - 1e-9 <= value <= bounds[1] + 1e-9


@given(
    st.sampled_from([(1, "pylontech"), (4, "victron"), (16, "sma")]),
    st.lists(STRETCHES, min_size=1, max_size=8),
    st.sampled_from([None, ChargingSettings(absorption_v=3.58, absorption_h=0.1, everyday_soc_pct=80)]),
)
def test_any_input(installation, stretches, charging):
    (cells, protocol), time_s = installation, 0.0
    (pack := new_engine(cells).pack).charging = charging
    engine = Engine(pack)
    bounds, sender = Bounds.of(engine.pack), InverterFrames(Inverter(channel="b", protocol=protocol))
    assert cells * 2.8 < bounds.voltage_v.low < bounds.voltage_v.high < cells * 3.58
    for step_s, current_a, first_v, others_v, temperature_c, repeats in stretches:
        for _ in range(repeats):
            time_s += step_s
            sample = Sample(time_s, current_a, np.array([first_v] + [others_v] * (cells - 1)), temperature_c)
            state = pack_payload(snapshot := engine.step(sample))
            ours = decoded("bms", StatusFrames(0x660).frames(snapshot))
            theirs = decoded(protocol, sender.frames(snapshot, 0))
            for way, range_a in (("charge", bounds.charge_a), ("discharge", bounds.discharge_a)):
                limits_a = [state[f"{way}_limit_{s}s_a"] for s in (2, 10, 30)]
                limits_a += [ours[f"{way.title()}Limit2s"], theirs.get(f"{way.title()}Current")]
                assert all(within(limit_a, range_a if state["status"] == "ok" else (0, 0)) for limit_a in limits_a)
                assert within(state[f"{way}_limit_2s_w"], (0, np.inf))
                assert within(state[f"{way}_voltage_limit_v"], bounds.voltage_v)
                assert within(theirs.get(f"{way.title()}Voltage"), (cells * 2.8 - 0.1, bounds.voltage_v.high))
            assert within(ours["ChargeVoltageLimit"], (cells * 2.8 - 0.1, bounds.voltage_v.high))
            assert theirs.get("DischargeVoltage", 0) <= theirs.get("ChargeVoltage", 0)
            socs = state["soc_pct"], state["display_soc_pct"], ours["Soc"], theirs.get("Soc")
            assert all(within(soc_pct, 100 * np.array(bounds.soc)) for soc_pct in socs)


@pytest.mark.parametrize("current_a", [0, 10])
def test_the_voltage_limit_comes_down_when_a_cell_is_over_its_top(current_a):
    engine = new_engine(4)
    under, over = (hold(engine, 10, [3.4, 3.4, 3.4, top_v], current_a) for top_v in (3.5, 3.6))
    assert over.charge_voltage_v < over.voltage_v < under.charge_voltage_v


def test_a_cell_over_its_top_never_has_an_empty_one_discharged():
    snapshot = hold(new_engine(4), 10, [2.8, 3.3, 3.3, 3.7])
    assert snapshot.charge_voltage_v == snapshot.voltage_v
