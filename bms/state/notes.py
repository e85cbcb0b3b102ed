"""Small JSON files beside the saved state, for what must be newer than it."""

import json
import os
from contextlib import suppress
from pathlib import Path

FORMAT = 1


def give_to_owner(path: Path) -> None:
    """After a command under sudo, the service must still own the files in its folder."""
    if os.geteuid() == 0:
        owner = path.parent.stat()
        os.chown(path, owner.st_uid, owner.st_gid)


def write_note(path: Path, **values: float) -> None:
    """Atomically. Raises OSError."""
    draft = path.with_suffix(".part")
    with draft.open("w") as file:
        json.dump({"format": FORMAT, **values}, file)
        file.flush()
        os.fsync(file.fileno())
    give_to_owner(draft)
    draft.replace(path)


def read_note(path: Path, *keys: str) -> list[float] | None:
    with suppress(OSError, ValueError, KeyError, TypeError):
        saved = json.loads(path.read_text())
        if saved["format"] == FORMAT:
            return [float(saved[key]) for key in keys]
    return None
