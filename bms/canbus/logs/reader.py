"""CAN logs, recognised by their content, as frames whose time never falls."""

import io
import logging
import math
import re
import shutil
import tempfile
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import can

from bms.canbus.frames import ERROR_FRAME, Frame, Frames, key_of
from bms.canbus.textlogs import FORMATS, UNTIMED_STEP_S, Format, Record
from bms.errors import InputError, nearest
from bms.files.text import Source

SNIFF_LINES = 200
BATCH = 5000
MOST_BAD_LINES = 20  # and one line in a hundred
JITTER_S = 1.0  # frames may be logged out of order by this much
SUPPORTED = "candump (log or screen), Vector ASC and BLF, PEAK TRC, MF4, SavvyCAN CSV, CANHacker, CRTD and BusMaster"
log = logging.getLogger(__name__)

Reader = Callable[[Any], Iterable[can.Message]]
_BINARY: dict[bytes, Reader] = {
    b"LOGG": can.BLFReader,
    b"SQLite format 3": can.SqliteReader,
    b"MDF  ": can.MF4Reader,
    b"UnFinMF": can.MF4Reader,
}
_TEXT: dict[str, Reader] = {
    r"(?im)^base (hex|dec)\s+timestamps": can.ASCReader,
    r"(?m)^;\$FILEVERSION|^;#{5}|^\s*\d+\)\s+[\d.]+\s": can.TRCReader,
    r"(?m)^timestamp,arbitration_id,extended": can.CSVReader,
}


class _Lines(io.StringIO):
    """Our decoded lines, as the text file that python-can's readers expect. A cut-off last line is left out."""

    def __init__(self, source: Source) -> None:
        super().__init__()
        self._lines, self.number, self.cut_off = source.lines(), 0, False

    def __next__(self) -> str:  # type: ignore[override]
        line = next(self._lines)
        self.number, self.cut_off = self.number + 1, not line.endswith("\n")
        return line


class Log:
    """`wanted` is the keys of interest: if only one of the log's buses has them, that bus is read."""

    def __init__(self, source: Source, bus: str | None = None, wanted: Collection[int] = ()) -> None:
        self._source, self._path, self._bus, self._wanted = source, source.path, bus, set(wanted)
        self._format: Format | None = None
        self._binary = next((reader for magic, reader in _BINARY.items() if source.head.startswith(magic)), None)
        self._text: Reader | None = None
        self._line = 0
        if not self._binary:
            head = list(islice(source.lines(), SNIFF_LINES))
            self._text = next((reader for mark, reader in _TEXT.items() if re.search(mark, "".join(head))), None)
            counts = {form: sum(form.read(line) is not None for line in head) for form in FORMATS}
            if not self._text and any(counts.values()):
                self._format = max(counts, key=counts.__getitem__)

    @property
    def recognised(self) -> bool:
        return bool(self._binary or self._text or self._format)

    def _own_records(self, form: Format) -> Iterator[Record]:
        bad, first_bad, good, ignored = 0, (0, ""), 0, re.compile(form.ignored)
        for number, line in enumerate(self._source.lines(), 1):
            self._line = number
            if record := form.read(line):
                good += 1
                yield record
            elif not line.endswith("\n") and line.strip():
                log.warning("%s, line %d: the last line is cut off, and was left out", self._path, self._line)
            elif good and not ignored.match(line):
                bad, first_bad = bad + 1, first_bad if bad else (self._line, line.strip()[:60])
                if bad > MOST_BAD_LINES + good / 100:
                    raise InputError(
                        f"{self._path}, line {first_bad[0]}: {first_bad[1]!r} is not a frame of a {form.name}, "
                        f"nor are {bad - 1} lines after it. Remove them, or record the log again."
                    )
        if bad:
            log.warning("%s, line %d: %r is not a frame; %d such lines were left out", self._path, *first_bad, bad)

    def _library_records(self) -> Iterator[Record]:
        lines = _Lines(self._source)
        try:
            with tempfile.TemporaryDirectory() as folder:
                if self._binary:  # these want a file of their own, which may have to be unpacked
                    file: Any = Path(folder, "log")
                    with file.open("wb") as copy:
                        shutil.copyfileobj(self._source.binary(), copy)
                reader = self._binary or self._text
                assert reader
                for message in reader(str(file) if self._binary else lines):
                    key = (
                        ERROR_FRAME
                        if message.is_error_frame
                        else key_of(message.arbitration_id, message.is_extended_id)
                    )
                    self._line = lines.number
                    # python-can counts Vector's channels from 0, and the files count from 1.
                    channel = (
                        message.channel + 1
                        if isinstance(message.channel, int) and reader in (can.ASCReader, can.BLFReader)
                        else message.channel
                    )
                    yield message.timestamp, "" if channel is None else str(channel), key, bytes(message.data)
        except InputError:
            raise
        except NotImplementedError:
            raise InputError(
                f"{self._path}: MF4 logs need asammdf. Install it: pip install 'python-can[mf4]'"
            ) from None
        except Exception as error:  # each reader raises its own kinds
            if not lines.cut_off:
                place = f"{self._path}, line {lines.number}" if lines.number else self._path
                raise InputError(f"{place}: cannot read this log ({error}). Correct it, or record it again.") from None
            log.warning("%s, line %d: the last line is cut off, and was left out", self._path, lines.number)

    def _on_one_bus(self, records: Iterator[Record]) -> Iterator[Record]:
        buses: Counter[str] = Counter()
        chosen = self._bus
        for record in records:
            bus = record[1]
            buses[bus] += 1
            if self._bus is None and (record[2] in self._wanted or not self._wanted):
                if chosen not in (None, bus):
                    raise InputError(
                        f"{self._place()}: the pack's ids are on two buses. Choose one: --bus {chosen} or --bus {bus}."
                    )
                chosen = bus
            if chosen in (None, bus):
                yield record
        if not buses:
            raise InputError(f"{self._path}: no frames in this log. Record it again.")
        if self._bus is not None and self._bus not in buses:
            raise InputError(f"{self._path}: no bus {self._bus} in this log. {nearest(self._bus, filter(None, buses))}")

    def _place(self) -> str:
        return f"{self._path}, line {self._line}" if self._line else str(self._path)

    def frames(self) -> Iterator[Frame]:
        if not self.recognised:
            raise InputError(f"{self._path}, line 1: not a CAN log that bms knows. It reads {SUPPORTED}.")
        records = self._own_records(self._format) if self._format else self._library_records()
        wraps_s = (self._format.wrap_s if self._format else 0, 2**32 / 1e6, 86400, 2**32 / 1e3, 65.536, 60)
        last_s, added_s = -math.inf, 0.0
        for time_s, _, key, data in self._on_one_bus(records):
            if not math.isfinite(time_s):
                if last_s < 0:
                    log.warning(
                        "%s has no times, so charge and rates will be wrong. Record with candump -L", self._path
                    )
                time_s = max(last_s, 0) + UNTIMED_STEP_S
            back_s = last_s - (time_s + added_s)
            if back_s > JITTER_S:
                wrap_s = next((w for w in wraps_s if last_s - added_s <= w < back_s * 1.25), None)
                if wrap_s is None:
                    log.warning("%s: time goes back by %.0f s; read as if it had gone on", self._place(), back_s)
                added_s += wrap_s or back_s
            last_s = max(last_s, time_s + added_s)
            yield last_s, key, data

    def batches(self) -> Iterator[Frames]:
        frames = self.frames()
        while len(batch := Frames.of(islice(frames, BATCH))):
            yield batch
