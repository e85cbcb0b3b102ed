"""Step 2: find SOC from one voltage, at the start, after a gap, or after a run of outliers.

One linearisation cannot do this on a plateau, so the posterior is summed over a grid of SOC. It is seldom needed, and
so is not compiled. Arrays are [cell, SOC].
"""

import numpy as np

from bms.core.cell.model import PAIRS, TABLE_SOC
from bms.core.filter.states import (
    BRANCH,
    BRANCH_V,
    ERROR_V,
    EXTRA_C_RATE,
    FAST_V,
    LOAD_ERROR,
    LOAD_V,
    R0_V,
    RESISTANCE,
    SLOW_CURRENT,
    SLOW_V,
    SOC,
    STATES,
    STATIC_ERROR,
    TOTAL_V,
    WEIGHT,
    Arrays,
)
from bms.core.filter.tuning import PRIOR, READING, RESTART
from bms.core.numeric import Bools, Floats, Ints

GRID = np.linspace(0, 1, RESTART.grid_steps + 1)[None]
AT_ONCE = 16  # numerical: cells, so that the arrays stay in the processor's cache
_ERRORS = (STATIC_ERROR, LOAD_ERROR)


def _lookup(curves: Floats, rows: Ints, soc: Floats) -> Floats:
    position = soc * (curves.shape[1] - 1)
    index = position.astype(int).clip(0, curves.shape[1] - 2)
    low = curves[rows[:, None], index]
    return np.asarray(low + (position - index) * (curves[rows[:, None], index + 1] - low))


def _start(arrays: Arrays, state: int, cells: Ints, value: Floats | float, variance: Floats) -> None:
    arrays.p[state][:, cells] = arrays.p[:, state, cells] = 0
    arrays.x[state, cells] = value
    arrays.p[state, state, cells] = variance


def _weigh(arrays: Arrays, cells: Ints, soc: Floats, cell_v: Floats) -> tuple[Floats, Floats, dict[int, Floats]]:
    """As `circuit.observe`: each reading's residual at an SOC, its variance, and H, with sigmas for the two errors."""
    x = arrays.x[:, cells, None]
    string = arrays.shared[0]
    variances = np.diagonal(arrays.p).T[:, cells, None]

    def curve(row: int) -> Floats:
        return np.asarray(np.interp(soc, TABLE_SOC, arrays.curves[row]))

    extra_v = curve(R0_V) * arrays.work[EXTRA_C_RATE, cells, None]
    ocv_v = _lookup(arrays.ocv, cells, soc)
    h = {RESISTANCE: curve(FAST_V) + extra_v, SLOW_CURRENT: curve(SLOW_V), BRANCH: curve(BRANCH_V)}
    own_v = sum(x[state] * effect_v for state, effect_v in h.items()) - h[RESISTANCE] + extra_v
    residual_v = cell_v[cells, None] - ocv_v - curve(TOTAL_V) - own_v
    fast_v = h[RESISTANCE]
    # The slope is taken towards the reading, so that the curve's steep foot cannot explain a voltage far above it.
    reach = np.copysign(max(RESTART.reach_sigmas * string["soc_error"], RESTART.least_reach_soc), residual_v)
    slope_v = (_lookup(arrays.ocv, cells, soc + reach) - ocv_v) / reach
    variance = string["noise_v"] ** 2 + string["make_v"] ** 2 + (slope_v * string["soc_error"]) ** 2
    variance += sum(effect_v**2 * variances[state] for state, effect_v in h.items())
    h |= {STATIC_ERROR: curve(ERROR_V), LOAD_ERROR: curve(LOAD_V) * (x[RESISTANCE] / READING.poor_resistance).clip(1)}
    # An unknown resistance may be many times the model's, so a large sag may be a poor cell and not an empty one.
    excess_v2 = np.minimum(residual_v * fast_v / x[RESISTANCE], RESTART.most_excess * fast_v**2).clip(0)
    variance += excess_v2 * variances[RESISTANCE] * (variances[RESISTANCE] > RESTART.unknown_resistance_variance)
    return residual_v, variance + h[STATIC_ERROR] ** 2 + h[LOAD_ERROR] ** 2, h


def _take_soc(arrays: Arrays, cells: Ints, soc: Floats, variance: Floats, cell_v: Floats) -> None:
    """The new SOC's error is whatever the other states' errors did to this reading, so it is correlated with them."""
    _start(arrays, SOC, cells, soc, variance)
    _, variance_v2, h = _weigh(arrays, cells, soc[:, None], cell_v)
    explained = np.sqrt(
        (RESTART.explained_share - variance / PRIOR.soc_variance).clip(0) * variance / variance_v2[:, 0]
    )
    for state in range(RESISTANCE, STATES):
        effect_v = h[state][:, 0]
        is_error = state in _ERRORS
        own_variance = effect_v**2 if is_error else arrays.p[state, state, cells]
        _start(arrays, state, cells, 0.0 if is_error else arrays.x[state, cells], own_variance)
        arrays.p[SOC, state, cells] = -explained * (1.0 if is_error else effect_v) * own_variance


def _acquire(arrays: Arrays, cells: Ints, cell_v: Floats) -> Bools:
    """Weigh "nothing flowed" against "something did". True where the reading replaced the old SOC."""
    old = arrays.x[SOC, cells]
    old_variance = arrays.p[SOC, SOC, cells]
    started = arrays.cells["started"][cells]
    is_bounded = started & ~arrays.cells["is_refuted"][cells]
    unwatched_s = np.where(is_bounded, arrays.cells["unwatched_s"][cells], np.inf).clip(max=RESTART.unbounded_s)
    moved_variance = (old_variance + (RESTART.unseen_c_rate * unwatched_s / 3600) ** 2).clip(max=100)
    residual_v, variance_v2, _ = _weigh(arrays, cells, GRID, cell_v)
    density = (1 + residual_v**2 / variance_v2 / RESTART.freedom) ** -((RESTART.freedom + 1) // 2) / np.sqrt(
        variance_v2
    )
    far, near = (
        np.exp(-0.5 * (GRID - old[:, None]) ** 2 / (prior[:, None] + RESTART.blur_soc**2))
        for prior in (moved_variance, old_variance)
    )
    with np.errstate(all="ignore"):
        evidence, first, second = GRID ** np.arange(3)[:, None] @ (far * density).T
        mean = first / evidence
        variance = np.maximum(second / evidence - mean**2, arrays.shared[0]["soc_error"] ** 2)
        idle_ratio = (near * density).sum(axis=1) / near.sum(axis=1) / (evidence / far.sum(axis=1))
        moved_chance = 1 / (1 + RESTART.idle_chance / (1 - RESTART.idle_chance) * idle_ratio)
    idle = started & (moved_chance < 0.5) & (evidence > 0)
    arrays.p[SOC, SOC, cells[idle]] += (moved_chance * (variance + (mean - old) ** 2))[idle]
    if (taken := ~idle & (evidence > 0)).any():
        _take_soc(arrays, cells[taken], mean[taken], variance[taken], cell_v)
    return np.asarray(taken)


def restart(arrays: Arrays, cell_v: Floats) -> None:
    """Take each cell's first reading, or its first after a gap. A reading that gives a new SOC is used up."""
    x, p, own = arrays[:3]
    weight = arrays.work[WEIGHT]
    due = np.flatnonzero((weight != 0) & (~own["started"] | (own["unwatched_s"] != 0) | own["is_refuted"]))
    unseen = due[(own["unwatched_s"][due] > 0) | own["is_refuted"][due] | (own["found_resistance"][due] == 0)]
    unknown = arrays.shared[0]["unknown_c_rate"][PAIRS - 1]
    _start(arrays, SLOW_CURRENT, unseen, 0.0, p[SLOW_CURRENT, SLOW_CURRENT, unseen] + unknown**2)
    for cells in np.split(due, range(AT_ONCE, len(due), AT_ONCE)):
        found = cells[_acquire(arrays, cells, cell_v)]
        own["found_resistance"][found] = x[RESISTANCE, found]
        own["static_v2"][found], own["load_v2"][found] = (p[state, state, found] for state in _ERRORS)
        own["jumps"][found] += own["started"][found]
        own["started"][found] = True
        own["found_s"][found] = 0
        weight[found] = 0.0
    weight *= own["started"]
    for field in ("unwatched_s", "unread_s", "outlier_s", "outliers", "is_refuted"):
        own[field][due] = 0
