"""One pack in the daemon: its frames, its engine and that engine's jobs, its saved state, and its outputs."""

import logging
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bms.canbus.builder import build_mapping
from bms.canbus.decoder import READINGS, Decoder
from bms.canbus.frames import Frame
from bms.canbus.link import Link, together
from bms.config.file import Config
from bms.core.engine import Engine
from bms.core.jobs import Event, Job
from bms.core.sample import TIME_S, in_blocks
from bms.core.snapshot import Snapshot
from bms.mqtt import alternation
from bms.mqtt.topiclink import TopicLink
from bms.service.links import Links
from bms.service.outputs import Every, PackOutputs
from bms.service.persistence import Persistence
from bms.service.polling import Polling
from bms.state.circumstances import NO_ADDRESS, Known
from bms.state.store import Store

MOST_TICKS = 100  # in a block
TURNS_PERIOD_S = 5.0  # how often it is checked that the readings are one pack's
REQUEST_PERIOD_S = 1.0  # and whether the owner has asked for a capacity test
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Shared:
    """What the packs of one daemon have in common. With one worker for health, only one fit needs memory at a time."""

    health: Executor
    disk: Executor
    lateness: Callable[[], dict[str, float]]


class Station:
    """`label` goes before each of its lines in the journal."""

    def __init__(self, config: Config, folder: Path, links: Links, shared: Shared, label: str) -> None:
        self.config, self._shared = config, shared
        self.mapping = mapping = build_mapping(config)
        mapping.ids.strict = False  # nothing that is heard on a bus may end the daemon
        self.engine = Engine(pack := mapping.pack(config), inline=False, patient=False)
        self._decoder = Decoder(mapping, 1 / config.tick_hz)
        for bus in mapping.ids.buses.values():
            if bus not in config.can.channel:
                raise config.error(("can", "channel"), f"a signal is read from the bus {bus}. Add it to this list.")
        if config.mqtt_in:
            self._links = [links.to_topics(config, mapping)]
        else:
            self._links = [links.to(bus, config, "can", mapping.ids.filters(bus.channel)) for bus in config.can.buses()]
        self.channels = ", ".join(link.settings.channel for link in self._links)
        polls = config.battery and config.battery.poll and mapping.requests
        self._polling = Polling(config, self._decoder, self._links[0]) if polls else None
        self._ticked_s = 0.0
        self.persistence = Persistence(folder, config.name, pack, shared.disk)
        self.outputs = PackOutputs(config, pack, links, label)
        self.outputs.add_status_frames(mapping, self._links)
        self._job: tuple[Job[Any], Future[Any]] | None = None
        self._save_due = Every(config.state.save_interval_s)
        self._request_due = Every(REQUEST_PERIOD_S)
        self._turns_due, self._packs_take_turns = Every(TURNS_PERIOD_S), False
        self._ahead_s = 0.0  # of the engine's time, which goes on from the saved state's, over the daemon's
        self.snapshot: Snapshot | None = None

    @property
    def store(self) -> Store:
        return self.persistence.store

    @property
    def has_estimate(self) -> bool:
        return bool(self.engine.view.started.any())

    def counters(self) -> dict[str, Any]:
        links, publisher = {*self._links, *self.outputs.links}, self.outputs.publisher
        return self._decoder.counters | {
            "other_sender_frames": self.mapping.ids.other_frames,
            "outliers": self.snapshot.outliers if self.snapshot else 0,
            "requests": self._polling.poller.requests if self._polling else 0,
            "unanswered_requests": self._polling.poller.unanswered if self._polling else 0,
            "kernel_drops": sum(link.kernel_drops for link in self._links),
            "unsent_frames": sum(link.unsent for link in links),
            "can_reconnections": sum(link.reconnections for link in links),
            "mqtt_reconnections": publisher.connection.reconnections if publisher else 0,
            **self._shared.lateness(),
            "saves": self.persistence.saves,
            "failed_saves": self.persistence.failed_saves,
        }

    def unread_signals(self) -> list[str]:
        needed = self.mapping.names[: self.mapping.reported.start]
        readings = self._decoder.slots[READINGS]
        if self.engine.pack.thermometers_may_be_absent and readings[self.mapping.temperatures].any():
            needed = needed[: self.mapping.temperatures.start]
        return [name for slot, name in enumerate(needed) if name and not readings[slot]]

    def status_line(self) -> str:
        return self.outputs.status_line(self.snapshot, self._links)

    def restore(self, time_s: float, on_trial: bool = False) -> None:
        """Go on from what is on disk. A station `on_trial` is not in charge yet, and only reads it."""
        self.engine = Engine(self.engine.pack, inline=False, patient=False)
        if after := self.persistence.restore(self.engine):
            self._ahead_s = self.engine.time_s - time_s
            if not on_trial:
                log.info("%sRestored the state, after %s", self.outputs.label, after)
        self._prefer_known_sender(self.persistence)

    def copy(self, before: "Station", time_s: float, on_trial: bool = False) -> None:
        """Go on from the station that had this folder under the last configuration."""
        self.engine = Engine(self.engine.pack, inline=False, patient=False)
        state = before.store.capture(before.engine)
        if not on_trial:
            self.persistence = before.persistence
            self.store.name = self.config.name
        if before.has_estimate:
            self.store.adopt(state, self.engine)
            self.engine.resume(0.0)
            self._ahead_s = self.engine.time_s - time_s
        self._prefer_known_sender(before.persistence)

    def _prefer_known_sender(self, persistence: Persistence) -> None:
        if (address := persistence.circumstances.known.source_address) != NO_ADDRESS:
            self.mapping.ids.addresses.prefer(address)

    def listen(self, time_s: float) -> None:
        """Ticks count from here."""
        self._decoder.start(time_s)

    def take_charge(self, time_s: float, now_s: float) -> None:
        """The engine is new, so it is shown at once all that has been heard so far."""
        if self._polling:
            self._polling.poller.start()
        if self.has_estimate:
            self._save_due(now_s)  # a new pack is saved as soon as it has an estimate
        if self.snapshot:
            sample = self._decoder.whole_sample(time_s)
            sample.time_s += self._ahead_s
            self.snapshot = self.engine.step(sample)
            self.engine.outbox.events.extend(self.snapshot.events)

    def stop_polling(self) -> None:
        if self._polling:
            self._polling.poller.stop()

    def save(self) -> None:
        if self.snapshot and self.has_estimate:
            self.persistence.save(self.engine, self.snapshot)

    def close(self) -> None:
        self.stop_polling()
        self.save()
        self.persistence.meter.close()

    def _turn_jobs(self) -> None:
        outbox = self.engine.outbox
        if self._job and self._job[1].done():
            outbox.finish(self._job[0], self._job[1].result)
            self._job = None
        if not self._job and outbox.jobs:
            job = outbox.jobs.popleft()
            self._job = job, self._shared.health.submit(job.work)

    def ticks(self, taken: dict[Link, list[Frame]], until_s: float) -> Iterator[list[Event]]:
        """Yields the events of each few, as there may be many to catch up on."""
        self._ticked_s = until_s
        frames = together({link: taken[link] for link in self._links}, self.mapping.ids)
        for block in in_blocks(self._decoder.samples(frames, until_s), MOST_TICKS):
            block.pack[:, TIME_S] += self._ahead_s
            events = self.engine.run(block).events
            self.snapshot = self.engine.latest()
            yield events

    def tell(self, events: list[Event], to_wall_s: float) -> None:
        self.outputs.tell(events, to_wall_s - self._ahead_s)

    def _troubles(self, now_s: float) -> dict[str, str | None]:
        if isinstance(link := self._links[0], TopicLink) and self._turns_due(now_s):
            self._packs_take_turns = link.packs_take_turns()
        unsaved = None
        if failure := self.persistence.failure:
            unsaved = (
                f"Nothing is being kept, as the state cannot be saved ({failure}). What bms learns is lost at its next "
                "stop: check the state's folder, its owner and its free space."
            )
        return {"saving": unsaved, "shared_topics": alternation.ADVICE if self._packs_take_turns else None}

    def upkeep(self, now_s: float, to_wall_s: float, may_work: bool, off: bool) -> None:
        """Jobs wait until they `may_work`, when their code has been compiled. `off` is the bank's word on this pack."""
        persistence, ids = self.persistence, self.mapping.ids
        if self._polling:
            self._polling.upkeep(self._ticked_s)
        if may_work:
            self._turn_jobs()
        if self.config.charging and self._request_due(now_s) and (is_wanted := persistence.request()) is not None:
            self.engine.ask_for_test(is_wanted)
        while ids.warnings:
            log.warning("%s%s", self.outputs.label, ids.warnings.pop())
        address = ids.addresses.first
        persistence.circumstances.keep(
            Known(off, persistence.circumstances.known.source_address if address is None else address)
        )
        if self.snapshot:
            persistence.tally.keep(self.snapshot)
            offset_s = to_wall_s - self._ahead_s
            snapshot = self.outputs.with_troubles(self.snapshot, self._troubles(now_s), offset_s)
            self.outputs.send(snapshot, now_s, offset_s, persistence.meter, self.counters)
        if persistence.is_idle and (persistence.saving or self.has_estimate):
            due = self._save_due(now_s) or persistence.must_save_again()
            if due or (self.snapshot and persistence.corrections.call_for_a_save(self.snapshot)):
                self.save()
