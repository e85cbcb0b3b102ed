"""Encoding by our own DBC files."""

import math
from collections.abc import Mapping
from functools import cache

from cantools.database.can import Message

from bms import DATA
from bms.canbus import unavailable
from bms.canbus.dbc import Catalogue

Outgoing = tuple[int, bytes]  # key, data


@cache
def own_messages(name: str) -> dict[str, Message]:
    return {message.name: message for message in Catalogue([DATA / "dbc" / f"{name}.dbc"]).messages}


def encode(message: Message, values: Mapping[str, float | None]) -> bytes:
    """Values are clamped to their range, so none wraps. None is "not available", or 0 where there is no such value."""
    raws = {}
    for signal in message.signals:
        value = values.get(signal.name)
        if value is None or math.isnan(value):
            raws[signal.name] = next(iter(unavailable.named(signal)), 0)
        elif signal.length == 64:  # text, which a float would not hold
            raws[signal.name] = int(value)
        else:
            clamped = min(max(value, signal.minimum or 0), signal.maximum or 0)
            raws[signal.name] = round((clamped - signal.offset) / signal.scale)
    return message.encode(raws, scaling=False, strict=False)


def floored(value: float, step: float) -> float:
    """For a limit, which must never be rounded up."""
    return value if math.isnan(value) else math.floor(value / step + 1e-6) * step


def camel(name: str) -> str:
    return name.title().replace("_", "")
