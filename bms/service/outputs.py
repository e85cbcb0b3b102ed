"""What the daemon sends, and how often."""

import logging
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from bms.canbus.link import Link
from bms.canbus.mapping import Mapping
from bms.config.file import Bus, Config
from bms.core.settings import Pack
from bms.core.snapshot import Snapshot
from bms.mqtt.publisher import Publisher
from bms.outputs import inverter
from bms.outputs.fields import cell_columns, event_payload, pack_payload
from bms.outputs.status import StatusFrames, status_keys
from bms.state.meter import Meter

_LEVELS = {"critical": logging.ERROR, "fault": logging.ERROR, "warning": logging.WARNING}
log = logging.getLogger(__name__)


class Every:
    """True once a period, on a steady beat."""

    def __init__(self, period_s: float, first_s: float = 0.0) -> None:
        self._period_s, self._due_s = period_s, first_s

    def __call__(self, now_s: float) -> bool:
        if now_s < self._due_s - 0.02 * min(self._period_s, 1):
            return False
        self._due_s = self._due_s + self._period_s if now_s < self._due_s + self._period_s else now_s + self._period_s
        return True


class Outputs:
    def __init__(self, config: Config, pack: Pack, mapping: Mapping, pack_links: list[Link], meter: Meter) -> None:
        self._name, self._cell_count, self._meter = config.name, pack.cell_count, meter
        self.links = list(pack_links)
        self._senders: list[tuple[Every, Callable[[Snapshot, float], None]]] = []
        if (out := config.can_out) and (bus := config.status_bus()):
            shared = next((link for link in pack_links if link.settings == bus), None)
            if shared and set(status_keys(out.base_id)) & set(mapping.keys.tolist()):
                raise config.error(
                    ("can_out", "base_id"), "the pack itself uses some of these ids. Choose another base_id."
                )
            link, status = shared or self._link(bus), StatusFrames(out.base_id)
            self._senders.append((Every(out.period_s), lambda snapshot, _: link.send(status.frames(snapshot))))
        if config.inverter:
            inverter.check_inverter(config, config.inverter, pack)
            own_link, frames = self._link(config.inverter), inverter.InverterFrames(config.inverter)
            self._senders.append(
                (Every(inverter.PERIOD_S), lambda snapshot, now_s: own_link.send(frames.frames(snapshot, now_s)))
            )
        self.publisher = None
        if config.mqtt:
            self.publisher = Publisher(config, config.mqtt, pack.cell_count)
            self._state_due, self._cells_due = Every(config.mqtt.period_s), Every(config.mqtt.cells_period_s)
        self._last_status = ""

    def _link(self, bus: Bus) -> Link:
        self.links.append(Link(bus, {}, lambda _: 0.0))
        return self.links[-1]

    def _metered(self, s: Snapshot) -> Snapshot:
        shown_wh = self._meter.show(np.array([s.energy_in_wh, s.energy_out_wh]), s.voltage_v * s.current_a)
        return replace(s, energy_in_wh=shown_wh[0], energy_out_wh=shown_wh[1])

    def status_line(self, s: Snapshot | None) -> str:
        """For `systemctl status`."""
        parts = [s.status if s else "starting", f"{s.cells_seen if s else 0}/{self._cell_count} cells"]
        if s and s.soc >= 0:
            parts.append(f"SOC {100 * s.soc:.1f} +- {200 * s.soc_sigma:.1f} %")
            parts.append(f"SOH {100 * s.soh:.0f} % ({s.health.source})")
        parts += [f"{link.settings.channel} is down" for link in self.links if link.fault]
        parts += ["MQTT is down"] if self.publisher and not self.publisher.connection.connected else []
        return ", ".join(parts + [f"{alarm.name} {alarm.level}" for alarm in (s.alarms if s else ())])

    def tell(self, snapshot: Snapshot, offset_s: float) -> None:
        """Each snapshot's events."""
        for event in snapshot.events:
            log.log(_LEVELS.get(event.data.get("level", event.kind), logging.INFO), "%s", event.text)
            if self.publisher:
                self.publisher.event(event_payload(event, offset_s))

    def send(self, snapshot: Snapshot, now_s: float, offset_s: float, counters: Callable[[], dict[str, Any]]) -> None:
        """Whatever is due."""
        if changed := snapshot.status != self._last_status:
            log.info("Status: %s", snapshot.status)
            self._last_status = snapshot.status
        for every, send in self._senders:
            if every(now_s):
                send(snapshot, now_s)
        if self.publisher and self._state_due(now_s):
            self.publisher.post("state", {"name": self._name} | pack_payload(self._metered(snapshot), offset_s))
        if self.publisher and (self._cells_due(now_s) or changed):
            stamp = {"time_s": round(snapshot.time_s + offset_s, 3)}
            self.publisher.post("cells", stamp | cell_columns(snapshot, offset_s))
            self.publisher.post("counters", stamp | counters())
