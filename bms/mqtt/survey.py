"""All the numbers that pass through a broker in a few seconds."""

import asyncio
import math
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from itertools import pairwise

import aiomqtt

from bms.config.broker import Broker
from bms.mqtt.connection import Connection, first_to_end
from bms.mqtt.payloads import readings_in

MOST_READINGS = 100_000
MOST_ARRIVALS = 50  # that are kept of each reading
TURN_S = 0.2
_VENUS = re.compile(r"N/([^/]+)/system/0/Serial")  # all that Venus OS sends until it is asked for more
_NO_READINGS = re.compile(r"homeassistant/.*/config|bms/[^/]+/(state|cells|counters|event|home_assistant)")
_AVAILABILITY = re.compile(r"bms/([^/]+)/availability")


@dataclass
class Heard:
    """Each reading goes by its name."""

    values: dict[str, float] = field(default_factory=dict)  # the last that was a number, if any was
    arrivals: dict[str, list[tuple[float, float]]] = field(default_factory=dict)  # times and values, unless retained
    running: set[str] = field(default_factory=set)  # the packs that a bms is publishing here already

    def take(self, topic: str, payload: bytes, time_s: float | None) -> None:
        """A retained message has no time."""
        if pack := _AVAILABILITY.fullmatch(topic):
            if payload == b"online":
                self.running.add(pack[1])
        elif not _NO_READINGS.fullmatch(topic) and len(self.values) < MOST_READINGS:
            for name, value in readings_in(topic, payload):
                if math.isfinite(value) or name not in self.values:
                    self.values[name] = value
                if time_s is not None and len(arrivals := self.arrivals.setdefault(name, [])) < MOST_ARRIVALS:
                    arrivals.append((time_s, value))

    def period_s(self, names: Iterable[str]) -> float | None:
        """The longest wait for any of those that have a value. None unless each of them came twice."""
        waits_s = []
        for name in names:
            if math.isfinite(self.values.get(name, math.nan)):
                times_s = [time_s for time_s, _ in self.arrivals.get(name, [])]
                if len(times_s) < 2:
                    return None
                waits_s += [later - earlier for earlier, later in pairwise(times_s)]
        return max(waits_s, default=None)


def survey_broker(settings: Broker, seconds: float, done: Callable[[float], None]) -> Heard:
    heard = Heard()

    async def listen(client: aiomqtt.Client) -> None:
        asked = set()
        async for message in client.messages:
            topic = message.topic.value
            if (venus := _VENUS.fullmatch(topic)) and topic not in asked:
                asked.add(topic)
                await client.publish(f"R/{venus[1]}/keepalive")
            heard.take(topic, message.payload, None if message.retain else asyncio.get_running_loop().time())

    async def wait() -> None:
        for turn in range(turns := round(seconds / TURN_S)):
            await asyncio.sleep(TURN_S)
            done(turn / turns)

    async def session(client: aiomqtt.Client) -> None:
        await client.subscribe("#")
        await first_to_end(listen(client), wait())

    asyncio.run(Connection(settings).once(session))
    return heard
