"""What every source of evidence is, and the estimator's context: all that a source may touch."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from bms.core.count import MISSED_VARIANCE
from bms.core.filter.ekf import CellFilter
from bms.core.filter.view import Correction, Handover, Instant
from bms.core.health.capacity.estimate import CapacityEstimate
from bms.core.health.diagnosis import Diagnosis
from bms.core.health.measurement import Measurement
from bms.core.health.trends import History
from bms.core.identify.trends import Trends
from bms.core.jobs import Job, Outbox, Result
from bms.core.numeric import Bools, Floats, Records, Saved, median, read_only, record
from bms.core.pack.window import Window
from bms.core.settings import Pack

MOVED_ENDS = 0.02  # design: of the rating; a learnt capacity that changes by more makes the window's ends void


STEP = record(
    "clock_s",  # the pack's own time, which never steps
    "step_s",
    "current_a",
    "c_rate",
    "min_v",  # of the cells' last readings
    "max_v",
    "resolution_c_rate",  # of the current sensor, if that is coarse
)


class Tick(NamedTuple):
    """One step with a known current. It is used again for the next, so copy what must last."""

    step: Records  # an array of one
    totals: Floats  # the count, as core/count.py lays it out, with this step in it
    fresh_v: Floats  # NaN for a cell without a new, believable reading
    readings: Records  # the screen's, with each cell's last `voltage_v`
    live_v: Floats  # the last reading, or NaN if that is stale or in doubt
    rows: Floats  # these two are the view's
    string: Records


@dataclass(frozen=True)
class Gap:
    duration_s: float  # infinite before the first sample
    missed_soc: float  # the sigma of what probably flowed
    timed: bool = True  # False if it may have been much longer


class Source(Protocol):
    """It watches the pack, does its slow work in jobs, and hands what it finds to the Context.

    The watching is compiled: health/watch.py lists each source's functions, and the methods that they call for.
    """

    def take_model(self) -> None:
        """The view has another model."""

    def lose_sight(self, clock_s: float) -> None:
        """The current is unknown from here on: finish what was under way."""

    def wake(self, gap: Gap) -> None:
        """The current is known again."""

    def forget(self, cell: int) -> None:
        """That cell has been replaced."""

    def doubt_model(self) -> None:
        """The restored state was learnt under another cell model or rating: forget what rested on that."""

    def export(self) -> Saved: ...

    def restore(self, saved: Saved) -> None: ...


class Estimators(NamedTuple):
    """What the sources' evidence goes to."""

    ekf: CellFilter
    window: Window
    capacity: CapacityEstimate
    history: History
    diagnosis: Diagnosis


class Context:
    """A source reads `pack` and `view`. It changes nothing but through these methods, and never from a job's work."""

    def __init__(self, pack: Pack, estimators: Estimators, tick: Tick, outbox: Outbox) -> None:
        self.pack = pack
        self._step = tick.step[0]
        self._count = tick.totals
        self.count = read_only(tick.totals)
        self.view = estimators.ekf.view
        self._ekf, self._window, self._capacity, self._history, self._diagnosis = estimators
        self._outbox = outbox
        self.restarts = 0  # times that learning has begun anew

    @property
    def busy(self) -> bool:
        return bool(self._outbox.jobs)

    @property
    def capacity_sigma_ah(self) -> Floats:
        return self._capacity.sigma_ah

    @property
    def capacity_ah(self) -> Floats:
        return self._capacity.capacity_ah

    @property
    def faded_ah(self) -> float:
        """0 until it has been measured."""
        return self._capacity.fade.lost_ah if self._capacity.fade else 0.0

    @property
    def fade_ah_per_day(self) -> float:
        """What is sure of it."""
        fade = self._capacity.fade
        return max(fade.ah_per_day - fade.sigma_ah_per_day, 0.0) if fade else 0.0

    @property
    def is_measured(self) -> bool:
        return bool(self._capacity.measured.any())

    @property
    def new_ah(self) -> float:
        """What a cell at its rating holds between the cut-offs."""
        return self.pack.rated_ah * self.view.rated_share

    @property
    def contradicted(self) -> bool:
        """A measurement has contradicted the estimate since the last identification."""
        return self._capacity.contradicted

    @property
    def extra_headroom_ah(self) -> Floats:
        return self._window.imbalance.extra_headroom_ah

    def now(self) -> Instant:
        return self._ekf.now()

    def submit(self, name: str, work: Callable[[], Result], apply: Callable[[Result], None]) -> None:
        self._outbox.jobs.append(Job(name, work, apply))

    def say(self, kind: str, text: str, **data: Any) -> None:
        self._outbox.say(kind, text, **data)

    def report(self, measurement: Measurement, occasion: str, clock_s: float | None = None) -> Bools:
        """Returns the cells that it gives. A second measurement from one occasion replaces the first.

        `clock_s` is the time that it is of, if that is not now.
        """
        now_s = float(self._step["clock_s"])
        then_s = now_s if clock_s is None else clock_s
        measurement = measurement.doubted(self.view.doubt_soc)
        return self._capacity.take(measurement, occasion, then_s, self._outbox.time_s - (now_s - then_s))

    def withdraw(self, method: str) -> None:
        self._capacity.withdraw(method)

    def report_count(self, measurement: Measurement, occasion: str, correction: Correction) -> bool:
        """A count also says where each cell was at its last end. True if it was taken.

        Its sigma must have the doubts that apply to it.
        """
        taken = self._capacity.take(measurement, occasion, float(self._step["clock_s"]), self._outbox.time_s)
        if not taken.any():
            return False
        self._ekf.set_capacities(np.where(taken, self._capacity.capacity_ah, np.nan), self._capacity.sigma_ah)
        self._ekf.correct(correction)
        self._window.forget_ends()
        if np.isfinite(correction.soc).all():
            self._window.imbalance.take((1 - correction.soc) * self._capacity.capacity_ah)
        return True

    def reconsider(self) -> None:
        """Have the summary made again at once."""
        self._capacity.revision += 1

    def doubt_capacities(self, by_model_ah: float, by_sensor_ah: float) -> None:
        """The least sigmas."""
        self._capacity.set_least_sigma(by_model_ah, by_sensor_ah)

    def report_changed_cell(self, cell: int) -> None:
        """What was measured of it no longer holds."""
        self._capacity.forget(cell)

    def expect(self, scale: float) -> None:
        """The pack is taken to be this many times its rating, until it is measured."""
        self._capacity.expect(scale * self.pack.rated_ah * self.pack.rated_share)

    def keep_only(self, *methods: str) -> None:
        self._capacity.keep_only(*methods)

    def report_change(self, ratio: float, clock_s: float, learnt: Handover | None) -> None:
        """Since then, the whole pack has been this many times as large. `learnt` is the model in use, at that size."""
        self._capacity.rescale(ratio, clock_s)
        self._ekf.rescale(ratio, learnt)
        self._take_another_pack()
        for cell in range(self.pack.tracked):
            self._diagnosis.forget(cell)

    def begin_anew(self) -> None:
        """Go back to the configured model."""
        self._ekf.doubt_model()
        self._take_another_pack()

    def _take_another_pack(self) -> None:
        self._history.begin_anew()
        self._ekf.set_capacities(self._capacity.capacity_ah, self._capacity.sigma_ah)
        self._window.forget()
        self.restarts += 1

    def report_missed(self, sigma: float) -> None:
        """Charge of this sigma, as a share of the rating, may have moved uncounted."""
        self._count[MISSED_VARIANCE] += min(sigma, 1.0) ** 2

    def report_unseen_use(self, duration_s: float, chance: float = 1.0) -> None:
        self._capacity.unseen(duration_s, chance)

    def report_trends(self, trends: Trends, clock_s: float, fast_v: float) -> None:
        self._diagnosis.examine(trends, clock_s, fast_v)

    def correct(self, correction: Correction) -> None:
        self._ekf.correct(correction)

    def set_curves(self, which: Bools, ocv: Floats) -> None:
        self._ekf.set_curves(which, ocv)

    def load(self, learnt: Handover) -> None:
        """The model under which the restored state was saved."""
        self._ekf.load(learnt)

    def report_fit(self, measurement: Measurement, occasion: str) -> None:
        before_ah = self._capacity.capacity_ah
        self.report(measurement, occasion)
        self._capacity.contradicted = False
        if abs(median(self._capacity.capacity_ah - before_ah)) > MOVED_ENDS * self.pack.rated_ah:
            self._window.forget_ends()

    def adopt(self, learnt: Handover, correction: Correction) -> None:
        if not self.view.model.is_learnt:
            self._history.begin_anew()
            self._window.forget_ends()
        self._ekf.adopt(learnt, correction, self._capacity.capacity_ah)
        self._window.imbalance.take((1 - correction.soc) * learnt.capacity_ah)
        self.reconsider()
