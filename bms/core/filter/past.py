"""What flowed before a cold start."""

import math

from bms.core.cell.model import PAIRS
from bms.core.filter.states import BRANCH, SLOW_CURRENT, SOC, STATES, Arrays
from bms.core.filter.tuning import PAST, PRIOR
from bms.core.numeric import inlined


@inlined
def infer_past(arrays: Arrays, step_s: float) -> None:
    """A pack that is found under load was probably under that load before.

    As its mean current shows, the priors of the slowest pair and of hysteresis are moved. A prior mean that moves by d
    moves the states by d P[:, j] / (its prior variance).
    """
    x = arrays.x
    p = arrays.p
    string = arrays.shared[0]
    string.awake_s += step_s
    string.awake_c_rate_s += step_s * string.current_c_rate
    if string.awake_s < PAST.first_s:
        return
    mean_c_rate = string.awake_c_rate_s / string.awake_s
    tau_s = string.tau_s[PAIRS - 1]
    soc = 0.0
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
    string.past_c_rate = past_c_rate
    string.past_branch = branch
