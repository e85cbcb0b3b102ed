"""Health as a whole: runs the sources of evidence, fuses what they measure, feeds the filter, and sums up."""

from dataclasses import replace

import numpy as np

from bms.core.filter.ekf import CellFilter
from bms.core.health.curves.source import CurveSource
from bms.core.health.evidence import Books, Desk, Source
from bms.core.health.fusion import CapacityFusion
from bms.core.health.measurement import METHODS
from bms.core.health.record.source import RecordSource
from bms.core.health.resistance import Resistances
from bms.core.health.rests.source import RestSource
from bms.core.health.summary import CellHealth, Health
from bms.core.health.trends import History, drifting_cells
from bms.core.jobs import Outbox
from bms.core.numeric import Floats
from bms.core.pack.alignment import Alignment
from bms.core.pack.window import Window
from bms.core.settings import Pack

UPKEEP_S, SUMMARY_S = 120.0, 3600.0  # numerical: how often slow things are brought up to date
BESIDE_SHARE = 0.5  # tuned on packs: of a capacity's sigma, what the other cells do not share


class HealthMonitor:
    summary: Health

    def __init__(self, pack: Pack, ekf: CellFilter, window: Window, outbox: Outbox) -> None:
        self._pack, self._ekf, self._imbalance = pack, ekf, window.imbalance
        self.fusion = CapacityFusion(pack.cell_count, pack.rated_ah)
        self.history, self.resistances = History(pack.cell_count), Resistances(ekf.view, pack.rated_ah)
        desk = Desk(pack, ekf, window, Books(self.fusion, self.history), outbox)
        self._record = RecordSource(desk)
        self.sources: dict[str, Source] = {
            "rests": RestSource(desk),
            "curves": CurveSource(desk),
            "record": self._record,
        }
        self._revision = self.fusion.revision
        self._elapsed_s = self._moved_ah = self._summed_s = self._cycles = self._days = self._running_s = 0.0
        self.sum_up(0.0)

    def upkeep(self, clock_s: float, step_s: float, moved_ah: float) -> None:
        self._elapsed_s += step_s
        self._running_s += step_s
        self._moved_ah += moved_ah
        if self._elapsed_s < UPKEEP_S:
            return
        moved, self._moved_ah = self._moved_ah / self._pack.rated_ah, 0.0
        self.resistances.add(moved)
        self._cycles, self._days = self._cycles + moved / 2, self._days + self._elapsed_s / 86400
        self._elapsed_s = 0.0
        if clock_s - self._summed_s > min(SUMMARY_S, self._running_s / 4):
            self.fusion.age(self._cycles, self._days)
            self._cycles = self._days = 0.0
            self.sum_up(clock_s)

    def feed_back(self, clock_s: float) -> None:
        """Hand new capacities to the filter."""
        if self._revision == self.fusion.revision:
            return
        self._revision, fusion = self.fusion.revision, self.fusion
        measured_ah = np.where(fusion.measured, fusion.capacity_ah, np.nan)
        self._ekf.set_capacities(measured_ah, fusion.sigma_ah)
        if fusion.measured.any():
            self.history.record(clock_s, replace(self._aligned(), capacity_ah=measured_ah))
        self.sum_up(clock_s)

    def forget(self, cell: int) -> None:
        self.fusion.forget(cell)
        self.history.forget(cell)
        self.resistances.forget(cell)
        for source in self.sources.values():
            source.forget(cell)

    def doubt_model(self) -> None:
        self.fusion.doubt_model()
        self.history.begin_anew()
        self.resistances.forget(slice(None))
        for source in self.sources.values():
            source.doubt_model()

    def _aligned(self) -> Alignment:
        return Alignment.steadied(self._ekf.view.soc, self.fusion.capacity_ah, self._imbalance.extra_room_ah)

    def _stands_out(self, measured_ah: Floats, weakest: int) -> bool:
        """Whether that cell is surely smaller than the usual one."""
        own_ah = self._record.beside_sigma_ah[weakest]
        sigma_ah = own_ah if own_ah > 0 else BESIDE_SHARE * self.fusion.sigma_ah[weakest]
        return len(measured_ah) == 1 or bool(np.nanmedian(measured_ah) - measured_ah[weakest] > 2 * sigma_ah)

    def _cells(self, leak_ah_day: Floats) -> CellHealth:
        fusion = self.fusion
        return CellHealth(
            capacity_ah=fusion.capacity_ah,
            sigma_ah=fusion.sigma_ah,
            method=fusion.method,
            measured_s=fusion.measured_s,
            resistance_ohm=self.resistances.ohm,
            leak_ah_day=leak_ah_day,
        )

    def sum_up(self, clock_s: float) -> None:
        self._summed_s, fusion, pack = clock_s, self.fusion, self._pack
        now, leak = self._aligned(), self.history.self_discharge_ah_day()
        measured_ah, cells = np.where(fusion.measured, fusion.capacity_ah, np.nan), self._cells(leak[0])
        drifting = drifting_cells(measured_ah, fusion.sigma_ah, cells.resistance_ohm, leak, pack.rated_ah)
        self.summary = Health(cells, self._record.progress(), drifting_cells=tuple((drifting + 1).tolist()))
        if (fusion.measured & np.isfinite(now.soc)).any():
            weakest = int(np.nanargmin(measured_ah))
            self.summary = replace(
                self.summary,
                source=METHODS[fusion.method[weakest]],
                measured_s=float(fusion.measured_s[weakest]),
                ageing_loss_ah=pack.rated_ah - float(measured_ah[weakest]),
                imbalance_loss_ah=max(float(measured_ah[weakest]) - now.pack_ah, 0.0),
                replace_cell=weakest + 1 if self._stands_out(measured_ah, weakest) else None,
                life=self.history.remaining_life(
                    now, float(fusion.sigma_ah[weakest]), pack.rated_ah, pack.balancing != "none"
                ),
            )
