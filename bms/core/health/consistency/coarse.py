"""A coarse fit of the record to one OCV curve, at every capacity. It is for comparing chemistries and ratings.

    V = ocv(z_0 + charge / capacity) + hysteresis h + resistance i

Each stretch of the record has its own z_0, which is fitted. Unlike identification, this has no freedom to bend the
curve, so a wrong curve cannot be made to fit. Charges are shares of the rating.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bms.core.cell.model import HYSTERESIS, OCV_SOC, REFERENCE_C, CellModel
from bms.core.health.consistency.tuning import CONSISTENCY
from bms.core.identify.placing import load_c_rate
from bms.core.identify.record import Record
from bms.core.numeric import Floats, Ints, kernel

FIRST_START_SOC = -0.02  # numerical: the values of z_0 that are tried begin here,
START_POINTS = 2  # numerical: lie this many points of the curve apart,
STARTS = 105  # numerical: and are so many
WIDE_SOC = np.arange(-1, 2, OCV_SOC[1])  # numerical: at a wrong capacity, the count runs far past both ends
PAST_END_V = 10.0  # numerical: how far the curve goes on over that
LEAST_STRETCH = 0.06  # design: of charge; a shorter stretch says nothing
ROW_CHARGE = 0.02  # numerical: a row is taken for each such charge
INDEPENDENT_CHARGE = 0.1  # design: the curve's error is a new one after this much
MOST_SHAPE_V = 0.1  # design: of the error that a curve's steep ends may claim
FREEDOM = 4.0  # design: of Student's t
BLURRING_V = 0.05  # physics: a drop under load that is this large blurs a plateau's steps


class Choice(NamedTuple):
    """Which stretches to take."""

    longest_s: float  # over which the count is trusted
    newest: int  # so many of the newest, and then the widest,
    most_rows: int  # until they have this many rows


@dataclass(frozen=True)
class Stretches:
    """Rows of the record, each in a stretch over which the count can be trusted. The newest stretch is first."""

    starts: Ints  # each stretch's first row
    from_s: Floats  # and that row's clock
    swings: Floats  # and the width of the charge that it covers
    rows: Ints  # of the record; from here on, all are by row
    charge: Floats  # since the stretch began
    voltage_v: Floats
    load_c_rate: Floats
    hysteresis: Floats

    @classmethod
    def of(cls, record: Record, offset_c_rate: float, scale: float, choice: Choice) -> "Stretches":
        """`scale` is the pack's size over its rating."""
        longest_s, newest, most_rows = choice
        charge = record["charge"] - offset_c_rate * record["flowing_h"]
        broken = (record.steps("gaps") > 0) | (record.steps("missed_variance") > (scale * ROW_CHARGE) ** 2)
        periods = (record["clock_s"][-1] - record["clock_s"]) // longest_s
        broken |= np.diff(periods, prepend=periods[0]) != 0
        parts: list[Ints] = []
        every = np.split(np.arange(len(record)), np.flatnonzero(broken))[::-1]
        for rows in every[:newest] + sorted(every[newest:], key=lambda rows: -np.ptp(charge[rows])):
            if sum(map(len, parts)) < most_rows and np.ptp(charge[rows]) > min(scale, 1) * LEAST_STRETCH:
                _, firsts = np.unique(record["throughput"][rows] // (scale * ROW_CHARGE), return_index=True)
                parts.append(rows[firsts][-most_rows:])
        rows = np.concatenate([np.zeros(0, int), *parts])
        lengths = np.array([len(part) for part in parts], int)
        starts = lengths.cumsum() - lengths
        return cls(
            starts=starts,
            from_s=record["clock_s"][rows[starts]],
            swings=np.array([np.ptp(charge[part]) for part in parts]),
            rows=rows,
            charge=charge[rows] - np.repeat(charge[rows[starts]], lengths),
            voltage_v=record["voltage_v"][rows],
            load_c_rate=load_c_rate(record)[rows],
            hysteresis=record["hysteresis_1"][rows],
        )

    def size_weight(self, model: CellModel, resistance_v: float) -> float:
        """Of any evidence on the pack's size. On a plateau only the steps show that, and a load hides them."""
        drop_v = resistance_v * float(np.median(abs(self.load_c_rate)))
        return 1 / (1 + (drop_v / BLURRING_V) ** 4) if model.properties.plateau else 1.0


def log_student(residual_v: Floats, variance_v2: Floats) -> Floats:
    """Each row's log-likelihood, weighed by its share of an independent one."""
    tail = 1 + residual_v**2 / (FREEDOM * variance_v2)
    powered = tail * np.square(np.square(tail))  # to FREEDOM + 1, which leaves one logarithm to take
    return np.asarray(np.log(powered * variance_v2) * (-ROW_CHARGE / INDEPENDENT_CHARGE / 2))


@kernel
def _find_best_starts(by_soc: Floats, first_points: Ints, ends: Ints, sums: Floats, found: Floats) -> None:
    """For each capacity and stretch, the sum over its rows at the best z_0. A stretch stops before its row in `ends`.

    `first_points` is [capacity, row]: the point of the curve at which the first z_0 puts that row.
    """
    last_point = by_soc.shape[1] - 1
    for k in range(len(found)):
        for stretch in range(len(ends)):
            for start in range(STARTS):
                sums[start] = 0.0
            for row in range(ends[stretch - 1] if stretch else 0, ends[stretch]):
                first_point = first_points[k, row]
                for start in range(STARTS):
                    sums[start] += by_soc[row, np.uint64(min(max(first_point + START_POINTS * start, 0), last_point))]
            best = sums[0]
            for start in range(STARTS):
                best = max(best, sums[start])
            found[k, stretch] = best


def log_likelihood(model: CellModel, seen: Stretches, capacities: Floats, resistance_v: float) -> Floats:
    """[capacity, stretch]. `resistance_v` is the drop at 1 C."""
    overpotential_v = resistance_v * seen.load_c_rate
    ocv_v = seen.voltage_v - overpotential_v - np.median(model.at(REFERENCE_C)[HYSTERESIS]) * seen.hysteresis

    # Each row's log-likelihood at each SOC. Arrays are [row, SOC].
    ends_v = model.ocv[0] - PAST_END_V, model.ocv[-1] + PAST_END_V
    curve_v = np.interp(WIDE_SOC, [WIDE_SOC[0], *OCV_SOC, WIDE_SOC[-1]], [ends_v[0], *model.ocv, ends_v[1]])
    level_v = max(CONSISTENCY.level_v, CONSISTENCY.makes_share * model.properties.makes_differ_v)
    shape_soc = CONSISTENCY.makes_share * model.properties.makes_differ_soc
    above_v = np.interp(WIDE_SOC + shape_soc, WIDE_SOC, curve_v)
    below_v = np.interp(WIDE_SOC - shape_soc, WIDE_SOC, curve_v)
    shape_v = np.minimum((above_v - below_v) / 2, MOST_SHAPE_V)
    variance_v2 = level_v**2 + shape_v**2 + (CONSISTENCY.load_share * overpotential_v[:, None]) ** 2
    by_soc = log_student(ocv_v[:, None] - curve_v, variance_v2)

    found = np.empty((len(capacities), len(seen.starts)))
    first_points = (FIRST_START_SOC + seen.charge / capacities[:, None] - WIDE_SOC[0]) / OCV_SOC[1] + 0.5
    ends = np.append(seen.starts[1:], len(by_soc))
    _find_best_starts(by_soc, np.floor(first_points).astype(np.int64), ends, np.empty(STARTS), found)
    return found
