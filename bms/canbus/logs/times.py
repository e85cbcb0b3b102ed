"""What a log's times mean: their unit, and whether each counts from the frame before."""

from collections.abc import Sequence

import numpy as np

UNITS_S = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
EPOCH_S = (1e9, 2.2e9)  # 2001 to 2039
FASTEST_PERIOD_S = (0.004, 60.0)  # of a bus's most frequent id
BUSY_IDS, BUSY_PERIOD_S = 8, 5.0  # with more ids than this, one comes more often than that


def are_intervals(times: Sequence[float]) -> bool:
    """A clock moves on. Intervals stay in one range: they fall again and again, or are all the same."""
    values = np.array(times)
    if len(values) < 6 or not 0 <= values.min() <= np.median(values) < 1e5:
        return False
    early, late = values[: len(values) // 3 + 1], values[len(values) // 2 :]
    repeats = values[0] == 0 < values[1] and np.ptp(values[1:]) == 0
    return bool(repeats or ((np.diff(values) < 0).sum() >= 2 and np.mean(late <= early.max()) > 0.5))


def plausible_units(times: Sequence[float], keys: Sequence[int]) -> list[str]:
    """The units in which these frames could have come from a bus."""
    values, ids = np.array(times), np.array(keys)
    if are_intervals(times):
        values = values.cumsum()
    spans = [values[ids == key] for key in np.unique(ids)]
    period = min((np.ptp(own) / (len(own) - 1) for own in spans if len(own) > 2 and np.ptp(own)), default=np.nan)
    longest_s = BUSY_PERIOD_S if len(spans) > BUSY_IDS else FASTEST_PERIOD_S[1]
    paced = [name for name, unit_s in UNITS_S.items() if FASTEST_PERIOD_S[0] <= period * unit_s <= longest_s]
    dated = [name for name, unit_s in UNITS_S.items() if EPOCH_S[0] < values[0] * unit_s < EPOCH_S[1]]
    if dated == ["s"] and paced and "s" not in paced:  # a 32-bit counter passes through that range too
        return paced
    return dated if dated and (dated != ["s"] or len(paced) < 2) else paced
