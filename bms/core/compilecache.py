"""Where numba's cache keeps our compiled functions.

numba notices a change only in a function's own file, so the folder is named by a hash of the core's sources, the
compiler and the processor. It also trusts its files, so those are checked first: a power cut may have damaged them.
"""

import atexit
import hashlib
import os
import shutil
import sys
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
from llvmlite import binding

PACKAGE = Path(__file__).parents[1]
LEAST_FREE_BYTES = 50 << 20
KEPT_FOLDERS = 4  # as an earlier release may still be running
_PREFIX = "bms-"
_PICKLE_END, _SEAL = b".", b"#"
_NUMBAS_KINDS = ("UserProvided", "InTree", "UserWide", "IPython", "Zip")  # of locator


@cache
def _hash_of_sources(folder: Path) -> bytes:
    return hashlib.sha256(b"\0".join(file.read_bytes() for file in sorted(folder.rglob("*.py")))).digest()


def _folder_name() -> str:
    processor = numba.config.CPU_NAME or binding.get_host_cpu_name() + binding.get_host_cpu_features().flatten()
    versions = sys.version_info[:2], numba.__version__, np.__version__, processor, numba.config.CPU_FEATURES
    return _PREFIX + hashlib.sha256(_hash_of_sources(PACKAGE / "core") + repr(versions).encode()).hexdigest()[:16]


def _seal_of(pickled: bytes) -> bytes:
    return zlib.crc32(pickled).to_bytes(4) + _SEAL


def discard_damaged(folder: Path) -> None:
    """A new file gets a checksum after its pickle, where numba does not read. Raises OSError if a bad one must stay."""
    for path in folder.glob("*.nb[ci]"):
        data = b""
        with suppress(OSError), path.open("r+b" if os.access(path, os.W_OK) else "rb", buffering=0) as file:
            data = file.read()
            if data.endswith(_PICKLE_END):
                file.write(_seal_of(data))
        if not data.endswith((_PICKLE_END, _seal_of(data[: -len(_seal_of(b""))]))):
            path.unlink(missing_ok=True)


def _places() -> list[str | Path]:
    if numba.config.CACHE_DIR:
        return [numba.config.CACHE_DIR]
    services, states = (os.environ.get(name, "").split(":")[0] for name in ("CACHE_DIRECTORY", "STATE_DIRECTORY"))
    users = os.path.expanduser(os.environ.get("XDG_CACHE_HOME") or "~/.cache")  # noqa: PTH111 (which may raise)
    return list(filter(None, [PACKAGE / "__pycache__", services, states, Path(users, "bms")]))


def _find_folder() -> tuple[Path, bool]:
    """The first that can be written, with links to whatever the first of all holds. Or else that one, and False."""
    name = _folder_name()
    first, *_ = folders = [Path(place, name) for place in _places()]
    for folder in folders:
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK) and shutil.disk_usage(folder).free > LEAST_FREE_BYTES:
                for path in first.glob("*.nb[ci]") if folder != first else ():
                    with suppress(FileExistsError):
                        (folder / path.name).symlink_to(path)
                discard_damaged(folder)
                return folder, True
    with suppress(OSError):
        discard_damaged(first)
        return first, False
    return Path(os.devnull), False


FOLDER, IS_WRITABLE = _find_folder()


@atexit.register
def seal_new_files() -> None:
    """While they are still in memory, and so surely whole."""
    with suppress(OSError):
        discard_damaged(FOLDER)


def discard_old_folders() -> None:
    with suppress(OSError):
        others = sorted(set(FOLDER.parent.glob(_PREFIX + "?" * 16)) - {FOLDER}, key=os.path.getmtime, reverse=True)
        for other in others[KEPT_FOLDERS - 1 :]:
            shutil.rmtree(other)


class Locator:
    """What numba asks for, by its setting CACHE_LOCATOR_CLASSES. Other programs' functions are left to its own."""

    functions: set[Callable[..., Any]] = set()

    def __init__(self, function: Callable[..., Any], path: str) -> None:
        self._module, self._py_file = function.__module__, path

    @classmethod
    def from_function(cls, function: Callable[..., Any], path: str) -> "Locator | None":
        return cls(function, path) if function in cls.functions else None

    def get_cache_path(self) -> str:
        return str(FOLDER)

    def ensure_cache_path(self) -> None:
        Path(self.get_cache_path()).mkdir(parents=True, exist_ok=True)

    def get_source_stamp(self) -> bytes:
        """Outside the core, a function may take constants from its own package too."""
        top = Path(self._py_file).parents[self._module.count(".") - 1]
        return _hash_of_sources(top / self._module.split(".")[1] if top == PACKAGE else top)

    def get_disambiguator(self) -> str:
        return self._module


_others = numba.config.CACHE_LOCATOR_CLASSES or ",".join(f"{kind}CacheLocator" for kind in _NUMBAS_KINDS)
numba.config.CACHE_LOCATOR_CLASSES = f"{__name__}.Locator,{_others}"


def may_cache(function: Callable[..., Any]) -> bool:
    """numba raises if it cannot save. So a folder that cannot be written serves only the functions that it has."""
    Locator.functions.add(function)
    return IS_WRITABLE or any(FOLDER.glob(f"*.{function.__name__}-{function.__module__}.*"))
