"""Fitting each period of use: the methods `part_cycle` and `own_curve`.

The first periods give a capacity, from the first evening on, and are kept as references for the pack's life. Every
later one is compared with them.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from bms.core.health.context import Context, Gap
from bms.core.health.measurement import ENDS_SHARE, RELATIVE, Measurement
from bms.core.health.periods import compare
from bms.core.health.periods.compare import ERRORS, POINTS, Conditions, LoadCurve
from bms.core.health.periods.tuning import FADE
from bms.core.identify.ends import extend_to_cut_offs, gaps_sigma, passes_over
from bms.core.identify.family import capacity_by_family
from bms.core.identify.meancell import MeanCell
from bms.core.identify.period import LEAST_ROWS, Period, fit_period
from bms.core.identify.placing import UNCOUNTED_SIGMA
from bms.core.identify.record import Record
from bms.core.numeric import Bools, Saved, median
from bms.core.settings import Pack

# Charges are shares of the rating.
THROUGHPUT = 4.0  # design: of a period, which is two whole cycles or more part cycles,
LONGEST_S = 14 * 86400.0  # design: unless that takes longer than this
REFERENCES = 4  # design: so many periods are kept
FIRST_SWING = 0.2  # design: the first period is read before it has ended, once it spans this much;
NEW_SWING = 0.12  # design: and again when that has grown by this,
LAST_SWING = 0.02  # design: or by this, if the readings have stopped
SAME_PACK = 0.1  # design: two readings that are this near each other are of one pack
LEAST_PART_CYCLE_SIGMA = 0.04  # tuned on drives: what a period's own fit adds to a capacity's sigma
VAGUEST_SHARE = 0.17  # design: of a capacity or of the rating; a vaguer reading says nothing that an owner can use
ONE_PASS_SIGMA = 0.12  # tuned on drives: and more on a plateau, where slow polarisation in one pass looks like the foot


class Reference(NamedTuple):
    curve: LoadCurve
    capacity_ah: float  # on the scale of `own_curve`, which is right but for a constant factor


class Recording(Protocol):
    """The record, and the size of pack that it is fitted as."""

    scale: float
    from_s: float

    @property
    def mean_cell(self) -> MeanCell: ...
    @property
    def clock_s(self) -> float: ...
    @property
    def throughput(self) -> float: ...
    def record(self) -> Record: ...


@dataclass(frozen=True)
class Case:
    """All that the job gets."""

    mean_cell: MeanCell
    pack: Pack
    record: Record
    scale: float
    references: tuple[Reference, ...]
    first_ah: float  # the best estimate of the capacity at the first reference
    has_ended: bool


@dataclass(frozen=True)
class Outcome:
    clock_s: float
    part_cycle: Measurement | None
    own_curve: Measurement | None
    reference: Reference | None


def _of_mean_cell(method: str, cells: Bools, capacity_ah: float, sigma_ah: float, shared_ah: float) -> Measurement:
    return Measurement(method, np.where(cells, capacity_ah, np.nan), np.full(len(cells), sigma_ah), shared_ah, math.inf)


def _part_cycle(case: Case, period: Period) -> Measurement | None:
    """The alignment and the family read one curve, so they do not narrow each other. The sigma covers both."""
    found = [extend_to_cut_offs(period.mean_cell, case.pack, period.record, period.fit).measured]
    if by_family := capacity_by_family(period, case.pack):
        found.append(by_family)
    means, sigmas = np.transpose(found)
    variances = sigmas**2 + LEAST_PART_CYCLE_SIGMA**2 + (UNCOUNTED_SIGMA * period.uncounted_share) ** 2
    if case.pack.plateau:
        passes = passes_over(period.record, float(np.ptp(period.fit.charge)))
        variances += (ONE_PASS_SIGMA / max(passes, 1.0)) ** 2
    mean = np.average(means, weights=1 / variances)
    sigma = np.sqrt(np.average(variances + (means - mean) ** 2, weights=1 / variances))
    if sigma > VAGUEST_SHARE * min(mean, 1):
        return None
    capacity_ah, sigma_ah = (case.scale * case.pack.rated_ah * np.array([mean, sigma])).tolist()
    return _of_mean_cell("part_cycle", np.ones_like(period.cells), capacity_ah, sigma_ah, ENDS_SHARE * sigma_ah)


def _own_curve(case: Case, period: Period) -> Measurement | None:
    """The mean over the references. They are compared with one fit, so they do not narrow each other."""
    rated_ah = case.pack.rated_ah
    uncounted_sigma_ah = math.hypot(UNCOUNTED_SIGMA * period.uncounted_share, gaps_sigma(period.record)) * rated_ah
    if not case.references:
        sigma_ah = math.hypot(FADE.first_sigma * rated_ah, uncounted_sigma_ah)
        return _of_mean_cell(RELATIVE, period.cells, rated_ah, sigma_ah, 0.0)
    has_plateau = case.pack.plateau is not None
    first = case.references[0]
    found = []
    for reference in case.references:
        capacity = case.first_ah / rated_ah * reference.capacity_ah / first.capacity_ah
        curve = compare.load_curve(period, case.scale, reference.curve.conditions)
        if (loss := compare.loss_between(reference.curve, curve, capacity, has_plateau)) and loss.mean < capacity:
            found.append(reference.capacity_ah / capacity * np.array([capacity - loss.mean, loss.sigma]))
    if not found:
        return None
    capacities_ah, sigmas_ah = np.transpose(found)
    capacity_ah = float(np.average(capacities_ah, weights=sigmas_ah**-2))
    sigma_ah = math.hypot(np.mean(sigmas_ah**-2) ** -0.5, uncounted_sigma_ah)
    share = FADE.plateau_share if has_plateau else FADE.sloping_share
    return _of_mean_cell(RELATIVE, period.cells, capacity_ah, sigma_ah, share * capacity_ah)


def read_period(case: Case) -> Outcome | None:
    period = fit_period(case.mean_cell, case.record.scaled(1 / case.scale))
    if not period:
        return None
    clock_s = float(np.average(period.record["clock_s"], weights=period.record["span"] + 1e-9))
    is_early = len(case.references) < REFERENCES
    part_cycle = _part_cycle(case, period) if is_early and case.pack.learns and case.pack.model.generic else None
    own_curve = _own_curve(case, period) if case.has_ended else None
    reference = None
    if own_curve and is_early:
        curve = compare.load_curve(period, case.scale, compare.usual_conditions(period, case.scale))
        reference = Reference(curve, float(np.nanmax(own_curve.capacity_ah)))
    return Outcome(clock_s, part_cycle, own_curve, reference)


class PeriodSource:
    def __init__(self, context: Context, recording: Recording) -> None:
        self._context = context
        self._recording = recording
        self._references: tuple[Reference, ...] = ()
        self._scale = 1.0  # that they were fitted at. A fit leans a little on its size, so later ones keep to it
        self._last_ah = math.nan  # the last reading against them,
        self._last_s = math.inf  # and its clock
        self._began_s = 0.0  # these three are of the period under way
        self._began_throughput = 0.0
        self._read_swing = 0.0

    def take_model(self) -> None:
        """Its fits start from the configured one."""

    def look(self, new_swing: float = NEW_SWING) -> None:
        """After each row of the record."""
        recording = self._recording
        clock_s, throughput = recording.clock_s, recording.throughput
        has_ended = throughput >= self._began_throughput + THROUGHPUT or clock_s >= self._began_s + LONGEST_S
        if not has_ended and (self._began_s or throughput < self._read_swing + new_swing):
            return
        record = recording.record().since(self._began_s)
        occasion = f"period {self._began_s}"
        swing = float(np.ptp(record["charge"])) if len(record) else 0.0
        if has_ended:
            self._began_s, self._began_throughput = clock_s, throughput
        elif swing < max(self._read_swing + new_swing, FIRST_SWING):
            return
        self._read_swing = swing
        if len(record) < LEAST_ROWS:
            return
        if len(self._references) < REFERENCES and self._scale != recording.scale:
            self._drop_references()
        context = self._context
        first_ah = median(context.capacity_ah) + context.faded_ah
        case = Case(recording.mean_cell, context.pack, record, self._scale, self._references, first_ah, has_ended)
        context.submit("period fit", partial(read_period, case), partial(self._apply, occasion, case))

    def rescale(self, ratio: float) -> None:
        """The pack's size has stepped. The next period shows whether its cells are still the same."""
        self._references = tuple(Reference(curve.scaled(ratio), ratio * ah) for curve, ah in self._references)
        self._scale *= ratio
        self._last_ah *= ratio

    def _drop_references(self) -> None:
        self._references, self._scale, self._last_s = (), self._recording.scale, math.inf
        self._context.withdraw(RELATIVE)

    def _apply(self, occasion: str, case: Case, outcome: Outcome | None) -> None:
        if case.references is not self._references or case.record["clock_s"][0] < self._recording.from_s:
            return
        read_ah = float(np.nanmax(outcome.own_curve.capacity_ah)) if outcome and outcome.own_curve else math.nan
        # The model check thinks that the pack has changed since the last reading. Its own curve says whether it has.
        if (
            case.has_ended
            and self._recording.from_s > self._last_s
            and not abs(read_ah / self._last_ah - 1) < SAME_PACK
        ):
            self._drop_references()
            return
        if outcome and outcome.own_curve:
            self._references += (outcome.reference,) if outcome.reference else ()
            self._last_ah, self._last_s = read_ah, outcome.clock_s
            self._context.report(outcome.own_curve, occasion, outcome.clock_s)
        if outcome and outcome.part_cycle and case.scale == self._recording.scale:
            self._context.report(outcome.part_cycle, occasion, outcome.clock_s)

    def lose_sight(self, clock_s: float) -> None:
        self.look(LAST_SWING)

    def wake(self, gap: Gap) -> None:
        """The record has the gap."""

    def forget(self, cell: int) -> None:
        """The references are of the mean cell."""

    def doubt_model(self) -> None:
        """The references are voltages by amp-hours, and need no model."""
        self._read_swing = 0.0

    def export(self) -> Saved:
        curves = [reference.curve for reference in self._references]
        rated_ah = self._context.pack.rated_ah

        def stacked(name: str, *shape: int, times: float = 1.0) -> NDArray[np.float32]:
            values = times * np.array([getattr(curve, name) for curve in curves])
            return np.asarray(values, np.float32).reshape(-1, *shape)

        return {
            "current_a": stacked("conditions", 2, times=rated_ah)[:, 0],
            "temperature_c": stacked("conditions", 2)[:, 1],
            "charge_ah": stacked("charge", POINTS, times=rated_ah),
            "voltage_v": stacked("voltage_v", POINTS),
            "negative_v": stacked("negative_v", POINTS),
            "errors_v": stacked("errors_v", POINTS, ERRORS).astype(np.float16),
            "top_sigma_ah": stacked("top_sigma", times=rated_ah),
            "drop_v": stacked("drop_v"),
            "capacity_ah": np.array([reference.capacity_ah for reference in self._references], float),
            "size_ah": self._scale * rated_ah,
            "last_ah": self._last_ah,
            "last_s": self._last_s,
            "began_s": self._began_s,
            "began_ah": self._began_throughput * rated_ah,
            "read_ah": self._read_swing * rated_ah,
        }

    def restore(self, saved: Saved) -> None:
        rated_ah = self._context.pack.rated_ah
        self._references = tuple(
            Reference(
                LoadCurve(
                    Conditions(float(saved["current_a"][n]) / rated_ah, float(saved["temperature_c"][n])),
                    charge=saved["charge_ah"][n].astype(float) / rated_ah,
                    voltage_v=saved["voltage_v"][n].astype(float),
                    negative_v=saved["negative_v"][n].astype(float),
                    errors_v=saved["errors_v"][n].astype(float),
                    top_sigma=float(saved["top_sigma_ah"][n]) / rated_ah,
                    drop_v=float(saved["drop_v"][n]),
                ),
                float(capacity_ah),
            )
            for n, capacity_ah in enumerate(saved["capacity_ah"])
        )
        self._scale = float(saved["size_ah"]) / rated_ah or 1.0
        self._last_ah, self._last_s = float(saved["last_ah"]), float(saved["last_s"])
        self._began_s = float(saved["began_s"])
        self._began_throughput = float(saved["began_ah"]) / rated_ah
        self._read_swing = float(saved["read_ah"]) / rated_ah
