"""Readings with times of their own, kept in a temporary file, so that an export of any length fits in memory."""

import math
from array import array
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryFile, gettempdir
from typing import IO, NamedTuple

import numpy as np

from bms.core.numeric import Floats
from bms.errors import InputError
from bms.files.units import Quantity

_POINT_BYTES = 16  # a time and a value


class Part(NamedTuple):
    """Some points in the temporary file."""

    first: int
    length: int
    path: Path  # that they were read from
    from_s: float
    until_s: float


@dataclass
class Series:
    """`times_s` and `values` have what has not been written to the file yet."""

    changes_only: bool  # a value holds until the next, however long that takes
    quantity: Quantity | None = None
    factors: tuple[float, float] = (1, 0)
    has_unit: bool = False
    problem: str | None = None
    has_own_rows: bool = False  # it is of a table with a row for each value
    times_s: "array[float]" = field(default_factory=lambda: array("d"))
    values: "array[float]" = field(default_factory=lambda: array("d"))
    parts: list[Part] = field(default_factory=list)

    @property
    def span_s(self) -> tuple[float, float]:
        return (
            min((part.from_s for part in self.parts), default=math.inf),
            max((part.until_s for part in self.parts), default=-math.inf),
        )


class Name(NamedTuple):
    own: str
    tags: tuple[tuple[str, str], ...] = ()  # a database's, each with its value


class Spool:
    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._count = file, 0
        self.series: dict[Name, Series] = {}
        self.other_names: dict[str, None] = {}

    def series_of(self, name: Name, changes_only: bool) -> Series:
        return self.series.setdefault(name, Series(changes_only))

    def write(self, points: Floats) -> int:
        """Of [point, time or value]. Returns the first one's place."""
        try:
            self._file.seek(self._count * _POINT_BYTES)
            self._file.write(points.tobytes())
            self._file.flush()
        except OSError as error:
            raise InputError(
                f"{gettempdir()}: cannot sort the readings here ({error.strerror}). Set TMPDIR to a folder with room."
            ) from None
        self._count += len(points)
        return self._count - len(points)

    def add(self, series: Series, points: Floats, path: Path) -> None:
        if len(points):
            series.parts.append(Part(self.write(points), len(points), path, points[:, 0].min(), points[:, 0].max()))

    def read(self, first: int, count: int) -> Floats:
        self._file.seek(first * _POINT_BYTES)
        return np.frombuffer(self._file.read(count * _POINT_BYTES)).reshape(-1, 2)

    def flush(self, path: Path) -> None:
        for series in self.series.values():
            if series.times_s:
                self.add(series, np.column_stack([series.times_s, series.values]), path)
                del series.times_s[:], series.values[:]

    def withdraw(self, path: Path) -> None:
        """All that was read from that file."""
        self.flush(path)
        for series in self.series.values():
            series.parts = [part for part in series.parts if part.path != path]
        self.series = {name: series for name, series in self.series.items() if series.parts}

    def by_file(self, series: Series) -> dict[Path, Floats]:
        """Its points, in the order in which they were read."""
        parts: dict[Path, list[Floats]] = {}
        for part in series.parts:
            parts.setdefault(part.path, []).append(self.read(part.first, part.length))
        return {path: np.concatenate(points) for path, points in parts.items()}


@contextmanager
def open_spool() -> Iterator[Spool]:
    with TemporaryFile() as file:
        yield Spool(file)
