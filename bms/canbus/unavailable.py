"""The raw values of a signal that are no measurement."""

import re
import struct
from collections.abc import Iterable

from cantools.database.can import Signal

NOT_AVAILABLE = re.compile(
    r"(?i)\b(sna|n/?a|not.?avail\w*|unavail\w*|invalid\w*|error|fault\w*|init\w*|unknown|no.?(data|value|signal))\b"
)
FLOAT_MARKERS = (-999.0, -9999.0)  # no float sensor reads exactly these


def named(signal: Signal) -> list[int]:
    """Raw values that the DBC names as no measurement."""
    return [raw for raw, name in (signal.choices or {}).items() if NOT_AVAILABLE.search(str(name).replace("_", " "))]


def as_decoded(signal: Signal, raws: Iterable[float]) -> list[int]:
    """Raw values as the decoder reads them from the bits. A DBC may write a signed 0x8000 as 32768 or as -32768, and
    a float by its value or by its bits."""
    size, found = 2**signal.length, []
    for raw in raws:
        if signal.is_float and signal.length in (32, 64):
            if abs(raw) < 3e38:
                found.append(int.from_bytes(struct.pack("<f" if signal.length == 32 else "<d", raw), "little"))
            found += [int(raw)] * (2**24 < raw < size)
        elif -size // 2 <= round(raw) < size:
            found.append((round(raw) + size // 2) % size - size // 2 if signal.is_signed else round(raw) % size)
    return [(raw + 2**63) % 2**64 - 2**63 for raw in found]


def markers(signal: Signal, given: Iterable[float]) -> list[float]:
    """Those that the DBC names, those `given` in the DBC's unit, and the customary ones."""
    values = [*given, *(FLOAT_MARKERS if signal.is_float else ())]
    all_ones = not signal.is_signed and not signal.is_float and signal.length >= 8
    return [
        *named(signal),
        *((value - signal.offset) / (signal.scale or 1) for value in values),
        *[2**signal.length - 1] * all_ones,
    ]


def j1939_most_raw(signal: Signal) -> int | None:
    """SAE J1939-71 keeps the top of an unsigned range: from 0xFB reserved, 0xFE an error, and 0xFF not available.

    The reserved part counts as valid where the DBC's own range takes it in.
    """
    if signal.is_signed or signal.is_float or not 4 <= signal.length < 64:
        return None
    if signal.length < 8 or signal.length == 10:  # these keep single codes
        reserved, error = 2**signal.length - 5, 2**signal.length - 2
    else:
        reserved, error = 0xFB << (signal.length - 8), 0xFE << (signal.length - 8)
    ends = [(end - signal.offset) / (signal.scale or 1) for end in (signal.minimum, signal.maximum) if end is not None]
    return min(max(round(max(ends, default=0)), reserved - 1), error - 1)
