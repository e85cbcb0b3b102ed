"""Small JSON files beside the saved state, for what must be newer than it."""

import json
import os
from contextlib import suppress
from pathlib import Path

FORMAT = 1


def write_note(path: Path, **values: float) -> None:
    """Atomically. Raises OSError."""
    draft = path.with_suffix(".part")
    with draft.open("w") as file:
        json.dump({"format": FORMAT, **values}, file)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)


def read_note(path: Path, *keys: str) -> list[float] | None:
    with suppress(OSError, ValueError, KeyError, TypeError):
        saved = json.loads(path.read_text())
        if saved["format"] == FORMAT:
            return [float(saved[key]) for key in keys]
    return None
