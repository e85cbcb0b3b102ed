"""An inverter that knows nothing of the pack but the frames it is sent."""

import math
import struct

TIMEOUT_S = 3.0
RAMP_S = 2.0


class Inverter:
    def __init__(self, most_a: float) -> None:
        self._most_a, self._heard_s = most_a, -math.inf
        self.charge_v = self.charge_a = self.discharge_a = self.discharge_v = self.current_a = 0.0

    def hear(self, frame_id: int, data: bytes, time_s: float) -> None:
        if frame_id == 0x351:
            self.charge_v, self.charge_a, self.discharge_a, self.discharge_v = (
                n / 10 for n in struct.unpack("<HhhH", data)
            )
            self._heard_s = time_s

    def step(self, charging: bool, pack_v: float, time_s: float, step_s: float) -> float:
        """Its current: as much as it may, reached by a ramp. It holds the voltage limits by its own meter."""
        sign, most_a = (1, self.charge_a) if charging else (-1, self.discharge_a)
        headroom_v = self.charge_v - pack_v if charging else pack_v - self.discharge_v
        flowing_a = max(sign * self.current_a, 0)
        target_a = min(most_a, self._most_a, max(flowing_a + 5 * self._most_a * headroom_v / pack_v, 0))
        if time_s - self._heard_s > TIMEOUT_S:
            target_a = 0
        self.current_a = sign * min(target_a, flowing_a + self._most_a * step_s / RAMP_S)
        return self.current_a
