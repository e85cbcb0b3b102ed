"""A data frame, a mapping of columns or a Parquet file, as a source that the readers of CSV take.

Its header and first rows are read as text, so that they mean what they would in a file. Columns of numbers and of dates
are then taken as they are.
"""

import csv
import io
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bms.core.numeric import Floats, Ints
from bms.errors import InputError, require_extra
from bms.files.text import Source

NAME = Path("The data frame")
TEXT_ROWS = 200  # at a time
PARQUET_MARK = b"PAR1"
_SECOND = np.timedelta64(1, "s")
_EPOCH = np.datetime64(0, "s")


def _has_zone(column: Any) -> bool:
    """As pandas, Polars and Arrow each say it."""
    kind = getattr(column, "dtype", getattr(column, "type", None))
    return bool(getattr(kind, "tz", None) or getattr(kind, "time_zone", None))


def _as_text(values: NDArray[Any], has_zone: bool) -> list[Any]:
    if values.dtype.kind == "M":
        texts = np.datetime_as_string(values, "us", "UTC" if has_zone else "naive")
        return list(np.where(np.isnat(values), "", texts).tolist())
    if values.dtype.kind == "m":
        values = values / _SECOND
    return [
        "" if value is None or str(value) in ("<NA>", "NaT") else " ".join(str(value).splitlines())
        for value in values.tolist()
    ]


class Frame(Source):
    def __init__(self, columns: Sequence[tuple[Any, Any]], path: Path = NAME) -> None:
        """Of each column's name and values."""
        self.path, self.head = path, b""
        self._titles = [" ".join(str(title).split()) for title, _ in columns]
        self._has_zone = [_has_zone(column) for _, column in columns]
        self._arrays = [
            np.asarray(column, "datetime64[us]" if has_zone else None)
            for (_, column), has_zone in zip(columns, self._has_zone, strict=True)
        ]
        self._length = len(np.atleast_1d(self._arrays[0])) if columns else 0
        self._done = 0
        for title, values in zip(self._titles, self._arrays, strict=True):
            if values.shape != (self._length,):
                raise InputError(
                    f"{path}: the column {title!r} has the shape {values.shape}, and not ({self._length},). "
                    "Give each quantity and each cell a column of its own, and all of one length."
                )

    @classmethod
    def of(cls, table: Any) -> "Frame":
        if hasattr(table, "column_names"):  # Arrow
            return cls(list(zip(table.column_names, table.columns, strict=True)))
        if hasattr(table, "get_columns"):  # Polars
            return cls([(column.name, column) for column in table.get_columns()])
        if hasattr(table, "reset_index") and hasattr(table, "columns"):  # pandas, whose index may be the time
            index = table.index
            name = index.name or ("time" if index.dtype.kind in "mM" else None)
            return cls([(name, index)] * bool(name and name not in table.columns) + list(table.items()))
        if isinstance(table, Mapping):
            return cls(list(table.items()))
        raise InputError(f"A {type(table).__name__} cannot be replayed. Give a pandas, Polars or Arrow table.")

    @classmethod
    def of_parquet(cls, source: Source) -> "Frame":
        require_extra("parquet", "pyarrow")
        import pyarrow.parquet

        try:
            table = pyarrow.parquet.read_table(source.binary())
        except (pyarrow.ArrowException, OSError) as error:
            raise InputError(f"{source.path}: cannot read this Parquet file ({error}). Copy it again.") from None
        return cls(list(zip(table.column_names, table.columns, strict=True)), source.path)

    @property
    def is_text(self) -> bool:
        return True

    def progress(self) -> float:
        return self._done / max(self._length, 1)

    def _blocks(self, block_rows: int) -> Iterator[slice]:
        for first in range(0, self._length, block_rows):
            self._done = first
            yield slice(first, min(first + block_rows, self._length))

    def lines(self) -> Iterator[str]:
        def written(rows: Any) -> list[str]:
            text = io.StringIO()
            csv.writer(text, delimiter="\t", lineterminator="\n").writerows(rows)
            return text.getvalue().splitlines(keepends=True)

        yield from written([self._titles])
        for rows in self._blocks(TEXT_ROWS):
            columns = map(_as_text, (values[rows] for values in self._arrays), self._has_zone)
            yield from written(zip(*columns, strict=True))

    def is_local(self, index: int) -> bool:
        return self._arrays[index].dtype.kind == "M" and not self._has_zone[index]

    def has_numbers(self, indices: Sequence[int], is_dated: bool, zone_is_given: bool) -> bool:
        """Those columns need no parsing. The first is the time."""
        time, *others = (self._arrays[index].dtype.kind for index in indices)
        needs_a_zone = zone_is_given and self.is_local(indices[0])
        return time in ("M" if is_dated else "fium") and not needs_a_zone and set(others) <= set("fiu")

    def numbers(self, indices: Sequence[int], block_rows: int) -> Iterator[tuple[Floats, Ints]]:
        """Blocks of those columns, with times in seconds, and the numbers of their rows' lines."""
        for rows in self._blocks(block_rows):
            block = np.empty((rows.stop - rows.start, len(indices)))
            for place, index in enumerate(indices):
                values = self._arrays[index][rows]
                values = values - _EPOCH if values.dtype.kind == "M" else values
                block[:, place] = values / _SECOND if values.dtype.kind == "m" else values
            yield block, np.arange(rows.start, rows.stop) + 2
