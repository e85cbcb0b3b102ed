"""The logs that python-can reads for us."""

import importlib
import io
import logging
import re
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import can

from bms.canbus.frames import ERROR_FRAME, key_of
from bms.canbus.logs.lines import Record
from bms.errors import InputError
from bms.files.text import Source

Reader = Callable[[Any], Iterable[can.Message]]
_EVENT_TIME = re.compile(r"\s*(\d+\.\d+)(?=\s)")
log = logging.getLogger(__name__)


def _mf4(file: str) -> Iterator[can.Message]:
    with importlib.reload(can.io.mf4).MF4Reader(file) as reader:  # it was first imported without asammdf
        yield from reader


_BINARY: dict[bytes, Reader] = {
    b"LOGG": can.BLFReader,
    b"SQLite format 3": can.SqliteReader,
    b"MDF  ": _mf4,
    b"UnFinMF": _mf4,
}
_TEXT: dict[str, Reader] = {
    r"(?im)^base (hex|dec)\b": can.ASCReader,
    r"(?m)^timestamp,arbitration_id,extended": can.CSVReader,
}


def binary_reader(head: bytes) -> Reader | None:
    return next((reader for magic, reader in _BINARY.items() if head.startswith(magic)), None)


def text_reader(head: str) -> Reader | None:
    return next((reader for mark, reader in _TEXT.items() if re.search(mark, head)), None)


def _asc_counts_intervals(head: list[str]) -> bool:
    """Some writers say `relative` of times that count from the start, so times that only ever rise are believed."""
    times_s = [float(found[1]) for line in head if (found := _EVENT_TIME.match(line))]
    rising = len(set(times_s)) > 5 and times_s == sorted(times_s)
    return bool(re.search(r"(?i)timestamps\s+relative", "".join(head[:20]))) and not rising


class _Lines(io.StringIO):
    """Our decoded lines, as the text file that python-can expects. With `intervals`, the times are summed here: they
    count from the event before, which need not be a frame."""

    def __init__(self, source: Source, intervals: bool) -> None:
        super().__init__()
        self._lines, self._intervals, self._clock_s = source.lines(), intervals, 0.0
        self.number, self.cut_off = 0, False

    def __next__(self) -> str:  # type: ignore[override]
        line = next(self._lines)
        self.number, self.cut_off = self.number + 1, not line.endswith("\n")
        if self._intervals and (found := _EVENT_TIME.match(line)):
            self._clock_s += float(found[1])
            return f"{self._clock_s:.6f}{line[found.end() :]}"
        return line


def _record(message: can.Message, reader: Reader) -> Record:
    key = ERROR_FRAME if message.is_error_frame else key_of(message.arbitration_id, message.is_extended_id)
    channel = message.channel
    if isinstance(channel, int) and reader in (can.ASCReader, can.BLFReader):
        channel += 1  # python-can counts Vector's channels from 0, and the files count from 1
    return message.timestamp, "" if channel is None else str(channel), key, bytes(message.data)


def numbered_records(source: Source, reader: Reader, head: list[str]) -> Iterator[tuple[int, Record]]:
    """`head` is the first lines of a text file. A binary file has no line numbers."""
    path, lines = source.path, _Lines(source, reader is can.ASCReader and _asc_counts_intervals(head))
    try:
        with tempfile.TemporaryDirectory() as folder:
            file = Path(folder, "log.mf4" if reader is _mf4 else "log")
            if not head:  # these readers want a file of their own, which may have to be unpacked
                with file.open("wb") as copy:
                    shutil.copyfileobj(source.binary(), copy)
            for message in reader(lines if head else str(file)):
                yield lines.number, _record(message, reader)
    except InputError:
        raise
    except NotImplementedError:
        raise InputError(f"{path}: an MF4 log needs asammdf. Install bms again with its `mf4` extra.") from None
    except Exception as error:  # each reader raises its own kinds
        if not lines.cut_off:
            place = f"{path}, line {lines.number}" if lines.number else path
            raise InputError(f"{place}: cannot read this log ({error}). Correct it, or record it again.") from None
        log.warning("%s, line %d: the last line is cut off, and was left out", path, lines.number)
