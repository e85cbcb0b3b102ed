"""An inverter that knows nothing of the pack but the frames it is sent, and may not obey all of them."""

import math
import struct
from collections import deque
from dataclasses import dataclass

TIMEOUT_S = 3.0
RAMP_S = 2.0


@dataclass(frozen=True)
class Habits:
    """The ways in which real inverters disobey."""

    obeys_current: bool = True
    obeys_voltage: bool = True
    meter_error_v: float = 0.0  # what its voltmeter reads above the truth
    lag_s: float = 0.0  # before it acts on a frame


OBEDIENT = Habits()


class Inverter:
    def __init__(self, most_a: float, habits: Habits = OBEDIENT) -> None:
        self._most_a, self._habits, self._heard_s = most_a, habits, -math.inf
        self._waiting: deque[tuple[float, bytes]] = deque()
        self.charge_v = self.charge_a = self.discharge_a = self.discharge_v = self.current_a = 0.0

    def hear(self, frame_id: int, data: bytes, time_s: float) -> None:
        if frame_id == 0x351:
            self._waiting.append((time_s + self._habits.lag_s, data))
        self._take_limits(time_s)

    def _take_limits(self, time_s: float) -> None:
        while self._waiting and self._waiting[0][0] <= time_s:
            self._heard_s, data = self._waiting.popleft()
            self.charge_v, self.charge_a, self.discharge_a, self.discharge_v = (
                n / 10 for n in struct.unpack("<HhhH", data)
            )

    def step(self, charging: bool, pack_v: float, time_s: float, step_s: float) -> float:
        """Its current: as much as it may, reached by a ramp. It holds the voltage limits by its own meter."""
        self._take_limits(time_s)
        habits, read_v = self._habits, pack_v + self._habits.meter_error_v
        sign, limit_a = (1, self.charge_a) if charging else (-1, self.discharge_a)
        headroom_v = self.charge_v - read_v if charging else read_v - self.discharge_v
        flowing_a = max(sign * self.current_a, 0)
        target_a = min(self._most_a, limit_a if habits.obeys_current else math.inf)
        if habits.obeys_voltage:
            target_a = min(target_a, max(flowing_a + 5 * self._most_a * headroom_v / pack_v, 0))
        if time_s - self._heard_s > max(TIMEOUT_S, step_s):
            target_a = 0
        self.current_a = sign * min(target_a, flowing_a + self._most_a * step_s / RAMP_S)
        return self.current_a
