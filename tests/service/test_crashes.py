"""kill -9."""

import subprocess
import sys

import can
import pytest
from helpers import scenario, wait_for

from bench.data import ROOT
from bms.config.file import load_config
from bms.service.clocks import FrameClock
from bms_sim.outputs import play
from bms_sim.simulation import Simulation


def test_a_few_kills_of_the_whole_daemon():
    done = subprocess.run([sys.executable, "-m", "bench.crashes", "6"], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    kills, spoke, soc_miss, _, kept = map(float, done.stdout.splitlines()[-1].strip("| ").split("|"))
    assert kills == kept == 6 and spoke > 0 and soc_miss < 1


def test_the_charge_since_the_last_save_is_not_lost(daemon, config, monkeypatch):
    path = config(cell={"model": "lfp", "min_v": 2.5}, max_age_s=20, tick_hz=0.2)
    moments = list(Simulation(scenario([{"do": "discharge", "hours": 0.1}], 5, chemistry="lfp", cells=4)))
    with can.Bus(load_config(path).can.channel[0], "virtual", preserve_timestamps=True) as bus:
        first = daemon(path, FrameClock())
        monkeypatch.setattr(first, "close", lambda: None)  # as after a kill
        play(moments[:5], bus.send, 1000)
        wait_for(lambda: first.counters()["saves"])
        play(moments[5:], bus.send, 1000)
        wait_for(lambda: first.snapshot.net_charge_ah < -4.8)
        first.stop()
    assert first.counters()["saves"] == 1
    assert daemon(path, FrameClock()).engine.view.soc == pytest.approx(first.snapshot.cell_soc, abs=0.01)
