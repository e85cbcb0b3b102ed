"""A table with a row for each value of each entity, as Home Assistant and InfluxDB export them."""

import csv
import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice
from operator import itemgetter
from typing import TYPE_CHECKING

from bms.errors import InputError
from bms.files import fields
from bms.files.choices import Choices
from bms.files.dates import Dates, epoch_unit_s, looks_like_time, may_be_day_numbers
from bms.files.header import DELIMITERS, WITHIN_LINES, split
from bms.files.series import Series, Spool
from bms.files.text import Source
from bms.files.units import conversion

if TYPE_CHECKING:
    from _csv import Reader

MOST_NAMES = 50_000
FLUSH_ROWS = 200_000
_TIMES = ("last_changed", "_time", "time", "timestamp", "last_updated", "last_changed_ts", "last_updated_ts", "start")
_VALUES = ("state", "_value", "value", "mean")
_DEVICES = ("device", "battery", "pack", "bms")
_NAMES = ("entity_id", "statistic_id", "topic", "tags", "metric", "series", "sensor", "name", "field", "_field")
_UNITS = ("unit_of_measurement", "unit", "_measurement", "name")


@dataclass(frozen=True)
class Layout:
    """Where a row has what."""

    titles: list[str]
    time: int
    value: int
    labels: list[int]  # what tells one series from another

    @classmethod
    def of(cls, row: list[str]) -> "Layout | None":
        titles = [re.sub(r"\s+", "_", title.strip().lower()) for title in row]
        times, values, names = ([titles.index(t) for t in kind if t in titles] for kind in (_TIMES, _VALUES, _NAMES))
        if not (times and values and names):
            return None
        labels = [index for index, title in enumerate(titles) if title in (*_DEVICES, *_NAMES, *_UNITS, "cell")]
        return cls(titles, times[0], values[0], labels)

    def name_and_unit(self, row: list[str]) -> tuple[str, str]:
        """Home Assistant files a value in InfluxDB under its unit, with the field `value`."""
        labels = {self.titles[index]: row[index].strip() for index in self.labels}
        is_unit = re.compile(r"m?[VA]|°?[CF]|%|k?Wh?|Ah", re.IGNORECASE).fullmatch
        unit = next((labels[title] for title in _UNITS if is_unit(labels.get(title, ""))), "")
        parts = [labels.get(title, "") for title in _DEVICES]
        parts += ["cell " + labels["cell"]] if labels.get("cell") else []
        entity = re.search(r"entity_id=([^,\s]+)", labels.pop("tags", ""))
        parts += [entity[1]] if entity else []
        parts += [labels.get(title, "") for title in _NAMES if labels.get(title) not in (unit, "value")]
        return " ".join(filter(None, parts)), unit


def find_layout(source: Source) -> tuple[int, str] | None:
    """The number and delimiter of the header, if this is such a table."""
    for number, line in enumerate(islice(source.lines(), WITHIN_LINES) if source.is_text else (), 1):
        if re.search("state|value|mean", line, re.IGNORECASE):
            for delimiter in DELIMITERS.strip(" "):
                if Layout.of(split(line, delimiter)):
                    return number, delimiter
    return None


class LongTable:
    """Puts each series that could be one of the pack's into the spool. Of the others, it keeps only the name."""

    def __init__(self, source: Source, header: tuple[int, str], choices: Choices, spool: Spool) -> None:
        self._source, self._choices, self._spool = source, choices, spool
        self._header_line, self._delimiter = header
        self.dates = Dates(choices.date_order, choices.zone)
        self._known: dict[object, Series | None] = {}
        self._has_day_numbers: bool | None = None

    def _series(self, layout: Layout, row: list[str], line: int) -> Series | None:
        name, unit = layout.name_and_unit(row)
        if len(self._known) >= MOST_NAMES:
            raise InputError(
                f"{self._source.path}, line {line}: more than the limit of {MOST_NAMES:,} entities. "
                "Export the battery's alone."
            )
        column = self._choices.column(name)
        unit = (column and column.unit) or unit
        factors = conversion(column.quantity, unit) if column and column.quantity and unit else (1, 0)
        if not column or not column.quantity or column.key == "time_s" or not factors:
            self._spool.other_names[name] = None
            return None
        series = self._spool.series_of(name, changes_only=True)
        series.quantity, series.factors = column.quantity, factors
        series.has_unit |= bool(unit)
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
        lines = islice(self._source.lines(), self._header_line - 1, None)
        reader = csv.reader(lines, delimiter=self._delimiter, skipinitialspace=True)
        try:
            self._read(reader, done)
        except csv.Error as error:
            line = self._header_line - 1 + reader.line_num
            raise InputError(f"{self._source.path}, line {line}: {error}. Look for a stray quotation mark.") from None

    def _read(self, reader: "Reader", done: Callable[[float], None]) -> None:
        layout = Layout.of(next(reader))
        assert layout
        labels_of, time_s_of = itemgetter(*layout.labels), self._time_s
        for count, row in enumerate(reader):
            if count % FLUSH_ROWS == 0:
                self._spool.flush()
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
                    continue
                series = self._known[labels_of(row)] = self._series(layout, row, line)
            if series and (text := row[layout.value]):
                try:
                    time_s = time_s_of(row[layout.time])
                except ValueError as error:
                    raise InputError(f"{self._source.path}, line {line}: {error}") from None
                if not series.times_s and looks_like_time(row[layout.time]):
                    time_s_of = self.dates.seconds
                self._add(series, time_s, text, line)
        self._spool.flush()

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
                return
        if not math.isnan(time_s):
            series.times_s.append(time_s)
            series.values.append(value)
