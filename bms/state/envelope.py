"""Saved state as bytes.

    BMSSTATE <SHA-256 of the rest>\\n  zlib( <JSON header>\\n <the arrays' bytes> )

That envelope never changes, so that any release can tell a newer file from a damaged one. The header has the
format's version, and each array's name, type and shape.
"""

import hashlib
import json
import zlib

import numpy as np

from bms.state.schema import FORMAT, SavedState

MAGIC = b"BMSSTATE "


class DamagedError(Exception):
    pass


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
