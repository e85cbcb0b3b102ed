"""Turning rests into corrections: each cell's SOC from one, and its capacity and OCV curve from two or more."""

import math
from copy import copy
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bms.core.cell.electrodes import aged_windows
from bms.core.cell.tuning import CIRCUIT
from bms.core.filter.view import OFFSET_VARIANCE, Correction, Instant, View
from bms.core.health.context import Context, Gap, Tick
from bms.core.health.measurement import Measurement
from bms.core.health.rests.anchors import AnchorLog
from bms.core.health.rests.relaxation import BINS, Relaxed, extrapolate
from bms.core.health.rests.silence import Silence
from bms.core.health.rests.tuning import REST, TWO_POINT
from bms.core.health.rests.twopoint import AgedCurves, Anchors, Recalibration, own_soc, recalibrate
from bms.core.health.rests.watch import REST_C_RATE, STATE, RestArrays
from bms.core.health.tuning import METHOD
from bms.core.numeric import Floats, Saved, boxed, median, new_record

LAST_READ_RATIO = 1.3  # design: a rest that has ended is read again, if it is this many times as long
LONGEST_S = 86400.0  # design: after this, it counts as a new rest
CHECK_S = 2 * 86400.0  # design: between measurements under a learnt model,
VAGUE_CHECK_S = 10 * 86400.0  # design: or after one that was too vague to matter
BALANCER_C_RATE = {"none": 0.0003, "passive": 0.001, "active": 0.01}  # design: what one cell may lose uncounted


@dataclass(frozen=True)
class _Outcome:
    soc: Floats  # on each cell's present curve
    sigma: Floats
    fit: Recalibration | None = None
    curves: Floats | None = None


class RestSource:
    def __init__(self, context: Context) -> None:
        self._context = context
        pack = context.pack
        self._family = AgedCurves(pack.model)
        self.anchors = AnchorLog(pack.tracked, pack.rated_ah, context.count)
        self._silence = Silence(context)
        self._losses = np.zeros((2, pack.tracked))  # of lithium, and of negative electrode
        self._state = new_record(STATE)
        self._sums = np.zeros((2, BINS, pack.tracked))
        self.arrays = RestArrays(boxed(self._state), self._sums)
        self._check_due_s = CHECK_S
        self._rest_number = 0
        self._said = ""

    def lose_sight(self, clock_s: float) -> None:
        self._end_rest(clock_s)
        self._silence.begin()

    def wake(self, gap: Gap) -> None:
        self._silence.end(gap)
        self._state.after_a_silence = self._silence.duration_s > 0

    def take_model(self) -> None:
        """Its watch needs nothing of it."""

    def judge_silence(self, tick: Tick) -> None:
        if slept := self._silence.judge(tick, self._state.disturbed):
            self._read(tick.step[0].clock_s, *slept)
            self._state.read_s = REST.shortest_s / 2  # if it stays quiet, the same rest goes on
        self._state.after_a_silence = self._silence.duration_s > 0

    def read_rest(self, tick: Tick) -> None:
        state = self._state
        if state.resting:
            self._read(tick.step[0].clock_s, state.elapsed_s, extrapolate(self._sums))
        if not state.resting or state.elapsed_s > LONGEST_S:
            self._end_rest(tick.step[0].clock_s)

    def _end_rest(self, clock_s: float) -> None:
        state = self._state
        if state.read_s and state.elapsed_s > LAST_READ_RATIO * state.read_s:
            self._read(clock_s, state.elapsed_s, extrapolate(self._sums))
        self._sums[:] = 0
        state.elapsed_s = state.read_s = 0.0

    def _decline(self, reason: str, text: str) -> None:
        if self._said != reason:
            self._said = reason
            self._context.say("declined", f"No capacity from this rest: {text}.", method="two_point", reason=reason)

    def _can_measure(self, anchors: Anchors) -> bool:
        """Says why not."""
        pack = self._context.pack
        model = self._context.view.model
        swing = float(np.ptp(anchors.charge_ah)) / pack.rated_ah
        if model.errors.soc >= CIRCUIT.inferred_ocv_soc and not model.generic:
            # On such a curve, the fit would hand back its own prior, the model's capacity, as a measurement.
            self._decline("inferred_ocv", "the cell model's OCV curve was not measured; fit it with a slow sweep")
        elif self.anchors.cut_off:
            self._decline("uncounted", "charge went uncounted since the last rest")
        elif len(anchors.hours) == 1:
            self._decline("first_rest", "it is the first, and two are needed")
        elif swing < TWO_POINT.least_swing:
            self._decline(
                "small_swing",
                f"the rests are only {swing:.0%} of a charge apart ({TWO_POINT.least_swing:.0%} is needed)",
            )
        else:
            return True
        return False

    def _read(self, clock_s: float, rested_s: float, relaxed: Relaxed) -> None:
        context = self._context
        view = self._context.view
        if not self._state.read_s:
            self._rest_number = self._rest_number + 1
            self._said = ""
        self._state.read_s = rested_s
        same_rest = self._said not in ("", "hidden_load")
        if relaxed.loaded:
            self.anchors.doubt(REST_C_RATE * rested_s / 3600)
            self._decline("hidden_load", "the voltages keep moving, so a current flows that the sensor misses")
            return
        if np.isnan(relaxed.voltage_v).all():
            return
        if not same_rest:
            self._said = "rest"
            context.say("rest", f"The pack has rested for {rested_s / 60:.0f} minutes.", rested_s=round(rested_s))
        relaxed = replace(relaxed, sigma_v=np.hypot(relaxed.sigma_v, context.pack.rounding_v))
        anchors = self.anchors.add(clock_s, relaxed, view, same_rest)
        offset_c_rate = math.sqrt(median(view.rows[OFFSET_VARIANCE]))
        drift_a = math.hypot(offset_c_rate, BALANCER_C_RATE[context.pack.balancing]) * context.pack.rated_ah
        if self._family.model is not view.whole_model:
            self._family = AgedCurves(view.whole_model)
        measure = self._can_measure(anchors)
        if view.model.is_learnt:  # then it is only a check on what was learnt
            measure &= clock_s > self._check_due_s
            if not measure:
                return
            self._check_due_s = clock_s + CHECK_S
        work = partial(self._work, self._family, anchors, copy(view), drift_a, measure)
        context.submit("rest recalibration", work, partial(self._apply, self._rest_number, context.now()))

    def _work(self, family: AgedCurves, anchors: Anchors, view: View, drift_a: float, measure: bool) -> _Outcome:
        """Of the view, it reads only what is replaced and never changed."""
        soc, sigma = own_soc(view.model, view.ocv, anchors)
        if not measure:
            return _Outcome(soc, sigma)
        span = view.span
        fit = recalibrate(family, anchors, self._context.pack.rated_ah, drift_a)
        fit = replace(fit, soc=span.from_model(fit.soc), soc_sigma=fit.soc_sigma / span.share)
        losses = np.nan_to_num([fit.lithium_loss, fit.negative_loss]).T
        curves = np.array([window.ocv_v for window in aged_windows(family.model, losses)])
        return _Outcome(soc, sigma, fit, span.cut(curves))

    def _apply(self, rest_number: int, instant: Instant, outcome: _Outcome) -> None:
        context = self._context
        soc = outcome.soc
        sigma = outcome.sigma
        fit = outcome.fit
        refitted = np.zeros(len(soc), bool)
        if fit is not None and outcome.curves is not None:
            matters = fit.capacity_sigma_ah < 2 * context.capacity_sigma_ah
            if context.view.model.is_learnt and not matters.any():
                self._check_due_s += VAGUE_CHECK_S - CHECK_S
            if (sharp := fit.capacity_sigma_ah < METHOD.vaguest_sigma * context.pack.rated_ah).any():
                measurement = Measurement("two_point", np.where(sharp, fit.capacity_ah, np.nan), fit.capacity_sigma_ah)
                measurement = measurement.under(context.view.model, context.pack.rated_ah).within(context.view.span)
                refitted = context.report(measurement, f"rest {rest_number}")
                refitted &= fit.capacity_sigma_ah < 2 * context.capacity_sigma_ah
                refitted &= (
                    context.view.model is context.pack.cut_model
                )  # identification gives the curves of a learnt model
                self._losses[:, refitted] = fit.lithium_loss[refitted], fit.negative_loss[refitted]
                context.set_curves(refitted, outcome.curves)
                soc = np.where(refitted, fit.soc, soc)
                sigma = np.where(refitted, fit.soc_sigma, sigma)
                context.say("recalibration", f"Rests gave {measurement.summary()}.", **measurement.data())
            else:
                self._decline(
                    "flat_curve",
                    "the voltage changes too little with the charge at these rests, or none of them is near empty",
                )
        if not context.view.model.is_learnt:  # the record, which has this rest in it, corrects a learnt model's SOC
            context.correct(Correction(instant, soc, sigma, overrules=refitted))

    def forget(self, cell: int) -> None:
        self._losses[:, cell] = 0
        self.anchors.readings[:, :, cell] = np.nan

    def doubt_model(self) -> None:
        """The rests' voltages still hold."""
        self._losses[:] = 0

    def export(self) -> Saved:
        return self.anchors.export() | {"lithium_loss": self._losses[0], "negative_loss": self._losses[1]}

    def restore(self, saved: Saved) -> None:
        self.anchors.restore(saved)
        self._losses[:] = saved["lithium_loss"], saved["negative_loss"]
        curves = np.array([window.ocv_v for window in aged_windows(self._context.pack.model, self._losses.T)])
        self._context.set_curves(np.asarray(self._losses.any(axis=0)), self._context.pack.span.cut(curves))
