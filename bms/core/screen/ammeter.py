"""What the current sensor cannot resolve. Currents are C-rates, and charges are shares of the rating.

- It is coarse: it reads in steps that are large for this pack.
- It misses a small load: it reads next to nothing for days, while the cells run down.
"""

import math

import numpy as np

from bms.core.numeric import Records, Saved, inlined, new_record, record

COARSE_C_RATE = (0.008, 0.06)  # design: a step in this range is coarse; larger ones are a test rig's settings
STEPS_TO_PROVE = 30  # design: changes of just one such step, between readings that each stood for a while
ROUNDING_LASTS_H = 4.0  # design: a steady load is rounded the same way for this long
IDLE_C_RATE = 0.003  # design: a smaller reading is next to nothing
IDLE_SETTLING_S = 6 * 3600.0  # physics: after this, the cells have relaxed
IDLE_LEAST_S = 36 * 3600.0  # design: a pack in daily use is never idle for this long
IDLE_FALL_V = 0.015  # design: a fall of the voltage since then, which the weather cannot explain,
IDLE_FALL_SOC = 0.04  # design: and of the SOC, beyond what was counted

AMMETER = record(
    "last",  # the reading
    "resolution",  # if that is coarse
    "least_step",
    "stood",  # the last reading that was repeated
    "missed",  # the load that it misses
    "idle_s",
    "idle_charge",
    "idle_from_v",  # these two are of when the cells had relaxed
    "idle_from_soc",
    steps=np.int64,
    is_repeated=bool,
)


@inlined
def _begin_idling(ammeter: Records) -> None:
    ammeter.idle_s = ammeter.idle_charge = 0.0
    ammeter.idle_from_v = ammeter.idle_from_soc = math.nan


@inlined
def miscount_variance(ammeter: Records, step_s: float) -> float:
    """Of the charge in one step. An error of sigma s that lasts for a time t adds 2 s^2 t to it each hour."""
    return float(2 * ammeter.resolution**2 / 12 * ROUNDING_LASTS_H * step_s / 3600)


@inlined
def _learn_resolution(ammeter: Records, c_rate: float) -> None:
    step = abs(c_rate - ammeter.stood)
    ammeter.stood = c_rate
    if 0 < step < ammeter.least_step / math.sqrt(2):
        ammeter.least_step = step
        ammeter.steps = 0
        ammeter.resolution = 0.0
    ammeter.steps += 0 < step < ammeter.least_step * math.sqrt(2)
    if ammeter.steps >= STEPS_TO_PROVE and COARSE_C_RATE[0] < ammeter.least_step < COARSE_C_RATE[1]:
        ammeter.resolution = ammeter.least_step


@inlined
def watch_resolution(ammeter: Records, step_s: float, c_rate: float) -> None:
    if c_rate != ammeter.last:
        ammeter.last = c_rate
        ammeter.is_repeated = False
    elif step_s and not ammeter.is_repeated:
        ammeter.is_repeated = True
        _learn_resolution(ammeter, c_rate)


@inlined
def watch_idling(ammeter: Records, step_s: float, c_rate: float, mean_v: float, soc: float) -> None:
    """Every few seconds is often enough."""
    if not abs(c_rate) < IDLE_C_RATE:
        ammeter.missed = 0.0
        _begin_idling(ammeter)
        return
    ammeter.idle_s += step_s
    if ammeter.idle_s < IDLE_SETTLING_S:
        ammeter.idle_from_v = mean_v
        ammeter.idle_from_soc = soc
        return
    ammeter.idle_charge += c_rate * step_s / 3600
    uncounted = ammeter.idle_from_soc + ammeter.idle_charge - soc
    if ammeter.idle_s > IDLE_LEAST_S and ammeter.idle_from_v - mean_v > IDLE_FALL_V and uncounted > IDLE_FALL_SOC:
        ammeter.missed = uncounted * 3600 / (ammeter.idle_s - IDLE_SETTLING_S + step_s)


class Ammeter:
    def __init__(self, rated_ah: float) -> None:
        self._rated_ah = rated_ah
        self.state = new_record(AMMETER, last=math.nan, least_step=math.inf, stood=math.nan)
        self.lose_sight()

    def lose_sight(self) -> None:
        _begin_idling(self.state)

    def export(self) -> Saved:
        return {"resolution_a": self.state.resolution * self._rated_ah}

    def restore(self, saved: Saved) -> None:
        if resolution := float(saved["resolution_a"]) / self._rated_ah:
            self.state.resolution = self.state.least_step = resolution
