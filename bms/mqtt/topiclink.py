"""A pack's readings from a broker, handed on as a link hands on frames.

A message says nothing of when it was measured. So it is dated at its arrival, and whatever may have waited on the way
is left out: a retained message, and what a broker delivers as it recovers from a stall.
"""

import asyncio
import math
import threading
from collections.abc import Callable
from contextlib import suppress

import aiomqtt

from bms.canbus import can
from bms.canbus.frames import Frame
from bms.canbus.link import MOST_WAITING, WAIT_S, Link
from bms.canbus.mapping import CURRENT_SLOT, Mapping
from bms.canbus.topics import as_frame_data
from bms.config.broker import MqttIn
from bms.config.file import Bus, Config
from bms.files.units import conversion
from bms.mqtt.alternation import Alternation
from bms.mqtt.connection import Connection, first_to_end
from bms.mqtt.payloads import readings_in

BURST_S = 0.5  # readings that come within this of each other were measured together
PROBE_S = 2.0  # the broker is asked something this often, and has stalled if it takes as long to answer
SETTLE_S = 0.5  # after connecting, for the broker to get rid of what it had not yet read
KEEPALIVE_S = 20.0  # Venus OS falls silent after 60 s without one
CHANGES_ONLY = b'{"keepalive-options": ["suppress-republish"]}'  # an empty one makes it send every topic again
REPEAT_S = 2.0  # with `on_change`


class TopicLink(Link):
    def __init__(self, config: Config, mapping: Mapping, stamp: Callable[[can.Message], float]) -> None:
        self._connection = Connection(config.input_broker)
        super().__init__(Bus(interface="mqtt", channel=f"MQTT {self._connection.address}"), None, stamp)
        self._options = config.mqtt_in or MqttIn()
        self._keys, self._current_key = mapping.key_by_name, mapping.key_by_name[mapping.names[CURRENT_SLOT]]
        self._cell_keys = {self._keys[name] for name in mapping.names[mapping.cells] if name in self._keys}
        cells = (config.signals.cells or config.extremes)[0]
        self._cell_scale = (conversion("voltage", cells.unit or "V") or (1, 0))[0] * cells.scale
        self._alternation = Alternation()
        self._is_alive = False  # a reading has come since the last keepalive
        self._lock = threading.Lock()
        self._waiting: list[Frame] = []
        self._last: dict[int, Frame] = {}  # by key, since this connection began
        self._repeated_s = self._settled_s = -math.inf
        self.gather_s = BURST_S
        self.retained = 0  # messages that were left out for that
        self.fault = "not connected"

    @property
    def shareable(self) -> bool:
        return True

    def packs_take_turns(self) -> bool:
        with self._lock:
            return self._alternation.is_found()

    def take(self, until_s: float = math.inf) -> list[Frame]:
        with self._lock:
            due = [frame for frame in self._waiting if frame[0] <= until_s]
            del self._waiting[: len(due)]
        return due

    def _add(self, time_s: float, key: int, data: bytes | bytearray) -> None:
        """The current goes before the rest of its burst, so that those cells are paired with it and not the last."""
        waiting = self._waiting
        place = len(waiting)
        if key == self._current_key:
            while place and waiting[place - 1][0] > time_s - BURST_S and waiting[place - 1][1] != key:
                place -= 1
            if place and waiting[place - 1][1] == key and waiting[place - 1][0] > time_s - BURST_S:
                place = len(waiting)
        if len(waiting) < MOST_WAITING:
            waiting.insert(place, (waiting[place][0] if place < len(waiting) else time_s, key, data))
        self._last[key] = time_s, key, data

    def _repeat_unchanged(self, time_s: float) -> None:
        """The sender lives, and would have said if these had changed."""
        self._repeated_s = time_s
        for heard_s, key, data in list(self._last.values()):
            if heard_s < time_s - REPEAT_S:
                self._add(time_s, key, data)

    def _take_message(self, topic: str, payload: bytes) -> None:
        time_s = self._stamp(can.Message())
        readings = [(self._keys[name], value) for name, value in readings_in(topic, payload) if name in self._keys]
        with self._lock:
            for key, value in readings:
                self._add(time_s, key, as_frame_data(value))
                if key in self._cell_keys:
                    self._alternation.add(key, self._cell_scale * value)
            alive = any(math.isfinite(value) for _, value in readings)
            self._is_alive |= alive
            if self._options.on_change and alive and time_s > self._repeated_s + REPEAT_S:
                self._repeat_unchanged(time_s)

    async def _listen(self, client: aiomqtt.Client) -> None:
        loop = asyncio.get_running_loop()
        async for message in client.messages:
            if message.retain:
                self.retained += 1
            elif loop.time() > self._settled_s:
                self._take_message(message.topic.value, message.payload)

    async def _watch(self, client: aiomqtt.Client) -> None:
        """Raises when the broker stalls. A new connection then drops what was queued for this one."""
        loop = asyncio.get_running_loop()
        await asyncio.sleep(SETTLE_S)
        self._is_alive = False
        probe_s = keepalive_s = loop.time()
        while not self._stopping.is_set():
            if self._options.keepalive and loop.time() >= keepalive_s:
                keepalive_s = loop.time() + KEEPALIVE_S
                wants_all = not (self._options.on_change and self._is_alive and self._current_key in self._last)
                self._is_alive = False
                await client.publish(self._options.keepalive, b"" if wants_all else CHANGES_ONLY)
            if loop.time() >= probe_s:
                await client.unsubscribe("bms/probe", timeout=PROBE_S)
                probe_s = loop.time() + PROBE_S
            await asyncio.sleep(WAIT_S)

    async def _session(self, client: aiomqtt.Client) -> None:
        await client.subscribe([(topic, 0) for topic in {name.partition("#")[0] for name in self._keys}])
        self._settled_s, self._last = asyncio.get_running_loop().time() + SETTLE_S, {}
        self.fault, self.reconnections = None, self._connection.reconnections
        self._tried.set()
        try:
            await first_to_end(self._listen(client), self._watch(client))
        finally:
            self.fault = "not connected"

    async def _until_stopped(self) -> None:
        while not self._stopping.is_set():
            await asyncio.sleep(WAIT_S)
        if self._connection.connected:  # it says goodbye by itself
            await asyncio.sleep(2 * WAIT_S)

    def _keep_receiving(self) -> None:
        with suppress(aiomqtt.MqttError):
            asyncio.run(first_to_end(self._connection.keep(self._session, is_input=True), self._until_stopped()))
