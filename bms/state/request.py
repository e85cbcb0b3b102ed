"""The owner's word on a capacity test, which `bms measure` leaves in the state's folder for the daemon."""

from contextlib import suppress
from pathlib import Path

from bms.state.notes import read_note, write_note

NAME = "request.json"


def leave_request(folder: Path, is_wanted: bool) -> Path:
    """The file goes when the daemon has taken it. Raises OSError."""
    write_note(folder / NAME, capacity_test=is_wanted)
    return folder / NAME


def take_request(folder: Path) -> bool | None:
    """One that cannot be removed is not taken, as it would start a test again and again."""
    with suppress(OSError):
        if note := read_note(folder / NAME, "capacity_test"):
            (folder / NAME).unlink()
            return note[0] == 1
    return None
