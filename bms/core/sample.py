"""What goes into the engine."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np

from bms.core.numeric import Floats, inlined

MOST_C_RATE = 50.0  # physics: no cell carries more
ANY_SOC_SIGMA = 0.29  # physics: of an SOC that may be anywhere
GAIN_SIGMA = 0.006  # design: of the current sensor, in whose amp-hours every capacity is
PLAUSIBLE_C = (-60.0, 120.0)  # physics: a working cell's temperatures
GAP_S = 600.0  # design: a longer step is a gap in the recording
LONGEST_STEP_S = 3660.0  # design: up to an hour, and a logger's jitter, long steps may be a recording's habit
HABIT_RATIO = 3.0  # design: if the step before was at least this share as long


@dataclass(slots=True)
class Sample:
    """One instant of a pack. Whatever is unknown is NaN."""

    time_s: float
    current_a: float  # the mean since the last sample; positive when charging
    cell_v: (
        Floats  # NaN where a cell has no new reading. Of a pack that sends only its extremes, the lowest and highest
    )
    temperature_c: float = math.nan  # of a pack with one thermometer
    paired_a: Floats | None = None  # the current at each reading's own instant, if that is not `current_a`
    probes_c: Floats | None = None  # each thermometer's last reading, in place of that; -inf if it sends no valid one
    pack_v: float = math.nan
    extreme_cells: tuple[float, float] = (math.nan, math.nan)  # their numbers, from 1
    reported: Floats | None = None  # what a managed battery says of itself, as protect/managed.py lays it out


TIME_S, CURRENT_A, PACK_V, LOWEST_NUMBER, HIGHEST_NUMBER, PACK_COLUMNS = range(6)


class Block(NamedTuple):
    """Samples as rows. What a source never gives has no columns."""

    pack: Floats  # [row, the columns above]
    cell_v: Floats
    paired_a: Floats  # a column for each cell, or one for all
    probes_c: Floats
    reported: Floats
    may_be_blank: bool  # as in a table, a row with no temperature is no sign of a lost thermometer

    @classmethod
    def of(cls, samples: Sequence[Sample]) -> "Block":
        """Of one source, and at least one."""
        first = samples[0]
        one_thermometer = first.probes_c is None
        return cls(
            np.array([(s.time_s, s.current_a, s.pack_v, *s.extreme_cells) for s in samples], float),
            np.array([s.cell_v for s in samples], float),
            np.array([() if s.paired_a is None else s.paired_a for s in samples], float),
            np.array([(s.temperature_c,) if one_thermometer else s.probes_c for s in samples], float),
            np.array([() if s.reported is None else s.reported for s in samples], float),
            one_thermometer,
        )

    def part(self, first: int, last: int) -> "Block":
        pack, cell_v, paired_a, probes_c, reported = (array[first:last] for array in self[:5])
        return Block(pack, cell_v, paired_a, probes_c, reported, self.may_be_blank)

    def each_row(self) -> Iterator["Block"]:
        return (self.part(row, row + 1) for row in range(len(self.pack)))


def in_blocks(samples: Iterator[Sample], most_rows: int) -> Iterator[Block]:
    while some := list(islice(samples, most_rows)):
        yield Block.of(some)


@inlined
def is_gap(step_s: float, previous_step_s: float) -> bool:
    """A step over ten minutes is a gap, unless steps of about that length are this recording's habit."""
    return step_s > GAP_S and (step_s > HABIT_RATIO * previous_step_s or step_s > LONGEST_STEP_S)
