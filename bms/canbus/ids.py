"""Which of the DBC's messages a frame is, and that no two senders are taken for one pack.

A J1939 id is a priority, a parameter group and the sender's address. The priority does not matter. A DBC writes 0xFE
for an address that it does not know, and any address then matches.
"""

from collections.abc import Collection, Iterable
from dataclasses import replace

import numpy as np
from cantools.database.can import Message

from bms.canbus.frames import EXTENDED, Frames, id_text, key_of
from bms.errors import InputError

PLACEHOLDER = 0xFE
_WHOLE, _PRIORITY, _SOURCE, _DESTINATION = 0x1FFFFFFF, 0x1C000000, 0xFF, 0xFF00
_FIRST_BROADCAST_FORMAT = 0xF0  # under this, the id's third byte is a destination, and no part of the group
MOST_REMEMBERED = 10_000


class TwoSendersError(InputError):
    """One mapped message comes from two places. The text says how to choose."""


def is_j1939(message: Message, addressed: bool = False) -> bool:
    """`addressed` says that the user gave a source address, which marks the placeholder as one."""
    return message.is_extended_frame and (
        message.protocol == "j1939" or (addressed and message.frame_id & _SOURCE == PLACEHOLDER)
    )


def _mask(message: Message, addressed: bool) -> int:
    """The bits of an id that must be as the DBC has them."""
    frame_id = message.frame_id
    if not is_j1939(message, addressed):
        return _WHOLE if key_of(frame_id, message.is_extended_frame) & EXTENDED else 0x7FF
    directed = (frame_id >> 16) & 0xFF < _FIRST_BROADCAST_FORMAT
    free = _PRIORITY | _SOURCE * (frame_id & _SOURCE == PLACEHOLDER)
    return _WHOLE & ~(free | _DESTINATION * (directed and (frame_id >> 8) & 0xFF == PLACEHOLDER))


class Ids:
    """`buses` ties some keys to one bus. Unless `strict`, a second sender is only noted."""

    def __init__(
        self,
        messages: Iterable[Message],
        addresses: Collection[int] = (),
        buses: dict[int, str] | None = None,
        strict: bool = True,
    ) -> None:
        masks = {key_of(m.frame_id, m.is_extended_frame): _mask(m, bool(addresses)) for m in messages}
        self.masks = dict(sorted(masks.items(), key=lambda item: -item[1].bit_count()))  # the most exact first
        self._addresses, self.buses, self._strict = addresses, buses or {}, strict
        self._loose = any(key & EXTENDED and mask != _WHOLE for key, mask in masks.items())
        self._resolved: dict[int, int | None] = {}
        self.heard_on: dict[int, list[str]] = {}
        self.senders: dict[int, set[int]] = {}

    def filters(self, bus: str) -> dict[int, int]:
        """The keys to hear on a bus, each with its mask."""
        return {key: mask for key, mask in self.masks.items() if self.buses.get(key, bus) == bus}

    def resolve(self, key: int) -> int | None:
        """The DBC's key for a frame's, or None if it is none of these messages."""
        if key in self._resolved:
            return self._resolved[key]
        found = self._match(key) if self._loose and key > 0 and key & EXTENDED else key if key in self.masks else None
        if len(self._resolved) < MOST_REMEMBERED:
            self._resolved[key] = found
        return found

    def _match(self, key: int) -> int | None:
        own = next((own for own, mask in self.masks.items() if not (own ^ key) & (mask | EXTENDED)), None)
        if own is None or self.masks[own] & _SOURCE:
            return own
        if self._addresses and key & _SOURCE not in self._addresses:
            return None
        senders = self.senders.setdefault(own, set())
        senders.add(key & _SOURCE)
        if len(senders) > 1 and self._strict:
            addresses = " and ".join(f"0x{address:02X}" for address in sorted(senders))
            raise TwoSendersError(
                f"{id_text(own)} is sent from the addresses {addresses}, which may be two packs. "
                "Set can.source_address to this pack's."
            )
        return own

    def accepts(self, key: int, bus: str) -> bool:
        """False for a frame of these messages on a bus that they are not to be read from."""
        if (own := self.resolve(key)) is None:
            return True
        if own in self.buses:
            return self.buses[own] == bus or not bus
        buses = self.heard_on.setdefault(own, [bus])
        if bus not in buses:
            buses.append(bus)
        if (first := buses[0]) != bus and self._strict:
            raise TwoSendersError(
                f"{id_text(own)} is on two buses, {first} and {bus}. Say which is meant with that signal's `bus`"
                f" or, for a log, choose one: --bus {first} or --bus {bus}."
            )
        return first == bus

    def translate(self, frames: Frames) -> Frames:
        """With the DBC's keys. A frame from another pack's address gets a key that nothing has."""
        if not self._loose:
            return frames
        keys, places = np.unique(frames.key, return_inverse=True)
        own = [self.resolve(key) or (key | 1 << 32 if key & EXTENDED and key > 0 else key) for key in keys.tolist()]
        return replace(frames, key=np.array(own, np.int64)[places])
