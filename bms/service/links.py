"""The buses of one configuration. Each is opened once, however many packs and outputs use it."""

from collections.abc import Callable, Iterable, Iterator, Mapping

from bms.canbus import can
from bms.canbus.link import Link
from bms.canbus.mapping import Mapping as SignalMapping
from bms.config.file import Bus, Config, Installation
from bms.errors import InputError
from bms.mqtt.topiclink import TopicLink


class Links:
    """A link that is `running` under the last configuration is used as it is, so that a reload closes nothing."""

    def __init__(self, stamp: Callable[[can.Message], float], running: Iterable[Link] = ()) -> None:
        self._stamp = stamp
        self._running = list(running)
        self._named_in: dict[Link, tuple[Installation, str]] = {}

    def __iter__(self) -> Iterator[Link]:
        return iter(self._named_in)

    def to(self, bus: Bus, config: Installation, section: str, masks: Mapping[int, int] | None = None) -> Link:
        """`masks` are the ids to hear on it."""
        link = next((link for link in self if link.settings.is_same(bus)), None)
        link = link or self._running_link(bus, config, section) or Link(bus, {}, self._stamp)
        link.hear(masks or {})
        self._named_in.setdefault(link, (config, section))
        return link

    def to_topics(self, config: Config, mapping: SignalMapping) -> Link:
        """Each pack has a connection of its own, and a reload makes a new one."""
        self._named_in[link := TopicLink(config, mapping, self._stamp)] = config, "mqtt_in"
        return link

    def _running_link(self, bus: Bus, config: Installation, section: str) -> Link | None:
        for link in self._running:
            old = link.settings
            if old.is_same(bus) and (link.shareable or (old.bitrate, old.fd) == (bus.bitrate, bus.fd)):
                return link
        for link in self._running:
            if not link.shareable and (link.settings.interface, link.settings.channel) == (bus.interface, bus.channel):
                problem = f"the adapter {bus.channel} is open with other settings. Restart bms to change those."
                raise config.error((section,), problem)
        return None

    def start(self, only_shareable: bool = False) -> None:
        """Waits for each one's first attempt. Raises InputError for what no retry can mend."""
        chosen = [link for link in self if link.shareable or not only_shareable]
        for link in chosen:
            link.start(wait=False)
        for link in chosen:
            link.wait_for_attempt()
        self.check()

    def check(self) -> None:
        for link, (config, section) in self._named_in.items():
            try:
                link.check()
            except InputError as error:
                raise config.error((section, "interface"), str(error)) from None

    def require_new_ones_open(self) -> None:
        """At a start, a missing link is waited for. At a reload, it is more likely a slip."""
        for link, (config, section) in self._named_in.items():
            if link.fault and link not in self._running:
                problem = f"cannot open {link.settings.channel} ({link.fault}). Check its name, and bring it up first."
                raise config.error((section, "channel"), problem)

    def stop(self, but: Iterable[Link] = ()) -> None:
        chosen = set(self) - set(but)
        for link in chosen:
            link.stop_sending()
        for link in chosen:
            link.stop()
