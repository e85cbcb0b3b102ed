"""When to save early. The tally keeps the counted charge, but only a save keeps what the voltages have corrected,
and how a capacity test stands.
"""

import math

from bms.core.snapshot import Snapshot

MOST_UNSAVED_SOC = 0.005
SAVES_A_DAY = 12.0  # spares the flash when SOC is restless


class Corrections:
    def __init__(self) -> None:
        self._soc = self._net_charge_ah = math.nan
        self._spare_saves, self._clock_s = SAVES_A_DAY, 0.0
        self._capacity_test: str | None = None

    def saved(self, s: Snapshot) -> None:
        self._soc, self._net_charge_ah = s.soc, s.net_charge_ah
        self._capacity_test = s.capacity_test

    def call_for_a_save(self, s: Snapshot) -> bool:
        if s.capacity_test != self._capacity_test:
            return True
        if math.isnan(self._soc):
            self.saved(s)
        counted = (s.net_charge_ah - self._net_charge_ah) / s.capacity_ah if s.capacity_ah > 0 else math.nan
        if not abs(s.soc - min(max(self._soc + counted, 0.0), 1.0)) > MOST_UNSAVED_SOC:
            return False
        spare_saves = min(self._spare_saves + SAVES_A_DAY * (s.clock_s - self._clock_s) / 86400, SAVES_A_DAY)
        if spare_saves < 1:
            return False
        self._spare_saves, self._clock_s = spare_saves - 1, s.clock_s
        return True
