"""Which of the DBC's messages a frame is, and that no two senders are taken for one pack.

A J1939 id is a priority, a parameter group and the sender's address. The priority does not matter. A DBC writes 0xFE
for an address that it does not know, and any address then matches. The user's `source_address` narrows that, and it
replaces the DBC's own addresses if none of those is the user's.
"""

import logging
from collections.abc import Collection, Iterable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from bms.canbus.frames import EXTENDED, Frames, id_text, key_of
from bms.canbus.senders import Senders
from bms.errors import InputError

if TYPE_CHECKING:  # slow to import, and a table's replay does without it
    from cantools.database.can import Message

PLACEHOLDER = 0xFE
_WHOLE, _PRIORITY, _SOURCE, _DESTINATION = 0x1FFFFFFF, 0x1C000000, 0xFF, 0xFF00
_FIRST_BROADCAST_FORMAT = 0xF0  # under this, the id's third byte is a destination, and no part of the group
MOST_REMEMBERED = 10_000
_UNMAPPED = 1 << 32  # set in a key, so that no message has it
log = logging.getLogger(__name__)


class TwoSendersError(InputError):
    """One mapped message comes from two places. The text says how to choose."""


def is_j1939(message: "Message", addressed: bool = False) -> bool:
    """`addressed` says that the user gave a source address, which marks the placeholder as one."""
    return message.is_extended_frame and (
        message.protocol == "j1939" or (addressed and message.frame_id & _SOURCE == PLACEHOLDER)
    )


def _mask(message: "Message", addressed: bool) -> int:
    """The bits of an id that must be as the DBC has them."""
    frame_id = message.frame_id
    if not is_j1939(message, addressed):
        return _WHOLE if key_of(frame_id, message.is_extended_frame) & EXTENDED else 0x7FF
    directed = (frame_id >> 16) & 0xFF < _FIRST_BROADCAST_FORMAT
    free = _PRIORITY | _SOURCE * (frame_id & _SOURCE == PLACEHOLDER)
    return _WHOLE & ~(free | _DESTINATION * (directed and (frame_id >> 8) & 0xFF == PLACEHOLDER))


def _for_addresses(masks: dict[int, int], addresses: Collection[int]) -> dict[int, int]:
    """The masks, for the pack at these addresses. Raises LookupError if the DBC's ids cannot be so read."""
    extended = [key for key in masks if key & EXTENDED]
    if not extended:
        raise LookupError("the mapped messages have 11-bit ids, which hold no address. Remove this key.")
    others = [key for key in extended if masks[key] & _SOURCE and key & _SOURCE not in addresses]
    if len(others) < len(extended):
        for address in sorted({key & _SOURCE for key in others}):
            log.warning(
                "The DBC fixes some messages at the address 0x%02X, which can.source_address lacks. They are read from "
                "there. If that is a sensor of this pack, add its address. If not, write 0xFE for it in the DBC",
                address,
            )
        return masks
    moved = {key: masks[key] & ~_SOURCE for key in others}
    if len({key & mask for key, mask in moved.items()}) < len(moved):
        raise LookupError("the DBC tells some mapped messages apart by their addresses alone. Remove this key.")
    return masks | moved


class Ids:
    """`buses` ties some keys to one bus.

    A second sender of a message raises TwoSendersError if the ids are `strict`. Otherwise its frames are left out and
    counted, and `warnings` says so.
    """

    def __init__(
        self,
        messages: Iterable["Message"],
        addresses: Collection[int] = (),
        buses: dict[int, str] | None = None,
        strict: bool = True,
    ) -> None:
        masks = {key_of(m.frame_id, m.is_extended_frame): _mask(m, bool(addresses)) for m in messages}
        masks = _for_addresses(masks, addresses) if addresses else masks
        self.masks = dict(sorted(masks.items(), key=lambda item: -item[1].bit_count()))  # the most exact first
        self._allowed, self.buses, self.strict = addresses, buses or {}, strict
        self._loose = any(key & EXTENDED and mask != _WHOLE for key, mask in masks.items())
        self._resolved: dict[int, int | None] = {}
        self.addresses = Senders[int]()
        self.heard_on = Senders[str]()
        self.other_frames = 0
        self.warnings: list[str] = []

    def add(self, keys: Iterable[int]) -> None:
        """Frames that are of no message, but must be heard."""
        self.masks |= {key: _WHOLE if key & EXTENDED else 0x7FF for key in keys}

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
        if self._allowed and key & _SOURCE not in self._allowed:
            return None
        self.addresses.note(own, key & _SOURCE, frames=0)
        if len(senders := self.addresses.of[own]) > 1 and self.strict:
            addresses = " and ".join(f"0x{address:02X}" for address in sorted(senders))
            raise TwoSendersError(
                f"{id_text(own)} is sent from the addresses {addresses}, which may be two packs. "
                "Set can.source_address to this pack's."
            )
        return own

    def _leave_out(self, frames: int, warning: str) -> None:
        self.other_frames += frames
        self.warnings[:] = [warning]

    def accepts(self, key: int, bus: str) -> bool:
        """False for a frame of these messages on a bus that they are not to be read from."""
        if (own := self.resolve(key)) is None:
            return True
        if own in self.buses:
            return self.buses[own] == bus or not bus
        self.heard_on.note(own, bus)
        in_use = self.heard_on.of[own][0] if self.strict else self.heard_on.in_use(own)
        if in_use == bus:
            return True
        if self.strict:
            raise TwoSendersError(
                f"{id_text(own)} is on two buses, {in_use} and {bus}. Say which is meant with that signal's `bus`"
                f" or, for a log, choose one: --bus {in_use} or --bus {bus}."
            )
        self._leave_out(1, f"{id_text(own)} is also on {bus}. Keeping to {in_use}; that signal's `bus` settles it")
        return False

    def translate(self, frames: Frames) -> Frames:
        """With the DBC's keys. A frame from another pack's address gets a key that nothing has."""
        if not self._loose:
            return frames
        keys, firsts, places, counts = np.unique(frames.key, return_index=True, return_inverse=True, return_counts=True)
        translated = np.where((keys > 0) & (keys & EXTENDED != 0), keys | _UNMAPPED, keys)
        addressed = []
        for index in firsts.argsort().tolist():  # in the order in which they came
            key = int(keys[index])
            if (own := self.resolve(key)) is None:
                continue
            translated[index] = own
            if own in self.addresses.of:
                self.addresses.note(own, key & _SOURCE, int(counts[index]))
                addressed.append((index, own, key & _SOURCE))
        for index, own, address in addressed:
            if (in_use := self.addresses.in_use(own)) != address:
                translated[index] |= _UNMAPPED
                self._leave_out(
                    int(counts[index]),
                    f"The address 0x{address:02X} sends this pack's messages too, and may be another pack. "
                    f"Keeping to 0x{in_use:02X}; can.source_address settles it",
                )
        return replace(frames, key=translated[places])
