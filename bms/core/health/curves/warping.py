"""Dynamic time warping of two sequences of numbers."""

import math

import numpy as np

from bms.core.numeric import Floats, Ints, compiled


@compiled
def _costs(x: Floats, y: Floats, open_ends: bool) -> Floats:
    """Least summed squared difference up to each pair, at [i + 1, j + 1]. With open ends, x may start anywhere in y."""
    total = np.empty((len(x) + 1, len(y) + 1))
    total[0] = 0.0 if open_ends else np.inf
    total[:, 0] = np.inf
    total[0, 0] = 0.0
    for i in range(len(x)):
        above = total[i]
        row = total[i + 1]
        left = np.inf
        for j in range(len(y)):  # what does not wait for the cell to the left vectorises
            row[j + 1] = above[j] if above[j] < above[j + 1] else above[j + 1]
        for j in range(len(y)):
            best = row[j + 1]
            left = (x[i] - y[j]) ** 2 + (best if best < left else left)
            row[j + 1] = left
    return total


@compiled
def warp(x: Floats, y: Floats, open_ends: bool) -> tuple[float, Ints]:
    """The distance, and the path as rows of (index in x, index in y)."""
    total = _costs(x, y, open_ends)
    i = len(x)
    j = 1 + int(total[-1, 1:].argmin()) if open_ends else len(y)
    distance = math.sqrt(total[i, j])
    path = np.empty((len(x) + len(y), 2), np.int64)
    steps = 0
    while i > 0 and j > 0:
        steps += 1
        path[-steps, 0] = i - 1
        path[-steps, 1] = j - 1
        diagonal = total[i - 1, j - 1]
        up = total[i - 1, j]
        left = total[i, j - 1]
        if diagonal <= up and diagonal <= left:
            i = i - 1
            j = j - 1
        elif up <= left:
            i -= 1
        else:
            j -= 1
    return distance, path[len(path) - steps :]
