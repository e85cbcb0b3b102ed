"""Kalman arithmetic over every cell at once: x is [state, cell], P is [state, state, cell].

Only the upper triangle of P is kept. Cells are the inner loop, so that each pass compiles to vector instructions.
"""

from bms.core.numeric import Floats, inlined


@inlined
def predict(p: Floats, decay: Floats, coupling: Floats, noise: Floats) -> None:
    """P = F P F' + diag(noise), where F is diag(decay) plus, in row 0, coupling[j - 1] in column j."""
    states, _, cells = p.shape
    for j in range(1, len(coupling) + 1):
        for c in range(cells):
            p[0, 0, c] += coupling[j - 1, c] * (2 * p[0, j, c] + coupling[j - 1, c] * p[j, j, c])
        for b in range(1, states):
            row, column = min(j, b), max(j, b)
            for c in range(cells):
                p[0, b, c] += coupling[j - 1, c] * p[row, column, c]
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
    states, cells = h.shape
    for a in range(states):
        for c in range(cells):
            ph[a, c] = 0
        for b in range(states):
            row, column = min(a, b), max(a, b)
            for c in range(cells):
                ph[a, c] += p[row, column, c] * h[b, c]
        for c in range(cells):
            variance[c] += h[a, c] * ph[a, c]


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
