"""A table with a column for each quantity, as people save it, streamed in blocks of numbers in our units."""

import logging
import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import islice

import numpy as np

from bms.core.numeric import Floats, Ints
from bms.errors import InputError
from bms.files import fields
from bms.files.choices import Choices
from bms.files.columns import Column
from bms.files.dates import Dates, are_day_numbers, epoch_unit_s, looks_like_time, may_be_day_numbers
from bms.files.header import Header, split
from bms.files.selection import Chosen
from bms.files.text import Source
from bms.files.timeline import Timeline
from bms.files.units import EXAMPLES, conversion

BLOCK_VALUES = 100_000
_COMMENT = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?])")  # but not a spreadsheet's #DIV/0!
_OUR_UNIT = re.compile(r"(?<=\d) ?(?:V|A|°C)\b")
log = logging.getLogger(__name__)


class Table:
    """Reads the `chosen` columns. `keys` names those of each block."""

    def __init__(self, source: Source, header: Header, chosen: Sequence[Chosen], choices: Choices) -> None:
        self._source, self._header = source, header
        self._titles, self._delimiter, self._line = header.titles, header.delimiter, header.line
        self._indices = [index for index, _ in chosen]
        self._columns = [column for _, column in chosen]
        self.keys = [column.key for column in self._columns]
        rows = [split(line, self._delimiter) for line in header.ahead if not _COMMENT.match(line)]
        rows = [row for row in rows if len(row) > max(self._indices, default=0) and row != self._titles]
        self._decimal = fields.decimal_mark((row[i] for row in rows for i in self._indices), self._delimiter)
        self._timed = self.keys[:1] == ["time_s"]
        times = [row[self._indices[0]] for row in rows if row[self._indices[0]].strip()] if self._timed else []
        spelt = any(map(looks_like_time, times))
        numbers = [] if spelt else self._numbers(times)
        self.has_day_numbers = has_day_numbers = self._are_day_numbers(numbers)
        self._dated = spelt or has_day_numbers
        self._date_index = self._date_beside(rows) if spelt else None
        self.dates = Dates(choices.date_order, choices.zone)
        self._date_s = self.dates.day_number_seconds if has_day_numbers else self.dates.seconds
        self._scale, self._offset = np.array([self._factors(*pair) for pair in chosen], float).reshape(-1, 2).T
        if numbers and not self._dated and (not self._columns[0].unit or numbers[0] * self._scale[0] > 1e11):
            self._scale[0] = epoch_unit_s(numbers[0])
        self.timeline = Timeline(source.path, 6 if self._dated else None, bool(choices.zone))
        self._has_units = any(re.search(r"\d ?[m°]?[VACF]\b", row[i]) for row in rows for i in self._indices[1:])
        self.is_exported = header.is_grafanas or self._has_units or any(c.device is not None for c in self._columns)
        self.has_blanks = any(fields.is_blank(row[i]) for row in rows for i in self._indices[1:2])
        self.is_descending = self._descends(rows)
        self._needs_cleaning = self._decimal == "," or self._has_units  # or once a blank has been met

    def _date_beside(self, rows: list[list[str]]) -> int | None:
        """The column with the date, where that of the time has the time of day alone."""
        dates = [index for index, title in enumerate(self._titles) if title.strip().lower() in ("date", "datum")]
        alone = re.fullmatch(r"\s*\d\d?:[\d:.,]+\s*([AaPp][Mm])?\s*", rows[0][self._indices[0]])
        return dates[0] if dates and alone else None

    def _numbers(self, texts: list[str]) -> list[float]:
        """Whatever is no number is reported when its row is read."""
        numbers = []
        for text in texts:
            with suppress(ValueError):
                numbers.append(fields.number(text, self._decimal))
        return [number for number in numbers if math.isfinite(number)]

    def _are_day_numbers(self, times: list[float]) -> bool:
        if not may_be_day_numbers(times):
            return False
        title = self._titles[self._indices[0]].strip()
        if unit := self._columns[0].unit:
            return conversion("time", unit) == conversion("time", "d")
        in_days = "date" in title.lower() or are_day_numbers(times)
        if in_days is None:
            log.warning(
                "%s: %r is taken to be in seconds. If it holds a spreadsheet's dates, write (d) after its name",
                *(self._header.place, title),
            )
        return bool(in_days)

    def _descends(self, rows: list[list[str]]) -> bool:
        with suppress(InputError):
            steps_s = np.diff([self._value(row, 0, 0) for row in rows]) if self._timed else np.zeros(0)
            return bool((steps_s < 0).sum() > 1 and not (steps_s > 0).any())
        return False

    def _factors(self, index: int, column: Column) -> tuple[float, float]:
        if not column.unit or column.quantity is None or (column.key == "time_s" and self._dated):
            return 1, 0
        if factors := conversion(column.quantity, column.unit):
            return factors
        place = self._header.place
        raise InputError(f"{place}: unknown unit in {self._titles[index]!r}. Use {EXAMPLES[column.quantity]}.")

    @property
    def origin_s(self) -> float:
        """Add it to a time to get the date. Known once a block has been read."""
        return 0.0 if self.is_descending else self.timeline.origin_s

    def progress(self) -> float:
        return self._source.progress()

    def __iter__(self) -> Iterator[Floats]:
        """Blocks of [rows, keys]. Blanks are NaN. Unless it `is_descending`, time never falls."""
        lines, rows = self._header.ahead, 0
        while lines:
            values, numbers = self._plain(lines) or self._careful(lines)
            self._line += len(lines)
            values[np.isinf(values)] = np.nan
            if len(values):
                rows += len(values)
                values *= self._scale
                values += self._offset
                if self._timed and not self.is_descending:
                    values[:, 0] = self.timeline.ordered(values[:, 0], numbers, self.dates.local)
                yield values
            lines = list(islice(self._header.rest, BLOCK_VALUES // max(len(self._titles), 20)))
        if not rows:
            raise InputError(f"{self._header.place}: no rows of data under this header. Check the export.")

    def _plain(self, lines: list[str]) -> tuple[Floats, Ints] | None:
        """The fast way, for a block of nothing but dates, numbers and blanks."""
        delimiters = sum(line.count(self._delimiter) for line in lines)
        if self._date_index is not None or delimiters != len(lines) * (len(self._titles) - 1):
            return None
        values = None if self._needs_cleaning else self._parse(lines)
        if values is None:
            self._needs_cleaning = True
            values = self._parse(self._cleaned("".join(lines)))
        if values is None or len(values) != len(lines) or np.isnan(values).all(axis=1).any():
            return None
        return values, np.arange(len(lines)) + self._line + 1

    def _cleaned(self, text: str) -> list[str]:
        """Its lines as numpy reads them: without units, with decimal points, and with nan for a blank."""
        mark = self._delimiter
        if self._has_units and (self._scale[1:] == 1).all() and not self._offset.any():
            text = _OUR_UNIT.sub("", text)
        if self._decimal == ",":
            if "." in text or mark == ",":
                return []
            text = text.replace(",", ".")
        for _ in range(2 * (mark * 2 in text)):
            text = text.replace(mark * 2, f"{mark}nan{mark}")
        return text.replace(mark + "\n", mark + "nan\n").splitlines()

    def _parse(self, lines: list[str]) -> Floats | None:
        """None if numpy cannot. It would keep the GIL for a whole list, but between a generator's items it lets go."""
        if not lines:
            return None
        converters: dict[int | str, Callable[[str], float]] = {self._indices[0]: self._date_s} if self._dated else {}
        try:
            return np.loadtxt(
                (line for line in lines), delimiter=self._delimiter, usecols=self._indices, ndmin=2, comments=None,
                quotechar='"', converters=converters or None, encoding=None,
            )  # fmt: skip
        except ValueError:
            return None

    def _careful(self, lines: list[str]) -> tuple[Floats, Ints]:
        values, numbers = [], []
        for number, line in enumerate(lines, self._line + 1):
            row = split(line.rstrip("\x1a"), self._delimiter)
            if not "".join(row).strip() or _COMMENT.match(line) or row == self._titles:
                continue
            if "".join(row[len(self._titles) :]).strip():
                raise InputError(
                    f"{self._source.path}, line {number}: {len(row)} fields under {len(self._titles)} names. "
                    "If the numbers have decimal commas, separate the fields with semicolons."
                )
            if len(row) < len(self._titles) and not line.endswith("\n"):
                log.warning("%s, line %d: the last line is cut off, and was left out", self._source.path, number)
                continue
            row += [""] * (len(self._titles) - len(row))
            found = [self._value(row, place, number) for place in range(len(self._indices))]
            if not all(map(math.isnan, found)):
                values.append(found)
                numbers.append(number)
        return np.array(values, float).reshape(-1, len(self._indices)), np.array(numbers, np.int64)

    def _value(self, row: list[str], place: int, line: int) -> float:
        """Of the chosen column at `place`, in the unit of its title."""
        text = row[self._indices[place]]
        try:
            if self._dated and place == 0:
                return self._date_s(text if self._date_index is None else f"{row[self._date_index]} {text}")
            if self._decimal == ".":
                with suppress(ValueError):
                    return float(text)
            if (measured := fields.measure(text, self._decimal, self._columns[place].quantity)) is not None:
                return float((measured - self._offset[place]) / self._scale[place])
            return fields.number(text, self._decimal)
        except ValueError as error:
            title = self._titles[self._indices[place]]
            raise InputError(f"{self._source.path}, line {line}, column {title!r}: {error}") from None
