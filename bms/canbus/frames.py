"""CAN frames in batches, packed for compiled code."""

import struct
from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce
from operator import iadd
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bms.core.numeric import Floats, Ints

EXTENDED = 1 << 31  # set in a key whose id has 29 bits
ERROR_FRAME = -1  # the key of an error frame

Frame = tuple[float, int, bytes | bytearray]  # time in seconds, key, data


def key_of(frame_id: int, extended: bool) -> int:
    return frame_id | EXTENDED if extended or frame_id > 0x7FF else frame_id


def id_text(key: int) -> str:
    return f"0x{key & ~EXTENDED:08X}" if key & EXTENDED else f"0x{key:03X}"


@dataclass(frozen=True)
class Frames:
    time_s: Floats
    key: Ints
    start: Ints  # of each frame in `data`, and then the end of the last
    data: NDArray[np.uint8]

    @classmethod
    def of(cls, frames: Iterable[Frame]) -> "Frames":
        flat: list[Any] = reduce(iadd, frames, [])  # this and struct take half the time of zip and numpy
        count, payloads = len(flat) // 3, flat[2::3]
        try:
            lengths = np.frombuffer(b"\0" + bytes(map(len, payloads)), np.uint8)
        except ValueError:  # a log may hold a whole message of a transport protocol
            lengths = np.array([0, *map(len, payloads)])
        start = lengths.cumsum(dtype=np.int64)
        times_s, keys = np.empty(count), np.empty(count, np.int64)
        struct.pack_into(f"{count}d", times_s.data, 0, *flat[0::3])
        struct.pack_into(f"{count}q", keys.data, 0, *flat[1::3])
        return cls(times_s, keys, start, np.frombuffer(b"".join(payloads), np.uint8))

    def __len__(self) -> int:
        return len(self.key)
