"""One pack in the daemon: its frames, its engine and that engine's jobs, its saved state, and its outputs."""

import logging
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bms.canbus.decoder import Decoder
from bms.canbus.frames import Frame
from bms.canbus.ids import TwoSendersError
from bms.canbus.link import Link, together
from bms.canbus.mapping import build_mapping
from bms.config.file import Config
from bms.core.engine import Engine
from bms.core.jobs import Job
from bms.core.snapshot import Snapshot
from bms.errors import BmsError
from bms.service.links import Links
from bms.service.outputs import Every, PackOutputs
from bms.state.corrections import Corrections
from bms.state.meter import Meter
from bms.state.schema import SavedState
from bms.state.store import Store, downtime_s
from bms.state.tally import Tally

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Shared:
    """What the packs of one daemon have in common. With one worker for health, only one fit needs memory at a time."""

    links: Links
    health: Executor
    disk: Executor
    lateness: Callable[[], dict[str, float]]
    several: bool


def _count_of(state: SavedState) -> tuple[float, float]:
    return float(state.arrays["totals.clock_s"]), float(state.arrays["totals.net_charge_ah"])


class Station:
    def __init__(self, config: Config, folder: Path, shared: Shared) -> None:
        self.config, self._shared = config, shared
        self.mapping = mapping = build_mapping(config)
        self.engine = Engine(pack := config.pack(mapping.max_age_s[mapping.cells]), inline=False)
        self._decoder = Decoder(mapping, 1 / config.tick_hz)
        for bus in mapping.ids.buses.values():
            if bus not in config.can.channel:
                raise config.error(("can", "channel"), f"a signal is read from the bus {bus}. Add it to this list.")
        self._links = [
            shared.links.to(bus, config, "can", mapping.ids.filters(bus.channel)) for bus in config.can.buses()
        ]
        self.store, self._tally = Store(folder, config.name), Tally(folder, shared.disk.submit)
        self._meter = Meter(folder, pack.cell_count * pack.max_v * pack.rated_ah, shared.disk.submit)
        self.outputs = PackOutputs(config, pack, shared.links, self._meter, f"{config.name}: " * shared.several)
        self.outputs.add_status_frames(mapping, self._links)
        self._job: tuple[Job[Any], Future[Any]] | None = None
        self._saving: Future[None] | None = None
        self._save_due, self._corrections = Every(config.state.save_interval_s), Corrections()
        self._saves = self._failed_saves = 0
        self._ahead_s = 0.0  # of the engine's time, which goes on from the saved state's, over the daemon's
        self.snapshot: Snapshot | None = None

    def counters(self) -> dict[str, Any]:
        links, publisher = {*self._links, *self.outputs.links}, self.outputs.publisher
        return self._decoder.counters | {
            "outliers": self.snapshot.outliers if self.snapshot else 0,
            "kernel_drops": sum(link.kernel_drops for link in self._links),
            "unsent_frames": sum(link.unsent for link in links),
            "can_reconnections": sum(link.reconnections for link in links),
            "mqtt_reconnections": publisher.connection.reconnections if publisher else 0,
            **self._shared.lateness(),
            "saves": self._saves,
            "failed_saves": self._failed_saves,
        }

    def status_line(self) -> str:
        return self.outputs.status_line(self.snapshot, self._links)

    def restore(self, time_s: float) -> None:
        try:
            self.store.lock()
        except OSError as error:
            log.warning("%s: cannot keep state here yet (%s). Check state.directory", self.store.folder, error.strerror)
            return
        if state := self.store.load(self.engine):
            self._meter.restore(np.array([state.arrays[f"totals.energy_{way}_wh"] for way in ("in", "out")]))
            counted_s, charge_ah = self._tally.since(*_count_of(state))
            self.engine.catch_up(counted_s, charge_ah)
            down_s = downtime_s(state)
            self._tally.down_s = max((down_s or 0.0) - counted_s, 0.0)
            self.engine.resume(down_s and self._tally.down_s)
            self._ahead_s = self.engine.time_s - time_s
            after = "a downtime of unknown length" if down_s is None else f"{down_s:.0f} s"
            log.info("%sRestored the state, after %s", self.outputs.label, after)

    def start(self, time_s: float, now_s: float) -> None:
        self._decoder.start(time_s)
        if self.engine.view.started.any():
            self._save_due(now_s)  # a new pack is saved as soon as it has an estimate

    def _write(self, state: SavedState) -> None:
        try:
            self.store.save(state)
            self._tally.follow(*_count_of(state))
            self._saves += 1
        except (OSError, BmsError) as error:
            self._failed_saves += 1
            log.warning("%s: cannot save the state (%s). Going on, and trying again", self.store.folder, error)

    def _save(self) -> None:
        if self.snapshot and self.engine.view.started.any():
            self._corrections.saved(self.snapshot)
            self._saving = self._shared.disk.submit(self._write, self.store.capture(self.engine))

    def close(self) -> None:
        self._save()
        self._meter.close()

    def _turn_jobs(self) -> None:
        outbox = self.engine.outbox
        if self._job and self._job[1].done():
            outbox.finish(self._job[0], self._job[1].result)
            self._job = None
        if not self._job and outbox.jobs:
            job = outbox.jobs.popleft()
            self._job = job, self._shared.health.submit(job.work)

    def ticks(self, taken: dict[Link, list[Frame]], until_s: float, to_wall_s: float) -> Iterator[None]:
        """Yields after each, as there may be many to catch up on."""
        try:
            frames = together({link: taken[link] for link in self._links}, self.mapping.ids)
            for sample in self._decoder.samples(frames, until_s):
                sample.time_s += self._ahead_s
                self.snapshot = self.engine.step(sample)
                self.outputs.tell(self.snapshot.events, to_wall_s - self._ahead_s)
                yield
        except TwoSendersError as error:
            raise self.config.error(("can",), str(error)) from None

    def upkeep(self, now_s: float, to_wall_s: float, may_work: bool) -> None:
        """Jobs wait until they `may_work`, when their code has been compiled."""
        if may_work:
            self._turn_jobs()
        if self.snapshot:
            self._tally.keep(self.snapshot)
            self.outputs.send(self.snapshot, now_s, to_wall_s - self._ahead_s, self.counters)
        idle = not self._saving or self._saving.done()
        if idle and (self._saving or self.engine.view.started.any()):
            due = self._save_due(now_s)
            if due or (self.snapshot and self._corrections.call_for_a_save(self.snapshot)):
                self._save()
