"""What the daemon sends, and how often."""

import logging
import math
from collections.abc import Callable, Collection, Iterable
from dataclasses import replace
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from bms.canbus.encoding import Outgoing
from bms.canbus.link import Link
from bms.canbus.mapping import Mapping
from bms.config.bank import BankConfig
from bms.config.file import Config, Installation
from bms.core.bank.bank import Bank, BankSnapshot
from bms.core.digits import with_error
from bms.core.jobs import Event
from bms.core.settings import Pack
from bms.core.snapshot import Snapshot
from bms.mqtt.publisher import Publisher
from bms.outputs import inverter
from bms.outputs.fields import bank_payload, cell_columns, event_payload, pack_payload
from bms.outputs.status import StatusFrames, status_keys
from bms.service.links import Links
from bms.service.troubles import Troubles
from bms.state.meter import Meter

BANK_PERIOD_S = 0.5
_LEVELS = {"critical": logging.ERROR, "fault": logging.ERROR, "warning": logging.WARNING}
log = logging.getLogger(__name__)


class Every:
    """True once a period, on a steady beat."""

    def __init__(self, period_s: float, first_s: float = 0.0) -> None:
        self._period_s, self._due_s = period_s, first_s

    def restart(self, now_s: float) -> None:
        self._due_s = now_s

    def __call__(self, now_s: float) -> bool:
        if now_s < self._due_s - 0.02 * min(self._period_s, 1):
            return False
        self._due_s = self._due_s + self._period_s if now_s < self._due_s + self._period_s else now_s + self._period_s
        return True


class _Sender(NamedTuple):
    link: Link
    due: Every
    frames: Callable[[Any, float], list[Outgoing]]  # of a snapshot, at a time


class Outputs:
    """What a pack and a bank both have: an inverter, a broker and the journal, where `label` goes before each line."""

    def __init__(self, config: Installation, pack: Pack, links: Links, label: str) -> None:
        self._name, self._pool, self.label = config.name, links, label
        self._senders: list[_Sender] = []
        self._was_ok = False
        if config.inverter:
            link, frames = links.to(config.inverter, config, "inverter"), inverter.InverterFrames(config.inverter)
            self._senders.append(_Sender(link, Every(inverter.PERIOD_S), frames.frames))
        self.publisher = Publisher(config, config.mqtt, pack) if config.mqtt else None
        self._state_due = Every(config.mqtt.period_s if config.mqtt else 1.0)
        self._said: dict[str, str | None] = {}
        self._troubles = Troubles()
        self._needs_a_thermometer = config.needs_a_thermometer

    @property
    def links(self) -> list[Link]:
        return [sender.link for sender in self._senders]

    def tell(self, events: Iterable[Event], offset_s: float) -> None:
        for event in events:
            log.log(_LEVELS.get(event.data.get("level", event.kind), logging.INFO), "%s%s", self.label, event.text)
            if self.publisher:
                self.publisher.event(event_payload(event, offset_s))

    def _note_troubles(self, texts: dict[str, str | None], time_s: float, clock_s: float, offset_s: float) -> None:
        texts = texts | {"shared_name": self.publisher.clash if self.publisher else None}
        self.tell(self._troubles.update(texts, time_s, clock_s), offset_s)

    def _changed(self, what: str, value: str | None) -> bool:
        if changed := self._said.get(what) != value:
            log.info("%s%s: %s", self.label, what, value)
            self._said[what] = value
        return changed

    def _send_frames(self, snapshot: Snapshot | BankSnapshot, now_s: float) -> None:
        self._changed("Charge stage", snapshot.stage)
        lacks_temperature = self._needs_a_thermometer and math.isnan(snapshot.last_known_c[0])
        is_ok = snapshot.status == "ok" and not lacks_temperature
        if snapshot.status == "ok" and (lacks_temperature or "Inverter" in self._said):
            self._changed("Inverter", "driven" if is_ok else "not driven until a thermometer has been read")
        became_ok = is_ok and not self._was_ok  # an inverter may be waiting for just that
        self._was_ok = is_ok
        for link, due, frames in self._senders:
            if became_ok:
                due.restart(now_s)
            if due(now_s):
                link.send(frames(snapshot, now_s))

    def send_at_once(
        self, snapshot: Snapshot | BankSnapshot | None, now_s: float, stopped: bool, but_on: Collection[Link]
    ) -> None:
        if snapshot and stopped:
            snapshot = replace(snapshot, status="stale", limits=0 * snapshot.limits)
        for link, _, frames in self._senders if snapshot else ():
            if link not in but_on:
                link.send(frames(snapshot, now_s))

    def _faults(self, s: Snapshot | BankSnapshot | None, links: list[Link]) -> list[str]:
        parts = [f"{link.settings.channel} is down" for link in dict.fromkeys(links + self.links) if link.fault]
        parts += ["MQTT is down"] if self.publisher and not self.publisher.connection.connected else []
        parts += [finding.cause for finding in self._troubles.findings]
        return parts + [f"{alarm.name} {alarm.level}" for alarm in (s.alarms if s else ())]


class PackOutputs(Outputs):
    def __init__(self, config: Config, pack: Pack, links: Links, label: str) -> None:
        if config.inverter:
            inverter.check_inverter(config, config.inverter, pack, [(config, pack)])
        super().__init__(config, pack, links, label)
        self._config, self._cell_count = config, pack.cell_count
        self._cells_due = Every(config.mqtt.cells_period_s if config.mqtt else 1.0)

    def add_status_frames(self, mapping: Mapping, pack_links: list[Link]) -> None:
        if (out := self._config.can_out) and (bus := self._config.status_bus()):
            link, status = self._pool.to(bus, self._config, "can_out"), StatusFrames(out.base_id)
            if link in pack_links and set(status_keys(out.base_id)) & set(mapping.keys.tolist()):
                problem = "the pack itself uses some of these ids. Choose another base_id."
                raise self._config.error(("can_out", "base_id"), problem)
            self._senders.append(_Sender(link, Every(out.period_s), lambda snapshot, _: status.frames(snapshot)))

    @staticmethod
    def _metered(s: Snapshot, meter: Meter) -> Snapshot:
        shown_wh = meter.show(np.array([s.energy_in_wh, s.energy_out_wh]), s.voltage_v * s.current_a)
        return replace(s, energy_in_wh=shown_wh[0], energy_out_wh=shown_wh[1])

    def status_line(self, s: Snapshot | None, pack_links: list[Link]) -> str:
        """For `systemctl status`."""
        parts = [s.status if s else "starting", f"{s.cells_seen if s else 0}/{self._cell_count} cells"]
        if s and s.soc >= 0:
            parts.append("SOC " + with_error(100 * s.soc, 100 * s.soc_sigma, "%", 1))
            parts.append(f"SOH {100 * s.soh:.0f} % ({s.health.source})")
        found = (
            [finding.cause + (f" of cell {finding.cell}" if finding.cell else "") for finding in s.findings]
            if s
            else []
        )
        return self.label + ", ".join(parts + self._faults(s, pack_links) + found[:5])

    def with_troubles(self, snapshot: Snapshot, texts: dict[str, str | None], offset_s: float) -> Snapshot:
        """`texts` are the station's own, by cause."""
        self._note_troubles(texts, snapshot.time_s, snapshot.clock_s, offset_s)
        if not self._troubles.findings:
            return snapshot
        return replace(snapshot, findings=self._troubles.findings + snapshot.findings)

    def send(
        self, snapshot: Snapshot, now_s: float, offset_s: float, meter: Meter, counters: Callable[[], dict[str, Any]]
    ) -> None:
        """Whatever is due."""
        changed = self._changed("Status", snapshot.status)
        if changed and snapshot.status == "ok":
            charged = with_error(100 * snapshot.soc, 100 * snapshot.soc_sigma, "%", 0)
            log.info("%sThe pack is %s charged", self.label, charged)
        self._send_frames(snapshot, now_s)
        if self.publisher and self._state_due(now_s):
            self.publisher.post("state", {"name": self._name} | pack_payload(self._metered(snapshot, meter), offset_s))
        if self.publisher and (self._cells_due(now_s) or changed):
            stamp = {"time_s": round(snapshot.time_s + offset_s, 3)}
            self.publisher.post("cells", stamp | cell_columns(snapshot, offset_s))
            self.publisher.post("counters", stamp | counters())


class BankOutputs(Outputs):
    def __init__(self, config: BankConfig, members: list[tuple[Config, Pack]], links: Links) -> None:
        packs = {own.name: pack for own, pack in members}
        self._bank, self._due = Bank(pack := config.pack(packs), packs, config.silent_is_off), Every(BANK_PERIOD_S)
        if config.inverter:
            inverter.check_inverter(config, config.inverter, pack, members)
        sent = [
            (own, bus, set(status_keys(own.can_out.base_id)))
            for own, _ in members
            if own.can_out and (bus := own.status_bus())
        ]
        for (first, bus, keys), (second, its_bus, its_keys) in combinations(sent, 2):
            if bus.is_same(its_bus) and keys & its_keys:
                raise second.error(
                    ("can_out", "base_id"), f"{first.name!r} sends these ids too. Choose another base_id."
                )
        super().__init__(config, pack, links, f"{config.name}: ")
        self.snapshot: BankSnapshot | None = None

    def status_line(self) -> str:
        s = self.snapshot
        states = [f"{member.name} {member.state}" for member in (s.members if s else ())]
        return self.label + ", ".join([s.status if s else "starting", *states, *self._faults(s, [])])

    @property
    def off(self) -> dict[str, bool]:
        return self._bank.off

    def restore(self, off: dict[str, bool], before: "BankOutputs | None") -> None:
        self._bank.restore(off, before._bank if before else None)

    def step(self, snapshots: list[Snapshot], time_s: float, now_s: float) -> None:
        if self._due(now_s):
            self.snapshot = self._bank.step(time_s, snapshots)

    def send(self, now_s: float, offset_s: float) -> None:
        if not (snapshot := self.snapshot):
            return
        for member in snapshot.members:
            self._changed(f"Pack {member.name}", member.state)
        self._send_frames(snapshot, now_s)
        self._note_troubles({}, snapshot.time_s, snapshot.time_s, offset_s)
        if self.publisher and self._state_due(now_s):
            state = bank_payload(snapshot, offset_s, self._troubles.findings)
            self.publisher.post("state", {"name": self._name} | state)
