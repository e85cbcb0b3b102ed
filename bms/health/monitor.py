"""Health as a whole: runs the methods, fuses them, feeds the filter, and sums up."""

import math
from dataclasses import dataclass

import numpy as np

from bms.cell.model import FAST_PAIRS, R0, RC
from bms.estimate.alignment import Alignment
from bms.estimate.circuit import RESISTANCE
from bms.estimate.ekf import CellFilter
from bms.health.curvereader import CurveReader
from bms.health.fusion import CapacityFilter
from bms.health.measurement import METHODS
from bms.health.recalibrator import Recalibrator
from bms.health.trends import History, Life, drifting_cells
from bms.numeric import Floats
from bms.settings import Pack
from bms.work import Outbox

UPKEEP_S = 120.0
RESISTANCE_MEMORY = 1.0  # capacities of charge


@dataclass(frozen=True)
class Health:
    """The pack's health. All but `source` is NaN or None until a capacity has been measured."""

    source: str = "assumed"
    measured_s: float = math.nan
    ageing_loss_ah: float = math.nan
    imbalance_loss_ah: float = math.nan
    replace_cell: int | None = None
    drifting_cells: tuple[int, ...] = ()
    life: Life | None = None


class HealthMonitor:
    SAVED = ("_resistance",)

    def __init__(self, pack: Pack, cells: CellFilter, outbox: Outbox) -> None:
        self._pack, self._cells = pack, cells
        self.capacity = CapacityFilter(pack.cell_count, pack.rated_ah)
        self.rests = Recalibrator(pack, cells, self.capacity, outbox)
        self.curves = CurveReader(pack, cells, self.capacity, outbox)
        self.history = History(pack.cell_count)
        self.summary = Health()
        self._resistance = np.zeros((2, pack.cell_count))  # a weighted sum of the filter's factor, and the weight
        self._model_ohm = float(pack.model.at(25.0)[R0 : RC + FAST_PAIRS, 20].sum() / pack.rated_ah)
        self._revision = self.capacity.revision
        self._elapsed_s = self._moved_ah = self._summed_s = 0.0

    @property
    def alignment(self) -> Alignment:
        return Alignment(self._cells.soc, self.capacity.capacity_ah)

    @property
    def resistance_ohm(self) -> Floats:
        """What a pulse of a minute meets, referred to 25 degrees and half charge."""
        total, weight = self._resistance
        return np.asarray(self._model_ohm * total / np.where(weight > 0.01, weight, np.nan))

    def upkeep(self, clock_s: float, step_s: float, moved_ah: float) -> None:
        self._elapsed_s += step_s
        self._moved_ah += moved_ah
        if self._elapsed_s < UPKEEP_S:
            return
        cells, moved = self._cells, self._moved_ah / self._pack.rated_ah
        self.capacity.age(moved / 2, self._elapsed_s / 86400)
        self._elapsed_s = self._moved_ah = 0.0
        factor = cells.x[RESISTANCE]
        known = np.minimum((0.3 * factor) ** 2 / cells.p[RESISTANCE, RESISTANCE], 1.0) ** 2
        weight = moved * known * (cells.cells["unread_s"] < 120)
        self._resistance *= np.exp(-weight / RESISTANCE_MEMORY)
        self._resistance += weight * factor, weight
        if clock_s - self._summed_s > 3600:
            self.sum_up(clock_s)

    def feed_back(self, clock_s: float) -> None:
        """Hand new capacities to the filter."""
        if self._revision == self.capacity.revision:
            return
        self._revision, capacity = self.capacity.revision, self.capacity
        for cell in np.flatnonzero(capacity.measured & (capacity.capacity_ah != self._cells.cells["capacity_ah"])):
            self._cells.set_capacity(int(cell), capacity.capacity_ah[cell], capacity.sigma_ah[cell])
        if capacity.measured.any():
            self.history.record(
                clock_s, Alignment(self._cells.soc, np.where(capacity.measured, capacity.capacity_ah, np.nan))
            )
        self.sum_up(clock_s)

    def restored(self) -> None:
        """Derive what is not saved. The rating may have been corrected since."""
        unmeasured = self.capacity.tracks["method"] == 0
        self.capacity.tracks["capacity_ah"][unmeasured] = self._pack.rated_ah
        self.capacity.combine()
        self._cells.cells["capacity_ah"] = self.capacity.capacity_ah
        self.rests.rebuild_curves()
        self.sum_up(self._summed_s)

    def reset(self, cell: int) -> None:
        self.capacity.reset(cell)
        self.history.forget(cell)
        self.rests.losses[:, cell] = self._resistance[:, cell] = 0
        self.rests.anchors.readings[:, :, cell] = np.nan

    def sum_up(self, clock_s: float) -> None:
        self._summed_s = clock_s
        capacity, now, pack = self.capacity, self.alignment, self._pack
        measured_ah = np.where(capacity.measured, capacity.capacity_ah, np.nan)
        leak = self.history.self_discharge_ah_day()
        drifting = tuple(
            (drifting_cells(measured_ah, capacity.sigma_ah, self.resistance_ohm, leak, pack.rated_ah) + 1).tolist()
        )
        if not (capacity.measured & np.isfinite(now.soc)).any():
            self.summary = Health(drifting_cells=drifting)
            return
        weakest = int(np.nanargmin(measured_ah))
        self.summary = Health(
            source=METHODS[capacity.method[weakest]],
            measured_s=float(capacity.measured_s[weakest]),
            ageing_loss_ah=pack.rated_ah - float(measured_ah[weakest]),
            imbalance_loss_ah=max(float(measured_ah[weakest]) - now.pack_ah, 0.0),
            replace_cell=weakest + 1,
            drifting_cells=drifting,
            life=self.history.remaining_life(now, pack.rated_ah, pack.balancing != "none"),
        )
