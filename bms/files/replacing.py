"""Output files that appear whole or not at all."""

import gzip
import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import IO, cast

from bms.errors import InputError


@contextmanager
def _removed_on_signals(draft: Path) -> Iterator[None]:
    """SIGTERM and SIGHUP end a process without running its `finally` clauses."""
    numbers = (signal.SIGTERM, signal.SIGHUP) if threading.current_thread() is threading.main_thread() else ()
    before = {number: handler for number in numbers if (handler := signal.getsignal(number)) != signal.SIG_IGN}

    def remove(number: int, _: object) -> None:
        draft.unlink(missing_ok=True)
        signal.signal(number, before[signal.Signals(number)])
        signal.raise_signal(number)

    for number in before:
        signal.signal(number, remove)
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


@contextmanager
def replacing(path: Path, *inputs: Path) -> Iterator[IO[str]]:
    """Write a file that appears whole or not at all, and never over one of the command's own inputs."""
    if path.exists() and any(other.exists() and path.samefile(other) for other in inputs):
        raise InputError(f"{path}: this is also an input. Choose another name for the output.")
    in_place = path.exists() and not path.is_file()  # such as /dev/stdout
    target = path if in_place else path.resolve()
    draft = target if in_place else target.with_name(f".{target.name}.{os.getpid()}.part")
    try:
        with (
            nullcontext() if in_place else _removed_on_signals(draft),
            (gzip.open if path.suffix == ".gz" else open)(
                draft, "wt", encoding="utf-8", errors="replace", newline=""
            ) as file,
        ):
            yield cast(IO[str], file)
        if not in_place:
            draft.replace(target)
    except OSError as error:
        raise InputError(f"{path}: cannot write it ({error.strerror}). Check the folder and its free space.") from None
    finally:
        if not in_place and draft.exists():
            draft.unlink()
