"""CAN logs, recognised by their content, as frames whose time never falls."""

import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice

from bms.canbus.frames import Frame, Frames
from bms.canbus.ids import Ids, TwoSendersError
from bms.canbus.logs import library
from bms.canbus.logs.lines import LineFormat, Record, numbered_records
from bms.canbus.logs.patterns import FORMATS
from bms.canbus.logs.peak import peak_format
from bms.canbus.logs.table import FrameTable, candidate_tables
from bms.canbus.logs.times import UNITS_S, are_intervals
from bms.errors import InputError, nearest
from bms.files.text import Source

SNIFF_LINES = 200
SAMPLE_FRAMES = 2000  # what the numbers and times mean is judged on this many
BATCH = 5000
JITTER_S = 1.0  # frames may be logged out of order by this much
UNTIMED_STEP_S = 0.001
USUAL_WRAPS_S = (2**32 / 1e6, 86400, 2**32 / 1e3, 65.536, 60)
SUPPORTED = (
    "any table whose header names a time, an id and data; candump; Vector ASC and BLF; PEAK TRC; MF4; CANHacker; "
    "CRTD and BusMaster"
)
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class LogOptions:
    bus: str | None = None  # one, or several with commas between
    time_unit: str | None = None

    def __post_init__(self) -> None:
        if self.time_unit not in (None, *UNITS_S):
            raise InputError(f"--time-unit {self.time_unit}: give one of {', '.join(UNITS_S)}.")


class Log:
    """`ids` are the messages of interest. All buses are read together, unless one of those is on two of them."""

    def __init__(self, source: Source, options: LogOptions | None = None, ids: Ids | None = None) -> None:
        self._source, self._path, self._options, self._ids = (
            source,
            source.path,
            options or LogOptions(),
            ids or Ids(()),
        )
        self._library, self._line = library.binary_reader(source.head), 0
        self._head = [] if self._library else list(islice(source.lines(), SNIFF_LINES))
        text = "".join(self._head)
        self._library = self._library or library.text_reader(text)
        self._format = None if self._library else peak_format(self._path, text) or self._best_format()

    def _best_format(self) -> LineFormat | None:
        """The one that reads the most lines. A tool's own format wins a tie, unless the time's unit is stated."""

        def rank(form: LineFormat) -> tuple[int, bool]:
            count = sum(form.read(line) is not None for line in self._head)
            if not isinstance(form, FrameTable):
                return count, False
            if not form.has_header and 2 * count <= sum(bool(line.strip()) for line in self._head):
                return 0, False
            return count, bool(self._options.time_unit or form.stated_unit)

        tables = [table.with_bases(self._head, lambda _: False) for table in candidate_tables(self._head)]
        forms: list[LineFormat] = [*FORMATS, *tables]
        best = max(forms, key=rank)
        return best if rank(best)[0] else None

    @property
    def recognised(self) -> bool:
        return bool(self._library or self._format)

    def _records(self) -> Iterator[tuple[int, Record]]:
        form = self._format
        if isinstance(form, FrameTable):
            lines = list(islice(self._source.lines(), SAMPLE_FRAMES))
            form = form.with_bases(lines, self._ids.masks.__contains__)
            form = form.with_unit(self._path, lines, self._options.time_unit)
        elif self._options.time_unit:
            log.warning("%s: this format has its own unit of time, so --time-unit is not used", self._path)
        if self._library:
            return library.numbered_records(self._source, self._library, self._head)
        assert form
        return numbered_records(self._source, form)

    def _on_one_clock(self, records: Iterator[tuple[int, Record]]) -> Iterator[Record]:
        first = list(islice(records, SAMPLE_FRAMES))
        own_wrap_s = self._format.wrap_s if self._format else 0
        intervals = "***RELATIVE MODE***" in "".join(self._head) or (
            own_wrap_s != 60 and are_intervals([record[0] for _, record in first])
        )
        if intervals:
            log.info("%s: each time was read as counting from the frame before", self._path)
        last_s, added_s = -math.inf, 0.0
        for self._line, (time_s, bus, key, data) in chain(first, records):
            if not math.isfinite(time_s):
                if last_s < 0:
                    log.warning(
                        "%s has no times, so charge and rates will be wrong. Record with candump -L", self._path
                    )
                time_s = max(last_s, 0) + UNTIMED_STEP_S
            elif intervals:
                time_s += max(last_s, 0)
            if (back_s := last_s - (time_s + added_s)) > JITTER_S:
                wrap_s = next((w for w in (own_wrap_s, *USUAL_WRAPS_S) if last_s - added_s <= w < back_s * 1.25), None)
                if wrap_s is None:
                    log.warning("%s: time goes back by %.0f s; read as if it had gone on", self._place(), back_s)
                added_s += wrap_s or back_s
            last_s = max(last_s, time_s + added_s)
            yield last_s, bus, key, data

    def _place(self) -> str:
        return f"{self._path}, line {self._line}" if self._line else str(self._path)

    def frames(self) -> Iterator[Frame]:
        if not self.recognised:
            raise InputError(f"{self._path}, line 1: not a CAN log that bms knows. It reads {SUPPORTED}.")
        chosen = [bus.strip() for bus in self._options.bus.split(",")] if self._options.bus is not None else []
        heard: set[str] = set()
        try:
            for time_s, bus, key, data in self._on_one_clock(self._records()):
                heard.add(bus)
                if (not chosen or bus in chosen) and self._ids.accepts(key, bus):
                    yield time_s, key, data
        except TwoSendersError as error:
            raise InputError(f"{self._place()}: {error}") from None
        if not heard:
            raise InputError(f"{self._path}: no frames in this log. Record it again.")
        for bus in (*chosen, *(self._ids.buses.values() if any(heard) else ())):
            if bus not in heard:
                raise InputError(f"{self._path}: no bus {bus} in this log. {nearest(bus, filter(None, heard))}")

    def batches(self) -> Iterator[Frames]:
        frames = self.frames()
        while len(batch := Frames.of(islice(frames, BATCH))):
            yield batch
