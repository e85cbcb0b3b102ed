"""What every source of evidence is, and the estimator's context: all that a source may touch."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from bms.core.filter.ekf import CellFilter
from bms.core.filter.view import Correction, Handover, Instant
from bms.core.health.diagnosis import Diagnosis
from bms.core.health.fusion import CapacityFusion
from bms.core.health.measurement import Measurement
from bms.core.health.trends import History
from bms.core.identify.trends import Trends
from bms.core.jobs import Job, Outbox, Result
from bms.core.numeric import Bools, Floats, Records, Saved, record
from bms.core.pack.window import Window
from bms.core.settings import Pack

REVISION = 0.01  # design: of the rating; a larger step that the cells did not make is new knowledge
MOVED_ENDS = 0.02  # design: of the rating; a learnt capacity that changes by more makes the window's ends void


STEP = record(
    "clock_s",  # the pack's own time, which never steps
    "step_s",
    "current_a",
    "c_rate",
    "min_v",  # of the cells' last readings
    "max_v",
    "resolution_c_rate",  # of the current sensor, if that is coarse
    "miscount_variance",  # of the charge in this step, as a share of the rating, if the sensor is coarse
)


class Tick(NamedTuple):
    """One step with a known current. It is used again for the next, so copy what must last."""

    step: Records  # an array of one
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
    fusion: CapacityFusion
    history: History
    diagnosis: Diagnosis


class Context:
    """A source reads `pack` and `view`. It changes nothing but through these methods, and never from a job's work."""

    def __init__(self, pack: Pack, estimators: Estimators, outbox: Outbox) -> None:
        self.pack = pack
        self.view = estimators.ekf.view
        self._ekf, self._window, self._fusion, self._history, self._diagnosis = estimators
        self._outbox = outbox
        self.restarts = 0  # times that learning has begun anew

    @property
    def busy(self) -> bool:
        return bool(self._outbox.jobs)

    @property
    def capacity_sigma_ah(self) -> Floats:
        return self._fusion.sigma_ah

    @property
    def capacity_ah(self) -> Floats:
        return self._fusion.capacity_ah

    @property
    def is_measured(self) -> bool:
        return bool(self._fusion.measured.any())

    @property
    def new_ah(self) -> float:
        """What a cell at its rating holds between the cut-offs."""
        return self.pack.rated_ah * self.view.rated_share

    @property
    def disagreement_ah(self) -> float:
        return self._fusion.disagreement_ah

    @property
    def contradicted(self) -> bool:
        """A measurement has contradicted the estimate since the last identification."""
        return self._fusion.contradicted

    @property
    def extra_headroom_ah(self) -> Floats:
        return self._window.imbalance.extra_headroom_ah

    def now(self) -> Instant:
        return self._ekf.now()

    def submit(self, name: str, work: Callable[[], Result], apply: Callable[[Result], None]) -> None:
        self._outbox.jobs.append(Job(name, work, apply))

    def say(self, kind: str, text: str, **data: Any) -> None:
        self._outbox.say(kind, text, **data)

    def report(self, measurement: Measurement, occasion: str) -> Bools:
        """Returns the cells that took it. A second measurement from one occasion replaces the first."""
        return self._fusion.update(measurement, occasion, self._outbox.time_s)

    def report_count(self, measurement: Measurement, occasion: str, correction: Correction) -> bool:
        """A count also says where each cell was at its last end. True if it was taken."""
        taken = self._fusion.update(measurement, occasion, self._outbox.time_s)
        if not taken.any():
            return False
        self._ekf.set_capacities(np.where(taken, self._fusion.capacity_ah, np.nan), self._fusion.sigma_ah)
        self._ekf.correct(correction)
        self._window.forget_ends()
        if np.isfinite(correction.soc).all():
            self._window.imbalance.take((1 - correction.soc) * self._fusion.capacity_ah)
        return True

    def reconsider(self) -> None:
        """Have the summary made again at once."""
        self._fusion.revision += 1

    def doubt_capacities(self, by_model_ah: float, by_sensor_ah: float) -> None:
        """The least sigmas."""
        self._fusion.set_least_sigma(by_model_ah, by_sensor_ah)

    def report_changed_cell(self, cell: int) -> None:
        """What the other methods measured of it no longer holds."""
        self._fusion.keep_only_learnt(cell)

    def expect(self, scale: float) -> None:
        """The pack is taken to be this many times its rating, until it is measured."""
        self._fusion.expect(scale * self.pack.rated_ah * self.pack.rated_share)

    def begin_anew(self, scale: float, has_changed: bool) -> None:
        """Go back to the configured model, at another size. Unless the pack has changed, what was counted stands."""
        if has_changed:
            self._fusion.forget(slice(None))
        else:
            self._fusion.keep_only_counted()
        self.expect(scale)
        self._history.begin_anew()
        self._ekf.doubt_model()
        self._ekf.set_capacities(self._fusion.capacity_ah, self._fusion.sigma_ah)
        self._window.forget()
        for cell in range(self.pack.tracked):
            self._diagnosis.forget(cell)
        self.restarts += 1

    def report_unseen_use(self, duration_s: float, chance: float = 1.0) -> None:
        self._fusion.unseen(duration_s, chance)

    def report_trends(self, trends: Trends, clock_s: float, fast_v: float) -> None:
        self._diagnosis.examine(trends, clock_s, fast_v)

    def correct(self, correction: Correction) -> None:
        self._ekf.correct(correction)

    def set_curves(self, which: Bools, ocv: Floats) -> None:
        self._ekf.set_curves(which, ocv)

    def load(self, learnt: Handover) -> None:
        """The model under which the restored state was saved."""
        self._ekf.load(learnt)

    def steadied(self, learnt: Measurement, aged_ah: float) -> Measurement:
        return self._fusion.steadied(learnt, aged_ah)

    def adopt(self, learnt: Handover, correction: Correction, measurement: Measurement, aged_ah: float | None) -> None:
        """`aged_ah` is what the cells have really gained since the last such call, if there was one."""
        change_ah = float(np.nanmedian(measurement.capacity_ah - self._fusion.capacity_ah))
        if aged_ah is None:
            self._history.begin_anew()
        elif abs(change_ah - aged_ah) > REVISION * self.pack.rated_ah:
            self._history.revise(change_ah - aged_ah)
        if abs(change_ah) > MOVED_ENDS * self.pack.rated_ah or aged_ah is None:
            self._window.forget_ends()
        self._fusion.take_learnt(measurement, self._outbox.time_s, aged_ah or 0.0)
        self._ekf.adopt(replace(learnt, capacity_ah=self._fusion.capacity_ah), correction)
        self._window.imbalance.take((1 - correction.soc) * self._fusion.capacity_ah)
