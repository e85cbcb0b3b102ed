"""Step 2: find SOC from one voltage, at the start, after a gap, or after a run of outliers.

One linearisation cannot do this on a plateau, so the posterior is summed over a grid of SOC.
"""

import math

from bms.core.cell.model import PAIRS
from bms.core.filter import kalman
from bms.core.filter.circuit import observe
from bms.core.filter.states import (
    BRANCH,
    LOAD_ERROR,
    RESISTANCE,
    SLOW_CURRENT,
    SOC,
    STATES,
    STATIC_ERROR,
    WEIGHT,
    Arrays,
    H,
)
from bms.core.filter.tuning import PAST, PRIOR, READING, RESTART
from bms.core.numeric import Floats, inlined, lookup


@inlined
def _likelihood(arrays: Arrays, c: int, soc: float, voltage_v: float) -> tuple[float, float]:
    """Of a reading at an SOC, and that reading's sigma."""
    x, p, h, string = arrays.x, arrays.p, arrays.work[H:], arrays.shared[0]
    miss_v = voltage_v - observe(arrays, c, soc)
    # The slope is taken towards the reading, so that the curve's steep foot cannot explain a voltage far above it.
    reach = math.copysign(max(RESTART.reach_sigmas * string.soc_error, RESTART.least_reach_soc), miss_v)
    slope_v = (lookup(arrays.ocv, c, soc + reach) - lookup(arrays.ocv, c, soc)) / reach
    variance = string.noise_v**2 + (READING.timing_share * h[RESISTANCE, c]) ** 2 + (slope_v * string.soc_error) ** 2
    for state in range(RESISTANCE, STATES):
        variance += h[state, c] ** 2 * (1.0 if STATIC_ERROR <= state <= LOAD_ERROR else p[state, state, c])
    # An unknown resistance may be many times the model's, so a large sag may be a poor cell and not an empty one.
    if miss_v * h[RESISTANCE, c] > 0 and p[RESISTANCE, RESISTANCE, c] > RESTART.unknown_resistance_variance:
        excess = min(miss_v / h[RESISTANCE, c] / x[RESISTANCE, c], RESTART.most_excess)
        variance += h[RESISTANCE, c] ** 2 * p[RESISTANCE, RESISTANCE, c] * excess
    student = (1 + miss_v**2 / variance / RESTART.freedom) ** -((RESTART.freedom + 1) // 2)
    return student / math.sqrt(variance), math.sqrt(variance)


@inlined
def _take_soc(arrays: Arrays, c: int, soc: float, variance: float, voltage_v: float) -> None:
    """The new SOC's error is whatever the other states' errors did to this reading, so it is correlated with them."""
    x, p, h = arrays.x, arrays.p, arrays.work[H:]
    kalman.forget(x, p, SOC, c, soc, variance)
    sigma_v = _likelihood(arrays, c, soc, voltage_v)[1]
    explained = math.sqrt(max(RESTART.explained_share - variance / PRIOR.soc_variance, 0.0) * variance)
    for state in range(RESISTANCE, STATES):
        is_error = STATIC_ERROR <= state <= LOAD_ERROR
        own_variance = h[state, c] ** 2 if is_error else p[state, state, c]
        kalman.forget(x, p, state, c, 0.0 if is_error else x[state, c], own_variance)
        p[SOC, state, c] = -explained * (1.0 if is_error else h[state, c]) * own_variance / sigma_v


@inlined
def _acquire(arrays: Arrays, c: int, voltage_v: float, unwatched_s: float) -> bool:
    """Weigh "nothing flowed" against "something did". True if the reading replaced the old SOC."""
    old, old_variance = arrays.x[SOC, c], arrays.p[SOC, SOC, c]
    unseen = RESTART.unseen_c_rate * min(unwatched_s, RESTART.unbounded_s) / 3600
    moved_variance = min(old_variance + unseen**2, 100.0)
    far_prior = far_evidence = near_prior = near_evidence = first = second = 0.0
    for g in range(RESTART.grid_steps + 1):
        soc = g / RESTART.grid_steps
        density = _likelihood(arrays, c, soc, voltage_v)[0]
        far = math.exp(-0.5 * (soc - old) ** 2 / (moved_variance + RESTART.blur_soc**2))
        near = math.exp(-0.5 * (soc - old) ** 2 / (old_variance + RESTART.blur_soc**2))
        far_prior, far_evidence = far_prior + far, far_evidence + far * density
        near_prior, near_evidence = near_prior + near, near_evidence + near * density
        first, second = first + far * density * soc, second + far * density * soc**2
    if not far_evidence > 0:
        return False
    mean = first / far_evidence
    variance = max(second / far_evidence - mean**2, arrays.shared[0].soc_error ** 2)
    if math.isfinite(unwatched_s):
        idle_odds = RESTART.idle_chance / (1 - RESTART.idle_chance)
        moved_chance = 1 / (1 + idle_odds * (near_evidence / near_prior) / (far_evidence / far_prior))
        if moved_chance < 0.5:
            arrays.p[SOC, SOC, c] += moved_chance * (variance + (mean - old) ** 2)
            return False
    _take_soc(arrays, c, mean, variance, voltage_v)
    return True


@inlined
def restart(arrays: Arrays, cell_v: Floats) -> None:
    """Take each cell's first reading, or its first after a gap. A reading that gives a new SOC is used up."""
    x, p, string = arrays.x, arrays.p, arrays.shared[0]
    for c in range(len(cell_v)):
        cell = arrays.cells[c]
        if not arrays.work[WEIGHT, c] or (cell.started and cell.unwatched_s == 0):
            continue
        if cell.unwatched_s > 0 or not cell.found_resistance:
            variance = p[SLOW_CURRENT, SLOW_CURRENT, c] + string.unknown_c_rate[PAIRS - 1] ** 2
            kalman.forget(x, p, SLOW_CURRENT, c, 0.0, variance)
        if _acquire(arrays, c, cell_v[c], cell.unwatched_s if cell.started else math.inf):
            cell.found_resistance = x[RESISTANCE, c]
            cell.static_v2, cell.load_v2 = p[STATIC_ERROR, STATIC_ERROR, c], p[LOAD_ERROR, LOAD_ERROR, c]
            cell.jumps += cell.started
            cell.started, arrays.work[WEIGHT, c] = True, 0.0
        arrays.work[WEIGHT, c] *= cell.started
        cell.unwatched_s = cell.unread_s = cell.outlier_s = 0.0
        cell.outliers = 0


@inlined
def infer_past(arrays: Arrays, step_s: float) -> None:
    """A pack that is found under load was probably under that load before.

    As its mean current shows, the priors of the slowest pair and of hysteresis are moved. A prior mean that moves by d
    moves the states by d P[:, j] / (its prior variance).
    """
    x, p, string = arrays.x, arrays.p, arrays.shared[0]
    string.awake_s += step_s
    string.awake_c_rate_s += step_s * string.current_c_rate
    if string.awake_s < PAST.first_s:
        return
    mean_c_rate, tau_s, soc = string.awake_c_rate_s / string.awake_s, string.tau_s[PAIRS - 1], 0.0
    if abs(mean_c_rate) < PAST.rest_c_rate and string.past_c_rate == 0:
        string.awake_s = PAST.last_s
    if string.awake_s >= PAST.last_s or step_s == 0:
        return
    for c in range(x.shape[1]):
        soc += x[SOC, c] / x.shape[1]
    possible = max(soc if mean_c_rate > 0 else 1 - soc, 0.0)  # a full cell has not been discharging
    filled = 1 - math.exp(-possible * 3600 / tau_s / max(abs(mean_c_rate), 1e-6))
    past_c_rate = PAST.current_share * mean_c_rate * filled
    branch = PAST.branch_share * math.tanh(mean_c_rate / PAST.branch_c_rate) * min(possible / PAST.branch_soc, 1.0)
    slow_variance = string.unknown_c_rate[PAIRS - 1] ** 2 + PAST.least_c_rate**2
    slow = (past_c_rate - string.past_c_rate) * math.exp(-string.awake_s / tau_s) / slow_variance
    for state in range(STATES):
        for c in range(x.shape[1]):
            x[state, c] += p[min(state, SLOW_CURRENT), max(state, SLOW_CURRENT), c] * slow
            x[state, c] += p[state, BRANCH, c] * (branch - string.past_branch) / PRIOR.branch**2
    string.past_c_rate, string.past_branch = past_c_rate, branch
