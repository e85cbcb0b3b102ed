"""What the daemon sends, and how often."""

import logging
from collections.abc import Callable
from typing import Any

import numpy as np

from bms.canbus import inverter
from bms.canbus.link import Link
from bms.canbus.mapping import Mapping
from bms.canbus.status import StatusFrames, status_keys
from bms.config import Bus, Config
from bms.engine import Engine, Snapshot
from bms.mqtt.publisher import Publisher
from bms.payloads import Payload, cell_columns, event_payload, pack_payload
from bms.service.clocks import BootClock
from bms.service.meter import Meter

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
    def __init__(
        self, config: Config, engine: Engine, mapping: Mapping, pack_links: list[Link], clock: BootClock, meter: Meter
    ) -> None:
        self._name, self._engine, self._clock, self._meter = config.name, engine, clock, meter
        self.links = list(pack_links)
        self._on_state: list[tuple[Every, Callable[[Payload, float], None]]] = []
        if (out := config.can_out) and (bus := config.status_bus()):
            shared = next((link for link in pack_links if link.settings == bus), None)
            if shared and set(status_keys(out.base_id)) & set(mapping.keys.tolist()):
                raise config.error(
                    ("can_out", "base_id"), "the pack itself uses some of these ids. Choose another base_id."
                )
            link, status = shared or self._link(bus), StatusFrames(out.base_id)
            self._on_state.append((Every(out.period_s), lambda state, _: link.send(status.frames(state))))
        if config.inverter:
            inverter.check_inverter(config, config.inverter, engine.pack)
            inverter_link, frames = self._link(config.inverter), inverter.InverterFrames(config.inverter, engine.pack)
            self._on_state.append(
                (Every(inverter.PERIOD_S), lambda state, now_s: inverter_link.send(frames.frames(state, now_s)))
            )
        self.publisher = None
        if config.mqtt:
            self.publisher = publisher = Publisher(config, config.mqtt, engine.pack.cell_count)
            self._on_state.append(
                (Every(config.mqtt.period_s), lambda state, _: publisher.post("state", self._metered(state)))
            )
            self._cells_due = Every(config.mqtt.cells_period_s)
        self._last_status = ""

    def _link(self, bus: Bus) -> Link:
        self.links.append(Link(bus, {}, self._clock.stamp))
        return self.links[-1]

    def _metered(self, state: Payload) -> Payload:
        counted_wh = np.array([self._engine.energy_in_wh, self._engine.energy_out_wh])
        in_kwh, out_kwh = (self._meter.show(counted_wh, state["power_w"] or 0.0) / 1000).round(4).tolist()
        return state | {"energy_in_kwh": in_kwh, "energy_out_kwh": out_kwh}

    def status_line(self, snapshot: Snapshot | None) -> str:
        """For `systemctl status`."""
        s, count = snapshot, self._engine.pack.cell_count
        parts = [s.status, f"{s.cells_seen}/{count} cells"] if s else ["starting", f"0/{count} cells"]
        if s and s.soc >= 0:
            parts += [
                f"SOC {100 * s.soc:.1f} +- {200 * s.soc_sigma:.1f} %",
                f"SOH {100 * s.soh:.0f} % ({s.health.source})",
            ]
        parts += [f"{link.settings.channel} is down" for link in self.links if link.fault]
        parts += ["MQTT is down"] if self.publisher and not self.publisher.connection.connected else []
        return ", ".join(parts + [f"{alarm.name} {alarm.level}" for alarm in (s.alarms if s else ())])

    def send(self, snapshot: Snapshot, now_s: float, counters: Callable[[], dict[str, Any]]) -> None:
        engine, offset_s = self._engine, self._clock.to_wall_s()
        if changed := snapshot.status != self._last_status:
            log.info("Status: %s", snapshot.status)
            self._last_status = snapshot.status
        for event in engine.outbox.take_events():
            level = {"critical": logging.ERROR, "warning": logging.WARNING}.get(
                event.data.get("level", ""), logging.INFO
            )
            log.log(logging.ERROR if event.kind == "fault" else level, "%s", event.text)
            if self.publisher:
                self.publisher.event(event_payload(event, offset_s))
        if due := [send for every, send in self._on_state if every(now_s)]:
            state = {"name": self._name} | pack_payload(engine, snapshot, offset_s)
            for send in due:
                send(state, now_s)
        if self.publisher and (self._cells_due(now_s) or changed):
            stamp = {"time_s": round(snapshot.time_s + offset_s, 3)}
            self.publisher.post("cells", stamp | cell_columns(engine, offset_s))
            self.publisher.post("counters", stamp | counters())
