"""Where things are kept."""

import os
from pathlib import Path

from bms.config.file import Installation


def _systemds() -> str:
    return os.environ.get("STATE_DIRECTORY", "").split(":")[0]


def own_folder() -> Path:
    """The service's, or else the user's."""
    return Path(_systemds() or Path(os.environ.get("XDG_STATE_HOME") or Path("~/.local/state").expanduser(), "bms"))


def state_folder(config: Installation, bank: Installation | None = None) -> Path:
    """A bank's packs each have a folder inside the bank's, where it has one."""
    if config.state.directory:
        return config.state.directory
    if bank:
        return (bank.state.directory or own_folder()) / config.id
    return own_folder() if _systemds() else own_folder() / config.id
