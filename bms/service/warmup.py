"""Compiling in other processes, which fill the cache: side by side, the tick first, and at no cost to our memory.

Whatever they fail to leave there is compiled in this process when it is called.
"""

import logging
import os
import subprocess
import sys
import threading
from collections.abc import Callable, Iterable
from contextlib import suppress

from numba.core import event

from bms.core import compilecache
from bms.core.cell.model import CellModel
from bms.service.heap import available_mb
from bms.service.kernels import FIRST, GROUPS, LATER

COMMAND = (sys.executable, "-Pm", "bms.service.compiler")
COMPILER_MB = 250
COMPILING = "Compiling the filter, which only the first start does. It takes from 15 s to a few minutes"
COMPILING_MORE = "Compiling the rest, which only the first long recording needs"
log = logging.getLogger(__name__)


class _NotCachedError(BaseException):
    """numba would wrap an Exception in one of its own."""


class _Refusal(event.Listener):  # type: ignore[misc]
    """Of any compilation on the thread that made it."""

    def __init__(self) -> None:
        self._thread = threading.current_thread()

    def on_start(self, _: event.Event) -> None:
        if threading.current_thread() is self._thread:
            raise _NotCachedError

    def on_end(self, _: event.Event) -> None:
        pass


def load(name: str, model: CellModel) -> bool:
    """False if that group is not in the cache."""
    with suppress(_NotCachedError), event.install_listener("numba:compile", _Refusal()):
        GROUPS[name][0](model)
        return True
    return False


def _room() -> int:
    """How many compilers this machine can run."""
    return max(min(len(os.sched_getaffinity(0)), available_mb() // COMPILER_MB), 1) * compilecache.IS_WRITABLE


class Compilers:
    """Loads the groups that are in the cache, and starts to compile the others."""

    def __init__(self, names: Iterable[str], model: CellModel, niceness: int = 0) -> None:
        self.missing, self._processes = [name for name in names if not load(name, model)], []
        shares: list[list[str]] = [[] for _ in range(_room())]
        for name in self.missing if shares else ():
            min(shares, key=lambda share: sum(GROUPS[other][1] for other in share)).append(name)
        for share in filter(None, shares):
            command, nowhere = [*COMMAND, str(niceness), *share], subprocess.DEVNULL
            with suppress(OSError):
                self._processes.append(subprocess.Popen(command, stdin=nowhere, stdout=nowhere, stderr=nowhere))

    @property
    def done(self) -> bool:
        return all(process.poll() is not None for process in self._processes)

    @property
    def has_failed(self) -> bool:
        return any(process.poll() for process in self._processes)

    def wait(self) -> None:
        for process in self._processes:
            process.wait()

    def stop(self) -> None:
        for process in self._processes:
            process.kill()
        self.wait()


def warm(names: Iterable[str], model: CellModel, say: Callable[[], None]) -> None:
    compilers = Compilers(names, model)
    try:
        if compilers.missing:
            say()
        compilers.wait()
    finally:
        compilers.stop()
    for name in compilers.missing:
        if not load(name, model):
            GROUPS[name][0](model)


def warm_tick(model: CellModel, decoding: bool = True, say: Callable[[str], None] = log.info) -> None:
    """Enough for an engine that is not patient."""
    names = ("decoder", "potentials") if load("loop", model) else FIRST
    warm((name for name in names if decoding or name != "decoder"), model, lambda: say(COMPILING))


def warm_loop(model: CellModel) -> None:
    """For a long recording, whose fits may as well be compiled meanwhile."""
    if not load("loop", model):
        warm(LATER, model, lambda: log.info(COMPILING_MORE))
