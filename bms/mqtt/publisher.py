"""A pack's topics. Only the newest value of each waits to be sent, so nothing old goes out after an outage."""

import asyncio
import json
import logging
import math
import secrets
import time
from collections import deque
from collections.abc import Callable
from typing import Any

import aiomqtt

from bms.config.broker import Mqtt
from bms.config.file import Installation
from bms.core.settings import Pack
from bms.mqtt.connection import Connection, first_to_end
from bms.mqtt.homeassistant import TOPIC, Discovery, Pace

MOST_EVENTS = 100
FIRST_HOLD_S, LONGEST_HOLD_S = 15.0, 3600.0
WATCHED = "counters"  # the topic on which another bms of the same name is listened for
LEAST_FOREIGN = 2  # messages, as a predecessor's last may still come after a handover
FOREIGN_PERIODS, LEAST_FOREIGN_S = 4, 30.0  # within which they must have come
Payload = dict[str, Any]
log = logging.getLogger(__name__)


class _Refusals:
    """A broker refuses a message by hanging up. What was in flight twice running is held back, for ever longer."""

    def __init__(self) -> None:
        self._failures: dict[str, tuple[int, float]] = {}  # in a row, and when to try again

    def allows(self, kind: str) -> bool:
        return time.monotonic() >= self._failures.get(kind, (0, 0.0))[1]

    def failed(self, kind: str) -> bool:
        """True if it is now held back."""
        count = self._failures.get(kind, (0, 0.0))[0] + 1
        hold_s = min(FIRST_HOLD_S * 4 ** min(count - 2, 9), LONGEST_HOLD_S) if count > 1 else 0.0
        self._failures[kind] = count, time.monotonic() + hold_s
        return count > 1

    def forget(self, kind: str) -> None:
        self._failures.pop(kind, None)


class Publisher:
    def __init__(self, config: Installation, settings: Mqtt, pack: Pack) -> None:
        self._root, self._settings = f"{settings.prefix}/{config.id}", settings
        self._discovery = Discovery(config, settings, pack) if settings.home_assistant else None
        self._pace = Pace(settings.home_assistant_period_s)
        self._availability = f"{self._root}/availability"
        will = aiomqtt.Will(self._availability, "offline", qos=1, retain=True)
        # A broker throws a client off when another comes with its id, so no two have the same.
        self.connection = Connection(settings, will, f"{settings.prefix}-{config.id}-{secrets.token_hex(4)}")
        self._sent: deque[bytes] = deque(maxlen=8)  # the latest on WATCHED
        self._foreign_s = deque([-math.inf] * LEAST_FOREIGN, LEAST_FOREIGN)  # when others' messages came there
        self._latest: dict[str, Payload] = {}
        self._unsent: dict[str, None] = {}  # an ordered set
        self._events: deque[Payload] = deque(maxlen=MOST_EVENTS)
        self._undiscovered: dict[str, Callable[[], Payload]] = {}
        self._refusals, self._wake = _Refusals(), asyncio.Event()
        self._announce = self._stopping = self._say_offline = False

    def post(self, topic: str, payload: Payload) -> None:
        self._latest[topic], self._unsent[topic] = payload, None
        if topic == "state" and self._discovery and (paced := self._pace.payload(payload, time.monotonic())):
            self.post(TOPIC, paced)
        self._wake.set()

    def event(self, payload: Payload) -> None:
        self._events.append(payload)
        self._wake.set()

    def is_same(self, other: "Publisher") -> bool:
        """Whether both speak for one pack on one broker."""
        return (self.connection.address, self._root) == (other.connection.address, other._root)

    @property
    def clash(self) -> str | None:
        """What to tell the owner, if another process is publishing under this name."""
        recent_s = max(FOREIGN_PERIODS * self._settings.cells_period_s, LEAST_FOREIGN_S)
        if time.monotonic() - self._foreign_s[0] > recent_s:
            return None
        return (
            f"Another bms is publishing as {self._root} on this broker, so their figures are mixed up: "
            "give one of the two another `name`, or stop it."
        )

    def stop(self, say_offline: bool = True) -> None:
        """Ask `run` to return."""
        self._stopping = True
        self._say_offline = say_offline
        self._wake.set()

    async def run(self) -> None:
        await self.connection.keep(self._session)

    async def _listen(self, client: aiomqtt.Client) -> None:
        async for message in client.messages:
            topic = message.topic.value
            if message.retain and topic.startswith(f"{self._root}/"):
                continue
            if topic == f"{self._root}/{WATCHED}":
                if message.payload not in self._sent:
                    self._foreign_s.append(time.monotonic())
            elif message.payload == (b"offline" if topic == self._availability else b"online"):
                # It is the late will of an earlier process, or Home Assistant's birth.
                self._announce = not self._stopping
                self._wake.set()

    async def _publish(self, client: aiomqtt.Client, kind: str, topic: str, payload: Payload) -> None:
        """At QoS 1, one at a time: the wait for each answer is what shows a frozen broker."""
        text = json.dumps(payload, allow_nan=False, separators=(",", ":"))
        if kind == WATCHED:
            self._sent.append(text.encode())
        try:
            await client.publish(topic, text, qos=1, retain=kind == "discovery")
        except (aiomqtt.MqttError, asyncio.CancelledError):
            if self._refusals.failed(kind):
                log.warning("MQTT: the broker seems to refuse %s (%d bytes). Check its size limit", topic, len(text))
                self._give_way(kind)
            raise
        if kind != "discovery" or len(self._undiscovered) == 1:
            self._refusals.forget(kind)

    def _give_way(self, kind: str) -> None:
        if kind == "event":
            self._events.popleft()
            self._refusals.forget(kind)
        elif kind == "discovery" and self._discovery and not self._discovery.split:
            self._discovery.split = True
            self._refusals.forget(kind)

    async def _send_a_round(self, client: aiomqtt.Client) -> bool:
        """One message of discovery, one event and each topic, so that none waits for another. False if idle."""
        if self._announce:
            self._announce, self._unsent = False, dict.fromkeys(self._latest)
            self._undiscovered = self._discovery.messages() if self._discovery else {}
            await client.publish(self._availability, "online", qos=1, retain=True)
        if discovering := bool(self._undiscovered) and self._refusals.allows("discovery"):
            topic, payload = next(iter(self._undiscovered.items()))
            await self._publish(client, "discovery", topic, payload())
            del self._undiscovered[topic]
        if event := self._events[0] if self._events else None:
            await self._publish(client, "event", f"{self._root}/event", event)
            if self._events[0] is event:
                self._events.popleft()
        for topic in (topics := [topic for topic in self._unsent if self._refusals.allows(topic)]):
            del self._unsent[topic]
            await self._publish(client, topic, f"{self._root}/{topic}", self._latest[topic])
        return bool(discovering or event or topics)

    async def _send(self, client: aiomqtt.Client) -> None:
        self._announce = True
        while not self._stopping or self._events:
            self._wake.clear()
            if not await self._send_a_round(client):
                await self._wake.wait()
        if self._say_offline:  # a clean exit sends no will
            await client.publish(self._availability, "offline", qos=1, retain=True)

    async def _session(self, client: aiomqtt.Client) -> None:
        topics = [self._availability, f"{self._root}/{WATCHED}"]
        if self._discovery:
            topics.append(f"{self._settings.discovery_prefix}/status")
        await client.subscribe([(topic, 0) for topic in topics])
        await first_to_end(self._listen(client), self._send(client))
