"""The recent rests, and the charge counted between them."""

from typing import NamedTuple

import numpy as np

from bms.core.count import CHARGE, FLOWING_H, MISSED_VARIANCE, THROUGHPUT, ZERO_H
from bms.core.filter.tuning import DRIFT
from bms.core.filter.view import View
from bms.core.health.rests.relaxation import Relaxed
from bms.core.health.rests.twopoint import Anchors
from bms.core.numeric import Floats, Records, Saved, record

MOST_RESTS = 8  # design: that are kept
OLDEST_S = 30 * 86400.0  # design: beyond this, the cell has aged between the rests
MOST_UNCOUNTED = 0.03  # design: the sigma of uncounted charge, as a share of rated capacity, that cuts rests apart
BRANCH_SIGMA = 0.35  # design: of hysteresis, as a share of the distance between its bounds

# These are keys of the saved state too.
_FIELDS = ("clock_s", "charge_ah", "counted_s", "uncounted_ah2", "temperature_c", "branch", "branch_sigma")
_REST = record(*_FIELDS)


class Totals(NamedTuple):
    charge_ah: float
    counted_s: float
    uncounted_ah2: float


class AnchorLog:
    def __init__(self, cell_count: int, rated_ah: float, count: Floats) -> None:
        self._rated_ah = rated_ah
        self._count = count
        self.rests: Records = np.zeros(MOST_RESTS, _REST)
        self.readings = np.zeros((MOST_RESTS, 2, cell_count), np.float32)  # voltage, and its sigma
        self.count = 0
        self.cut_off = False  # the newest rest was cut off from earlier ones by charge that nobody counted

    def doubt(self, share: float) -> None:
        """The rests so far may lie this share of the rating further from the next than the count says."""
        self.rests["uncounted_ah2"] -= (min(share, 1.0) * self._rated_ah) ** 2

    @property
    def totals(self) -> Totals:
        count = self._count
        variance = DRIFT.counting_soc**2 * count[THROUGHPUT] + count[MISSED_VARIANCE]
        counted_s = 3600 * (count[FLOWING_H] + count[ZERO_H])
        return Totals(count[CHARGE] * self._rated_ah, counted_s, variance * self._rated_ah**2)

    def add(self, clock_s: float, relaxed: Relaxed, view: View, same_rest: bool) -> Anchors:
        """Record a rest, or a better reading of the newest one, and return all that are still usable."""
        earlier = self.rests[: max(self.count - same_rest, 0)]
        connected = self.totals.uncounted_ah2 - earlier["uncounted_ah2"] < (MOST_UNCOUNTED * self._rated_ah) ** 2
        keep = list(np.flatnonzero(connected & (clock_s - earlier["clock_s"] < OLDEST_S)))
        self.cut_off = self.cut_off if same_rest and not len(earlier) else len(earlier) > 0 and not connected.any()
        if len(keep) == MOST_RESTS:  # drop the rest that a newer one repeats most nearly
            charges_ah = np.append(earlier["charge_ah"], self.totals.charge_ah)
            keep.pop(int(np.argmin([abs(charges_ah[k + 1 :] - charges_ah[k]).min() for k in range(MOST_RESTS)])))
        last = len(keep)
        self.rests[:last] = self.rests[keep]
        self.readings[:last] = self.readings[keep]
        low, high = view.branch
        branch = (high + low) / 2
        branch_sigma = (high - low) * BRANCH_SIGMA
        self.rests[last] = (
            clock_s,
            self.totals.charge_ah,
            self.totals.counted_s,
            self.totals.uncounted_ah2,
            view.temperature_c,
            branch,
            branch_sigma,
        )
        self.readings[last] = (relaxed.voltage_v, relaxed.sigma_v)
        self.count = last + 1
        rests = self.rests[: self.count].copy()
        readings = self.readings[: self.count].astype(float)
        hours = (rests["counted_s"] - self.totals.counted_s) / 3600
        return Anchors(
            np.ascontiguousarray(readings[:, 0]),
            np.ascontiguousarray(readings[:, 1]),
            rests["charge_ah"] - self.totals.charge_ah - view.offset_c_rate * self._rated_ah * hours,
            np.sqrt((self.totals.uncounted_ah2 - rests["uncounted_ah2"]).clip(0)),
            hours,
            rests["temperature_c"],
            rests["branch"],
            rests["branch_sigma"],
        )

    def export(self) -> Saved:
        rests = self.rests[: self.count]
        readings = self.readings[: self.count]
        return {field: rests[field] for field in _FIELDS} | {
            "voltage_v": readings[:, 0],
            "voltage_sigma_v": readings[:, 1],
            "total_charge_ah": self.totals.charge_ah,
            "total_counted_s": self.totals.counted_s,
            "total_uncounted_ah2": self.totals.uncounted_ah2,
            "cut_off": self.cut_off,
        }

    def restore(self, saved: Saved) -> None:
        self.count = count = len(saved["clock_s"])
        for field in _FIELDS:
            self.rests[field][:count] = saved[field]
        self.readings[:count, 0] = saved["voltage_v"]
        self.readings[:count, 1] = saved["voltage_sigma_v"]
        for field, total in self.totals._asdict().items():  # only their differences mean anything
            self.rests[field][:count] += total - saved[f"total_{field}"]
        self.cut_off = bool(saved["cut_off"])
