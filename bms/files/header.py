"""A table's header, and the first rows under it."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterable
from itertools import islice

from bms.errors import InputError
from bms.files.choices import Choices
from bms.files.columns import Column, recognise
from bms.files.names import recognise_any
from bms.files.text import Source
from bms.files.units import conversion

WITHIN_LINES = 200
DELIMITERS = ",;\t| "


def split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return line.split()
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])


def find_header(
    lines: Iterable[str], column_of: Callable[[str], Column | None] = recognise_any
) -> tuple[int, str] | None:
    """The number and delimiter of the line that names the most known columns, if it names two or more."""
    best, most = None, 1
    known_titles: dict[str, Column | None] = {}
    for number, line in enumerate(islice(lines, WITHIN_LINES), 1):
        if not re.search(r"[A-DF-Za-df-z]", line) or (best and len(re.findall(r"[^\W\d]{2,}", line)) < 2):
            continue
        for delimiter in DELIMITERS:
            titles = [title for title in split(line, delimiter) if not title.lstrip(" -+")[:1].isdigit()]
            if delimiter == " " and re.search(r"[,;\t|]", line):
                known = {column.key for title in titles if (column := recognise(title))}
            else:
                known_titles |= {title: column_of(title) for title in titles if title not in known_titles}
                known = {column.key for title in titles if (column := known_titles[title])}
            if delimiter == " " and best and best[0] == number:  # a name such as Test (Sec) holds a space
                continue
            if len(known) > most:
                best, most = (number, delimiter), len(known)
    return best


class Header:
    """`ahead` has the first lines after it, and `rest` yields the others."""

    def __init__(self, source: Source, choices: Choices) -> None:
        found = find_header(source.lines(), choices.column)
        if found is None and not any(line.strip() for line in islice(source.lines(), WITHIN_LINES)):
            raise InputError(f"{source.path}: this file is empty. Check the export.")
        if found is None:
            raise InputError(
                f"{source.path}: no header that bms knows in the first {WITHIN_LINES} lines (line 1 is "
                f"{next(source.lines(), '').strip()[:60]!r}). If this is a recording, name its columns "
                "time_s,current_a,cell_1_v (or voltage_v), or tell `bms replay` their names with --column; "
                "if not, leave it out."
            )
        self.line, self.delimiter = found
        self.rest = source.lines()
        text = next(islice(self.rest, self.line - 1, None))
        self.written_titles = split(text, self.delimiter)
        self.titles = list(self.written_titles)
        self.place = f"{source.path}, line {self.line}"
        self.is_grafanas = text.startswith('"Time"')
        self.ahead = list(islice(self.rest, WITHIN_LINES))
        self._take_units_row()
        self._number_namesakes()

    def _number_namesakes(self) -> None:
        """So that the user can say which is meant."""
        names = [title.strip().lower() for title in self.titles]
        counts, seen = Counter(names), Counter[str]()
        for index, name in enumerate(names):
            if name and counts[name] > 1:
                seen[name] += 1
                self.titles[index] = f"{self.titles[index].strip()} #{seen[name]}"

    def _take_units_row(self) -> None:
        units = [unit.strip(" ()[]") for unit in split(self.ahead[0], self.delimiter)] if self.ahead else []
        if any(conversion("voltage", unit) or conversion("current", unit) for unit in units) and not any(
            re.fullmatch(r"[-+]?\d[\d.,:/ TZ+-]*", unit) and unit != "1" for unit in units[:1]
        ):
            for index, unit in enumerate(units[: len(self.titles)]):
                column = recognise_any(self.titles[index])
                if unit and column and not column.unit:
                    self.titles[index] += f" [{unit}]"
            self.ahead[0] = "\n"
