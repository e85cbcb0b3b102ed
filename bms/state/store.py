"""A pack's saved state on disk: atomic, with the last good copy kept, and never shared."""

import errno
import fcntl
import hashlib
import logging
import math
import os
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

from bms.core.engine import Engine
from bms.core.health.consistency.configuration import CHEMISTRY
from bms.errors import BmsError, InputError
from bms.state import archive, cutoffs, envelope
from bms.state.envelope import DamagedError
from bms.state.migrations import migrate
from bms.state.notes import give_to_owner
from bms.state.schema import FORMAT, SavedState, SchemaError

TRUSTED_DOWNTIME_S = (3600.0, 10 * 365 * 86400.0)  # a board without a real-time clock shows less, or nonsense
log = logging.getLogger(__name__)


def _now() -> dict[str, str | float]:
    boot = Path("/proc/sys/kernel/random/boot_id")
    uptime_s = time.clock_gettime(time.CLOCK_BOOTTIME)
    return {"saved_s": time.time(), "uptime_s": uptime_s, "boot": boot.read_text().strip() if boot.exists() else ""}


def _learnt_under(engine: Engine) -> dict[str, str | float]:
    return {"model_fingerprint": engine.pack.model.fingerprint, "rated_ah": engine.pack.rated_ah}


def _has_changed(state: SavedState, engine: Engine) -> bool:
    """Format 1 does not say what it was learnt under, but the built-in `lfp` was another cell then."""
    model = engine.pack.model
    if state.header["model_fingerprint"] is None:
        return model.generic and model.name == "lfp"
    return any(state.header[key] != now for key, now in _learnt_under(engine).items())


def downtime_s(state: SavedState) -> float | None:
    """Exact within one boot. Across boots it rests on the wall clock, and is None where that is doubtful."""
    then, now = state.header, _now()
    if then["boot"] and then["boot"] == now["boot"]:
        return max(float(now["uptime_s"]) - float(then["uptime_s"]), 0.0)
    elapsed_s = float(now["saved_s"]) - float(then["saved_s"])
    return elapsed_s if TRUSTED_DOWNTIME_S[0] < elapsed_s < TRUSTED_DOWNTIME_S[1] else None


class Store:
    def __init__(self, folder: Path, name: str) -> None:
        self.folder, self.name = folder, name
        self.path, self._copy = folder / "state.bin", folder / "state.previous.bin"
        self._archive, self._archived_s = folder / "record.bin", -math.inf
        self._lock: int | None = None
        self._claim: socket.socket | None = None
        self._unread: list[Path] = []  # files that must be set aside before a save may take their place

    def _taken(self) -> BmsError:
        return BmsError(f"{self.folder}: another bms is using this state. Stop it, or set state.directory.")

    def _claim_the_path(self) -> None:
        """A lock on the folder goes when that is deleted. The name of an abstract socket lasts as long as we do."""
        if self._claim is not None:
            return
        claim = socket.socket(socket.AF_UNIX, socket.SOCK_STREAM)
        try:
            claim.bind(b"\0bms-" + hashlib.sha256(bytes(self.folder.resolve())).hexdigest().encode())
        except OSError as error:
            claim.close()
            if error.errno == errno.EADDRINUSE:
                raise self._taken() from None
            raise
        self._claim = claim

    def _has_the_folder(self) -> bool:
        with suppress(OSError):
            return self._lock is not None and os.path.samestat(os.fstat(self._lock), self.folder.stat())
        return False

    def is_on_disk(self) -> bool:
        """Whether what was last saved, or restored, is still there."""
        return self._has_the_folder() and os.access(self.path, os.F_OK)

    def lock(self) -> None:
        """Raises OSError if the folder cannot be made, and BmsError if another process has it."""
        if self._has_the_folder():
            return
        self._claim_the_path()
        self.folder.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(self.folder, os.O_RDONLY | os.O_DIRECTORY)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(descriptor)
            raise self._taken() from None
        if self._lock is not None:
            os.close(self._lock)
        self._lock, self._unread = descriptor, [self.path, self._copy, self._archive]

    def close(self) -> None:
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None
        if self._claim is not None:
            self._claim.close()
            self._claim = None

    def checked(self, path: Path, state: SavedState, engine: Engine) -> SavedState:
        """What was read from that file, in the present format."""
        header = state.header
        if header["format"] > FORMAT:
            raise InputError(
                f"{path}: written by a newer bms (format {header['format']}; this reads {FORMAT}). "
                "It is untouched. Upgrade bms, or set another state.directory."
            )
        try:
            state = migrate(state, engine.pack.model)
        except SchemaError as error:
            raise InputError(
                f"{path}: not a whole state of format {header['format']}, as {error}. "
                "It is untouched. Put back a copy, or move it away."
            ) from None
        self._require_same_pack(path, state, engine)
        return state

    def _require_same_pack(self, path: Path, state: SavedState, engine: Engine) -> None:
        header, pack = state.header, engine.pack
        # If the model check had asked for another chemistry, it is the same pack under a corrected configuration.
        same_kind = header["plateau"] == bool(pack.plateau) or state.arrays["check.mistakes"][CHEMISTRY]
        if (header["name"], header["cell_count"]) != (self.name, pack.cell_count) or not same_kind:
            raise InputError(
                f"{path}: this is the state of another pack ({header['name']!r}, {header['cell_count']} "
                f"{header['chemistry']} cells), not of {self.name!r} with {pack.cell_count} {pack.model.chemistry} "
                "cells. It is untouched. Set another state.directory, or move the folder away."
            )
        if state.header["extremes_only"] != pack.extremes_only:
            raise InputError(
                f"{path}: this state is of {'the extremes alone' if state.header['extremes_only'] else 'every cell'}, "
                "unlike the configuration. It is untouched. Set another state.directory, or move the folder away."
            )

    def adopt(self, state: SavedState, engine: Engine) -> None:
        """Restore the engine from a whole state, which may have been learnt under another configuration."""
        self._require_same_pack(self.path, state, engine)
        engine.restore(cutoffs.within(state, engine.pack.span).parts())
        if _has_changed(state, engine):
            engine.doubt_model()
            self.rewrite_archive()

    def load(self, engine: Engine) -> SavedState | None:
        """Restore the engine from the newest good file. With the lock held, a damaged one is set aside."""
        damaged, state = [], None
        for path in (self.path, self._copy):
            try:
                found = self.checked(path, envelope.from_bytes(path.read_bytes()), engine)
                state = state or found
            except (FileNotFoundError, NotADirectoryError):
                continue
            except PermissionError as error:
                raise InputError(f"{path}: cannot read it ({error.strerror}). Check its owner, or use sudo.") from None
            except (DamagedError, OSError) as error:
                log.warning("%s is damaged (%s), and is not used", path, error)
                damaged.append(path)
        self._unread = damaged if state else [*damaged, self._archive]
        if self._lock is not None:
            try:
                self._set_aside()
            except OSError as error:
                log.warning("%s: cannot set the damaged state aside yet (%s)", self.folder, error.strerror)
        if state:
            self.adopt(self._with_archive(state), engine)
        return state

    def _with_archive(self, state: SavedState) -> SavedState:
        """Without it, learning goes on from the model that it had, over a shorter record."""
        if (archived_s := state.header.get("archived_s", -math.inf)) == -math.inf:
            return state
        try:
            if whole := archive.join(state, envelope.from_bytes(self._archive.read_bytes())):
                self._archived_s = archived_s
                return whole
            raise DamagedError("it is not of this state")
        except (DamagedError, OSError) as error:
            log.warning("%s is not used (%s). What was learnt stands, and a new record begins", self._archive, error)
            self._unread.append(self._archive)
        return state

    def _set_aside(self) -> None:
        for path in self._unread:
            if path.exists():
                aside = next(name for n in count(1) if not (name := path.with_suffix(f".aside-{n}")).exists())
                path.rename(aside)
                log.warning("%s was set aside as %s", path, aside.name)
        self._unread = []

    def capture(self, engine: Engine) -> SavedState:
        """A copy, which another thread may write."""
        pack, model = engine.pack, engine.pack.model
        header = {"format": FORMAT, "name": self.name, "cell_count": pack.cell_count, "chemistry": model.chemistry}
        header |= {"extremes_only": pack.extremes_only, "plateau": bool(pack.plateau)}
        return SavedState.of(header | _learnt_under(engine) | _now(), engine.export())

    def _draft(self, state: SavedState) -> tuple[Path, int]:
        data, draft = envelope.to_bytes(state), self.folder / "state.part"
        with draft.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        give_to_owner(draft)
        return draft, len(data)

    def save(self, state: SavedState) -> int:
        """Returns the bytes written. Whenever this is cut short, one of the two states is whole."""
        self.lock()
        assert self._lock is not None
        self._set_aside()
        if not self._archive.exists():
            self.rewrite_archive()
        (recent, older), written = archive.split(state, self._archived_s), 0
        if older:
            draft, written = self._draft(older)
            draft.replace(self._archive)
            self._archived_s = archive.last_s(older)
        draft, size = self._draft(recent)
        if self.path.exists():
            self.path.replace(self._copy)
        draft.replace(self.path)
        os.fsync(self._lock)
        return written + size

    def rewrite_archive(self) -> None:
        """At the next save, as its rows have changed."""
        self._archived_s = -math.inf

    def seed(self, engine: Engine) -> None:
        """Save what a replay has learnt, for a daemon to start from. The time since its last row is unknown."""
        engine.resume(None)
        state = self.capture(engine)
        state.header["boot"] = ""
        self.save(state)


@contextmanager
def empty_store(folder: Path, name: str) -> Iterator[Store]:
    """A locked store that holds nothing which a save could replace."""
    store = Store(folder, name)
    try:
        try:
            store.lock()
        except OSError as error:
            raise InputError(f"{folder}: cannot keep a state here ({error.strerror}). Choose another folder.") from None
        if any(folder.glob("state*.bin")):
            raise InputError(f"{folder}: there is a saved state here already. Move it away, or choose another folder.")
        yield store
    finally:
        store.close()
