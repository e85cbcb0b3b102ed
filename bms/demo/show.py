"""The demo itself."""

import asyncio
import logging
import tempfile
import threading
from collections import deque
from collections.abc import Iterator
from contextlib import AsyncExitStack
from functools import partial
from pathlib import Path

from rich.console import Console
from rich.live import Live

from bms import DATA
from bms.canbus import can
from bms.config.broker import Mqtt
from bms.config.file import Config
from bms.dashboard.database import open_database
from bms.dashboard.server import serving
from bms.demo.broker import embedded_broker, free_port
from bms.demo.view import headline, milestones, screen
from bms.service.clocks import FrameClock
from bms.service.daemon import Daemon
from bms.service.signals import stop_on_signals
from bms.service.warmup import warm_tick
from bms_sim.outputs import play
from bms_sim.scenario import load_scenario
from bms_sim.simulation import Moment, Simulation

SPEED = 86400 / 10
SCENARIO = load_scenario("owner")
CHANNEL = "demo"


class _Pack(threading.Thread):
    """The simulator, on a virtual bus."""

    def __init__(self, stopping: asyncio.Event) -> None:
        super().__init__(daemon=True)
        self._stopping = stopping
        self._past: deque[Moment] = deque(maxlen=1000)

    def truth_at(self, time_s: float) -> Moment:
        return min(list(self._past), key=lambda moment: abs(moment.time_s - time_s))

    def _moments(self) -> Iterator[Moment]:
        for moment in Simulation(SCENARIO):
            if self._stopping.is_set():
                return
            self._past.append(moment)
            yield moment

    def run(self) -> None:
        with can.Bus(CHANNEL, "virtual", preserve_timestamps=True, ignore_config=True) as bus:
            play(self._moments(), bus.send, SPEED)


def _config(mqtt: Mqtt, folder: Path) -> Config:
    """All that an owner knows: the chemistry and the rating."""
    pack, lasting = SCENARIO.pack, {"max_age_s": 3 * SCENARIO.step_s}
    settings = {
        "name": "demo",
        "cell": {"model": pack.chemistry, "capacity_ah": pack.capacity_ah},
        "can": {"interface": "virtual", "channel": CHANNEL, "dbc": DATA / "dbc" / "sim.dbc"},
        "signals": {
            "current": {"signal": "PackCurrent"} | lasting,
            "cells": {"signal": "Cell_*", "index": "Group", "count": pack.cells} | lasting,
            "temperatures": {"signal": "Temp_*"} | lasting,
        },
        "state": {"directory": folder},
        "mqtt": mqtt,
    }
    return Config.model_validate(settings).model_copy(update={"tick_hz": 1 / SCENARIO.step_s})


def _while_compiling(console: Console, text: str) -> None:
    """The simulator has compiled code too, and its first step need not wait for the filter's."""
    console.print(text)
    next(iter(Simulation(SCENARIO)))


async def show(console: Console, seconds: float | None, port: int | None) -> None:
    logging.getLogger("bms").setLevel(logging.ERROR)
    async with AsyncExitStack() as stack:
        mqtt = Mqtt(host="127.0.0.1", port=free_port(), period_s=0.1, cells_period_s=0.5)
        config = _config(mqtt, Path(stack.enter_context(tempfile.TemporaryDirectory())))
        await stack.enter_async_context(embedded_broker(mqtt.port or 0))
        address, packs = await stack.enter_async_context(serving(mqtt, "127.0.0.1", port, open_database(None)))
        console.print(f"Dashboard: {address}")
        daemon, start_s = Daemon(config, clock := FrameClock()), clock.now()
        stop_on_signals(daemon.stopping)
        with console.status("Loading the filter"):  # the broker and the dashboard keep answering meanwhile
            model = daemon.site.stations[0].engine.pack.model
            await asyncio.to_thread(warm_tick, model, say=partial(_while_compiling, console))
        console.print("Starting a simulated pack. A day takes ten seconds.")
        running, ready = asyncio.create_task(daemon.run()), asyncio.create_task(daemon.ready.wait())
        await asyncio.wait([running, ready], return_when=asyncio.FIRST_COMPLETED)
        pack, loop = _Pack(daemon.stopping), asyncio.get_running_loop()
        pack.start()
        if seconds is not None:
            loop.call_later(seconds, daemon.stopping.set)
        live = stack.enter_context(Live(console=console, auto_refresh=False)) if console.is_terminal else None
        told, due_s = set[str](), 0.0
        while not running.done():
            await asyncio.wait([running], timeout=0.25)
            # What is shown has come the whole way: bus, daemon, broker, and the dashboard's subscription.
            record = packs.by_id.get("demo")
            if not (record and record.cells and record.state.get("soc_pct") is not None):
                continue
            truth = pack.truth_at(record.state["time_s"] - start_s)
            if live:
                live.update(screen(record.state, record.cells, truth, address), refresh=True)
                continue
            news = {key: text for key, text in milestones(record.state).items() if key not in told}
            if news or loop.time() > due_s:
                console.print(*news.values(), headline(record.state, truth), sep="\n", soft_wrap=True)
                told, due_s = told | set(news), loop.time() + 5
        ready.cancel()
        running.result()
