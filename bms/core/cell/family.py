"""A family of measured OCV curves, which stands for every make of the oxide chemistries."""

import numpy as np
from numpy.polynomial import chebyshev

from bms.core.cell.electrodes import rising
from bms.core.cell.model import OCV_SOC
from bms.core.numeric import Floats
from bms.core.section import Section


def series_axis(soc: Floats) -> Floats:
    """From -1 to 1. The root of SOC draws out the steep foot, so that a short series can follow it."""
    return np.asarray(2 * np.sqrt(soc) - 1)


class Make(Section):
    name: str
    credit: str
    chemistry: str
    series_v: tuple[float, ...]  # the OCV of a new cell, as a Chebyshev series over `series_axis`

    @property
    def ocv_v(self) -> Floats:
        """Over OCV_SOC."""
        return rising(np.asarray(chebyshev.chebval(series_axis(OCV_SOC), self.series_v), float))


class Family(Section):
    format: int
    command: str
    makes: tuple[Make, ...]
