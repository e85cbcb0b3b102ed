"""CAN frames in batches, packed for compiled code."""

from collections.abc import Iterable
from dataclasses import dataclass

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
        times_s, keys, payloads = tuple(zip(*frames, strict=True)) or ((), (), ())
        start = np.zeros(len(keys) + 1, np.int64)
        np.cumsum(np.fromiter(map(len, payloads), np.int64, len(keys)), out=start[1:])
        return cls(
            np.array(times_s, float), np.array(keys, np.int64), start, np.frombuffer(b"".join(payloads), np.uint8)
        )

    def __len__(self) -> int:
        return len(self.key)
