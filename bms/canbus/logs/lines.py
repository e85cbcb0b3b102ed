"""What every reader of a text log gives, and the pass over a file's lines."""

import logging
import re
from collections.abc import Iterator
from typing import Protocol

from bms.errors import InputError
from bms.files.text import Source

Record = tuple[float, str, int, bytes]  # time in seconds, bus, key, data
MOST_BAD_LINES = 20  # and one line in a hundred
_MANGLED = re.compile(r"\b\d[.,]\d+E\+\d+\b")  # a spreadsheet reads the id 2E6 as a number
log = logging.getLogger(__name__)


class LineFormat(Protocol):
    @property
    def name(self) -> str: ...
    @property
    def ignored(self) -> str:
        """A pattern for the lines that hold no frame, and are no fault."""

    @property
    def wrap_s(self) -> float:
        """The period of its clock, if that wraps; else 0."""

    def read(self, line: str) -> Record | None:
        """None if the line is no frame. A remote frame has no data, and a missing time is NaN."""


def numbered_records(source: Source, form: LineFormat) -> Iterator[tuple[int, Record]]:
    """Each frame with its line's number. A few bad lines are left out with a warning, and many are an error."""
    path, ignored = source.path, re.compile(form.ignored)
    good, bad, first_bad, mangled, first_mangled = 0, 0, (0, ""), 0, (0, "")
    for number, line in enumerate(source.lines(), 1):
        if record := form.read(line):
            good += 1
            yield number, record
        elif not line.endswith("\n") and line.strip():
            log.warning("%s, line %d: the last line is cut off, and was left out", path, number)
        elif found := _MANGLED.search(line):
            mangled, first_mangled = mangled + 1, first_mangled if mangled else (number, found[0])
        elif good and not ignored.match(line):
            bad, first_bad = bad + 1, first_bad if bad else (number, line.strip()[:60])
            if bad > MOST_BAD_LINES + good / 100:
                raise InputError(
                    f"{path}, line {first_bad[0]}: {first_bad[1]!r} is not a frame of a {form.name}, "
                    f"nor are {bad - 1} lines after it. Remove them, or record the log again."
                )
    if bad:
        log.warning("%s, line %d: %r is not a frame; %d such lines were left out", path, *first_bad, bad)
    if mangled:
        text = "%s, line %d: a spreadsheet has turned an id or data into %s; %d such rows were left out"
        log.warning(text, path, *first_mangled, mangled)
