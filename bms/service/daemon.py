"""The daemon: one tick loop that waits for nothing. Sockets, disks and long fits have threads or tasks of their own."""

import asyncio
import gc
import logging
import sys
from collections import deque
from collections.abc import Callable, Coroutine
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from typing import Any

import numpy as np

from bms.config.bank import BankConfig, load_installation
from bms.config.file import Config
from bms.errors import BmsError
from bms.mqtt.publisher import Publisher
from bms.service.clocks import BootClock
from bms.service.heap import share_one_heap
from bms.service.kernels import LATER
from bms.service.links import Links
from bms.service.notify import Watchdog, answer_reload, notify
from bms.service.site import Sight, Site
from bms.service.standin import relieve_stand_in, stand_in_process, standing_in
from bms.service.station import Shared
from bms.service.warmup import Compilers, load, warm_tick

GOODBYE_S = 3.0
COMPILERS_NICENESS = 10  # so that the ticks come first
POLL_S = 0.02  # while one site waits to take over from another

log = logging.getLogger(__name__)


class Daemon:
    """Set `stopping` to end it with 0 A, `leaving` to end it for a successor, or `reloading` to reload its file."""

    def __init__(self, config: Config | BankConfig, clock: BootClock | None = None, stand_in: bool = False) -> None:
        self._clock = clock or BootClock()
        self._stand_in = stand_in
        self._lateness_s: deque[float] = deque(maxlen=3000)
        self._shared = Shared(ThreadPoolExecutor(1, "health"), ThreadPoolExecutor(1, "disk"), self._lateness)
        self.site = Site(config, Links(self._clock.stamp), self._shared)
        self._next_site: Site | None = None  # on trial, during a reload
        self._ticked_s = 0.0  # by the daemon's clock
        self._compilers: Future[Compilers] = Future()  # of the loop and the health jobs
        self._publishing: dict[Publisher, asyncio.Task[None]] = {}
        self._loop_is_loaded = False  # or will be: until then, the engines run it as Python
        self._refused = False  # the last reload
        self.ready = asyncio.Event()
        self.stopping = asyncio.Event()
        self.leaving = asyncio.Event()
        self.reloading = asyncio.Event()

    def _lateness(self) -> dict[str, float]:
        late_ms = 1000 * np.sort(self._lateness_s or [0.0])
        return {
            "tick_late_p99_ms": round(float(late_ms[int(0.99 * len(late_ms))]), 2),
            "tick_late_max_ms": round(float(late_ms[-1]), 2),
        }

    def _status_line(self) -> str:
        return self.site.status_line() + ", the last reload was refused" * self._refused

    @property
    def _compiled(self) -> bool:
        return self._compilers.done() and self._compilers.result().done

    def _wake(self, now_s: float, feed_watchdog: Callable[[], None]) -> None:
        sites = [self.site, self._next_site] if self._next_site else [self.site]
        links = {link for site in sites for link in site.links}
        until_s = self._clock.now() - max(link.gather_s for link in links)  # younger frames may not have been taken yet
        to_wall_s = self._clock.to_wall_s()
        taken = {link: link.take(until_s) for link in links}
        for site in sites:
            site.tick(taken, until_s, to_wall_s, feed_watchdog)
            site.step_bank(until_s, now_s)
        self._ticked_s = until_s
        if self._compiled and not self._loop_is_loaded:
            self._loop_is_loaded = True
            self._shared.health.submit(load, "loop", self.site.stations[0].engine.pack.model)
        if self.site.in_charge:
            self.site.upkeep(now_s, to_wall_s, may_work=self._compiled)
        feed_watchdog()
        self.site.links.check()

    async def _keep_ticking(self) -> None:
        loop, watchdog = asyncio.get_running_loop(), Watchdog()
        due_s = loop.time()
        while not self.stopping.is_set():
            now_s, period_s = loop.time(), self.site.wake_s
            self._lateness_s.append(now_s - due_s)
            due_s += (max(now_s - due_s, 0.0) // period_s + 1) * period_s
            self._wake(now_s, lambda: watchdog.feed(self._status_line))
            await asyncio.sleep(due_s - loop.time())

    async def _trial(self, site: Site, wanted: Callable[[], Sight]) -> None:
        """Until the site sees that much, or has had its time to."""
        loop = asyncio.get_running_loop()
        end_s = loop.time() + site.patience_s
        while site.sight < wanted() and loop.time() < end_s:
            await asyncio.sleep(POLL_S)

    def _announce(self) -> None:
        notify("READY=1")
        self.ready.set()
        for station in self.site.stations:
            count = station.engine.pack.cell_count
            log.info("Reading %d cells of %s on %s", count, station.config.name, station.channels)

    def _start_publishing(self) -> None:
        self._publishing = {publisher: asyncio.create_task(publisher.run()) for publisher in self.site.publishers}
        for task in self._publishing.values():
            task.add_done_callback(self._stop_if_failed)

    def _stop_if_failed(self, task: asyncio.Task[None]) -> None:
        if not task.cancelled() and task.exception():
            self.stopping.set()

    async def _stop_publishing(self, is_succeeded: Callable[[Publisher], bool]) -> None:
        """One that is succeeded does not say offline. Raises what has ended one before its time."""
        publishing, self._publishing = self._publishing, {}
        for publisher in publishing:
            publisher.stop(say_offline=not is_succeeded(publisher))
        connected = [task for publisher, task in publishing.items() if publisher.connection.connected]
        try:
            if connected:
                await asyncio.wait(connected, timeout=GOODBYE_S)
        finally:
            for task in publishing.values():
                task.cancel()
        for task in (await asyncio.wait(publishing.values(), timeout=GOODBYE_S))[0] if publishing else ():
            if not task.cancelled():
                task.result()

    async def _take_over(self) -> None:
        """From another process, which has the saved state until it is asked to leave."""
        site, loop = self.site, asyncio.get_running_loop()
        while self._stand_in and not self._compiled:  # for the service, which then starts from the cache
            await asyncio.sleep(POLL_S)
        if all(link.shareable for link in site.links):
            await self._trial(site, lambda: Sight.WHOLE)
            if self._stand_in and site.config.inverter and site.sight == Sight.LACKING:
                raise BmsError(f"Cannot stand in for {site.config.name}: {site.unread_signals()}.")
        if self._stand_in:
            notify("READY=1")
            log.info("Ready to stand in for %s", site.config.name)
        else:
            relieve_stand_in(site.stations[0].store.folder)
        while not site.try_to_lock():
            await asyncio.sleep(POLL_S)
        site.send_frames(loop.time())  # reading the newest state takes a moment
        site.restore(self._ticked_s)
        site.take_charge(self._ticked_s, loop.time())
        await asyncio.to_thread(site.links.start)

    def _read_again(self) -> Site:
        config = load_installation(self.site.config.path)
        return Site(config, Links(self._clock.stamp, running=self.site.links), self._shared)

    async def _try_out(self, new: Site) -> None:
        old = self.site
        for station in new.stations:
            if not old.station_in(station):
                station.persistence.lock()
        await asyncio.to_thread(new.links.start)
        new.links.require_new_ones_open()
        new.restore(self._ticked_s, old, on_trial=True)
        new.listen(self._ticked_s)
        self._next_site = new
        await self._trial(new, lambda: old.sight)
        if new.config.inverter and new.sight < old.sight:
            raise new.config.error((), f"under it, {new.unread_signals()}. That would stop the inverter.")
        new.restore(self._ticked_s, old)

    async def _reload(self) -> None:
        """Raises, with nothing changed, if the new configuration cannot do what the old one does."""
        old, loop = self.site, asyncio.get_running_loop()
        new = await asyncio.to_thread(self._read_again)
        try:
            await self._try_out(new)
        except BaseException:
            self._next_site = None
            for station in new.stations:
                if not old.station_in(station):
                    station.store.close()
            await asyncio.to_thread(new.links.stop, but=old.links)
            raise
        self.site, self._next_site = new, None
        new.take_charge(self._ticked_s, loop.time())
        old.send_frames(loop.time(), stopped=True, but_on=new)
        for station in old.stations:
            station.stop_polling()
            if not new.station_in(station):
                station.close()
                self._shared.disk.submit(station.store.close)
        await self._stop_publishing(lambda publisher: any(map(publisher.is_same, new.publishers)))
        self._start_publishing()
        await asyncio.to_thread(old.links.stop, but=new.links)

    async def _keep_reloading(self, on_trial: bool) -> None:
        if on_trial:
            await self._take_over()
        self._start_publishing()
        self._announce()
        while await self.reloading.wait():
            self.reloading.clear()
            try:
                await self._reload()
                refusal = ""
                log.info("Reloaded %s", self.site.config.path)
            except Exception as error:  # whatever is wrong with the new one, the old one still works
                cause = str(error) if isinstance(error, BmsError) else repr(error)
                refusal = f"The reload was refused, and the old configuration goes on. {cause}"
                log.error("%s", refusal)
            self._refused = bool(refusal)
            answer_reload(refusal)

    async def _leave(self) -> None:
        """The ticks go on until the state is on disk, however slow that is."""
        await self.leaving.wait()
        if self.site.in_charge:
            log.info("Handing over")
            for station in self.site.stations:
                station.close()
            await asyncio.wrap_future(self._shared.disk.submit(lambda: None))

    async def _until_one_ends(self, *works: Coroutine[Any, Any, None]) -> list[BaseException]:
        tasks = [asyncio.create_task(work) for work in works]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks, timeout=GOODBYE_S)
        return [error for task in done if (error := task.exception())]

    def _let_go(self) -> None:
        """The buses go first: a successor opens its adapters once it has the saved state."""
        self.site.links.stop()
        self._shared.disk.shutdown()
        for station in self.site.stations:
            station.store.close()

    async def _end(self, errors: list[BaseException]) -> None:
        notify("STOPPING=1")
        site = self.site
        handed_over = self.leaving.is_set() and not (errors or self.stopping.is_set())
        expected = all(isinstance(error, BmsError) for error in errors)
        # After a crash, whose tick may be half done, nothing is saved. Nor is 0 A sent: systemd restarts it at once.
        if site.in_charge and expected:
            site.send_frames(asyncio.get_running_loop().time(), stopped=not handed_over)
            for station in site.stations if not handed_over else ():
                station.close()
        await asyncio.gather(self._stop_publishing(lambda _: handed_over), asyncio.to_thread(self._let_go))
        if errors:
            raise errors[0]

    def _stop_compiling(self) -> None:
        self._shared.health.shutdown(wait=False, cancel_futures=True)
        if not self._compilers.cancel():
            self._compilers.result().stop()

    async def run(self, on_warm: Callable[[], None] = lambda: None) -> None:
        """Until it is stopped, or has handed over. `on_warm` is called once the tick is compiled."""
        site, folder = self.site, self.site.stations[0].store.folder
        share_one_heap()
        with ExitStack() as stack:
            stack.callback(self._let_go)
            if self._stand_in:
                stack.enter_context(standing_in(folder))
            on_trial = self._stand_in or stand_in_process(folder) is not None
            if not on_trial:
                for station in site.stations:
                    station.persistence.lock()
            notify("STATUS=Loading the compiled filter; the first start compiles it")
            site.links.start(only_shareable=on_trial)  # so that readings gather meanwhile
            listened_s = self._clock.now()
            warm_tick(model := site.stations[0].engine.pack.model)
            self._ticked_s = max(listened_s, self._clock.now() - site.patience_s)
            for link in site.links:
                link.take(self._ticked_s)  # after a long compilation, these are too old to matter
            site.restore(self._ticked_s, on_trial=on_trial)
            site.listen(self._ticked_s)
            on_warm()
            self._compilers = self._shared.health.submit(Compilers, LATER, model, niceness=COMPILERS_NICENESS)
            stack.callback(self._stop_compiling)
            gc.freeze()  # a full collection of the compiler's objects would take several ticks' slack
            sys.setswitchinterval(0.001)
            if not on_trial:
                site.take_charge(self._ticked_s, asyncio.get_running_loop().time())
            works = self._keep_reloading(on_trial), self._keep_ticking(), self._leave()
            await self._end(await self._until_one_ends(*works))
