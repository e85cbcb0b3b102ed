"""The demo itself."""

import asyncio
import logging
import tempfile
import threading
from collections.abc import Iterator
from contextlib import AsyncExitStack
from pathlib import Path

import can
from rich.console import Console
from rich.live import Live

from bms import DATA
from bms.config.file import Mqtt, State, load_config
from bms.dashboard.server import serving
from bms.demo.broker import embedded_broker, free_port
from bms.demo.view import headline, screen
from bms.service.clocks import FrameClock
from bms.service.daemon import Daemon
from bms.service.signals import stop_on_signals
from bms_sim.outputs import play
from bms_sim.scenario import load_scenario
from bms_sim.simulation import Moment, Simulation

SPEED = 300.0
CHANNEL = "demo"


class _Pack(threading.Thread):
    """The simulator, on a virtual bus."""

    def __init__(self, stopping: asyncio.Event) -> None:
        super().__init__(daemon=True)
        self._stopping = stopping
        self.truth: Moment | None = None

    def _moments(self) -> Iterator[Moment]:
        for self.truth in Simulation(load_scenario("demo")):
            if self._stopping.is_set():
                return
            yield self.truth

    def run(self) -> None:
        with can.Bus(CHANNEL, "virtual", preserve_timestamps=True, ignore_config=True) as bus:
            play(self._moments(), bus.send, SPEED)


async def show(console: Console, seconds: float | None, port: int | None) -> None:
    logging.getLogger("bms").setLevel(logging.ERROR)
    async with AsyncExitStack() as stack:
        mqtt = Mqtt(host="127.0.0.1", port=free_port(), period_s=0.2, cells_period_s=0.5)
        config = load_config(DATA / "config" / "sim.yaml")
        changes = {
            "name": "demo",
            "can": config.can.model_copy(update={"interface": "virtual", "channel": [CHANNEL]}),
            "state": State(directory=Path(stack.enter_context(tempfile.TemporaryDirectory()))),
            "can_out": None,
            "tick_hz": 0.25,
            "mqtt": mqtt,
        }
        await stack.enter_async_context(embedded_broker(mqtt.port or 0))
        address, packs = await stack.enter_async_context(serving(mqtt, "127.0.0.1", port))
        console.print(f"Dashboard: {address}\nLoading the filter. The first start compiles it, which takes a minute.")
        daemon = Daemon(config.model_copy(update=changes), FrameClock())
        stop_on_signals(daemon.stopping)
        await asyncio.to_thread(daemon.warm_up)  # the broker and the dashboard keep answering meanwhile
        running, ready = asyncio.create_task(daemon.run()), asyncio.create_task(daemon.ready.wait())
        await asyncio.wait([running, ready], return_when=asyncio.FIRST_COMPLETED)
        pack, loop = _Pack(daemon.stopping), asyncio.get_running_loop()
        pack.start()
        if seconds is not None:
            loop.call_later(seconds, daemon.stopping.set)
        live = stack.enter_context(Live(console=console, auto_refresh=False)) if console.is_terminal else None
        told, due_s = 0, 0.0
        while not running.done():
            await asyncio.wait([running], timeout=0.25)
            # What is shown has come the whole way: bus, daemon, broker, and the dashboard's subscription.
            record = packs.by_id.get("demo")
            if not (record and record.cells and record.state.get("soc_pct") is not None and pack.truth):
                continue
            events = [event["text"] for event in record.events]
            if live:
                live.update(screen(record.state, record.cells, events, pack.truth, address), refresh=True)
            elif record.event_count > told or loop.time() > due_s:
                console.print(
                    *events[len(events) - (record.event_count - told) :],
                    headline(record.state, pack.truth),
                    sep="\n",
                    soft_wrap=True,
                )
                told, due_s = record.event_count, loop.time() + 3
        ready.cancel()
        running.result()
