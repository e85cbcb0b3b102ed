"""A list of signals as a few short patterns."""

import re
from contextlib import suppress
from itertools import takewhile

from bms.canbus.dbc import Catalogue, Found
from bms.canbus.frames import id_text


def _names(catalogue: Catalogue, pattern: str, signals: list[Found]) -> bool:
    with suppress(LookupError):
        return [id(found.signal) for found in catalogue.find(pattern)] == [id(found.signal) for found in signals]
    return False


def shortest_name(catalogue: Catalogue, found: Found) -> str:
    by_id = f"{id_text(found.key)}.{found.signal.name}"
    return next((name for name in (found.signal.name, found.name) if _names(catalogue, name, [found])), by_id)


def _merged(names: list[str], number: str) -> list[str]:
    """Neighbours that count up by one in the last place that `number` matches become a range."""
    merged: list[tuple[str, str, str, str]] = []  # head, first, last, tail
    for name in names:
        parts = re.fullmatch(number, name)
        head, value, tail = parts.groups() if parts else (name, "", "")
        if merged and value and merged[-1][2] and (merged[-1][0], merged[-1][3]) == (head, tail):
            _, first, last, _ = merged[-1]
            following = (
                f"{int(last) + 1:0{len(first) if first[0] == '0' else 0}d}" if last.isdigit() else chr(ord(last) + 1)
            )
            if value == following:
                merged[-1] = head, first, value, tail
                continue
        merged.append((head, value, value, tail))
    return [head + (first if first == last else f"{{{first}..{last}}}") + tail for head, first, last, tail in merged]


def _shared_start(names: list[str]) -> str:
    agreed = takewhile(lambda letters: len(set(letters)) == 1, zip(*names, strict=False))
    return "".join(letters[0] for letters in agreed)


def patterns(catalogue: Catalogue, signals: list[Found]) -> list[str]:
    names = [shortest_name(catalogue, found) for found in signals]
    names = _merged(names, r"(.*_)([A-Z])()")
    for _ in range(3):  # from the last number of a name to the first
        names = _merged(names, r"([^{]*?)(?<!\d)(\d+)((?:[^\d{.]*)(?:\{.*)?)")
    glob = _shared_start([found.signal.name for found in signals]) + "*"
    return [glob] if len(names) > 8 and _names(catalogue, glob, signals) else names
