"""What a report keeps of a replay of any length."""

from collections import deque

import numpy as np

from bms.core.jobs import Event
from bms.core.results import RESULT, Results
from bms.core.sample import Block

MOST_POINTS = 4000


class Trace:
    def __init__(self, voltages: int) -> None:
        """With so many of those in a row."""
        self.rows = np.zeros(0, RESULT)
        self.cell_v = np.zeros((0, voltages), np.float32)  # as they were read
        self.events: deque[Event] = deque(maxlen=1000)
        self._stride, self._count = 1, 0

    def add(self, block: Block, results: Results) -> None:
        self.events.extend(results.events)
        kept = slice(-self._count % self._stride, None, self._stride)
        self.rows = np.concatenate([self.rows, results.rows[kept]])
        self.cell_v = np.concatenate([self.cell_v, block.cell_v[kept]], dtype=np.float32)
        self._count += len(results.rows)
        while len(self.rows) > MOST_POINTS:
            self.rows, self.cell_v, self._stride = self.rows[::2], self.cell_v[::2], 2 * self._stride
