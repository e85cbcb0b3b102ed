"""The pack's health, as the Snapshot carries it."""

import math
from dataclasses import dataclass

from bms.core.findings import Finding
from bms.core.health.capacity.estimate import Fade
from bms.core.health.deviations import Deviations
from bms.core.health.trends import Life
from bms.core.numeric import Floats, Ints


@dataclass(frozen=True)
class CellHealth:
    """Arrays by cell. They are replaced, never changed."""

    capacity_ah: Floats
    sigma_ah: Floats
    method: Ints  # an index of METHODS
    measured_s: Floats
    resistance_ohm: Floats
    leak_ah_day: Floats  # above the median cell's
    deviations: Deviations


@dataclass(frozen=True)
class Learning:
    """How far it has got. SOCs are those that the model in use has seen."""

    stage: str  # off, recording, testing or learnt
    days: float = 0.0  # of record
    lowest_soc: float = math.nan
    highest_soc: float = math.nan
    error_v: float = math.nan
    advice: str | None = None


@dataclass(frozen=True)
class Health:
    """What needs a measured capacity is NaN or None until there is one."""

    cells: CellHealth
    learning: Learning
    fade: Fade | None = None
    source: str = "assumed"
    measured_s: float = math.nan
    ageing_loss_ah: float = math.nan
    imbalance_loss_ah: float = math.nan
    imbalance_loss_sigma_ah: float = math.nan
    replace_cell: int | None = None
    limiting_cell: int | None = None
    checked: tuple[str, ...] = ()  # the causes for which the cells have been examined
    drifting_cells: tuple[int, ...] = ()
    findings: tuple[Finding, ...] = ()
    life: Life | None = None
    least_soc_sigma: float = 0.0  # while the model is in doubt
    safe_max_v: float = math.inf  # of one cell, likewise
