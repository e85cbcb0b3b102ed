"""A recording's times, as dates if it has them."""

from collections.abc import Sequence
from datetime import UTC, datetime, tzinfo

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from bms.core.numeric import Floats
from bms.outputs.rows import DATES_S


class TimeAxis:
    def __init__(self, first_s: float, last_s: float, origin_s: float, zone: tzinfo | None) -> None:
        self._first_s, self._last_s, self._origin_s, self._zone = first_s, last_s, origin_s, zone or UTC
        self._zone_words = f" ({zone})" if zone else ", in UTC unless the file's times name no zone"
        self._dated = DATES_S[0] < origin_s + first_s <= origin_s + last_s < DATES_S[1]
        self._unit, self._unit_s = ("days", 86400) if last_s - first_s > 3 * 86400 else ("hours", 3600)
        self.label = "Date" if self._dated else f"{self._unit.capitalize()} from the start"

    def places(self, times_s: Floats | Sequence[float], axes: Axes) -> Floats:
        """Where those times lie on these axes, whose marks are set to match."""
        if not self._dated:
            return np.asarray(np.subtract(times_s, self._first_s) / self._unit_s)
        locator = AutoDateLocator(tz=self._zone, minticks=3, maxticks=8)  # type: ignore[no-untyped-call]
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator, tz=self._zone))  # type: ignore[no-untyped-call]
        return np.asarray(np.add(times_s, self._origin_s) / 86400)

    def words(self, time_s: float) -> str:
        if not self._dated:
            return f"{(time_s - self._first_s) / self._unit_s:.1f} {self._unit} in"
        moment = datetime.fromtimestamp(time_s + self._origin_s, self._zone)
        return f"{moment.day} {moment:%b %Y, %H:%M}"

    def span_words(self) -> str:
        length = f"{(self._last_s - self._first_s) / self._unit_s:.1f} {self._unit} of readings"
        return (
            f"{length}, from {self.words(self._first_s)} to {self.words(self._last_s)}{self._zone_words}."
            if self._dated
            else f"{length}."
        )
