"""All that the daemon keeps in one pack's folder, and when it is written. It outlives a reload."""

import logging
from concurrent.futures import Executor, Future
from pathlib import Path

import numpy as np

from bms.core.engine import Engine
from bms.core.settings import Pack
from bms.core.snapshot import Snapshot
from bms.errors import BmsError
from bms.state.circumstances import Circumstances
from bms.state.corrections import Corrections
from bms.state.meter import Meter
from bms.state.schema import SavedState
from bms.state.store import Store, downtime_s
from bms.state.tally import Tally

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

    def lock(self) -> bool:
        """False if the folder cannot be made. Raises BmsError if another process has it."""
        try:
            self.store.lock()
        except OSError as error:
            log.warning("%s: cannot keep state here yet (%s). Check state.directory", self.store.folder, error.strerror)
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
        self.saving = self._disk.submit(self._write, self.store.capture(engine))

    def _write(self, state: SavedState) -> None:
        try:
            self.store.save(state)
            self.tally.follow(*_count_of(state))
            self.saves += 1
        except (OSError, BmsError) as error:
            self.failed_saves += 1
            log.warning("%s: cannot save the state (%s). Going on, and trying again", self.store.folder, error)
