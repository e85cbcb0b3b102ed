"""Killing the whole daemon at random instants. Usage: python -m bench.crashes [KILLS]

The simulator feeds it over slcan, on a pseudo-terminal, and reads its frames there. Each daemon is forked from a warm
process. Its clock is the simulator's, which runs up to 100 times faster than life, so that real charge moves between
two saves. Each step under load waits for the daemon to speak, so a busy machine slows the run and does not change it.
"""

import asyncio
import json
import os
import select
import signal
import sys
import tempfile
import time
import tty
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from multiprocessing import RawValue
from pathlib import Path

import numpy as np

from bench.data import ROOT, follow, table
from bms.canbus.encoding import own_messages
from bms.config.file import load_config
from bms.core.engine import Engine
from bms.service.daemon import Daemon
from bms.service.warmup import Compilers, warm_tick
from bms.state.store import Store
from bms_sim.outputs import frames
from bms_sim.scenario import load_scenario
from bms_sim.simulation import Simulation

PACE, STEP_S, LOAD_A, RIGS = 100, 5.0, 30.0, 4
SAVE_S, START_S = 2.0, 1.0  # real seconds
MOST_STEPS = 60  # under load, before a kill


@dataclass(frozen=True)
class Kill:
    soc_miss: float  # in points, when it next spoke; NaN if it was killed first
    unsaved: float  # in save intervals
    kept: bool  # the learnt model and the record


class Rig:
    def __init__(self, folder: Path) -> None:
        self._line, self._far_end = os.openpty()
        tty.setraw(self._far_end)
        os.set_blocking(self._line, False)
        scenario, lasting = load_scenario("owner"), {"max_age_s": 12 * STEP_S}
        bus = {"interface": "slcan", "channel": os.ttyname(self._far_end), "options": {"sleep_after_open": 0}}
        settings = {
            "name": "rig",
            "tick_hz": 1 / STEP_S,
            "cell": {"model": "lfp", "capacity_ah": 100},
            "can": bus | {"dbc": str(ROOT / "dbc" / "sim.dbc")},
            "signals": {
                "current": {"signal": "PackCurrent"} | lasting,
                "cells": {"signal": "Cell_*", "index": "Group", "count": scenario.pack.cells} | lasting,
            },
            "can_out": {"period_s": STEP_S / PACE},
            "state": {"directory": "state", "save_interval_s": SAVE_S},
        }
        (folder / "rig.yaml").write_text(json.dumps(settings))
        self._config, self._store = load_config(folder / "rig.yaml"), Store(folder / "state", "rig")
        self._simulation, engine = Simulation(scenario), self._engine()
        for _ in follow(engine, islice(self._simulation, round(2.1 * 86400 / scenario.step_s))):
            pass
        self._store.seed(engine)
        self._store.close()
        self._simulation.scenario = scenario.model_copy(update={"step_s": STEP_S})
        self._rows, self._load_a, self._heard, self._bias = 0, LOAD_A, b"", np.nan
        self._clock_s = RawValue("d", time.clock_gettime(time.CLOCK_BOOTTIME))

    def _engine(self) -> Engine:
        return Engine(self._config.pack([0.0] * (self._config.signals.cells[0].count or 0)))

    def _start(self) -> int:
        if not (process := os.fork()):
            try:
                time.clock_gettime = lambda _: self._clock_s.value
                asyncio.run(Daemon(self._config).run())
            finally:
                os._exit(1)
        return process

    def _listen(self, until_s: float) -> float:
        """The last SOC that it sent."""
        soc_pct, state = np.nan, own_messages("bms")["BmsState"]
        while select.select([self._line], [], [], max(until_s - time.monotonic(), 0))[0]:
            *lines, self._heard = (self._heard + os.read(self._line, 4096)).split(b"\r")
            for line in (line for line in lines if line.startswith(b"t6608") and len(line) == 21):
                values = dict(state.decode(bytes.fromhex(line[5:].decode())))
                soc_pct = values["Soc"] if values["Status"] == "ok" else soc_pct  # type: ignore[assignment]
        return soc_pct

    def _step(self, load_a: float) -> None:
        for frame in frames(self._simulation.advance(load_a)):
            with suppress(BlockingIOError):
                os.write(self._line, f"t{frame.arbitration_id:03X}{frame.dlc}{frame.data.hex()}\r".encode())
        self._clock_s.value += STEP_S

    def _has_spoken(self) -> bool:
        """Whether it gave an SOC, in the real time of one step."""
        bias = self._listen(time.monotonic() + STEP_S / PACE) - 100 * self._simulation.cells.pack_soc
        self._bias = self._bias if np.isnan(bias) else bias
        return not np.isnan(bias)

    def kill(self, steps: int, start_s: float = np.inf) -> Kill:
        """After so many steps under load, or sooner if it has not spoken within `start_s`."""
        process, cells, bias_before = self._start(), self._simulation.cells, self._bias
        end_s = time.monotonic() + start_s
        while not (spoke := self._has_spoken()) and time.monotonic() < end_s:
            assert not os.waitpid(process, os.WNOHANG)[0], "the daemon ended by itself"
            self._step(0.0)
        miss, spoke_s = self._bias - bias_before if spoke else np.nan, self._clock_s.value
        for _ in range(steps * spoke):
            self._load_a = LOAD_A if cells.pack_soc < 0.15 else -LOAD_A if cells.pack_soc > 0.9 else self._load_a
            self._step(self._load_a)
            while not self._has_spoken():
                assert not os.waitpid(process, os.WNOHANG)[0], "the daemon ended by itself"
        os.kill(process, signal.SIGKILL)
        assert os.WIFSIGNALED(os.waitpid(process, 0)[1]), "the daemon ended by itself"
        self._listen(0)
        state = self._store.load(engine := self._engine())
        assert state
        unsaved_s = (self._clock_s.value - max(state.header["uptime_s"], spoke_s)) / PACE
        rows = len(engine.export()["record"]["rows.clock_s"])
        kept, self._rows = engine.snapshot().health.learning.stage == "learnt" and rows >= self._rows, rows
        return Kill(miss, unsaved_s / SAVE_S, kept and not any(self._store.folder.glob("*aside*")))


def campaign(seed: int, kills: int) -> list[Kill]:
    with tempfile.TemporaryDirectory() as folder:
        rig, rng = Rig(Path(folder)), np.random.default_rng(seed)
        model = rig._engine().pack.model
        warm_tick(model)
        Compilers(["health"], model).wait()
        Compilers(["health"], model)
        rig.kill(MOST_STEPS)
        starts_s = np.where(np.arange(kills) % 3 == 1, rng.uniform(0, START_S, kills), np.inf)  # a third, as it starts
        return [rig.kill(int(rng.integers(MOST_STEPS)), start_s) for start_s in starts_s]


def main(kills: int = 1000) -> None:
    rigs = RIGS if kills >= 100 else 1
    with ProcessPoolExecutor(rigs) as pool:
        found = [kill for some in pool.map(campaign, range(rigs), [kills // rigs] * rigs) for kill in some]
    misses = abs(np.array([kill.soc_miss for kill in found if kill.soc_miss == kill.soc_miss]))
    row = len(found), len(misses), misses.max(), max(kill.unsaved for kill in found), sum(kill.kept for kill in found)
    table("Kills | Spoke first | Worst step in SOC | Most unsaved, in intervals | Kept what it had learnt", [row])


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
