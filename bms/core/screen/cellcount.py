"""Whether the pack's own voltmeter shows more or fewer cells than the configuration has."""

import math

LEAST_CELLS = 0.7  # design: a smaller difference is no cell,
LEAST_SHARE = 0.008  # design: nor is one within the voltmeter's error
MOST_SHARE = 0.55  # design: a larger one is a voltmeter outside an open switch, or in another unit
TOLD_AFTER_S = 120.0  # design


class CellCount:
    def __init__(self, count: int) -> None:
        self._count = count
        self._more = 0
        self._differed_s = 0.0
        self._agreed_s = 0.0

    def step(self, step_s: float, pack_v: float, min_v: float, max_v: float, sum_v: float) -> int:
        """How many more there seem to be. A voltmeter that has long agreed and then does not is itself at fault."""
        if not (pack_v > 0 and min_v > 0):
            return self._told
        cell_v = sum_v / self._count if sum_v > 0 else min(max(pack_v / self._count, min_v), max_v)
        more = pack_v / cell_v - self._count
        if abs(more) < max(LEAST_CELLS, LEAST_SHARE * self._count):
            self._agreed_s += step_s
            self._differed_s = 0.0
        elif abs(more) < MOST_SHARE * max(self._count, pack_v / cell_v) and math.isfinite(more):
            self._more = self._more if self._told else round(more)
            self._differed_s += step_s
        return self._told

    @property
    def _told(self) -> int:
        return self._more if self._differed_s > TOLD_AFTER_S + self._agreed_s else 0
