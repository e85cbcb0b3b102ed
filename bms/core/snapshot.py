"""What comes out of the engine. Every output is a function of this alone."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bms.core.cell.model import OCV_SOC, CellModel
from bms.core.filter.view import CAPACITY_AH, soc_of, soc_sigma_of
from bms.core.findings import Finding
from bms.core.health.summary import Health
from bms.core.jobs import Event
from bms.core.numeric import Floats
from bms.core.pack.alignment import Alignment
from bms.core.protect.alarms import Alarm
from bms.core.protect.managed import Reported
from bms.core.protect.stages import Charge
from bms.core.settings import Pack

MOVING_C_RATE = 0.01  # design: under this, there is no time to full or to empty
OUTSIDE_SIGMA_SHARE = 0.3  # tuned on makes: of the capacity outside the cut-offs, which is never seen
_SLICES = (np.arange(10) + 0.5) / 10  # numerical: of the charge that is left


class Headline(NamedTuple):
    """The fields of a Snapshot that most callers want at every step."""

    status: str
    soc: float
    soc_sigma: float
    display_soc: float
    capacity_ah: float
    capacity_sigma_ah: float
    soh: float
    current_a: float


@dataclass(slots=True)
class Snapshot:
    """The pack at one instant. Nothing in it changes later. Unknown is NaN, SOC is a fraction, cells count from 1."""

    pack: Pack
    time_s: float
    clock_s: float  # the pack's own time, which never steps
    status: str
    soc: float
    soc_sigma: float
    display_soc: float
    capacity_ah: float
    capacity_sigma_ah: float
    dominant_cell: int | None
    current_a: float
    mean_current_a: float  # of the last few minutes
    current_offset_a: float
    voltage_v: float
    temperature_min_c: float
    temperature_max_c: float
    last_known_c: tuple[float, float]  # those two, or what they were when a thermometer last worked
    cells_seen: int
    cell_min_v: float
    cell_max_v: float
    net_charge_ah: float
    energy_in_wh: float
    energy_out_wh: float
    alarms: tuple[Alarm, ...]
    reported: Reported  # by the battery itself
    limits: Floats  # [amperes or watts, charge or discharge, horizon]
    charge_voltage_v: float
    discharge_voltage_v: float
    charge: Charge
    stage: str | None
    full_charge_wanted: str | None  # and why
    capacity_test: str | None  # how the present one stands, or how the last one ended
    health: Health
    findings: tuple[Finding, ...]
    cell_v: Floats  # NaN if stale or stuck
    cell_rows: Floats  # a copy of the filter's view
    cell_ocv: Floats  # [cell, SOC]
    extra_headroom_ah: Floats  # each cell's, beyond the others'
    model: CellModel  # the one in use
    rated_share: float  # of the capacity between the rated voltages, what lies between the cut-offs
    outliers: int  # these four are since the start
    used_s: float
    too_large_share: float  # of the rows: those whose current no cell could carry,
    out_of_range_share: float  # and those whose cells were all well outside the cut-offs
    events: list[Event]  # since the last snapshot

    def without_cells(self) -> "Snapshot":
        """Of a pack whose cells are not read. Any of them may be at its end, so no limit would be safe."""
        return replace(
            self,
            cells_seen=0,
            cell_min_v=math.nan,
            cell_max_v=math.nan,
            limits=self.limits + math.nan,
            charge_voltage_v=math.nan,
            discharge_voltage_v=math.nan,
        )

    @property
    def live(self) -> bool:
        return self.status in ("ok", "degraded")

    @property
    def new_ah(self) -> float:
        """What a pack at its rating holds between the cut-offs."""
        return self.pack.rated_ah * self.rated_share

    @property
    def soh(self) -> float:
        return self.capacity_ah / self.new_ah

    @property
    def soh_sigma(self) -> float:
        return float(self.soh_sigma_of(self.capacity_sigma_ah))

    def soh_sigma_of(self, sigma_ah: Floats | float) -> Floats:
        """SOH is between the rated voltages, so it is also in doubt by what lies outside the cut-offs."""
        return np.asarray(np.hypot(sigma_ah / self.new_ah, OUTSIDE_SIGMA_SHARE * (1 / self.rated_share - 1)))

    @property
    def cell_soc(self) -> Floats:
        return soc_of(self.cell_rows)

    @property
    def cell_soc_sigma(self) -> Floats:
        return np.maximum(soc_sigma_of(self.cell_rows), self.health.least_soc_sigma)

    @property
    def alignment(self) -> Alignment:
        return Alignment.steadied(self.cell_soc, self.health.cells.capacity_ah, self.extra_headroom_ah)

    @property
    def remaining_wh(self) -> float:
        """The energy at open circuit from here down to the pack's 0 %."""
        if math.isnan(self.soc):
            return math.nan
        left_ah = self.soc * self.capacity_ah
        soc = self.cell_soc
        read = np.flatnonzero(np.isfinite(soc))
        passed = soc[read, None] - left_ah * _SLICES / self.cell_rows[CAPACITY_AH, read, None]
        points = (passed.clip(0, 1) * (len(OCV_SOC) - 1)).round().astype(int)
        return float(self.cell_ocv[read[:, None], points].mean() * self.pack.cell_count * left_ah)

    def time_to_end_s(self, full: bool) -> float:
        """At the mean current; NaN unless that and the present current both lead there."""
        sign = 1 if full else -1
        moving_a = MOVING_C_RATE * self.pack.rated_ah
        if not (self.live and min(sign * self.mean_current_a, sign * self.current_a) > moving_a):
            return math.nan
        return 3600 * self.capacity_ah * (1 - self.soc if full else self.soc) / abs(self.mean_current_a)
