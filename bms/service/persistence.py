"""All that the daemon keeps in one pack's folder, and when it is written. It outlives a reload."""

import logging
import math
import time
from concurrent.futures import Executor, Future
from pathlib import Path

import numpy as np

from bms.core.engine import Engine
from bms.core.settings import Pack
from bms.core.snapshot import Snapshot
from bms.state.circumstances import Circumstances
from bms.state.corrections import Corrections
from bms.state.meter import Meter
from bms.state.request import take_request
from bms.state.schema import SavedState
from bms.state.store import Store, downtime_s
from bms.state.tally import Tally

LOOK_S = 2.0  # how often it is checked that the saved state is still there
RETRY_S = 30.0  # after a save has failed
SLOWEST_SAVE_S = 60.0  # one that takes longer counts as failing
log = logging.getLogger(__name__)


def _count_of(state: SavedState) -> tuple[float, float]:
    return float(state.arrays["totals.clock_s"]), float(state.arrays["totals.net_charge_ah"])


class Persistence:
    def __init__(self, folder: Path, name: str, pack: Pack, disk: Executor) -> None:
        self.store = Store(folder, name)
        self.meter = Meter(folder, pack.cell_count * pack.max_v * pack.rated_ah, disk.submit)
        self.circumstances = Circumstances(folder, disk.submit)
        self.tally = Tally(folder, disk.submit)
        self.corrections = Corrections()
        self.saving: Future[None] | None = None
        self.saves = self.failed_saves = 0
        self._disk = disk
        self._failure: str | None = None  # of the last save
        self._began_s = -math.inf  # likewise, by the monotonic clock
        self._look: Future[bool] | None = None
        self._looked_s = -math.inf
        self._request: Future[bool | None] | None = None

    @property
    def is_idle(self) -> bool:
        return not self.saving or self.saving.done()

    @property
    def failure(self) -> str | None:
        """Why nothing is being kept."""
        is_stuck = not self.is_idle and time.monotonic() > self._began_s + SLOWEST_SAVE_S
        return "the disk does not answer" if is_stuck else self._failure

    def must_save_again(self) -> bool:
        """Whether the last save has failed, or has since been deleted."""
        now_s = time.monotonic()
        if self._failure:
            return now_s > self._began_s + RETRY_S
        if self._look and self._look.done():
            is_on_disk, self._look = self._look.result(), None
            return not is_on_disk
        if not self._look and now_s > self._looked_s + LOOK_S:
            self._look, self._looked_s = self._disk.submit(self.store.is_on_disk), now_s
        return False

    def request(self) -> bool | None:
        """What the owner has said of a capacity test, as the last call found it. The disk is read off the tick."""
        if self._request and not self._request.done():
            return None
        looked, self._request = self._request, self._disk.submit(take_request, self.store.folder)
        return looked.result() if looked else None

    def lock(self) -> bool:
        """False if the folder cannot be made. Raises BmsError if another process has it."""
        try:
            self.store.lock()
        except OSError as error:
            log.warning("%s: cannot keep state here yet (%s). Check state.directory", self.store.folder, error.strerror)
            self._failure = error.strerror
            return False
        return True

    def restore(self, engine: Engine) -> str | None:
        """Says how long the pack went unwatched; None if nothing was saved. Without the lock, it only reads."""
        self.circumstances.restore()
        if not (state := self.store.load(engine)):
            return None
        self.meter.restore(np.array([state.arrays[f"totals.energy_{way}_wh"] for way in ("in", "out")]))
        counted_s, charge_ah = self.tally.since(*_count_of(state))
        engine.catch_up(counted_s, charge_ah)
        down_s = downtime_s(state)
        self.tally.down_s = max((down_s or 0.0) - counted_s, 0.0)
        engine.resume(down_s and self.tally.down_s)
        return "a downtime of unknown length" if down_s is None else f"{down_s:.0f} s"

    def save(self, engine: Engine, snapshot: Snapshot) -> None:
        self.corrections.saved(snapshot)
        self._began_s, self._look = time.monotonic(), None
        self.saving = self._disk.submit(self._write, self.store.capture(engine))

    def _write(self, state: SavedState) -> None:
        try:
            self.store.save(state)
            self.tally.follow(*_count_of(state))
            self.saves += 1
            self._failure = None
        except Exception as error:  # whatever it is, the owner must hear of it
            self.failed_saves += 1
            self._failure = error.strerror if isinstance(error, OSError) and error.strerror else str(error).rstrip(".")
            self._failure = self._failure or repr(error)
            log.warning("%s: cannot save the state (%s). Going on, and trying again", self.store.folder, error)
