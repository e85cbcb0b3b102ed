"""Step 5: correct the states, and keep them where they can be."""

from bms.core.filter import kalman
from bms.core.filter.states import BRANCH, GAIN, INNOVATION_V, OFFSET, PH, RESISTANCE, SOC, STATES, WEIGHT, Arrays
from bms.core.filter.tuning import BOUNDS
from bms.core.numeric import clamp, inlined


@inlined
def update(arrays: Arrays) -> None:
    x = arrays.x
    p = arrays.p
    work = arrays.work
    string = arrays.shared[0]
    kalman.correct(x, p, work[PH:], work[INNOVATION_V], work[WEIGHT])
    offsets_c_rate = 0.0
    started = 0
    for c in range(len(arrays.cells)):
        cell = arrays.cells[c]
        p[SOC, SOC, c] = max(p[SOC, SOC, c], 1e-8)
        if x[SOC, c] > string.top_soc:  # each state gives way by its covariance with SOC
            over = (x[SOC, c] - string.top_soc) / p[SOC, SOC, c]
            for state in range(STATES):
                x[state, c] -= p[SOC, state, c] * over
        x[SOC, c] = max(x[SOC, c], BOUNDS.soc[0])
        x[GAIN, c] = clamp(x[GAIN, c], *BOUNDS.gain)
        least_sigma = max(BOUNDS.gain_floor * cell.gain_sigma, BOUNDS.gain_doubt * abs(x[GAIN, c]))
        p[GAIN, GAIN, c] = max(p[GAIN, GAIN, c], least_sigma**2)
        x[RESISTANCE, c] = clamp(x[RESISTANCE, c], *BOUNDS.resistance)
        x[BRANCH, c] = clamp(x[BRANCH, c], -1.0, 1.0)
        offsets_c_rate += x[OFFSET, c] * cell.started
        started += cell.started
    # One sensor serves all cells, so its offset is their mean. They share the model's error, so its variance stays.
    if started:
        string.offset_c_rate = clamp(offsets_c_rate / started, -BOUNDS.offset_c_rate, BOUNDS.offset_c_rate)
