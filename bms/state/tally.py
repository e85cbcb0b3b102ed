"""The charge counted since the last save. Under load, a save interval is worth many points of SOC."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

from bms.core.snapshot import Snapshot
from bms.state.notes import read_note, write_note

MOST_MISS, SOONEST_S = 0.003, 5.0  # it is written whenever it is off by this share of the rating, but no more often
LEAD = 0.0025  # and then runs ahead by this share; one that only lagged would let the losses of many crashes add up


class Tally:
    """`submit` runs a write off the tick, after any save that is under way."""

    def __init__(self, folder: Path, submit: Callable[[Callable[[], None]], object]) -> None:
        self._path, self._submit = folder / "tally.json", submit
        self._saved_clock_s, self._noted = -1.0, (0.0, 0.0)
        self.down_s = 0.0  # since the last save; a second restart must not take it for counted time

    def follow(self, clock_s: float, net_charge_ah: float) -> None:
        """The state of that instant is on disk."""
        self._saved_clock_s, self._noted, self.down_s = clock_s, (clock_s, net_charge_ah), 0.0

    def since(self, clock_s: float, net_charge_ah: float) -> tuple[float, float]:
        """The seconds and the charge that were counted after that state, and after no other."""
        self.follow(clock_s, net_charge_ah)
        note = read_note(self._path, "saved_clock_s", "clock_s", "net_charge_ah")
        if note and note[0] == clock_s < note[1]:
            self._noted = note[1], note[2]
        return self._noted[0] - clock_s, self._noted[1] - net_charge_ah

    def keep(self, s: Snapshot) -> None:
        noted_s, noted_ah = self._noted
        miss_ah = s.net_charge_ah - noted_ah
        if abs(miss_ah) > MOST_MISS * s.pack.rated_ah and s.clock_s > noted_s + SOONEST_S:
            self._noted = s.clock_s, s.net_charge_ah + math.copysign(LEAD * s.pack.rated_ah, miss_ah)
            self._submit(partial(self._write, *self._noted))

    def _write(self, clock_s: float, net_charge_ah: float) -> None:
        with suppress(OSError):  # the saves report a failing disk
            clock_s -= self.down_s
            write_note(self._path, saved_clock_s=self._saved_clock_s, clock_s=clock_s, net_charge_ah=net_charge_ah)
