"""The daemon's buses. Each is opened once, however many packs and outputs use it."""

from collections.abc import Callable, Mapping

import can

from bms.canbus.frames import Frame
from bms.canbus.link import Link
from bms.config.file import Bus, Installation
from bms.errors import InputError


class Links:
    def __init__(self, stamp: Callable[[can.Message], float]) -> None:
        self._stamp = stamp
        self._named_in: dict[Link, tuple[Installation, str]] = {}

    def to(self, bus: Bus, config: Installation, section: str, masks: Mapping[int, int] | None = None) -> Link:
        """`masks` are the ids to hear on it."""
        link = next((link for link in self._named_in if link.settings.is_same(bus)), None) or Link(bus, {}, self._stamp)
        link.hear(masks or {})
        self._named_in.setdefault(link, (config, section))
        return link

    @property
    def lag_s(self) -> float:
        """Frames that are younger than this may not have been taken yet."""
        return max(link.gather_s for link in self._named_in)

    def take(self, until_s: float) -> dict[Link, list[Frame]]:
        return {link: link.take(until_s) for link in self._named_in}

    def on_each(self, act: Callable[[Link], None]) -> None:
        for link, (config, section) in self._named_in.items():
            try:
                act(link)
            except InputError as error:
                raise config.error((section, "interface"), str(error)) from None
