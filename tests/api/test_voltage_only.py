"""A shunt gives the current and the pack's voltage, and no cell."""

import numpy as np
import pytest
from helpers import publishing_rounds, wait_for

from bms import InputError, Pack, replay
from bms.config.file import load_config
from bms_sim.history.draw import draw

SHUNT = """
name: shunt
cell: {model: lfp, capacity_ah: 100, count: 16}
mqtt_in:
signals: {current: shunt/current, pack_voltage: shunt/voltage, temperatures: shunt/temperature}
"""


@pytest.mark.parametrize("names", [("current_a", "pack_v"), ("SmartShunt current", "SmartShunt voltage")])
def test_the_mean_cell_is_followed_and_nothing_is_said_of_any_cell(names):
    history = draw("lfp_solar", 4, 6, cell_count=8, rated_ah=100)
    table = {"time_s": history.time_s, names[0]: history.current_a, names[1]: history.cell_v.sum(axis=1).round(2)}
    with pytest.raises(InputError, match="--cell-count"):
        replay(table, Pack("lfp", 100))
    with pytest.raises(InputError, match="Check --cell-count"):
        replay(table, Pack("lfp", 100, cell_count=4))
    result = replay(table, Pack("lfp", 100, cell_count=8))
    last = result.last
    assert abs(last.capacity_ah - history.pack_ah[-1]) < 2 * last.capacity_sigma_ah < 25
    assert last.voltage_v == pytest.approx(table[names[1]][-1]) and np.isnan(result.rows["dominant_cell"]).all()
    assert (last.cell_min_v, last.charge_limit_30s_a, last.charge_voltage_limit_v, last.cells) == (None, None, None, [])
    assert "No cell is seen" in " ".join(result.summary["What the pack holds"])


def test_it_is_followed_live(tmp_path, daemon, broker):
    (path := tmp_path / "pack.yaml").write_text(f"{SHUNT}mqtt: {broker.settings(home_assistant=True)}")
    readings = {"shunt/current": "-5", "shunt/voltage": "52.48", "shunt/temperature": "20"}
    with publishing_rounds(broker, readings.items, reconnect_s=1) as client:
        daemon(path)
        state = wait_for(lambda: [one for one in client.heard["bms/shunt/state"] if one["status"] == "ok"])[0]
    assert state["voltage_v"] == pytest.approx(52.48) and state["soc_pct"] > 0
    assert (state["cells_seen"], state["cell_max_v"], state["discharge_limit_30s_a"]) == (0, None, None)


def test_it_never_drives_an_inverter(tmp_path, bms):
    (path := tmp_path / "pack.yaml").write_text(SHUNT + "inverter: {protocol: pylontech, channel: can1}")
    with pytest.raises(InputError, match="cannot drive an inverter"):
        load_config(path)
    path.write_text(SHUNT)
    (bank := tmp_path / "bank.yaml").write_text("name: bank\npacks: [pack.yaml]")
    assert "cannot be in a bank" in bms("run", "--config", bank).err
