"""Faults of the current sensor that show over minutes or days, and not in one step.

- It is frozen: its reading stands still, while the cells' voltage goes up and down as only a changing current makes it.
- It is coarse: it reads in steps that are large for this pack.
- It misses a small load: it reads next to nothing for days, while the cells run down.
- It is bypassed: from one full charge to the next, what it counts is far from adding up to nothing.

Currents are C-rates, and charges are shares of the rating.
"""

import math

import numpy as np

from bms.core.numeric import Records, Saved, inlined, new_record, record
from bms.core.sample import ANY_SOC_SIGMA

WINDOW_S = 120.0  # design: the voltage is averaged over this long
SETTLING_S = 600.0  # physics: for so long after a change, the cells relax faster than a small load moves them
LEAST_MOVE_V = 0.003  # design: from one window to the next
MOVES = 2  # design: so many, both up and down, prove that the current changes
DISTRUSTED_S = 3 * 86400.0  # design: for so long afterwards, the same standing reading needs no new proof
UNSEEN_C_RATE = 0.07  # design: the least sigma of the current while the sensor is frozen,
UNSEEN_LASTS_H = 4.0  # design: which keeps to one direction for this long
COARSE_C_RATE = (0.008, 0.06)  # design: a step in this range is coarse; larger ones are a test rig's settings
STEPS_TO_PROVE = 30  # design: changes of just one such step, between readings that each stood for a while
ROUNDING_LASTS_H = 4.0  # design: a steady load is rounded the same way for this long
IDLE_C_RATE = 0.003  # design: a smaller reading is next to nothing
IDLE_SETTLING_S = 6 * 3600.0  # physics: after this, the cells have relaxed
IDLE_LEAST_S = 36 * 3600.0  # design: a pack in daily use is never idle for this long
IDLE_FALL_V = 0.015  # design: a fall of the voltage since then, which the weather cannot explain,
IDLE_FALL_SOC = 0.04  # design: and of the SOC, beyond what was counted
UNBALANCED_CHARGE = 0.15  # design: a net count between two full charges that no balancer or gain error explains,
UNBALANCED_SHARE = 0.25  # design: as a share of all that was counted, so that a wrong rating does not matter,
LEARNT_OFFSET_C_RATE = 0.01  # design: beyond that of the largest offset which the model can learn
BYPASSED_S = 14 * 86400.0  # design: it is then distrusted for this long, or until a cycle adds up again


AMMETER = record(
    "least_move_v",
    "last",  # the reading
    "still_s",  # for how long it has not changed
    "unseen_c_rate",  # the sigma of the current, while the sensor is frozen
    "frozen_at",  # the reading at which it last froze
    "distrusted_s",  # that are left
    "resolution",  # if that is coarse
    "least_step",
    "stood",  # the last reading that was repeated
    "missed",  # the load that it misses
    "window_s",
    "window_volt_seconds",
    "window_v",  # the last window's mean
    "idle_s",
    "idle_charge",
    "idle_from_v",  # these two are of when the cells had relaxed
    "idle_from_soc",
    "deadband",
    "net_charge",  # these three are since the pack was last full, and NaN after a gap
    "throughput",
    "since_full_h",
    "bypassed",  # the mean current that it did not count, while it is distrusted for that
    steps=np.int64,
    rises=np.int64,
    falls=np.int64,
    is_frozen=bool,
    lately_frozen=bool,
)


@inlined
def _begin_windows(ammeter: Records) -> None:
    ammeter.window_s = ammeter.window_volt_seconds = 0.0
    ammeter.window_v = math.nan
    ammeter.rises = ammeter.falls = 0


@inlined
def _begin_idling(ammeter: Records) -> None:
    ammeter.idle_s = ammeter.idle_charge = 0.0
    ammeter.idle_from_v = ammeter.idle_from_soc = math.nan


@inlined
def freeze(ammeter: Records, unseen_c_rate: float) -> None:
    """The voltages have contradicted the reading, and it has not changed since."""
    ammeter.unseen_c_rate = max(unseen_c_rate, UNSEEN_C_RATE)
    ammeter.is_frozen = True


@inlined
def is_blind(ammeter: Records) -> bool:
    """A current may be flowing of which the reading says nothing."""
    return bool(ammeter.is_frozen or ammeter.bypassed > 0)


@inlined
def miscount_variance(ammeter: Records, step_s: float) -> float:
    """Of the charge in one step. An error of sigma s that lasts for a time t adds 2 s^2 t to it each hour."""
    if ammeter.bypassed:
        return float(2 * ammeter.unseen_c_rate**2 * UNSEEN_LASTS_H * step_s / 3600)
    if ammeter.is_frozen:
        return float(2 * ammeter.unseen_c_rate**2 * min(ammeter.still_s / 3600, UNSEEN_LASTS_H) * step_s / 3600)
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
def _watch_voltage(ammeter: Records, step_s: float, mean_v: float, drop_v: float) -> None:
    ammeter.window_s += step_s
    ammeter.window_volt_seconds += step_s * mean_v
    if ammeter.window_s < WINDOW_S:
        return
    window_v = ammeter.window_volt_seconds / ammeter.window_s
    least_v = ammeter.least_move_v + drop_v * max(ammeter.resolution, COARSE_C_RATE[0])  # it may change within a step
    ammeter.rises += window_v - ammeter.window_v > least_v
    ammeter.falls += window_v - ammeter.window_v < -least_v
    ammeter.window_v = window_v
    ammeter.window_s = ammeter.window_volt_seconds = 0.0
    if min(ammeter.rises, ammeter.falls) >= MOVES:
        ammeter.rises = ammeter.falls = 0
        ammeter.frozen_at = ammeter.last
        ammeter.distrusted_s = DISTRUSTED_S
    if ammeter.distrusted_s > 0 and abs(ammeter.last - ammeter.frozen_at) <= 1e-9 * abs(ammeter.last):
        ammeter.is_frozen = True


@inlined
def watch_ammeter(ammeter: Records, step_s: float, c_rate: float, mean_v: float, drop_v: float) -> None:
    """`mean_v` is NaN where it moves for other reasons, as near the ends. `drop_v` is what 1 C moves it by."""
    if c_rate != ammeter.last:
        ammeter.last = c_rate
        ammeter.is_frozen = False
        if ammeter.still_s:
            ammeter.still_s = 0.0
            ammeter.unseen_c_rate = UNSEEN_C_RATE
            _begin_windows(ammeter)
    elif step_s:
        if not ammeter.still_s:
            _learn_resolution(ammeter, c_rate)
        ammeter.still_s += step_s
        if ammeter.still_s > SETTLING_S:
            _watch_voltage(ammeter, step_s, mean_v, drop_v)
    ammeter.distrusted_s = max(ammeter.distrusted_s - step_s, 0.0)
    ammeter.lately_frozen = ammeter.is_frozen or ammeter.distrusted_s > 0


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


@inlined
def bypassed_soc_sigma(ammeter: Records) -> float:
    """What has probably gone uncounted since the pack was full. The model was learnt from that count too."""
    missed = ammeter.bypassed * ammeter.since_full_h
    return float(missed if missed < ANY_SOC_SIGMA else ANY_SOC_SIGMA * (ammeter.bypassed > 0))


@inlined
def watch_net_charge(ammeter: Records, step_s: float, c_rate: float, is_full: bool) -> None:
    """Between two full charges, as much has gone into the pack as has come out of it."""
    if step_s:
        ammeter.net_charge += c_rate * step_s / 3600
        ammeter.throughput += abs(c_rate) * step_s / 3600
        ammeter.since_full_h += step_s / 3600
    if not ammeter.distrusted_s:
        ammeter.bypassed = 0.0
    if not is_full:
        return
    explained_c_rate = LEARNT_OFFSET_C_RATE + ammeter.deadband + ammeter.resolution / 2
    unexplained = abs(ammeter.net_charge) - explained_c_rate * ammeter.since_full_h
    if unexplained > UNBALANCED_CHARGE and abs(ammeter.net_charge) > UNBALANCED_SHARE * ammeter.throughput:
        ammeter.bypassed = abs(ammeter.net_charge) / ammeter.since_full_h
        ammeter.distrusted_s = BYPASSED_S
    elif ammeter.bypassed and abs(ammeter.net_charge) < UNBALANCED_SHARE * (ammeter.throughput - UNBALANCED_CHARGE):
        ammeter.bypassed = ammeter.distrusted_s = 0.0
    ammeter.net_charge = ammeter.throughput = ammeter.since_full_h = 0.0


class Ammeter:
    def __init__(self, rated_ah: float, rounding_v: float, deadband_a: float) -> None:
        self._rated_ah = rated_ah
        self.state = new_record(
            AMMETER,
            least_move_v=LEAST_MOVE_V + 2 * rounding_v,
            last=math.nan,
            unseen_c_rate=UNSEEN_C_RATE,
            least_step=math.inf,
            stood=math.nan,
            deadband=deadband_a / rated_ah,
        )
        self.lose_sight()

    def lose_sight(self) -> None:
        _begin_windows(self.state)
        _begin_idling(self.state)
        self.state.net_charge = self.state.throughput = self.state.since_full_h = math.nan

    def export(self) -> Saved:
        return {
            "resolution_a": self.state.resolution * self._rated_ah,
            "frozen_a": self.state.frozen_at * self._rated_ah,
            "distrusted_s": self.state.distrusted_s,
            "bypassed_a": self.state.bypassed * self._rated_ah,
        }

    def restore(self, saved: Saved) -> None:
        if resolution := float(saved["resolution_a"]) / self._rated_ah:
            self.state.resolution = self.state.least_step = resolution
        self.state.frozen_at = float(saved["frozen_a"]) / self._rated_ah
        self.state.distrusted_s = float(saved["distrusted_s"])
        self.state.bypassed = float(saved["bypassed_a"]) / self._rated_ah
