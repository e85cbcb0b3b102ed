"""The engine's state as bytes.

    BMSSTATE <SHA-256 of the rest>\\n  zlib( <JSON header>\\n <the arrays' bytes> )

That envelope never changes, so that any release can tell a newer file from a damaged one. The header has the
format's version, and each array's name, type and shape.
"""

import hashlib
import json
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bms.engine import Engine

FORMAT = 1
MAGIC = b"BMSSTATE "


class DamagedError(Exception):
    pass


@dataclass
class SavedState:
    header: dict[str, Any]
    arrays: dict[str, NDArray[Any]]


def _places(engine: Engine) -> Iterator[tuple[str, Any, str, str | None]]:
    """Each saved value's name, owner and attribute, and its field if that is a record. Names are part of the format."""
    for part, owner in engine.parts().items():
        for attribute in owner.SAVED:
            fields = getattr(getattr(getattr(owner, attribute), "dtype", None), "names", None)
            for field in fields or [None]:
                yield ".".join(filter(None, [part, attribute.lstrip("_"), field])), owner, attribute, field


def capture(engine: Engine, **header: Any) -> SavedState:
    """A copy, which another thread may write."""
    arrays = {
        name: np.array(getattr(owner, attribute)[field] if field else getattr(owner, attribute))
        for name, owner, attribute, field in _places(engine)
    }
    pack = engine.pack
    return SavedState(
        {"format": FORMAT, "cell_count": pack.cell_count, "chemistry": pack.model.chemistry, **header}, arrays
    )


def restore(engine: Engine, state: SavedState) -> None:
    for name, owner, attribute, field in _places(engine):
        current, saved = getattr(owner, attribute), state.arrays[name]
        if field:
            current[field] = saved
        elif isinstance(current, np.ndarray):
            current[...] = saved
        else:
            setattr(owner, attribute, saved.item())
    engine.health.restored()


def to_bytes(state: SavedState) -> bytes:
    index = {name: [array.dtype.str, array.shape] for name, array in state.arrays.items()}
    header = json.dumps(state.header | {"arrays": index}).encode()
    body = zlib.compress(b"".join([header, b"\n", *(array.tobytes() for array in state.arrays.values())]))
    return MAGIC + hashlib.sha256(body).hexdigest().encode() + b"\n" + body


def from_bytes(data: bytes) -> SavedState:
    """A newer format gives its header alone."""
    first, _, body = data.partition(b"\n")
    if first != MAGIC + hashlib.sha256(body).hexdigest().encode():
        raise DamagedError("its checksum is wrong")
    text, _, raw = zlib.decompress(body).partition(b"\n")
    header, arrays, at = json.loads(text), {}, 0
    for name, (dtype, shape) in header.pop("arrays").items() if header["format"] <= FORMAT else ():
        arrays[name] = np.frombuffer(raw, dtype, int(np.prod(shape)), at).reshape(shape)
        at += arrays[name].nbytes
    return SavedState(header, arrays)
