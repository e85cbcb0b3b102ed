"""The sheets of an .xlsx or .ods file, as text that the readers of CSV take."""

import csv
import io
import re
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from datetime import timedelta
from functools import reduce
from pathlib import Path
from tempfile import TemporaryFile
from typing import BinaryIO, cast

from bms import MAX_CELLS
from bms.errors import InputError
from bms.files.frame import PARQUET_MARK, Frame
from bms.files.text import Source, open_source

MOST_UNPACKED_MB = 1000  # a sheet is read into memory whole
LEAST_CELL_BYTES = 10  # that a cell with a value takes in a sheet's XML
SMALL_SHEET_CELLS = 2_000_000
MOST_COLUMNS = 5 * MAX_CELLS

Rows = Iterable[Sequence[object]]


def is_spreadsheet(source: Source) -> bool:
    with suppress(zipfile.BadZipFile, OSError, EOFError):
        if source.head.startswith(b"PK\3\4"):
            with zipfile.ZipFile(source.binary()) as archive:
                return bool({"xl/workbook.xml", "content.xml"} & set(archive.namelist()))
    return False


def _text(value: object) -> object:
    return value.total_seconds() if isinstance(value, timedelta) else value


def _is_sparse(archive: zipfile.ZipFile) -> bool:
    """A sheet reaches far beyond what it holds, as when one cell lies at its foot."""
    for item in archive.infolist():
        if item.filename.startswith("xl/worksheets/"):
            with archive.open(item) as sheet:
                corner = re.search(rb'<(?:\w+:)?dimension ref="\w+:([A-Z]+)(\d+)"', sheet.read(4096))
            columns = reduce(lambda so_far, letter: 26 * so_far + letter - ord("@"), corner[1], 0) if corner else 0
            if corner and columns * int(corner[2]) > max(item.file_size / LEAST_CELL_BYTES, SMALL_SHEET_CELLS):
                return True
    return False


def _read_whole(file: BinaryIO) -> Iterator[tuple[str, Rows]]:
    """It is quick, and takes 32 bytes for every cell up to the last one."""
    from python_calamine import CalamineWorkbook

    book = CalamineWorkbook.from_filelike(file)
    for name in book.sheet_names:
        sheet = book.get_sheet_by_name(name)
        yield name, sheet.iter_rows() if sheet.height else ()


def _read_by_rows(file: BinaryIO) -> Iterator[tuple[str, Rows]]:
    from openpyxl import load_workbook

    for sheet in load_workbook(file, read_only=True, data_only=True).worksheets:
        sheet.reset_dimensions()
        yield sheet.title, sheet.iter_rows(values_only=True)


def _as_text(rows: Rows, files: ExitStack) -> BinaryIO | None:
    """None for an empty sheet. A cell far to the right of the table is a note."""
    raw = cast(BinaryIO, files.enter_context(TemporaryFile()))  # noqa: SIM115
    text = io.TextIOWrapper(raw, "utf-8", newline="")
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(map(_text, row[:MOST_COLUMNS]) for row in rows)
    return raw if text.detach().tell() else None


def _sheets(source: Source, files: ExitStack) -> list[Source]:
    from python_calamine import CalamineError

    with zipfile.ZipFile(source.binary()) as archive:
        if sum(item.file_size for item in archive.infolist()) > MOST_UNPACKED_MB * 1e6:
            raise InputError(
                f"{source.path}: larger than the limit of {MOST_UNPACKED_MB} MB, unpacked. Save it as CSV."
            )
        read = _read_by_rows if _is_sparse(archive) else _read_whole
    try:
        texts = {name: _as_text(rows, files) for name, rows in read(source.binary())}
    except (CalamineError, zipfile.BadZipFile, SyntaxError, KeyError, ValueError) as error:
        raise InputError(f"{source.path}: cannot read this spreadsheet ({error}). Save it again, or as CSV.") from None
    return [
        Source(Path(f"{source.path}, sheet {name}") if len(texts) > 1 else source.path, raw)
        for name, raw in texts.items()
        if raw
    ]


@contextmanager
def open_sheets(path: Path) -> Iterator[list[Source]]:
    """Any other file is its own one sheet."""
    with open_source(path) as source, ExitStack() as files:
        if source.head.startswith(PARQUET_MARK):
            yield [Frame.of_parquet(source)]
        elif not is_spreadsheet(source):
            yield [source]
        elif sheets := _sheets(source, files):
            yield sheets
        else:
            raise InputError(f"{path}: this spreadsheet is empty. Check that it is the right file.")
