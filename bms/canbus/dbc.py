"""Loading DBC files, slips and all, and finding signals in them by name."""

import fnmatch
import logging
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import cantools
from cantools.database.can import Database, Message, Signal

from bms import MAX_CELLS
from bms.canbus.frames import EXTENDED, id_text, key_of
from bms.errors import InputError, nearest
from bms.files.text import read_text
from bms.files.units import Quantity

MAX_MB = 20
_STATEMENT = re.compile(r"\s*(BO_|VAL_|SIG_VALTYPE_|SG_MUL_VAL_)\s+(\d+)\s")
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Found:
    message: Message
    signal: Signal

    @property
    def key(self) -> int:
        return key_of(self.message.frame_id, self.message.is_extended_frame)

    @property
    def name(self) -> str:
        return f"{self.message.name}.{self.signal.name}"


@dataclass(frozen=True)
class Slip:
    """A message that could not be read."""

    place: str
    problem: str
    names: list[str]  # its signals, as Message.Signal


def natural(name: str) -> list[tuple[int, str]]:
    """Sorts Cell2 before Cell10, and cell_61 before cell81."""
    parts = re.findall(r"\d+|[a-z]+", name.lower())
    return [(int(part), "") if part.isdigit() else (-1, part) for part in parts]


def _expand(pattern: str) -> Iterator[str]:
    brace = re.search(r"(?<!\\)\{(?:(\d{1,9})\.\.(\d{1,9})|([A-Za-z])\.\.([A-Za-z])|([^{}]*,[^{}]*))\}", pattern)
    if not brace:
        yield pattern.replace("\\{", "{")
        return
    if brace[5]:
        items: Iterator[str] = iter(brace[5].split(","))
    else:
        first, last = (int(brace[1]), int(brace[2])) if brace[1] else (ord(brace[3]), ord(brace[4]))
        width = max(map(len, brace.group(1, 2))) if brace[1] and re.search(r"(\{|\.)0\d", brace[0]) else 0
        steps = range(first, last + 1) if first <= last else range(first, last - 1, -1)
        items = (f"{n:0{width}d}" if brace[1] else chr(n) for n in steps)
    for item in items:
        yield from _expand(pattern[: brace.start()] + item + pattern[brace.end() :])


def expand(pattern: str) -> list[str]:
    """Braces as in bash: {1..3}, {001..100}, {A..C} and {a,b}. A backslash before one keeps it."""
    names = list(islice(_expand(pattern), MAX_CELLS + 1))
    if len(names) > MAX_CELLS:
        raise LookupError(f"{pattern} expands to more than the limit of {MAX_CELLS} names. Shorten the range.")
    return names


def _parse(text: str) -> list[Message]:
    database = cantools.database.load_string(text, "dbc", strict=False, sort_signals=None)
    assert isinstance(database, Database)
    return database.messages


def _mended(line: str) -> str:
    """Slips whose meaning is plain: a name that starts with a digit, and a 29-bit id without its flag."""
    if statement := _STATEMENT.match(line):
        number = int(statement[2])
        line = f"{statement[1]} {number | EXTENDED if number > 0x7FF else number} {line[statement.end() :]}"
    return re.sub(r"^(\s*(?:BO_\s+\d+|SG_)\s+)(?=\d)", r"\1_", line)


def _salvage(path: Path, text: str) -> tuple[list[Message], list[Slip]]:
    """Read the messages one at a time, so that a slip costs only its own."""
    blocks: dict[int, list[tuple[int, str]]] = {}
    notes: dict[str, list[str]] = {}
    block: list[tuple[int, str]] = []
    for number, line in enumerate(map(_mended, text.split("\n")), 1):
        statement = _STATEMENT.match(line)
        if re.match(r"\s*BO_\s+\S", line):
            block = blocks[number] = [(number, line)]
        elif re.match(r"\s*SG_\s+\S", line):
            block.append((number, line))
        elif statement:
            notes.setdefault(statement[2], []).append(line)

    def read(lines: Sequence[str]) -> list[Message] | None:
        try:
            return _parse("\n".join(['VERSION ""', *lines, ""]))
        except Exception:  # cantools raises many kinds
            return None

    messages, slips = [], []
    for block in blocks.values():
        lines = [line for _, line in block]
        if read(lines) is None:
            number, bad = next(
                (pair for pair in block if read([lines[0], pair[1]][pair is block[0] :]) is None), block[0]
            )
            title = (
                re.findall(r"\w+", lines[0])[-4:][0] if len(lines[0].split()) < 3 else lines[0].split()[2].rstrip(":")
            )
            names = [f"{title}.{line.split()[1].rstrip(':')}" for line in lines[1:]]
            slips.append(Slip(f"{path}, line {number}", f"cannot read `{bad.strip()[:100]}`", names))
            continue
        own = notes.get(lines[0].split()[1], [])
        messages += (
            read(lines + own) or read(lines + [note for note in own if read([*lines, note])]) or read(lines) or []
        )
    return messages, slips


def _mark_j1939(text: str, messages: list[Message]) -> None:
    """By each message's VFrameFormat, else by the file's. Read here, as a salvaged message has lost its attributes."""
    enum = re.search(r'BA_DEF_\s+BO_\s+"VFrameFormat"\s+ENUM([^;]*)', text)
    kinds = re.findall(r'"([^"]*)"', enum[1]) if enum else ["", "", "", "J1939PG"]
    own = {
        int(number) & ~EXTENDED: kinds[int(kind) : int(kind) + 1] == ["J1939PG"]
        for number, kind in re.findall(r'BA_\s+"VFrameFormat"\s+BO_\s+(\d+)\s+(\d+)', text)
    }
    whole = re.search(r'(?i)BA_(DEF_DEF_)?\s+"(ProtocolType|VFrameFormat)"\s+"J1939', text)
    for message in messages:
        if own.get(message.frame_id, whole):
            message.protocol = "j1939"


class Catalogue:
    """The messages of some DBC files."""

    def __init__(self, paths: Sequence[Path], shift: int = 0, shifted: Sequence[str] = ()) -> None:
        """`shift` is added to the ids in the first file or, if any are named, to those of the messages `shifted`."""
        self.messages: list[Message] = []
        self.slips: list[Slip] = []
        for path in paths:
            self._load(path)
            for message in self.messages if path is paths[0] and not shifted else ():
                message.frame_id += shift
        for message in self.messages:
            message.frame_id += shift * (message.name in shifted)
        self.signals = [Found(message, signal) for message in self.messages for signal in message.signals]
        self._by_name: dict[str, list[Found]] = {}
        for found in self.signals:
            for name in (found.signal.name, found.name, f"{id_text(found.key)}.{found.signal.name}"):
                self._by_name.setdefault(name.lower(), []).append(found)

    def usual_unit(self, quantity: Quantity) -> str:
        """For a signal that has none. In a DBC, any could be meant."""
        return ""

    def _load(self, path: Path) -> None:
        text = read_text(path, MAX_MB)
        try:
            messages = _parse(text)
        except Exception as error:
            messages, slips = _salvage(path, text)
            self.slips += slips
            if slips and not messages:
                raise InputError(f"{slips[0].place}: {slips[0].problem}. Correct that line.") from None
            for slip in slips:
                log.warning("%s: %s; that message is left out", slip.place, slip.problem)
            if messages and not slips:
                line = re.search(r"line (\d+)", str(error))
                log.warning(
                    "%s%s: not strictly a valid DBC; every message was read all the same",
                    path,
                    f", line {line[1]}" if line else "",
                )
        if not messages:
            raise InputError(f"{path}, line 1: no messages (BO_ lines). Check that this is a DBC file.")
        _mark_j1939(text, messages)
        self.messages += messages

    def _one(self, name: str, near: Message | None) -> Found:
        found = self._by_name.get(name.lower(), [])
        found = [one for one in found if one.message is near] or found
        found = [one for one in found if name in (one.name, one.signal.name)] or found  # the exact case wins
        if len({(one.key, one.signal.start, one.signal.length) for one in found}) > 1:
            names = [one.name for one in found]
            if len(set(names)) < len(names):
                names = [f"{id_text(one.key)}.{one.signal.name}" for one in found]
            raise LookupError(f"{name} is ambiguous. Write {' or '.join(names[:6])}.")
        if not found:
            known = [one.name if "." in name else one.signal.name for one in self.signals]
            raise LookupError(f"no signal {name} in the DBC. {nearest(name, known)}")
        return found[0]

    def find(self, pattern: str, near: Message | None = None) -> list[Found]:
        """The signals that a pattern names, in order. Raises LookupError, with the fix. A name in `near` wins."""
        result = []
        for name in expand(pattern):
            glob = name.lower() if "." in name else f"*.{name.lower()}"
            for slip in self.slips:
                if name.lower() not in self._by_name and fnmatch.filter(map(str.lower, slip.names), glob):
                    raise LookupError(
                        f"{name} is in a message with a slip. {slip.place}: {slip.problem}. Correct that line."
                    )
            if "*" not in name and "?" not in name:
                result.append(self._one(name, near))
                continue
            matches = [one for one in self.signals if fnmatch.fnmatchcase(one.name.lower(), glob)]
            if not matches:
                self._one(name, near)
            if "." not in name:
                matches = [self._one(signal, near) for signal in {one.signal.name for one in matches}]
            result += sorted(matches, key=lambda one: (natural(one.signal.name), natural(one.message.name), one.key))
        return result
