"""The daemon: one tick loop that waits for nothing. Sockets, disks and long fits have threads or tasks of their own."""

import asyncio
import gc
import logging
import sys
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from typing import Any

import numpy as np

from bms.canbus.decoder import Decoder
from bms.canbus.ids import TwoSendersError
from bms.canbus.link import Link, take_together
from bms.canbus.mapping import build_mapping
from bms.config.file import Config
from bms.core.engine import Engine
from bms.core.jobs import Job
from bms.core.snapshot import Snapshot
from bms.errors import BmsError, InputError
from bms.service.clocks import BootClock
from bms.service.notify import Watchdog, notify
from bms.service.outputs import Every, Outputs
from bms.service.warmup import warm_up
from bms.state.meter import Meter
from bms.state.schema import SavedState
from bms.state.store import Store, downtime_s, state_folder

LONGEST_WAKE_S = 0.1  # outputs keep their beat at any tick rate
GOODBYE_S = 3.0
log = logging.getLogger(__name__)


class Daemon:
    def __init__(self, config: Config, clock: BootClock | None = None) -> None:
        self._config, self._clock = config, clock or BootClock()
        self._mapping = mapping = build_mapping(config)
        self.engine = Engine(config.pack(mapping.max_age_s[mapping.cells]), inline=False)
        self._decoder = Decoder(mapping, 1 / config.tick_hz)
        for bus in mapping.ids.buses.values():
            if bus not in config.can.channel:
                raise config.error(("can", "channel"), f"a signal is read from the bus {bus}. Add it to this list.")
        self._links = [Link(bus, mapping.ids.filters(bus.channel), self._clock.stamp) for bus in config.can.buses()]
        self._store = Store(state_folder(config), config.name)
        self._health, self._disk = ThreadPoolExecutor(1, "health"), ThreadPoolExecutor(1, "disk")
        pack = self.engine.pack
        self._meter = Meter(self._store.folder, pack.cell_count * pack.max_v * pack.rated_ah, self._disk.submit)
        self._outputs = Outputs(config, pack, mapping, self._links, self._meter)
        self._job: tuple[Job[Any], Future[Any]] | None = None
        self._saving: Future[None] | None = None
        self.lateness_s: deque[float] = deque(maxlen=3000)
        self._saves = self._failed_saves = 0
        self.snapshot: Snapshot | None = None
        self.ready, self.stopping = asyncio.Event(), asyncio.Event()

    def counters(self) -> dict[str, Any]:
        links, publisher = self._outputs.links, self._outputs.publisher
        late_ms = 1000 * np.sort(self.lateness_s or [0.0])
        return self._decoder.counters | {
            "outliers": self.snapshot.outliers if self.snapshot else 0,
            "kernel_drops": sum(link.kernel_drops for link in self._links),
            "unsent_frames": sum(link.unsent for link in links),
            "can_reconnections": sum(link.reconnections for link in links),
            "mqtt_reconnections": publisher.connection.reconnections if publisher else 0,
            "tick_late_p99_ms": round(float(late_ms[int(0.99 * len(late_ms))]), 2),
            "tick_late_max_ms": round(float(late_ms[-1]), 2),
            "saves": self._saves,
            "failed_saves": self._failed_saves,
        }

    def warm_up(self) -> bool:
        """True if the filter had to be compiled."""
        return warm_up(self.engine.pack, self._mapping)

    def _restore(self) -> None:
        try:
            self._store.lock()
        except OSError as error:
            log.warning(
                "%s: cannot keep state here yet (%s). Check state.directory", self._store.folder, error.strerror
            )
            return
        if state := self._store.load(self.engine):
            self._meter.restore(np.array([state.arrays[f"totals.energy_{way}_wh"] for way in ("in", "out")]))
            down_s = downtime_s(state)
            self.engine.resume(down_s)
            self._clock.go_on_from(self.engine.time_s)
            log.info(
                "Restored the state, after %s", "a downtime of unknown length" if down_s is None else f"{down_s:.0f} s"
            )

    def _write(self, state: SavedState) -> None:
        try:
            self._store.save(state)
            self._saves += 1
        except (OSError, BmsError) as error:
            self._failed_saves += 1
            log.warning("%s: cannot save the state (%s). Going on, and trying again", self._store.folder, error)

    def _save(self) -> None:
        if self.snapshot and self.engine.view.started.any():
            self._saving = self._disk.submit(self._write, self._store.capture(self.engine))

    def _turn_jobs(self) -> None:
        outbox = self.engine.outbox
        if self._job and self._job[1].done():
            outbox.finish(self._job[0], self._job[1].result)
            self._job = None
        if not self._job and outbox.jobs:
            job = outbox.jobs.popleft()
            self._job = job, self._health.submit(job.work)

    def _status_line(self) -> str:
        return self._outputs.status_line(self.snapshot)

    def _on_each_link(self, act: Callable[[Link], None]) -> None:
        for link in self._outputs.links:
            try:
                act(link)
            except InputError as error:
                key = (
                    "can"
                    if link in self._links
                    else "inverter"
                    if link.settings is self._config.inverter
                    else "can_out"
                )
                raise self._config.error((key, "interface"), str(error)) from None

    async def _tick(self) -> None:
        loop = asyncio.get_running_loop()
        period_s, interval_s = min(1 / self._config.tick_hz, LONGEST_WAKE_S), self._config.state.save_interval_s
        due_s, save_due = loop.time(), Every(interval_s, loop.time() + interval_s)
        watchdog = Watchdog()
        self._decoder.start(self._clock.now())
        while not self.stopping.is_set():
            due_s += period_s
            await asyncio.sleep(due_s - loop.time())
            now_s = loop.time()
            self.lateness_s.append(now_s - due_s)
            if now_s > due_s + period_s:
                due_s += (now_s - due_s) // period_s * period_s
            until_s, offset_s = self._clock.now(), self._clock.to_wall_s()
            try:
                for sample in self._decoder.samples(take_together(self._links, self._mapping.ids), until_s):
                    self.snapshot = self.engine.step(sample)
                    self._outputs.tell(self.snapshot, offset_s)
                    watchdog.feed(self._status_line)
            except TwoSendersError as error:
                raise self._config.error(("can",), str(error)) from None
            watchdog.feed(self._status_line)
            self._on_each_link(Link.check)
            self._turn_jobs()
            if self.snapshot:
                self._outputs.send(self.snapshot, now_s, offset_s, self.counters)
            if not (self._saving and not self._saving.done()) and save_due(now_s):
                self._save()

    async def run(self, on_warm: Callable[[bool], None] = lambda _: None) -> None:
        """Until `stopping` is set; then saves, and says offline. `on_warm` is told if the filter had to be compiled."""
        publisher = self._outputs.publisher
        with ExitStack() as stack:
            stack.callback(self._store.close)
            self._restore()
            notify(
                "STATUS=Loading the compiled filter; the first start compiles it, which takes minutes on a small board"
            )
            on_warm(self.warm_up())
            gc.freeze()  # a full collection of the compiler's objects would take several ticks' slack
            sys.setswitchinterval(0.001)
            for link in self._outputs.links:
                stack.callback(link.stop)
            self._on_each_link(Link.start)
            tasks = [asyncio.create_task(self._tick()), *([asyncio.create_task(publisher.run())] if publisher else [])]
            notify("READY=1")
            self.ready.set()
            log.info(
                "Reading %d cells of %s on %s",
                self.engine.pack.cell_count,
                self._config.name,
                ", ".join(self._config.can.channel),
            )
            try:
                for task in (await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED))[0]:
                    task.result()
                notify("STOPPING=1")
                self._save()
                self._meter.close()
                if publisher and publisher.connection.connected:
                    publisher.stop()
                    await asyncio.wait(tasks, timeout=GOODBYE_S)
            finally:
                for task in tasks:
                    task.cancel()
                await asyncio.wait(tasks, timeout=GOODBYE_S)
                self._health.shutdown(wait=False, cancel_futures=True)
                self._disk.shutdown()
