"""A table with a row for each value of each entity, as Home Assistant and InfluxDB export them."""

import csv
import math
from collections.abc import Callable
from itertools import islice
from operator import itemgetter
from typing import TYPE_CHECKING

from bms.errors import InputError
from bms.files import fields
from bms.files.account import BLANK, CUT_OFF, OTHER_THINGS, Account
from bms.files.choices import Choices
from bms.files.dates import Dates, epoch_unit_s, looks_like_time, may_be_day_numbers
from bms.files.header import WITHIN_LINES, split
from bms.files.layout import Layout
from bms.files.series import Series, Spool
from bms.files.text import Source
from bms.files.units import conversion

if TYPE_CHECKING:
    from _csv import Reader

MOST_NAMES = 50_000
FLUSH_ROWS = 200_000


class LongTable:
    """Puts each series that could be one of the pack's into the spool. Of the others, it keeps only the name."""

    def __init__(self, source: Source, header: tuple[int, str], choices: Choices, spool: Spool) -> None:
        self._source, self._choices, self._spool = source, choices, spool
        self._header_line, self._delimiter = header
        self.dates = Dates(choices.date_order, choices.zone)
        self._known: dict[object, Series | None] = {}
        self._has_day_numbers: bool | None = None
        self.account = Account()

    def _series(self, layout: Layout, row: list[str], line: int) -> Series | None:
        name, unit = layout.name_and_unit(row)
        if len(self._known) >= MOST_NAMES:
            raise InputError(
                f"{self._source.path}, line {line}: more than the limit of {MOST_NAMES:,} entities. "
                "Export the battery's alone."
            )
        column = self._choices.column(name.own)
        unit = (column and column.unit) or unit
        factors = conversion(column.quantity, unit) if column and column.quantity and unit else (1, 0)
        if not column or not column.quantity or column.key == "time_s" or not factors:
            self._spool.other_names[name.own] = None
            return None
        series = self._spool.series_of(name, changes_only=True)
        series.quantity, series.factors = column.quantity, factors
        series.has_unit |= bool(unit)
        series.has_own_rows = True
        return series

    def _time_s(self, text: str) -> float:
        if looks_like_time(text):
            return self.dates.seconds(text)
        number = fields.number(text, "," if "," in text else ".")
        if self._has_day_numbers is None and not math.isnan(number):  # such a table's times are dates, if they can be
            self._has_day_numbers = may_be_day_numbers([number])
        return self.dates.day_number_seconds(text) if self._has_day_numbers else number * epoch_unit_s(number)

    def _value(self, series: Series, text: str) -> float:
        """Of a field that is no plain number."""
        decimal = "," if "," in text else "."  # a program writes no reading with a thousands' mark
        measured = fields.measure(text, decimal, series.quantity)
        if measured is None:
            return fields.number(text, decimal) * series.factors[0] + series.factors[1]
        series.has_unit = True
        return measured

    def read(self, done: Callable[[float], None]) -> None:
        first_lines = islice(self._source.lines(), self._header_line, self._header_line + WITHIN_LINES)
        first_rows = [split(line, self._delimiter) for line in first_lines]
        lines = islice(self._source.lines(), self._header_line - 1, None)
        reader = csv.reader(lines, delimiter=self._delimiter, skipinitialspace=True)
        try:
            self._read(reader, first_rows, done)
        except csv.Error as error:
            line = self._header_line - 1 + reader.line_num
            raise InputError(f"{self._source.path}, line {line}: {error}. Look for a stray quotation mark.") from None

    def _read(self, reader: "Reader", first_rows: list[list[str]], done: Callable[[float], None]) -> None:
        layout = Layout.of(next(reader), first_rows)
        assert layout
        labels_of, time_s_of = itemgetter(*layout.labels), self._time_s
        account = self.account
        for count, row in enumerate(reader):
            if count % FLUSH_ROWS == 0:
                self._spool.flush(self._source.path)
                done(self._source.progress())
            line = self._header_line - 1 + reader.line_num
            if len(row) == len(layout.titles) and (labels := labels_of(row)) in self._known:
                series = self._known[labels]
            else:
                if not "".join(row).strip() or row[0].startswith("#"):
                    continue
                if new_layout := Layout.of(row):  # InfluxDB begins anew wherever its columns change
                    layout, labels_of, self._known = new_layout, itemgetter(*new_layout.labels), {}
                    continue
                if not self._is_whole(row, layout, line):
                    account.rows += 1
                    account.left_out[CUT_OFF] += 1
                    continue
                series = self._known[labels_of(row)] = self._series(layout, row, line)
            account.rows += 1
            if not series:
                account.left_out[OTHER_THINGS] += 1
            elif not (text := row[layout.value]):
                account.left_out[BLANK] += 1
            else:
                try:
                    time_s = time_s_of(row[layout.time])
                except ValueError as error:
                    raise InputError(f"{self._source.path}, line {line}: {error}") from None
                if not series.times_s and looks_like_time(row[layout.time]):
                    time_s_of = self.dates.seconds
                self._add(series, time_s, text, line)
        self._spool.flush(self._source.path)

    def _is_whole(self, row: list[str], layout: Layout, line: int) -> bool:
        """A short row is a cut-off last line, or a note under the table."""
        if "".join(row[len(layout.titles) :]).strip():
            raise InputError(
                f"{self._source.path}, line {line}: {len(row)} fields under {len(layout.titles)} names. "
                "If the numbers have decimal commas, separate the fields with semicolons."
            )
        return len(row) > max(layout.time, layout.value, *layout.labels)

    def _add(self, series: Series, time_s: float, text: str, line: int) -> None:
        try:
            value = float(text) * series.factors[0] + series.factors[1]
        except ValueError:
            try:
                value = self._value(series, text)
            except ValueError as error:  # which matters only if this series is chosen
                series.problem = series.problem or f"{self._source.path}, line {line}: {error}"
                value = math.nan
        if math.isnan(time_s):
            self.account.left_out[BLANK] += 1
        else:
            series.times_s.append(time_s)
            series.values.append(value)
