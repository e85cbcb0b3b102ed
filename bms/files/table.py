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
from bms.files.account import BLANK, CUT_OFF, TOO_LONG, Account
from bms.files.choices import Choices
from bms.files.columns import Column
from bms.files.dates import Dates, are_day_numbers, epoch_unit_s, looks_like_time, may_be_day_numbers
from bms.files.decimals import read_decimals
from bms.files.frame import Frame
from bms.files.header import Header, split
from bms.files.selection import Chosen
from bms.files.text import Source
from bms.files.timeline import Timeline
from bms.files.units import EXAMPLES, conversion

BLOCK_VALUES = 100_000
SHORT_LINES = 3000  # so few do not wait for the compiled reader
_COMMENT = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?])")  # but not a spreadsheet's #DIV/0!
_DECIMAL_POINT = re.compile(r"""(?:^|,)[\s"]*[-+]?\d*\.\d+[^\d.,]*(?:,|$)""")  # in a field that is one number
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
        self.account = Account()
        rows = [split(line, self._delimiter) for line in header.ahead if not _COMMENT.match(line)]
        rows = [row for row in rows if len(row) > max(self._indices, default=0) and row != header.written_titles]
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
        self.timeline = Timeline(source.path, self.account, self.dates if self._dated else None, bool(choices.zone))
        self._has_units = any(re.search(r"\d ?[m°]?[VACF]\b", row[i]) for row in rows for i in self._indices[1:])
        self.is_exported = header.is_grafanas or self._has_units or any(c.device is not None for c in self._columns)
        self.has_blanks = any(fields.is_blank(row[i]) for row in rows for i in self._indices[1:2])
        first_times_s = self._first_times_s(rows)
        steps_s = np.diff(first_times_s)
        self.first_s = float(first_times_s[0] * self._scale[0]) if len(first_times_s) else math.nan
        self.is_descending = bool((steps_s < 0).sum() > 1 and not (steps_s > 0).any())
        self._zone_is_known = bool(choices.zone)
        self._last_width = len(self._titles)  # of the last row
        self._require_named_first_column(rows)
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

    def _first_times_s(self, rows: list[list[str]]) -> Floats:
        with suppress(InputError):
            return np.array([self._value(row, 0, 0) for row in rows if self._timed])
        return np.zeros(0)

    def _require_named_first_column(self, rows: list[list[str]]) -> None:
        """Some programs number the rows, and give that column no name. Then every name is one place too early."""
        longer = [row for row in rows if len(row) == len(self._titles) + 1 and row[-1].strip()]
        if len(longer) > 2 and all(row[0].strip().isdigit() for row in longer):
            first = int(longer[0][0])
            is_numbered = first <= 1 and [int(row[0]) for row in longer] == list(range(first, first + len(longer)))
            seconds = self._numbers([row[1] for row in longer])
            if is_numbered and (looks_like_time(longer[0][1]) or (len(seconds) > 1 and min(np.diff(seconds)) > 0)):
                raise InputError(
                    f"{self._header.place}: the rows are numbered, and that column has no name. "
                    f"Write row{self._delimiter} at the start of this line."
                )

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
        blocks = self._in_our_units()
        if self._timed and not self.is_descending:
            yield from self.timeline.ordered(blocks)
        else:
            yield from (values for values, _ in blocks)
        if not self.account.rows_used:
            raise InputError(f"{self._header.place}: no rows of data under this header. Check the export.")

    def _in_our_units(self) -> Iterator[tuple[Floats, Ints]]:
        for values, numbers in self._as_they_are():
            values[np.isinf(values)] = np.nan
            self.account.rows += len(values)
            if (is_blank := np.isnan(values).all(axis=1)).any():
                self.account.left_out[BLANK] += int(is_blank.sum())
                values, numbers = values[~is_blank], numbers[~is_blank]
            if len(values):
                values *= self._scale
                values += self._offset
                yield values, numbers

    def _as_they_are(self) -> Iterator[tuple[Floats, Ints]]:
        """Blocks of the chosen columns, and their rows' line numbers."""
        block_rows = BLOCK_VALUES // max(len(self._titles), 20)
        source = self._source
        if isinstance(source, Frame) and source.has_numbers(self._indices, self._dated, self._zone_is_known):
            self.dates.local = source.is_local(self._indices[0])
            yield from source.numbers(self._indices, block_rows)
            return
        lines = self._header.ahead
        while lines:
            yield self._plain(lines) or self._careful(lines)
            self._line += len(lines)
            lines = list(islice(self._header.rest, block_rows))

    def _plain(self, lines: list[str]) -> tuple[Floats, Ints] | None:
        """The fast way, for a block of nothing but dates, numbers and blanks."""
        width = lines[0].count(self._delimiter) + 1
        if self._date_index is not None or width < len(self._titles):
            return None
        if width > len(self._titles) and (len(lines) == 1 or self._may_have_split_numbers(lines[0])):
            return None
        values = self._decimals(lines, width) if self._line > SHORT_LINES and self._delimiter != " " else None
        if values is None and sum(line.count(self._delimiter) for line in lines) == len(lines) * (width - 1):
            values = None if self._needs_cleaning else self._parse(lines)
            if values is None:
                self._needs_cleaning = True
                values = self._parse(self._cleaned("".join(lines)))
        if values is None or len(values) != len(lines) or np.isnan(values).all(axis=1).any():
            return None
        self._last_width = width
        return values, np.arange(len(lines)) + self._line + 1

    def _decimals(self, lines: list[str], width: int) -> Floats | None:
        time, *others = self._indices
        values = read_decimals(lines, (self._delimiter, self._decimal), width, [None if self._dated else time, *others])
        if values is not None and self._dated:
            try:
                values[:, 0] = [self._date_s(line.split(self._delimiter, time + 1)[time].strip()) for line in lines]
            except ValueError:
                return None
        return values

    def _may_have_split_numbers(self, line: str) -> bool:
        """At their decimal commas."""
        return self._delimiter == "," and not _DECIMAL_POINT.search(line)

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
        """A logger that has gained columns since it wrote its header gives every row more fields. A lone row with more
        has been mangled."""
        rows = [
            (number, line, row)
            for number, line in enumerate(lines, self._line + 1)
            if not line.isspace() and not _COMMENT.match(line)
            if "".join(row := split(line.rstrip("\x1a"), self._delimiter)).strip()
            and row != self._header.written_titles
        ]
        widths = [self._last_width, *(len(row) for _, _, row in rows), 0]
        values, numbers = [], []
        for (number, line, row), before, after in zip(rows, widths, widths[2:], strict=False):
            self._last_width = len(row)
            is_longer = bool("".join(row[len(self._titles) :]).strip())
            if is_longer and self._may_have_split_numbers(line):
                raise InputError(
                    f"{self._source.path}, line {number}: {len(row)} fields under {len(self._titles)} names. If the "
                    "numbers have decimal commas, separate the fields with semicolons. If not, name every column."
                )
            is_cut_off = len(row) < len(self._titles) and not line.endswith("\n")
            if is_cut_off or (is_longer and len(row) not in (before, after)):
                self.account.rows += 1
                self.account.left_out[CUT_OFF if is_cut_off else TOO_LONG] += 1
                continue
            row += [""] * (len(self._titles) - len(row))
            values.append([self._value(row, place, number) for place in range(len(self._indices))])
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
