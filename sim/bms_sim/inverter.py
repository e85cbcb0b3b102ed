"""Inverters that know nothing of the pack but the frames they are sent, and may not obey all of them."""

import math
import struct
from collections import deque
from dataclasses import dataclass

TIMEOUT_S = 3.0
RAMP_S = 2.0
LIMITS, CHARGE, PYLONTECH_ALARMS, SMA_ALARMS, REQUESTS = 0x351, 0x355, 0x359, 0x35A, 0x35C


@dataclass(frozen=True)
class Habits:
    """The ways in which real inverters disobey."""

    obeys_current: bool = True
    obeys_voltage: bool = True
    meter_error_v: float = 0.0  # what its voltmeter reads above the truth
    lag_s: float = 0.0  # before it acts on a frame


OBEDIENT = Habits()


class Inverter:
    """It goes by the limits alone. The makes below also read the other frames."""

    timeout_s = TIMEOUT_S

    def __init__(self, most_a: float, habits: Habits = OBEDIENT) -> None:
        self._most_a, self._habits = most_a, habits
        self._waiting: deque[tuple[float, int, bytes]] = deque()
        self._heard_s: dict[int, float] = {}
        self.charge_v = self.charge_a = self.discharge_a = self.discharge_v = self.current_a = 0.0
        self.soc_pct = 0.0
        self.alarmed = self.asked_to_charge = False
        self.powered = False  # it would supply the house, with no grid and no sun

    def hear(self, frame_id: int, data: bytes, time_s: float) -> None:
        self._waiting.append((time_s + self._habits.lag_s, frame_id, data))
        self._act_on_frames(time_s)

    def _act_on_frames(self, time_s: float) -> None:
        while self._waiting and self._waiting[0][0] <= time_s:
            due_s, frame_id, data = self._waiting.popleft()
            self._heard_s[frame_id] = due_s
            if frame_id == LIMITS:
                self._take_limits(*(tenths / 10 for tenths in struct.unpack("<HhhH", data)))
            elif frame_id == CHARGE:
                self.soc_pct = struct.unpack_from("<H", data)[0]
            elif frame_id == PYLONTECH_ALARMS:
                self.alarmed = any(data[:2])
            elif frame_id == SMA_ALARMS:
                self.alarmed = any(byte >> bit & 0b11 == 0b01 for byte in data[:4] for bit in (0, 2, 4, 6))
            elif frame_id == REQUESTS:
                self.asked_to_charge = bool(data[0] & 0b11_0000)

    def _take_limits(self, charge_v: float, charge_a: float, discharge_a: float, discharge_v: float) -> None:
        self.charge_v, self.discharge_v = charge_v, discharge_v
        self.charge_a, self.discharge_a = charge_a, discharge_a

    def _is_silent(self, frame_id: int, time_s: float, step_s: float) -> bool:
        return time_s - self._heard_s.get(frame_id, -math.inf) > max(self.timeout_s, step_s)

    def _allowed_a(self, read_v: float, time_s: float, step_s: float) -> tuple[float, float]:
        """The most that it would charge, and discharge."""
        if self._is_silent(LIMITS, time_s, step_s):
            return 0.0, 0.0
        return (self.charge_a, self.discharge_a) if self._habits.obeys_current else (math.inf, math.inf)

    def _charges(self, could_charge: bool, read_v: float) -> bool:
        return could_charge

    def step(self, charging: bool, pack_v: float, time_s: float, step_s: float) -> float:
        """Its current: as much as it may, reached by a ramp. It holds the voltage limits by its own meter."""
        self._act_on_frames(time_s)
        read_v = pack_v + self._habits.meter_error_v
        charge_a, discharge_a = self._allowed_a(read_v, time_s, step_s)
        self.powered = discharge_a > 0
        charging = self._charges(charging, read_v)
        sign = 1 if charging else -1
        headroom_v = self.charge_v - read_v if charging else read_v - self.discharge_v
        flowing_a = max(sign * self.current_a, 0)
        target_a = min(self._most_a, charge_a if charging else discharge_a)
        if self._habits.obeys_voltage:
            target_a = min(target_a, max(flowing_a + 5 * self._most_a * headroom_v / pack_v, 0))
        self.current_a = sign * min(target_a, flowing_a + self._most_a * step_s / RAMP_S)
        return self.current_a


class Victron(Inverter):
    """Off-grid, a discharge limit of 0 A or 3 s of silence shuts it down, and it takes a while to start again.

    Its solar chargers go on.
    """

    restart_s = 30.0  # our assumption
    _was_on = False
    _off_until_s = -math.inf

    def _allowed_a(self, read_v: float, time_s: float, step_s: float) -> tuple[float, float]:
        charge_a, discharge_a = super()._allowed_a(read_v, time_s, step_s)
        if discharge_a <= 0 and self._was_on:
            self._off_until_s = time_s + self.restart_s
        self._was_on |= discharge_a > 0
        return charge_a, discharge_a if time_s >= self._off_until_s else 0.0


class Deye(Inverter):
    """It speaks the Pylontech dialect. A protection flag stops it, and it charges from the grid when it is asked to."""

    def _allowed_a(self, read_v: float, time_s: float, step_s: float) -> tuple[float, float]:
        return (0.0, 0.0) if self.alarmed else super()._allowed_a(read_v, time_s, step_s)

    def _charges(self, could_charge: bool, read_v: float) -> bool:
        return could_charge or self.asked_to_charge


class SunnyIsland(Inverter):
    """SMA's, off-grid. It ignores the discharge current limit, and stops by SOC and by the discharge voltage.

    Any alarm stops both directions. Under the discharge voltage it cannot start again, even to charge. Under its SOC
    level it sheds the house, and wakes every two hours to try a charge. With the charge voltage under the pack's, it
    discharges.
    """

    timeout_s = 60.0
    soc_level_pct = 3.0  # the owner's setting
    wake_every_s, awake_s = 7200.0, 360.0
    _asleep_since_s = math.inf

    def _take_limits(self, charge_v: float, charge_a: float, discharge_a: float, discharge_v: float) -> None:
        """A value that is out of its range leaves the last one standing."""
        self.charge_v = charge_v if 41 <= charge_v <= 63 else self.charge_v
        self.discharge_v = discharge_v if 41 <= discharge_v <= 48 else self.discharge_v
        self.charge_a = charge_a if 0 <= charge_a <= 1200 else self.charge_a

    def _allowed_a(self, read_v: float, time_s: float, step_s: float) -> tuple[float, float]:
        if self.alarmed or self._is_silent(CHARGE, time_s, step_s) or read_v < self.discharge_v:
            return 0.0, 0.0
        if self.soc_pct >= self.soc_level_pct:
            self._asleep_since_s = math.inf
            return self.charge_a, math.inf
        self._asleep_since_s = min(self._asleep_since_s, time_s)
        trying = (time_s - self._asleep_since_s) % self.wake_every_s < self.awake_s
        return self.charge_a if trying or self.current_a > 0 else 0.0, 0.0

    def _charges(self, could_charge: bool, read_v: float) -> bool:
        return could_charge and read_v < self.charge_v + 0.1
