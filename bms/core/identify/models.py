"""What identification finds: a model of the mean cell, and one of the whole pack. Charges are shares of the rating."""

import math
from dataclasses import dataclass

import numpy as np

from bms.core.cell.electrodes import Balance, Window
from bms.core.cell.span import TAPER_V
from bms.core.identify.cellfit import LITHIUM, NEGATIVE_SIZE, OFFSET_V, SIZE
from bms.core.identify.meancell import FITTED, MeanCell, Parameters
from bms.core.identify.potentials import CHARGE_GRID, Alignment
from bms.core.identify.tuning import FIT
from bms.core.numeric import Floats, Saved
from bms.core.sample import GAIN_SIGMA
from bms.core.settings import Pack

KEPT_DEVIATIONS = OFFSET_V + 1  # of each cell: those that shape its OCV


def cut_offs_v(pack: Pack) -> tuple[float, float]:
    """At open circuit."""
    return pack.min_v, pack.max_v - TAPER_V


@dataclass(frozen=True)
class MeanCellModel:
    """The mean cell, fitted to the record up to some row."""

    parameters: Parameters
    error_v: float
    seen_charge: tuple[float, float]  # the lowest and the highest
    seen_c: tuple[float, float]  # likewise, of temperature
    empty_sigma: float


@dataclass(frozen=True)
class PackModel:
    mean: MeanCellModel
    Q_Li: float  # the mean cell's, at the last row
    full_sigma: float
    deviations: Floats  # [cell, KEPT_DEVIATIONS]
    deviation_sigma: Floats  # of each cell's capacity, against the others'
    offset_c_rate: float  # of the current sensor

    @property
    def ends_sigma(self) -> float:
        """Of the mean cell's capacity, in the sensor's amp-hours."""
        return math.hypot(self.mean.empty_sigma, self.full_sigma)

    @property
    def capacity_sigma(self) -> Floats:
        """Of each cell's."""
        misfit_sigma = FIT.capacity_sigma_per_v * self.mean.error_v
        return np.asarray(np.sqrt(self.ends_sigma**2 + self.deviation_sigma**2 + GAIN_SIGMA**2 + misfit_sigma**2))

    def _windows(self, mean_cell: MeanCell, ends_v: tuple[float, float], deviations: Floats) -> list[Window]:
        x_0_charge = self.mean.parameters.alignment.x_0_charge
        electrodes = mean_cell.electrodes(self.mean.parameters)
        electrodes = electrodes._replace(U_n=electrodes.U_n.counted_from(x_0_charge))
        windows = []
        for own in deviations:
            balance = Balance(
                Q_n=1 + own[SIZE] + own[NEGATIVE_SIZE],
                Q_p=1 + own[SIZE],
                Q_Li=self.Q_Li * (1 + own[SIZE]) + own[LITHIUM],
            )
            window = electrodes.window(balance, ends_v, CHARGE_GRID - x_0_charge)
            windows.append(window._replace(ocv_v=window.ocv_v + own[OFFSET_V]))
        return windows

    def mean_window(self, mean_cell: MeanCell, pack: Pack) -> Window:
        return self._windows(mean_cell, cut_offs_v(pack), np.zeros((1, KEPT_DEVIATIONS)))[0]

    def rated_share(self, mean_cell: MeanCell, pack: Pack) -> float:
        """Of the mean cell's capacity between the rated voltages, what lies between the cut-offs."""
        rated_v = pack.rated_v[0], pack.rated_v[1] - TAPER_V
        (rated,) = self._windows(mean_cell, rated_v, np.zeros((1, KEPT_DEVIATIONS)))
        return mean_cell.model.rated_share * self.mean_window(mean_cell, pack).capacity / rated.capacity

    def cell_windows(self, mean_cell: MeanCell, pack: Pack) -> list[Window]:
        return self._windows(mean_cell, cut_offs_v(pack), self.deviations)


def export_models(candidate: MeanCellModel | None, adopted: PackModel | None, cell_count: int) -> Saved:
    """Along the first axis lie the candidate, and then the adopted model's mean cell."""
    means = [mean for mean in (candidate, adopted.mean if adopted else None) if mean]

    def stacked(values: list[object], width: int = 0) -> Floats:
        return np.array(values, float) if values else np.zeros((0, width))

    saved: Saved = {name: stacked([getattr(mean.parameters, name) for mean in means]) for name in FITTED}
    return saved | {
        "alignment": stacked([mean.parameters.alignment for mean in means], len(Alignment._fields)),
        "error_v": np.array([mean.error_v for mean in means], float),
        "seen_charge": stacked([mean.seen_charge for mean in means], 2),
        "seen_c": stacked([mean.seen_c for mean in means], 2),
        "empty_sigma": np.array([mean.empty_sigma for mean in means], float),
        "lithium": adopted.Q_Li if adopted else 0.0,
        "full_sigma": adopted.full_sigma if adopted else 0.0,
        "offset_c_rate": adopted.offset_c_rate if adopted else 0.0,
        "deviations": adopted.deviations if adopted else np.zeros((cell_count, KEPT_DEVIATIONS)),
        "deviation_sigma": adopted.deviation_sigma if adopted else np.zeros(cell_count),
    }


def restore_models(saved: Saved) -> tuple[MeanCellModel | None, PackModel | None]:
    """The candidate, and the adopted model."""
    means = [
        MeanCellModel(
            parameters=Parameters(
                Alignment(*saved["alignment"][n].tolist()), **{name: saved[name][n] for name in FITTED}
            ),
            error_v=float(saved["error_v"][n]),
            seen_charge=tuple(saved["seen_charge"][n].tolist()),
            seen_c=tuple(saved["seen_c"][n].tolist()),
            empty_sigma=float(saved["empty_sigma"][n]),
        )
        for n in range(len(saved["error_v"]))
    ]
    if len(means) < 2:
        return means[0] if means else None, None
    return means[0], PackModel(
        mean=means[1],
        Q_Li=float(saved["lithium"]),
        full_sigma=float(saved["full_sigma"]),
        deviations=saved["deviations"],
        deviation_sigma=saved["deviation_sigma"],
        offset_c_rate=float(saved["offset_c_rate"]),
    )
