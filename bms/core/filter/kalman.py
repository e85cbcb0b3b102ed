"""Kalman arithmetic over every cell at once: x is [state, cell], P is [state, state, cell].

Only the upper triangle of P is kept. Cells are the inner loop, so that each pass compiles to vector instructions.
"""

import numpy as np

from bms.core.filter.states import STATES
from bms.core.numeric import Floats, inlined


@inlined
def predict(p: Floats, decay: Floats, coupling: Floats, noise: Floats) -> None:
    """P = F P F' + diag(noise), where F is diag(decay) plus, in row 0, the two couplings in columns 1 and 2."""
    states, _, cells = p.shape
    for c in range(cells):
        first = coupling[0, c]
        second = coupling[1, c]
        across = first * (2 * p[0, 1, c] + first * p[1, 1, c] + 2 * second * p[1, 2, c])
        p[0, 0, c] += across + second * (2 * p[0, 2, c] + second * p[2, 2, c])
    for b in range(1, states):
        row = min(2, b)
        column = max(2, b)
        for c in range(cells):
            p[0, b, c] += coupling[0, c] * p[1, b, c] + coupling[1, c] * p[row, column, c]
    for a in range(states):
        for b in range(a, states):
            factor = decay[a] * decay[b]
            if factor != 1:
                for c in range(cells):
                    p[a, b, c] *= factor
        for c in range(cells):
            p[a, a, c] += noise[a, c]


@inlined
def project(p: Floats, h: Floats, ph: Floats, variance: Floats) -> None:
    """ph = P H', and variance (given as the measurement's) becomes the innovation's: H P H' + R."""
    for a in range(STATES):
        for c in range(h.shape[1]):
            total = 0.0
            for b in range(STATES):  # a constant count, so that this unrolls, and the loop over cells is the inner one
                total += p[np.uint64(min(a, b)), np.uint64(max(a, b)), c] * h[b, c]
            ph[a, c] = total
    for c in range(h.shape[1]):
        total = variance[c]
        for a in range(STATES):
            total += h[a, c] * ph[a, c]
        variance[c] = total


@inlined
def correct(x: Floats, p: Floats, ph: Floats, innovation: Floats, weight: Floats) -> None:
    """The update, with weight = 1 / innovation variance; a weight of 0 leaves a cell as it is."""
    states, cells = x.shape
    for a in range(states):
        for c in range(cells):
            x[a, c] += ph[a, c] * weight[c] * innovation[c]
        for b in range(a, states):
            for c in range(cells):
                p[a, b, c] -= ph[a, c] * ph[b, c] * weight[c]


@inlined
def forget(x: Floats, p: Floats, state: int, cell: int, value: float, variance: float) -> None:
    """Start one state afresh, independent of the others."""
    for other in range(len(x)):
        p[min(state, other), max(state, other), cell] = 0
    x[state, cell] = value
    p[state, state, cell] = variance
