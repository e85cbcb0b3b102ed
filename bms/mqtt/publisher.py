"""A pack's topics. Only the newest value of each waits to be sent, so nothing old goes out after an outage."""

import asyncio
import json
from collections import deque
from contextlib import suppress
from typing import Any

import aiomqtt

from bms.config import Config, Mqtt
from bms.mqtt.connection import Connection
from bms.mqtt.homeassistant import discovery

MOST_EVENTS = 100


def _json(payload: dict[str, Any]) -> str:
    return json.dumps(payload, allow_nan=False, separators=(",", ":"))


class Publisher:
    def __init__(self, config: Config, settings: Mqtt, cell_count: int) -> None:
        self._root, self._settings = f"{settings.prefix}/{config.id}", settings
        self._discovery_topic = f"{settings.discovery_prefix}/device/bms_{config.id}/config"
        self._discovery = (
            _json(discovery(config.name, config.id, self._root, cell_count)) if settings.home_assistant else None
        )
        self._availability = f"{self._root}/availability"
        will = aiomqtt.Will(self._availability, "offline", qos=1, retain=True)
        self.connection = Connection(settings, will, f"{settings.prefix}-{config.id}")
        self._latest: dict[str, dict[str, Any]] = {}
        self._unsent: dict[str, None] = {}  # an ordered set
        self._events: deque[dict[str, Any]] = deque(maxlen=MOST_EVENTS)
        self._wake = asyncio.Event()
        self._announce = self._stopping = False

    def post(self, topic: str, payload: dict[str, Any]) -> None:
        self._latest[topic], self._unsent[topic] = payload, None
        self._wake.set()

    def event(self, payload: dict[str, Any]) -> None:
        self._events.append(payload)
        self._wake.set()

    def stop(self) -> None:
        """Ask `run` to say offline and return."""
        self._stopping = True
        self._wake.set()

    async def run(self) -> None:
        await self.connection.keep(self._session)

    async def _listen(self, client: aiomqtt.Client) -> None:
        try:
            async for message in client.messages:
                if message.payload == b"online":  # Home Assistant's birth
                    self._announce = True
                    self._wake.set()
        finally:
            self._wake.set()

    async def _send_next(self, client: aiomqtt.Client) -> None:
        """At QoS 1, one at a time: the wait for each answer is what shows a frozen broker."""
        if self._announce:
            self._announce = False
            if self._discovery:
                await client.publish(self._discovery_topic, self._discovery, qos=1, retain=True)
            await client.publish(self._availability, "online", qos=1, retain=True)
            self._unsent = dict.fromkeys(self._latest)
        elif self._events:
            event = self._events[0]
            await client.publish(f"{self._root}/event", _json(event), qos=1)
            if self._events[0] is event:
                self._events.popleft()
        else:
            topic = next(iter(self._unsent))
            del self._unsent[topic]
            await client.publish(f"{self._root}/{topic}", _json(self._latest[topic]), qos=1)

    async def _session(self, client: aiomqtt.Client) -> None:
        if self._discovery:
            await client.subscribe(f"{self._settings.discovery_prefix}/status")
        self._announce, listener = True, asyncio.create_task(self._listen(client))
        try:
            while not self._stopping or self._events:
                if listener.done():
                    listener.result()
                self._wake.clear()
                await (self._send_next(client) if self._announce or self._events or self._unsent else self._wake.wait())
            await client.publish(self._availability, "offline", qos=1, retain=True)  # a clean exit sends no will
        finally:
            listener.cancel()
            with suppress(asyncio.CancelledError, aiomqtt.MqttError):
                await listener
