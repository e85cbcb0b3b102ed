"""What others may see of the filter, and what they may hand it."""

from dataclasses import dataclass

import numpy as np

from bms.core.cell.model import REFERENCE_C, CellModel, drop_v
from bms.core.cell.span import Span
from bms.core.numeric import Bools, Floats, Records

# Rows of `View.rows`, for compiled code. SOC may lie a little outside 0..1, and means nothing until STARTED.
SOC, SOC_VARIANCE, STARTED, CAPACITY_AH, RESISTANCE, RESISTANCE_VARIANCE = range(6)
# SOC_VARIANCE is of where a cell is on the model's curve. SHOWN_VARIANCE adds another make's error, and the doubt's.
# DOUBT_SOC is how far the voltages have lately contradicted the count.
OUTLIERS, JUMPS, UNREAD_S, OFFSET_VARIANCE, SLOPE_V, SHOWN_VARIANCE, DOUBT_SOC, ROWS = range(6, 14)


def soc_of(rows: Floats) -> Floats:
    """NaN for a cell that has not been read."""
    return np.where(rows[STARTED], rows[SOC].clip(0, 1), np.nan)


def soc_sigma_of(rows: Floats) -> Floats:
    return np.where(rows[STARTED], np.sqrt(rows[SHOWN_VARIANCE]).clip(max=0.5), np.nan)


@dataclass(frozen=True)
class Instant:
    """Where the filter stood when something was measured."""

    charge_ah: float  # counted so far
    missed_variance: float  # of SOC, summed over every dropout so far
    gaps: int
    jumps: Floats


@dataclass(frozen=True)
class Correction:
    """Each cell's SOC at an instant; NaN for none. It is taken where it is surer than the filter or contradicts it,
    and wherever it `overrules`."""

    instant: Instant
    soc: Floats
    sigma: Floats
    overrules: Bools


@dataclass(frozen=True)
class Handover:
    """A model that was learnt from the pack's use, and what goes with it."""

    model: CellModel
    ocv: Floats  # [cell, SOC]
    capacity_ah: Floats
    empty_sigma: float  # shares of capacity
    full_sigma: float
    offset_c_rate: float
    zero_c_rate: float
    doubt_soc: float = 0.0  # of the count that it was learnt from
    offset_sigma_c_rate: float = 0.0


@dataclass
class View:
    """Its arrays are read-only, and follow the filter. Copy what a job needs."""

    rows: Floats  # [row, cell]
    string: Records  # an array of one: the currents in the RC pairs, hysteresis, and the sensor's offset
    table: Floats  # the cell model at the present temperature
    ocv: Floats  # [cell, SOC]. It is replaced, never changed, so it needs no copy
    model: CellModel  # with its SOC between the owner's cut-offs
    whole_model: CellModel  # which that was cut from,
    span: Span  # over this span
    rated_share: float  # of the capacity between the rated voltages, what lies between the cut-offs

    def __post_init__(self) -> None:
        self.pairs_c_rate: Floats = self.string["pair_c_rate"][0]
        self._offset_c_rate: Floats = self.string["offset_c_rate"]  # finding a field takes longer than reading it

    @property
    def temperature_c(self) -> float:
        return float(self.string["temperature_c"][0])

    @property
    def soc(self) -> Floats:
        return soc_of(self.rows)

    @property
    def soc_sigma(self) -> Floats:
        return soc_sigma_of(self.rows)

    @property
    def doubt_soc(self) -> Floats:
        return np.asarray(self.rows[DOUBT_SOC])

    @property
    def fast_v(self) -> float:
        """The model's drop at 25 degrees."""
        return drop_v(self.model.at(REFERENCE_C))

    @property
    def started(self) -> Bools:
        return np.asarray(self.rows[STARTED] > 0)

    @property
    def offset_c_rate(self) -> float:
        return self._offset_c_rate.item()

    @property
    def branch(self) -> tuple[float, float]:
        """The bounds of hysteresis, from -1 after a discharge to 1 after a charge."""
        return float(self.string["h_low"][0]), float(self.string["h_high"][0])
