"""The ledger: every measurement of capacity that still counts, in fixed memory.

Entries are dated in cycles of wear: the pack's equivalent full cycles, and a share of one for each day.
"""

import zlib
from dataclasses import dataclass

import numpy as np

from bms.core.health.measurement import METHODS, Measurement
from bms.core.numeric import Bools, Floats, Ints, Records, Saved, record

MOST_ENTRIES = 160  # design
KEPT_FIRST = 4  # design: of each method's entries; the fade is counted from these,
KEPT_LAST = 6  # design: and these show a change

# Its fields are keys of the saved state too. `occasion` is a hash of the name of the rest, curve or sweep.
ENTRY = record("cycles", "clock_s", "time_s", "shared_ah", method=np.int64, occasion=np.int64)
SAVED_AS = np.float32
_BY_CELL = ("capacity_ah", "sigma_ah", "own_sigma_ah")


@dataclass(frozen=True)
class Ledger:
    """In order of wear. The arrays are [entry, cell], with NaN for a cell that was not read. Nothing in it changes."""

    entries: Records
    capacity_ah: Floats
    sigma_ah: Floats
    own_sigma_ah: Floats  # against the other cells; infinite if the method cannot tell them apart

    @classmethod
    def empty(cls, cell_count: int) -> "Ledger":
        return cls(np.zeros(0, ENTRY), *np.zeros((len(_BY_CELL), 0, cell_count)))

    def __len__(self) -> int:
        return len(self.entries)

    def is_of(self, *methods: str) -> Bools:
        return np.isin(self.entries["method"], [METHODS.index(method) for method in methods])

    def only(self, which: Bools | Ints) -> "Ledger":
        return Ledger(self.entries[which], *(getattr(self, name)[which] for name in _BY_CELL))

    def scaled(self, ratio: float) -> "Ledger":
        entries = self.entries.copy()
        entries["shared_ah"] *= ratio
        return Ledger(entries, *((ratio * getattr(self, name)).astype(SAVED_AS).astype(float) for name in _BY_CELL))

    def without_cell(self, cell: int, which: Bools) -> "Ledger":
        """Those entries no longer say anything of that cell."""
        capacity_ah = self.capacity_ah.copy()
        capacity_ah[which, cell] = np.nan
        ledger = Ledger(self.entries, capacity_ah, self.sigma_ah, self.own_sigma_ah)
        return ledger.only(np.flatnonzero(np.isfinite(capacity_ah).any(axis=1)))

    def with_entry(
        self, measurement: Measurement, occasion: str, *, cycles: float, clock_s: float, time_s: float
    ) -> "Ledger":
        """It replaces the method's last entry, if that is of the same occasion."""
        method, key = METHODS.index(measurement.method), zlib.crc32(occasion.encode())
        last = np.flatnonzero(self.entries["method"] == method)[-1:]
        kept = self.only(np.delete(np.arange(len(self)), last[self.entries["occasion"][last] == key]))
        entry = np.array([(cycles, clock_s, time_s, measurement.shared_ah, method, key)], ENTRY)
        capacity_ah = np.where(measurement.is_given, measurement.capacity_ah, np.nan)
        by_cell = np.array(np.broadcast_arrays(capacity_ah, measurement.sigma_ah, measurement.own_sigma_ah), SAVED_AS)
        ledger = Ledger(
            np.append(kept.entries, entry),
            *(np.vstack([getattr(kept, name), row]) for name, row in zip(_BY_CELL, by_cell, strict=True)),
        )
        order = np.lexsort([ledger.entries[name] for name in ("occasion", "method", "clock_s", "cycles")])
        return ledger.only(order)._thinned()

    def _thinned(self) -> "Ledger":
        """The method with the most entries loses the one that is nearest its neighbours."""
        if len(self) <= MOST_ENTRIES:
            return self
        own = np.flatnonzero(self.entries["method"] == np.bincount(self.entries["method"]).argmax())
        room = np.gradient(self.entries["cycles"][own])[KEPT_FIRST:-KEPT_LAST]
        return self.only(np.arange(len(self)) != own[KEPT_FIRST + room.argmin()])

    def export(self) -> Saved:
        return {name: self.entries[name] for name in ENTRY.names or ()} | {
            name: getattr(self, name).astype(SAVED_AS) for name in _BY_CELL
        }

    @classmethod
    def restored(cls, saved: Saved) -> "Ledger":
        entries = np.zeros(len(saved["method"]), ENTRY)
        for name in ENTRY.names or ():
            entries[name] = saved[name]
        return cls(entries, *(saved[name].astype(float) for name in _BY_CELL))
