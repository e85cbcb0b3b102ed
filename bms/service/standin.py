"""A second daemon that stands in for the service while that restarts, as in an upgrade.

The stand-in runs on trial beside the service, and takes charge as soon as the service lets go of the saved state.
When the service is back, that runs on trial in its turn, and then asks the stand-in to let go. SIGUSR1 is that request.
"""

import fcntl
import os
import signal
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from bms.errors import BmsError
from bms.state.notes import read_note, write_note

_NOTE = "stand-in.json"  # it holds the stand-in's process id, and is locked for as long as that lives


def stand_in_process(folder: Path) -> int | None:
    with suppress(OSError), (folder / _NOTE).open() as file:
        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            note = read_note(folder / _NOTE, "process")
            return int(note[0]) if note and note[0] > 1 else None
    return None


def relieve_stand_in(folder: Path) -> None:
    if process := stand_in_process(folder):
        with suppress(ProcessLookupError):
            os.kill(process, signal.SIGUSR1)


@contextmanager
def standing_in(folder: Path) -> Iterator[None]:
    if stand_in_process(folder):
        raise BmsError(f"{folder}: another bms is standing in here already. Wait until that has ended.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        write_note(folder / _NOTE, process=os.getpid())
    except OSError as error:
        raise BmsError(f"{folder}: cannot write here ({error.strerror}). Check its owner and free space.") from None
    with (folder / _NOTE).open() as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        try:
            yield
        finally:
            (folder / _NOTE).unlink(missing_ok=True)
