"""What a restart could not find out again about a pack: that it is switched off, and which address is its own."""

import logging
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

from bms.state.notes import read_note, write_note

NO_ADDRESS = -1
log = logging.getLogger(__name__)


class Known(NamedTuple):
    off: bool = False  # it is in a bank, and was seen to be disconnected
    source_address: int = NO_ADDRESS  # J1939


class Circumstances:
    """They are written at once when they change, which is seldom. `submit` runs a write off the tick."""

    def __init__(self, folder: Path, submit: Callable[[Callable[[], None]], object]) -> None:
        self._path = folder / "pack.json"
        self._submit = submit
        self.known = Known()

    def restore(self) -> None:
        if note := read_note(self._path, *Known._fields):
            self.known = Known(off=note[0] == 1, source_address=int(note[1]) if 0 <= note[1] <= 0xFF else NO_ADDRESS)

    def keep(self, known: Known) -> None:
        if known != self.known:
            self.known = known
            self._submit(partial(self._write, known))

    def _write(self, known: Known) -> None:
        try:
            write_note(self._path, **known._asdict())
        except OSError as error:
            log.warning("%s: cannot write it (%s). Check the folder and its free space", self._path, error.strerror)
