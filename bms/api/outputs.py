"""Output files that never take the place of a user's data."""

import re
from contextlib import AbstractContextManager, suppress
from itertools import islice
from pathlib import Path
from typing import IO

from bms.canbus.logs.reader import Log
from bms.core.snapshot import Snapshot
from bms.errors import InputError
from bms.files.header import find_header, split
from bms.files.layout import find_layout
from bms.files.modelfile import write_model
from bms.files.names import recognise_any
from bms.files.replacing import replacing
from bms.files.spreadsheet import is_spreadsheet
from bms.files.text import open_source
from bms.outputs.fields import learning_payload
from bms.outputs.words import learning_words


def _kind_of_input(path: Path) -> str | None:
    with suppress(InputError), open_source(path) as source:
        if is_spreadsheet(source):
            return "a spreadsheet"
        if Log(source).recognised:
            return "a CAN log"
        head = list(islice(source.lines(), 200))
        if marker := re.search(r"(?m)^(signals:|BO_ )", "".join(head)):
            return "a DBC" if marker[1] == "BO_ " else "a configuration"
        if not head[:1] or head[0].startswith(("format:", "<!doctype")):  # our own models and reports
            return None
        if find_layout(source):
            return "measurements"
        if header := find_header(head):
            columns = map(recognise_any, split(head[header[0] - 1], header[1]))
            return "measurements" if any(column and column.quantity == "voltage" for column in columns) else None
    return None


def output(path: Path, *inputs: Path) -> AbstractContextManager[IO[str]]:
    """Like `replacing`, but a slip of the hand costs no other recording or configuration either."""
    if str(path) == "-":
        raise InputError("-: give a file's name, or /dev/stdout.")
    if path.is_file() and path not in inputs and (kind := _kind_of_input(path)):
        raise InputError(f"{path}: this holds {kind}, which the output would replace. Choose another name.")
    return replacing(path, *inputs)


def write_learnt(path: Path, snapshot: Snapshot, *inputs: Path) -> None:
    if snapshot.health.learning.stage != "learnt":
        said = learning_words(learning_payload(snapshot.health.learning))
        raise InputError(f"{path}: there is no learnt model to write. {said}")
    with output(path, *inputs) as file:
        write_model(snapshot.model, file)
