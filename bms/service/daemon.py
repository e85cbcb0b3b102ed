"""The daemon: one tick loop that waits for nothing. Sockets, disks and long fits have threads or tasks of their own."""

import asyncio
import gc
import logging
import sys
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import numpy as np

from bms.canbus.link import Link
from bms.config.bank import BankConfig
from bms.config.file import Config
from bms.errors import BmsError
from bms.service.clocks import BootClock
from bms.service.links import Links
from bms.service.notify import Watchdog, notify
from bms.service.outputs import BankOutputs
from bms.service.station import Shared, Station
from bms.service.warmup import Compilers, warm_tick
from bms.state.folders import state_folder

WAKES_S = (0.5, 0.1, 0.05)  # waking costs more than a tick, so each wake takes all the ticks that are due
GOODBYE_S = 3.0

log = logging.getLogger(__name__)


def _wake_s(configs: list[Config | BankConfig]) -> float:
    """The slowest beat that every output keeps to. They go right after the ticks, so they are no less fresh."""
    periods_s = [period_s for one in configs if one.mqtt for period_s in (one.mqtt.period_s, one.mqtt.cells_period_s)]
    periods_s += [one.can_out.period_s for one in configs if isinstance(one, Config) and one.can_out]
    fitting = (wake_s for wake_s in WAKES_S if all(round(period_s / wake_s, 6) % 1 == 0 for period_s in periods_s))
    return next(fitting, WAKES_S[-1])


class Daemon:
    def __init__(self, config: Config | BankConfig, clock: BootClock | None = None) -> None:
        self._clock, bank = clock or BootClock(), config if isinstance(config, BankConfig) else None
        self._lateness_s: deque[float] = deque(maxlen=3000)
        workers = ThreadPoolExecutor(1, "health"), ThreadPoolExecutor(1, "disk")
        self._shared = shared = Shared(Links(self._clock.stamp), *workers, self._lateness, several=bool(bank))
        members = config.members() if isinstance(config, BankConfig) else [config]
        self.stations = [Station(member, state_folder(member, bank), shared) for member in members]
        self.bank = bank and BankOutputs(bank, [(one.config, one.engine.pack) for one in self.stations], shared.links)
        self._wake_s = _wake_s([config, *members])
        self.ready, self.stopping = asyncio.Event(), asyncio.Event()

    def _lateness(self) -> dict[str, float]:
        late_ms = 1000 * np.sort(self._lateness_s or [0.0])
        return {
            "tick_late_p99_ms": round(float(late_ms[int(0.99 * len(late_ms))]), 2),
            "tick_late_max_ms": round(float(late_ms[-1]), 2),
        }

    def _status_line(self) -> str:
        return (self.bank or self.stations[0]).status_line()

    async def _tick(self, behind: Compilers) -> None:
        loop, clock, links, watchdog = asyncio.get_running_loop(), self._clock, self._shared.links, Watchdog()
        period_s, due_s = self._wake_s, loop.time()
        for station in self.stations:
            station.start(clock.now(), due_s)
        while not self.stopping.is_set():
            due_s += period_s
            await asyncio.sleep(due_s - loop.time())
            now_s = loop.time()
            self._lateness_s.append(now_s - due_s)
            if now_s > due_s + period_s:
                due_s += (now_s - due_s) // period_s * period_s
            until_s, to_wall_s = clock.now() - links.lag_s, clock.to_wall_s()
            taken = links.take(until_s)
            for station in self.stations:
                for _ in station.ticks(taken, until_s, to_wall_s):
                    watchdog.feed(self._status_line)
                station.upkeep(now_s, to_wall_s, may_work=behind.done)
            watchdog.feed(self._status_line)
            links.on_each(Link.check)
            if self.bank:
                self.bank.send(
                    [one.snapshot or one.engine.snapshot() for one in self.stations], until_s, now_s, to_wall_s
                )

    async def _until_one_ends(self, tasks: list[asyncio.Task[None]]) -> None:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        notify("STOPPING=1")
        errors, now_s = [error for task in done if (error := task.exception())], asyncio.get_running_loop().time()
        for station in self.stations:
            station.outputs.send_last(station.snapshot, now_s)
            if all(isinstance(error, BmsError) for error in errors):  # any other may have left a tick half done
                station.close()
        if self.bank:
            self.bank.send_last(self.bank.snapshot, now_s)
        if errors:
            raise errors[0]

    async def run(self, on_warm: Callable[[], None] = lambda: None) -> None:
        """Until `stopping` is set; then saves, and says offline. `on_warm` is called once the tick is compiled."""
        outputs = [*(station.outputs for station in self.stations), *([self.bank] if self.bank else [])]
        publishers, shared = [each.publisher for each in outputs if each.publisher], self._shared
        with ExitStack() as stack:
            for station in self.stations:
                stack.callback(station.store.close)
                station.restore(self._clock.now())
            notify("STATUS=Loading the compiled filter; the first start compiles it")
            warm_tick(model := self.stations[0].engine.pack.model)
            on_warm()
            stack.callback((behind := Compilers(["health"], model, niceness=10)).stop)
            gc.freeze()  # a full collection of the compiler's objects would take several ticks' slack
            sys.setswitchinterval(0.001)
            stack.callback(shared.links.on_each, Link.stop)
            shared.links.on_each(Link.start)
            tasks = [asyncio.create_task(work) for work in (self._tick(behind), *(each.run() for each in publishers))]
            notify("READY=1")
            self.ready.set()
            for one in self.stations:
                count, channels = one.engine.pack.cell_count, ", ".join(one.config.can.channel)
                log.info("Reading %d cells of %s on %s", count, one.config.name, channels)
            try:
                await self._until_one_ends(tasks)
                for publisher in publishers:
                    publisher.stop()
                if any(publisher.connection.connected for publisher in publishers):
                    await asyncio.wait(tasks, timeout=GOODBYE_S)
            finally:
                for task in tasks:
                    task.cancel()
                await asyncio.wait(tasks, timeout=GOODBYE_S)
                shared.health.shutdown(wait=False, cancel_futures=True)
                shared.disk.shutdown()
