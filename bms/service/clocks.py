"""Where the daemon's time comes from."""

import time

from bms.canbus import can


class BootClock:
    """Counts through suspend, and ignores the wall clock, which may step by days."""

    def __init__(self) -> None:
        self._offset_s = time.time() - time.clock_gettime(time.CLOCK_BOOTTIME)

    def now(self) -> float:
        return time.clock_gettime(time.CLOCK_BOOTTIME) + self._offset_s

    def stamp(self, _: can.Message) -> float:
        return time.clock_gettime(time.CLOCK_BOOTTIME) + self._offset_s

    def to_wall_s(self) -> float:
        """What to add to this clock's times before publishing them."""
        return time.time() - self.now()


class FrameClock(BootClock):
    """Follows the frames' own timestamps, for a simulator that runs faster than life."""

    def __init__(self) -> None:
        self._offset_s = self._latest_s = time.time()

    def now(self) -> float:
        return self._latest_s

    def stamp(self, message: can.Message) -> float:
        self._latest_s = message.timestamp + self._offset_s
        return self._latest_s

    def to_wall_s(self) -> float:
        return 0.0
