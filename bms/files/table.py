"""A CSV of measurements, as people save it, streamed in blocks of numbers in our units."""

import csv
import logging
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice

import numpy as np

from bms import MAX_CELLS
from bms.core.numeric import Floats, Ints
from bms.errors import InputError
from bms.files import fields
from bms.files.columns import Column, recognise
from bms.files.text import Source
from bms.files.units import EXAMPLES, conversion

HEADER_WITHIN_LINES = 200
BLOCK_VALUES = 100_000
SPREADSHEET_DAYS = (25_569, 80_000)  # as they count dates: 1970 to 2119
_COMMENT = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?])")  # but not a spreadsheet's #DIV/0!
_NUMBERED = re.compile(r"cell_\d+_v")
log = logging.getLogger(__name__)


def split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return line.split()
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])


def find_header(lines: Iterable[str]) -> tuple[int, str] | None:
    """The number and delimiter of the line that names the most known columns, if it names two or more."""
    best, most = None, 1
    for number, line in enumerate(islice(lines, HEADER_WITHIN_LINES), 1):
        if not re.search(r"[A-DF-Za-df-z]", line):
            continue
        for delimiter in ",;\t| ":
            known = {column.key for title in split(line, delimiter) if (column := recognise(title))}
            if len(known) > most:
                best, most = (number, delimiter), len(known)
    return best


class Table:
    """`keys` names the columns of each block: the wanted ones that the file has, then the cells in order."""

    def __init__(self, source: Source, wanted: Sequence[str]) -> None:
        self._path = source.path
        header = find_header(source.lines())
        if header is None:
            raise InputError(
                f"{self._path}: no header that bms knows in the first {HEADER_WITHIN_LINES} lines (line 1 is "
                f"{next(source.lines(), '').strip()[:60]!r}). If this is a recording, name its columns "
                "time_s,current_a,cell_1_v (or voltage_v); if not, leave it out."
            )
        self._line, self._delimiter = header
        self._lines = source.lines()
        self._titles = split(next(islice(self._lines, self._line - 1, None)), self._delimiter)
        self.place = f"{self._path}, line {self._line}"
        self._ahead = list(islice(self._lines, 200))
        self._take_units_row()
        chosen = self._choose(wanted)
        self.keys = [column.key for _, column in chosen]
        self.cell_count = sum(bool(_NUMBERED.fullmatch(key)) for key in self.keys)
        self._indices = [index for index, _ in chosen]
        rows = [row for line in self._ahead if len(row := split(line, self._delimiter)) > max(self._indices, default=0)]
        self._decimal = fields.decimal_mark((row[i] for row in rows for i in self._indices), self._delimiter)
        self._timed = self.keys[:1] == ["time_s"]
        self._dated = self._timed and any(fields.looks_like_time(row[self._indices[0]]) for row in rows)
        self._scale, self._offset = np.array([self._factors(*pair) for pair in chosen]).reshape(-1, 2).T
        self._in_days = self._timed and not self._dated and self._counts_days(chosen[0][1], rows)
        self._scale[:1] *= 86400 if self._in_days else 1
        self._last_s = self._origin_s = np.nan

    def _counts_days(self, column: Column, rows: list[list[str]]) -> bool:
        """A column of dates that a spreadsheet has saved as numbers."""
        index = self._indices[0]
        with suppress(ValueError):
            first = fields.number(next((row[index] for row in rows if row[index].strip()), ""), self._decimal)
            named = "date" in self._titles[index].lower() and not column.unit
            return named and SPREADSHEET_DAYS[0] < first < SPREADSHEET_DAYS[1]
        return False

    def _take_units_row(self) -> None:
        units = [unit.strip(" ()[]") for unit in split(self._ahead[0], self._delimiter)] if self._ahead else []
        if any(conversion("voltage", unit) or conversion("current", unit) for unit in units):
            for index, unit in enumerate(units[: len(self._titles)]):
                column = recognise(self._titles[index])
                if unit and column and not column.unit:
                    self._titles[index] += f" [{unit}]"
            self._ahead[0] = "\n"

    def _choose(self, wanted: Sequence[str]) -> list[tuple[int, Column]]:
        found: dict[str, list[tuple[int, Column]]] = {}
        for index, title in enumerate(self._titles):
            if column := recognise(title):
                found.setdefault(column.key, []).append((index, column))
        numbers = sorted(int(key.split("_")[1]) for key in found if _NUMBERED.fullmatch(key))
        if len(numbers) > MAX_CELLS:
            raise InputError(f"{self.place}: {len(numbers)} cells, and the limit is {MAX_CELLS}. Split the pack.")
        first = min(numbers[0], 1) if numbers else 1
        for expected, number in enumerate(numbers, first):
            if number != expected:
                raise InputError(f"{self.place}: there is no cell_{expected}_v. Add the column, even if it is blank.")
        extremes = not numbers and {"cell_min_v", "cell_max_v"} <= set(found) & set(wanted)
        if extremes and "voltage_v" in found:
            found.setdefault("pack_v", [(index, replace(column, key="pack_v")) for index, column in found["voltage_v"]])
        unused = ["voltage_v"] if extremes else ["cell_min_v", "cell_max_v", "voltage_v" if numbers else "pack_v"]
        keys = [key for key in wanted if key in found and key not in unused]
        chosen = []
        for key in keys + [f"cell_{number}_v" for number in numbers]:
            best, *others = sorted(found[key], key=lambda pair: pair[1].rank)
            if others and others[0][1].rank == best[1].rank and key != "temperature_c":
                raise InputError(
                    f"{self.place}: both {self._titles[best[0]]!r} and {self._titles[others[0][0]]!r} "
                    f"could be {key}. Rename or remove one."
                )
            chosen.append(best)
        return chosen

    def _factors(self, index: int, column: Column) -> tuple[float, float]:
        if not column.unit or column.quantity is None or (column.key == "time_s" and self._dated):
            return 1, 0
        if factors := conversion(column.quantity, column.unit):
            return factors
        raise InputError(f"{self.place}: unknown unit in {self._titles[index]!r}. Use {EXAMPLES[column.quantity]}.")

    def require(self, *keys: str) -> None:
        for key in keys:
            if key not in self.keys and not (key == "voltage_v" and (self.cell_count or "cell_min_v" in self.keys)):
                raise InputError(
                    f"{self.place}: no {key} column among {', '.join(self._titles[:8])}. Add it, or rename one to it."
                )

    def __iter__(self) -> Iterator[Floats]:
        """Blocks of [rows, keys]. Blanks are NaN. Time never falls, and dates count from the first row."""
        lines, rows = self._ahead, 0
        while lines:
            values, numbers = self._plain(lines) or self._careful(lines)
            self._line += len(lines)
            values[np.isinf(values)] = np.nan
            if len(values):
                rows += len(values)
                values = values * self._scale + self._offset
                yield self._ordered(values, numbers) if self._timed else values
            lines = list(islice(self._lines, BLOCK_VALUES // max(len(self._titles), 20)))
        if not rows:
            raise InputError(f"{self.place}: no rows of data under this header. Check the export.")

    def _plain(self, lines: list[str]) -> tuple[Floats, Ints] | None:
        """The fast way, for a block of nothing but numbers and blanks."""
        mark, text = self._delimiter, "".join(lines)
        if self._dated or '"' in text or text.count(mark) != len(lines) * (len(self._titles) - 1):
            return None
        if self._decimal == ",":
            if "." in text:
                return None
            text = text.replace(",", ".")
        for _ in range(2 * (mark * 2 in text)):
            text = text.replace(mark * 2, f"{mark}nan{mark}")
        with suppress(ValueError):
            rows = text.replace(mark + "\n", mark + "nan\n").splitlines()
            values = np.loadtxt(rows, delimiter=mark, usecols=self._indices, ndmin=2, comments=None)
            if len(values) == len(lines) and not np.isnan(values).all(axis=1).any():
                return values, np.arange(len(lines)) + self._line + 1
        return None

    def _careful(self, lines: list[str]) -> tuple[Floats, Ints]:
        values, numbers = [], []
        for number, line in enumerate(lines, self._line + 1):
            row = split(line.rstrip("\x1a"), self._delimiter)
            if not "".join(row).strip() or _COMMENT.match(line) or row == self._titles:
                continue
            if "".join(row[len(self._titles) :]).strip():
                raise InputError(
                    f"{self._path}, line {number}: {len(row)} fields under {len(self._titles)} names. "
                    "If the numbers have decimal commas, separate the fields with semicolons."
                )
            if len(row) < len(self._titles) and not line.endswith("\n"):
                log.warning("%s, line %d: the last line is cut off, and was left out", self._path, number)
                continue
            row += [""] * (len(self._titles) - len(row))
            found = [self._value(row[index], index, number) for index in self._indices]
            if not all(map(math.isnan, found)):
                values.append(found)
                numbers.append(number)
        return np.array(values, float).reshape(-1, len(self._indices)), np.array(numbers, np.int64)

    def _value(self, text: str, index: int, line: int) -> float:
        try:
            if self._dated and index == self._indices[0]:
                return fields.moment_s(text)
            if self._decimal == ".":
                with suppress(ValueError):
                    return float(text)
            return fields.number(text, self._decimal)
        except ValueError as error:
            raise InputError(f"{self._path}, line {line}, column {self._titles[index]!r}: {error}") from None

    def _ordered(self, values: Floats, numbers: Ints) -> Floats:
        time_s = values[:, 0]
        if np.isnan(self._origin_s):
            if np.isnan(time_s).all():
                raise InputError(f"{self._path}, line {numbers[0]}: the time is blank. Fill it in.")
            self._last_s = time_s[~np.isnan(time_s)][0]
            self._origin_s = self._last_s if (self._dated or self._in_days) and self._last_s > 1e8 else 0.0
        latest_s = np.fmax.accumulate(np.append(self._last_s, time_s))[1:]
        if (back := np.flatnonzero(time_s < latest_s)).size:
            raise InputError(
                f"{self._path}, line {numbers[back[0]]}: time goes back by {(latest_s - time_s)[back[0]]:g} s. "
                "Sort the rows by time, oldest first, or split the file here."
            )
        self._last_s = latest_s[-1]
        values[:, 0] = np.round(latest_s - self._origin_s, 3 if self._in_days else 6) if self._origin_s else latest_s
        return values
