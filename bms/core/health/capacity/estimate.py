"""The capacities as they stand now: the ledger, the pack's age in cycles of wear, and their posterior."""

import math
from dataclasses import dataclass

import numpy as np

from bms.core.health.capacity.cells import folded
from bms.core.health.capacity.ledger import Ledger
from bms.core.health.capacity.posterior import FIRST, Posterior, posterior
from bms.core.health.capacity.sumfilter import LEVEL, RATE
from bms.core.health.capacity.tuning import POSTERIOR
from bms.core.health.measurement import METHODS, RELATIVE, Measurement
from bms.core.numeric import Bools, Floats, Ints, Saved, record
from bms.core.sample import GAIN_SIGMA

UNMEASURED_SIGMA = 0.2  # design: of the rating; two of these cover a cell that is worn out
GUESS_SIGMA = 0.1  # design: of a capacity that was measured under another model or rating
CYCLES_PER_DAY = 0.25  # physics: a day wears a cell about as much as this share of a cycle does
TREND_POINTS = 24  # design: of the fade over time
CONTRADICTION_SIGMAS = 3.5  # design: two measurements that are further apart cannot both be right

# What the ledger gave for each cell when it last changed. The filter counts on these, so they stand until it next does.
_FOUND = record("found_ah", "found_sigma_ah", "measured_s", source=np.int64)


@dataclass(frozen=True)
class Fade:
    """What the mean cell has lost, and how fast it is losing more."""

    lost_ah: float
    sigma_ah: float
    since_s: float
    ah_per_day: float
    sigma_ah_per_day: float
    trend_ah: Floats  # what had been lost at even times from `since_s` to now, as far as that was known then


class CapacityEstimate:
    capacity_ah: Floats
    sigma_ah: Floats
    deviation_sigma_ah: Floats  # against the other cells'
    method: Ints  # an index of METHODS: the one that says most of each cell's capacity
    measured_s: Floats
    measured: Bools
    fade: Fade | None

    def __init__(self, cell_count: int, rated_ah: float, voltmeter_sigma: float = 0.0) -> None:
        """`rated_ah` is the part of the rating that lies between the cut-offs.

        `voltmeter_sigma` is the share of a capacity by which coarse or missing readings may mislead every method alike.
        """
        self._sensors_variance = GAIN_SIGMA**2 + voltmeter_sigma**2
        self._rated_ah = rated_ah
        self._cycles = 0.0
        self._clock_s = 0.0  # as of those cycles
        self._changed_s = -math.inf  # when the whole pack's size last stepped
        self._least_sigma_ah = 0.0, 0.0
        self._posterior: Posterior | None = None
        self.revision = 0  # steps whenever the ledger changes
        self.contradicted = False  # by a measurement, since the last identification
        self._take(Ledger.empty(cell_count))

    def _solve(self, ledger: Ledger) -> None:
        self.ledger = ledger
        self.revision += 1
        self._posterior = posterior(ledger, self._rated_ah, self._changed_s) if len(ledger) else None

    def _take(self, ledger: Ledger) -> None:
        self._solve(ledger)
        self._found = np.zeros(ledger.capacity_ah.shape[1], _FOUND)
        self._found_cycles = self._cycles
        if solved := self._posterior:
            mean, covariance = solved.at(self._cycles)
            is_absolute = np.isfinite(ledger.capacity_ah) & ~ledger.is_of(RELATIVE)[:, None]
            aged_ah = solved.pace * (solved.cycles - ledger.entries["cycles"][:, None]) * ledger.capacity_ah
            surest = ledger.entries[np.where(is_absolute, np.hypot(ledger.sigma_ah, aged_ah), np.inf).argmin(axis=0)]
            # The mean cell is as sure as the cell that is read best.
            variance = covariance[LEVEL, LEVEL] + solved.deviation_sigma**2 - solved.deviation_sigma.min() ** 2
            self._found["found_ah"] = capacity_ah = np.exp(mean[LEVEL] + solved.deviation)
            self._found["found_sigma_ah"] = capacity_ah * np.sqrt(variance + self._sensors_variance)
            self._found["measured_s"] = surest["time_s"]
            self._found["source"] = surest["method"] * is_absolute.any(axis=0)
        self._conclude()

    def _conclude(self) -> None:
        found = self._found
        self.method = found["source"].copy()
        self.measured = self.method > 0
        self.measured_s = np.where(self.measured, found["measured_s"], np.nan)
        self.capacity_ah = np.where(self.measured, found["found_ah"], self._rated_ah)
        self.sigma_ah = self.deviation_sigma_ah = np.full(len(found), UNMEASURED_SIGMA * self._rated_ah)
        self.fade = None
        if solved := self._posterior:
            mean, covariance = solved.at(self._cycles)
            mean_then, covariance_then = solved.at(self._found_cycles)
            worn_variance = (mean - mean_then)[LEVEL] ** 2 + abs(covariance - covariance_then)[LEVEL, LEVEL]
            sigma_ah = np.sqrt(found["found_sigma_ah"] ** 2 + self.capacity_ah**2 * worn_variance)
            self.sigma_ah = np.where(self.measured, sigma_ah, self.sigma_ah)
            self.deviation_sigma_ah = self.capacity_ah * solved.deviation_sigma
            if not self.measured.any():
                mean[[LEVEL, FIRST]] += math.log(self._rated_ah) - mean[FIRST]
            if solved.first is not None:
                self.fade = self._fade(solved, mean, covariance)
        by_model_ah, by_sensor_ah = self._least_sigma_ah
        needs_model = self.method != METHODS.index("counted")
        self.sigma_ah = np.maximum(self.sigma_ah, np.maximum(by_model_ah * needs_model, by_sensor_ah))

    def _fade(self, found: Posterior, mean: Floats, covariance: Floats) -> Fade:
        entry = self.ledger.entries[found.first]
        now_ah, first_ah = np.exp(mean[[LEVEL, FIRST]])
        slopes_ah = np.zeros(len(mean))
        slopes_ah[[LEVEL, FIRST]] = -now_ah, first_ah
        cycles_per_day = 86400 * (self._cycles - entry["cycles"]) / max(self._clock_s - entry["clock_s"], 1.0)
        clocks_s = np.linspace(entry["clock_s"], self._clock_s, TREND_POINTS)[:-1]
        trend = np.interp(clocks_s, self.ledger.entries["clock_s"], found.fade)
        return Fade(
            lost_ah=float(first_ah - now_ah),
            sigma_ah=math.sqrt(max(float(slopes_ah @ covariance @ slopes_ah), 0.0)),
            since_s=float(entry["time_s"]),
            ah_per_day=float(-mean[RATE] * now_ah * cycles_per_day),
            sigma_ah_per_day=float(math.sqrt(covariance[RATE, RATE]) * now_ah * cycles_per_day),
            trend_ah=np.append(-first_ah * np.expm1(-trend), first_ah - now_ah),
        )

    def set_least_sigma(self, by_model_ah: float, by_sensor_ah: float) -> None:
        """While the model or the current sensor is in doubt, no capacity is surer than this. A count needs no model."""
        if (by_model_ah, by_sensor_ah) != self._least_sigma_ah:
            self._least_sigma_ah = by_model_ah, by_sensor_ah
            self._conclude()

    def age(self, cycles: float, days: float, clock_s: float) -> None:
        self._cycles += cycles + CYCLES_PER_DAY * days
        self._clock_s = clock_s
        self._conclude()

    def unseen(self, duration_s: float, chance: float = 1.0) -> None:
        """The pack may have been used, unwatched, for this long."""
        self._cycles += chance * POSTERIOR.unseen_cycles_per_day * min(duration_s / 86400, POSTERIOR.unseen_days)
        self._conclude()

    def _cycles_at(self, clock_s: float) -> float:
        entries = self.ledger.entries
        clocks_s = np.maximum.accumulate([0.0, *entries["clock_s"], self._clock_s])
        return float(np.interp(clock_s, clocks_s, [0.0, *entries["cycles"], self._cycles]))

    def take(self, measurement: Measurement, occasion: str, clock_s: float, time_s: float) -> Bools:
        """It is of the cells as they were at that time. Returns those that it gives."""
        given = measurement.is_given
        if given.any():
            apart_ah = abs(measurement.capacity_ah - self.capacity_ah)
            surprises = apart_ah > CONTRADICTION_SIGMAS * np.hypot(measurement.sigma_ah, self.sigma_ah)
            self.contradicted |= measurement.method != RELATIVE and bool((surprises & self.measured).any())
            cycles = self._cycles_at(clock_s)
            ledger = self.ledger.with_entry(measurement, occasion, cycles=cycles, clock_s=clock_s, time_s=time_s)
            self._take(folded(ledger))
        return given

    def expect(self, rated_ah: float) -> None:
        """The pack is of another size than its rating says. The prior on size moves there."""
        self._rated_ah = rated_ah
        self._solve(self.ledger)
        self._conclude()

    def rescale(self, ratio: float, clock_s: float) -> None:
        """The pack's size stepped then. What was measured since was read as of the old size, and is void."""
        self._changed_s = clock_s
        self._take(self.ledger.only(self.ledger.entries["clock_s"] < clock_s).scaled(ratio))

    def keep_only(self, *methods: str) -> None:
        self._take(self.ledger.only(self.ledger.is_of(*methods)))

    def withdraw(self, method: str) -> None:
        if (withdrawn := self.ledger.is_of(method)).any():
            self._take(self.ledger.only(~withdrawn))

    def forget(self, cell: int) -> None:
        """That cell has been replaced, or has changed."""
        self._take(self.ledger.without_cell(cell, np.ones(len(self.ledger), bool)))

    def doubt_model(self) -> None:
        """The capacities stay, as no more than a guess. The fade needs no model."""
        found = self._found
        found["found_sigma_ah"] = np.maximum(self.sigma_ah, GUESS_SIGMA * np.maximum(self.capacity_ah, self._rated_ah))
        capacity_ah = np.where(self.measured, self.capacity_ah, np.nan)
        guess = Measurement(METHODS[self.method.max()], capacity_ah, found["found_sigma_ah"])
        self.keep_only(RELATIVE)
        self.take(guess, "guess", self._clock_s, float(found["measured_s"].max()))
        self._found = found
        self._conclude()

    def export(self) -> Saved:
        clock = {"worn_cycles": self._cycles, "worn_s": self._clock_s, "found_cycles": self._found_cycles}
        clock["changed_s"] = self._changed_s
        return self.ledger.export() | clock | {name: self._found[name] for name in _FOUND.names or ()}

    def restore(self, saved: Saved) -> None:
        self._cycles, self._clock_s = float(saved["worn_cycles"]), float(saved["worn_s"])
        self._found_cycles, self._changed_s = float(saved["found_cycles"]), float(saved["changed_s"])
        for name in _FOUND.names or ():
            self._found[name] = saved[name]
        self._solve(Ledger.restored(saved))
        self._conclude()
