"""Health as a whole: runs the sources of evidence, fuses what they measure, feeds the filter, and sums up."""

from dataclasses import replace

import numpy as np

from bms.core.filter.ekf import CellFilter
from bms.core.health.curves.source import CurveSource
from bms.core.health.evidence import Desk, Source
from bms.core.health.fusion import CapacityFusion
from bms.core.health.measurement import METHODS
from bms.core.health.resistance import Resistances
from bms.core.health.rests.source import RestSource
from bms.core.health.summary import CellHealth, Health
from bms.core.health.trends import History, drifting_cells
from bms.core.jobs import Outbox
from bms.core.numeric import Floats
from bms.core.pack.alignment import Alignment
from bms.core.settings import Pack

UPKEEP_S, SUMMARY_S = 120.0, 3600.0  # numerical: how often slow things are brought up to date


class HealthMonitor:
    summary: Health

    def __init__(self, pack: Pack, ekf: CellFilter, outbox: Outbox) -> None:
        self._pack, self._ekf = pack, ekf
        self.fusion = CapacityFusion(pack.cell_count, pack.rated_ah)
        desk = Desk(pack, ekf, self.fusion, outbox)
        self.sources: dict[str, Source] = {"rests": RestSource(desk), "curves": CurveSource(desk)}
        self.history, self.resistances = History(pack.cell_count), Resistances(ekf.view, pack.rated_ah)
        self._revision = self.fusion.revision
        self._elapsed_s = self._moved_ah = self._summed_s = 0.0
        self.sum_up(0.0)

    def upkeep(self, clock_s: float, step_s: float, moved_ah: float) -> None:
        self._elapsed_s += step_s
        self._moved_ah += moved_ah
        if self._elapsed_s < UPKEEP_S:
            return
        moved = self._moved_ah / self._pack.rated_ah
        self.fusion.age(moved / 2, self._elapsed_s / 86400)
        self.resistances.add(moved)
        self._elapsed_s = self._moved_ah = 0.0
        if clock_s - self._summed_s > SUMMARY_S:
            self.sum_up(clock_s)
        else:
            self.summary = replace(self.summary, cells=self._cells(self.summary.cells.leak_ah_day))

    def feed_back(self, clock_s: float) -> None:
        """Hand new capacities to the filter."""
        if self._revision == self.fusion.revision:
            return
        self._revision, fusion = self.fusion.revision, self.fusion
        measured_ah = np.where(fusion.measured, fusion.capacity_ah, np.nan)
        self._ekf.set_capacities(measured_ah, fusion.sigma_ah)
        if fusion.measured.any():
            self.history.record(clock_s, Alignment(self._ekf.view.soc, measured_ah))
        self.sum_up(clock_s)

    def forget(self, cell: int) -> None:
        self.fusion.forget(cell)
        self.history.forget(cell)
        self.resistances.forget(cell)
        for source in self.sources.values():
            source.forget(cell)

    def doubt_model(self) -> None:
        self.fusion.doubt_model()
        self.history.count = 0  # the step from one model's capacities to the next's would read as a trend
        self.resistances.forget(slice(None))
        for source in self.sources.values():
            source.doubt_model()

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
        now, leak = Alignment(self._ekf.view.soc, fusion.capacity_ah), self.history.self_discharge_ah_day()
        measured_ah, cells = np.where(fusion.measured, fusion.capacity_ah, np.nan), self._cells(leak[0])
        drifting = drifting_cells(measured_ah, fusion.sigma_ah, cells.resistance_ohm, leak, pack.rated_ah)
        self.summary = Health(cells, drifting_cells=tuple((drifting + 1).tolist()))
        if (fusion.measured & np.isfinite(now.soc)).any():
            weakest = int(np.nanargmin(measured_ah))
            self.summary = replace(
                self.summary,
                source=METHODS[fusion.method[weakest]],
                measured_s=float(fusion.measured_s[weakest]),
                ageing_loss_ah=pack.rated_ah - float(measured_ah[weakest]),
                imbalance_loss_ah=max(float(measured_ah[weakest]) - now.pack_ah, 0.0),
                replace_cell=weakest + 1,
                life=self.history.remaining_life(now, pack.rated_ah, pack.balancing != "none"),
            )
