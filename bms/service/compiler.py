"""The program that fills the cache: python -m bms.service.compiler NICENESS GROUP...

numba never frees what it has compiled. So once this process is large, it begins again, and loads what it has done.
"""

import os
import sys
from contextlib import suppress

from numba.core import event

from bms.core import compilecache
from bms.core.imports import hidden
from bms.files.modelfile import load_model
from bms.service.heap import resident_mb
from bms.service.kernels import GROUPS
from bms.service.warmup import COMMAND

RESTART_MB = 205


class _Restarter(event.Listener):  # type: ignore[misc]
    """It hears of each function that is compiled, and of each of the compiler's passes."""

    def __init__(self, groups: list[str]) -> None:
        self._groups = groups
        self._has_just_saved = False

    def on_start(self, _: event.Event) -> None:
        if self._has_just_saved and resident_mb() > RESTART_MB:
            os.execv(sys.executable, [*COMMAND, "0", *self._groups])
        self._has_just_saved = False

    def on_end(self, ended: event.Event) -> None:
        if dispatcher := ended.data.get("dispatcher"):
            self._has_just_saved = bool(dispatcher.stats.cache_path and dispatcher.signatures)


def fill_cache(groups: list[str]) -> None:
    restarter = _Restarter(groups)
    for kind in ("numba:compile", "numba:run_pass"):
        event.register(kind, restarter)
    with hidden("scipy.linalg"):
        while groups:
            GROUPS[groups[0]][0](load_model("lfp"))
            del groups[0]
    compilecache.seal_new_files()
    compilecache.discard_old_folders()


if __name__ == "__main__":
    with suppress(OSError):  # the service's sandbox forbids it
        os.nice(int(sys.argv[1]))
    fill_cache(sys.argv[2:])
    os._exit(0)  # tearing the compiler down takes a second
