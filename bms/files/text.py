"""Text files in any usual encoding and line ending, gzipped or not, read as a stream."""

import codecs
import gzip
import io
import logging
import os
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, BinaryIO, cast

from bms.errors import InputError

MAX_LINE_CHARS = 100_000
log = logging.getLogger(__name__)


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("windows-1252", _as_windows_1252)


def _encoding(head: bytes) -> str:
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    for encoding, high, low in (("utf-16-le", head[1::2], head[::2]), ("utf-16-be", head[::2], head[1::2])):
        if high.count(0) - low.count(0) > 0.8 * len(high):
            return encoding
    return "utf-8-sig"


def _without_padding(line: str, text: IO[str]) -> str:
    """A power cut can leave a run of NULs that is longer than any line."""
    line = line.replace("\0", "")
    while not line.endswith("\n") and len(line) < MAX_LINE_CHARS and (more := text.readline(MAX_LINE_CHARS)):
        line += more.replace("\0", "")
    return line


class Source:
    """An open input file. `head` is its first bytes after decompression."""

    def __init__(self, path: Path, raw: BinaryIO) -> None:
        self.path, self._raw = path, raw
        self._size = max(os.fstat(raw.fileno()).st_size, 1)
        raw.seek(0)
        gzipped = raw.read(2) == b"\x1f\x8b"
        raw.seek(0)
        self._stream = cast(BinaryIO, gzip.GzipFile(fileobj=raw)) if gzipped else raw
        self.head = self._stream.read(256)

    def progress(self) -> float:
        return 1.0 if self._raw.closed else self._raw.tell() / self._size

    def binary(self) -> BinaryIO:
        self._stream.seek(0)
        return self._stream

    @property
    def is_text(self) -> bool:
        return _encoding(self.head) != "utf-8-sig" or not re.search(rb"[\x01-\x08\x0e-\x19]", self.head)

    def lines(self) -> Iterator[str]:
        """From the start, each with its newline; a last line that lacks one may be cut off. NUL is padding."""
        encoding = _encoding(self.head)
        if not self.is_text:
            raise InputError(f"{self.path}: this is not a text file. Unpack it, or export it as text or CSV.")
        text = io.TextIOWrapper(self.binary(), encoding, "windows-1252" if "8" in encoding else "replace")
        number = 0
        try:
            while line := text.readline(MAX_LINE_CHARS):
                number += 1
                if "\0" in line and not (line := _without_padding(line, text)):
                    break
                if len(line) >= MAX_LINE_CHARS:
                    raise InputError(
                        f"{self.path}, line {number}: longer than the limit of {MAX_LINE_CHARS:,} characters. "
                        "Check that this is the right file."
                    )
                yield line
        except EOFError:
            log.warning("%s: the compressed file is cut off after line %d; read up to there", self.path, number)
        except (gzip.BadGzipFile, zlib.error) as error:
            raise InputError(f"{self.path}, after line {number}: damaged gzip ({error}). Copy it again.") from None
        finally:
            if not self._raw.closed:
                text.detach()


@contextmanager
def open_source(path: Path) -> Iterator[Source]:
    if os.path.exists(path) and not path.is_file():  # noqa: PTH110  # pathlib raises on a closed folder
        raise InputError(f"{path}: not a plain file. Give the name of a file, not of a folder or a pipe.")
    try:
        raw = path.open("rb")
    except OSError as error:
        raise InputError(f"{path}: cannot read it ({error.strerror}). Check the path and its permissions.") from None
    with raw:
        try:
            source = Source(path, raw)
        except (EOFError, OSError, zlib.error) as error:
            raise InputError(f"{path}: damaged gzip ({error}). Copy it again.") from None
        yield source


def is_code_page(path: Path) -> bool:
    """Whether a small file is in no Unicode encoding, so that reading it as Windows-1252 was a guess."""
    with open_source(path) as source:
        data = source.binary().read()
    return _encoding(data[:256]) == "utf-8-sig" and data.decode(errors="ignore").encode() != data


def read_text(path: Path, limit_mb: float) -> str:
    lines, size = [], 0
    with open_source(path) as source:
        for line in source.lines():
            size += len(line)
            if size > limit_mb * 1e6:
                raise InputError(f"{path}: larger than the limit of {limit_mb:g} MB. Check that it is the right file.")
            lines.append(line)
    return "".join(lines)
