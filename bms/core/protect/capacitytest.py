"""One deep discharge, at the owner's wish, which the count between the ends then measures.

    waiting for a full charge -> discharging, with a charge limit of 0 A -> recharging to full -> done

A house takes a day or more to run a pack down, and the sensor's offset adds up meanwhile. So the result waits for the
recharge, which closes the count. The test only ever withholds charge, and gives that back on any doubt.
"""

import math
from collections.abc import Sequence

import numpy as np

from bms.core.cell.model import OCV_SOC, CellModel
from bms.core.digits import with_error
from bms.core.findings import Finding
from bms.core.jobs import Outbox
from bms.core.numeric import Records, Saved, inlined, new_record, record
from bms.core.protect.alarms import Alarm
from bms.core.protect.bounds import BOTTOM_GUARD_V
from bms.core.protect.stages import BULK, TEST, Charge, Stages, enter_stage
from bms.core.protect.voltages import USUAL_DROP_V
from bms.core.settings import CapacityTestSettings, Pack

STATUSES = (None, "waiting", "discharging", "recharging", "done", "timed_out", "alarm", "doubt", "cancelled")
NEVER, WAITING, DISCHARGING, RECHARGING, DONE, TIMED_OUT, ALARM, DOUBT, CANCELLED = range(len(STATUSES))
RESULT_S = 600.0  # design: the count has been reported when for this long
CHARGING_C_RATE = 0.02  # design: the charge has been under this
SPARE_RATIO = 1.5  # design: the floor is also where the cells can bear no more than this many times the load
SPARE_V = 0.03  # design: or the lowest cell is this near to where the limit ends, as that can fall within a minute;
STOPPED_SOC = 0.05  # design: or where, at this SOC or less,
STOPPED_C_RATE = 0.005  # design: the inverter draws no more than this
DOUBTS = ("current_sensor", "model")  # a wrong sign or scale of the current is among the model's mistakes
_WORDS = {
    WAITING: "A capacity test will begin after the next full charge.",
    DISCHARGING: "The capacity test has begun. The pack is not charged until the house has run it down.",
    RECHARGING: "The capacity test has reached its floor. The result follows the next full charge.",
    TIMED_OUT: "The capacity test was given up, as the pack was not run down in time. It may be charged again.",
    ALARM: "The capacity test was given up because of an alarm. The pack may be charged again.",
    DOUBT: "The capacity test was given up, as the current is in doubt. The pack may be charged again.",
    CANCELLED: "The capacity test was cancelled.",
}

STATE = record(
    "every_s",
    "most_s",
    "floor_soc",
    "floor_v",  # the OCV there
    "least_v",  # under load
    "elapsed_s",  # in this status
    status=np.int64,
    hindrance=np.int64,  # ALARM, DOUBT or 0
)


@inlined
def _next_status(test: Records, stages: Records, now: Charge, limit_c_rate: float) -> int:
    if test.status == WAITING:
        return WAITING if stages.test_waits else int(test.hindrance or DISCHARGING)
    if test.status == DISCHARGING:
        # The estimate of a pack that has never been low may be far off, so the lowest cell's voltage decides.
        is_at_floor = now.min_v - USUAL_DROP_V * now.c_rate <= test.floor_v
        is_near_limit = limit_c_rate < -SPARE_RATIO * now.c_rate or now.min_v <= test.least_v
        inverter_has_stopped = now.soc <= max(test.floor_soc, STOPPED_SOC) and now.c_rate > -STOPPED_C_RATE
        if is_at_floor or is_near_limit or inverter_has_stopped:
            return RECHARGING
        return int(test.hindrance or (TIMED_OUT if test.elapsed_s > test.most_s else DISCHARGING))
    if test.status == RECHARGING:
        test.elapsed_s *= not stages.test_waits and now.c_rate < CHARGING_C_RATE
        return DONE if test.elapsed_s > RESULT_S else RECHARGING
    return WAITING if test.elapsed_s > test.every_s else int(test.status)


@inlined
def _enter(test: Records, stages: Records, status: int) -> None:
    test.status = status
    test.elapsed_s = 0.0
    stages.test_waits = status in (WAITING, RECHARGING)
    if status == DISCHARGING or stages.stage == TEST:
        enter_stage(stages, TEST if status == DISCHARGING else BULK, 0.0)


@inlined
def follow_test(test: Records, stages: Records, step_s: float, now: Charge, limit_c_rate: float) -> bool:
    """True if its status has changed. `limit_c_rate` is the discharge that the cells can bear."""
    test.elapsed_s += step_s
    status = _next_status(test, stages, now, limit_c_rate)
    has_changed = bool(status != test.status)
    if has_changed:
        _enter(test, stages, status)
    return has_changed


class CapacityTest:
    def __init__(self, pack: Pack, stages: Stages, outbox: Outbox) -> None:
        settings = pack.charging.capacity_test if pack.charging else CapacityTestSettings()
        self._stages = stages
        self._outbox = outbox
        self._told = NEVER
        self.state = new_record(
            STATE,
            every_s=86400 * (settings.every_days or math.inf),
            most_s=86400 * settings.most_days,
            floor_soc=settings.floor_soc_pct / 100,
            least_v=pack.min_v + BOTTOM_GUARD_V + SPARE_V,
        )

    @property
    def is_under_way(self) -> bool:
        return bool(WAITING <= self.state["status"] <= RECHARGING)

    def take_model(self, model: CellModel) -> None:
        self.state.floor_v = np.interp(self.state.floor_soc, OCV_SOC, model.ocv)

    def ask(self, is_wanted: bool) -> None:
        if self._stages.stage and is_wanted != self.is_under_way:
            _enter(self.state, self._stages.state, WAITING if is_wanted else CANCELLED)

    def take_news(self, alarms: Sequence[Alarm], findings: Sequence[Finding], result: Records) -> None:
        is_doubted = any(finding.cause in DOUBTS for finding in findings)
        # Sound cells part from each other at both ends, where the limits guard each of them.
        is_alarmed = any((alarm.name, alarm.level) != ("spread", "warning") for alarm in alarms)
        self.state["hindrance"] = ALARM if is_alarmed else DOUBT * is_doubted
        if (status := int(self.state["status"])) != self._told:
            self._told = status
            held = with_error(result["capacity_ah"], result["capacity_sigma_ah"], "Ah")
            text = _WORDS.get(status, f"The capacity test is done. The pack holds {held}.")
            self._outbox.say("capacity_test", text, status=STATUSES[status])

    def export(self) -> Saved:
        return {
            "status": self.state["status"],
            "elapsed_s": self.state["elapsed_s"],
            "waits": self._stages.state["test_waits"],
        }

    def restore(self, saved: Saved) -> None:
        """After the stages. Without those, no test can go on."""
        self.state.status = self._told = int(saved["status"])
        self.state.elapsed_s = float(saved["elapsed_s"])
        self._stages.state.test_waits = bool(saved["waits"])
        if self.is_under_way and not self._stages.stage:
            _enter(self.state, self._stages.state, CANCELLED)
