"""Turning rests into corrections: each cell's SOC from one, and its capacity and OCV curve from two or more."""

import math
from functools import partial

import numpy as np

from bms.cell.electrodes import aged_curve
from bms.cell.model import ERROR, INFERRED_OCV_SOC, OCV_SOC, TABLE_SOC
from bms.estimate import rest
from bms.estimate.anchors import AnchorLog
from bms.estimate.circuit import OFFSET
from bms.estimate.ekf import CellFilter
from bms.estimate.rest import Relaxed, RestRecorder
from bms.estimate.twopoint import AgedCurves, Anchors, Recalibration, recalibrate, rest_soc
from bms.health.fusion import CapacityFilter
from bms.health.measurement import Measurement
from bms.numeric import Floats
from bms.settings import Pack
from bms.work import Job, Outbox

LEAST_SWING = 0.2  # of rated capacity
WORST_SIGMA = 0.06  # of rated capacity: a vaguer capacity is declined
BALANCER_C = {"none": 0.0003, "passive": 0.001, "active": 0.01}  # what one cell may gain or lose uncounted
WAKE_S = 120.0  # a wake-up waits this long for every cell's first reading

Outcome = tuple[Floats, Floats, Recalibration | None, Floats | None]  # SOC, its sigma, the fit and its curves


class Recalibrator:
    SAVED = ("losses",)

    def __init__(self, pack: Pack, cells: CellFilter, capacity: CapacityFilter, outbox: Outbox) -> None:
        self._pack, self._cells, self._capacity, self._outbox = pack, cells, capacity, outbox
        self._family = AgedCurves(pack.model)
        self._recorder = RestRecorder(pack.cell_count)
        self.anchors = AnchorLog(pack.cell_count, pack.rated_ah)
        self.losses = np.zeros((2, pack.cell_count))  # of lithium, and of negative electrode
        self._smooth_c = self._read_s = self._asleep_s = self._awake_s = 0.0
        self._rest_number = 0
        self._said, self._was_in_use = "", False
        self._wake_v, self._jumps = np.zeros(pack.cell_count), np.zeros(pack.cell_count, np.int64)

    def rebuild_curves(self) -> None:
        for cell, losses in enumerate(self.losses.T):
            self._cells.ocv[cell] = aged_curve(self._pack.model, *losses)[0] if losses.any() else self._pack.model.ocv

    def lose_sight(self, clock_s: float) -> None:
        """The current is unknown from here on."""
        self._end_rest(clock_s)
        if not self._asleep_s:
            self._jumps = self._cells.cells["jumps"].copy()

    def wake(self, unwatched_s: float, missed_soc: float) -> None:
        self.anchors.uncounted(missed_soc)
        self._was_in_use = missed_soc > 0.05
        if math.isfinite(unwatched_s) and unwatched_s > 60:
            self._asleep_s, self._awake_s = self._asleep_s + unwatched_s, 0.0
            self._wake_v[:] = np.nan

    def step(self, clock_s: float, step_s: float, current_a: float, offset_c: float, fresh_v: Floats) -> None:
        self.anchors.counted(step_s, current_a)
        current_c = current_a / self._pack.rated_ah
        current_c = min(current_c, current_c - offset_c, key=abs)
        self._smooth_c += (current_c - self._smooth_c) * min(step_s / 20, 1.0)
        if self._asleep_s:
            self._watch_wake(clock_s, step_s, current_c, fresh_v)
        if abs(current_c) > rest.DISTURBED_C or abs(self._smooth_c) > rest.REST_C:
            if self._recorder.elapsed_s:
                self._end_rest(clock_s)
            return
        self._recorder.add(step_s, fresh_v)
        if self._recorder.elapsed_s >= max(rest.SHORTEST_S, 2 * self._read_s):
            self._read(clock_s, self._recorder.elapsed_s, self._recorder.extrapolate())
            if self._recorder.elapsed_s > 86400:
                self._end_rest(clock_s)

    def _end_rest(self, clock_s: float) -> None:
        if self._read_s and self._recorder.elapsed_s > 1.3 * self._read_s:
            self._read(clock_s, self._recorder.elapsed_s, self._recorder.extrapolate())
        self._recorder.clear()
        self._read_s = 0.0

    def _watch_wake(self, clock_s: float, step_s: float, current_c: float, fresh_v: Floats) -> None:
        """Silence was a rest if the first voltages after it are where the filter left them."""
        self._awake_s += step_s
        np.copyto(self._wake_v, fresh_v, where=np.isnan(self._wake_v))
        loaded = abs(current_c) > rest.DISTURBED_C
        if np.isnan(self._wake_v).any() and self._awake_s < WAKE_S and not loaded:
            return
        read = np.isfinite(self._wake_v) & self._cells.cells["started"]
        if not read.any() and self._awake_s < WAKE_S:
            return
        asleep_s, self._asleep_s, cells = self._asleep_s, 0.0, self._cells
        if self._was_in_use or not read.any() or (cells.cells["jumps"] > self._jumps)[read].mean() > 0.3:
            self.anchors.uncounted(1.0)
            self._capacity.unseen(asleep_s)
            self._outbox.say("declined", "The silence was no rest: charge went uncounted.", reason="uncounted")
            return
        if asleep_s > 86400:  # whole cycles could hide in that
            self._capacity.unseen(asleep_s, chance=0.1)
        # Agreement is only as good as the steepest cell's curve.
        soc = cells.soc[read]
        rise_v = [
            np.interp(z + 0.05, OCV_SOC, ocv) - np.interp(z - 0.05, OCV_SOC, ocv)
            for z, ocv in zip(soc, cells.ocv[read], strict=True)
        ]
        blur = np.nanmin(np.interp(soc, TABLE_SOC, cells.table[ERROR]) / np.maximum(rise_v, 1e-4) * 0.1)
        self.anchors.uncounted(min(0.3 * blur, 0.1 * asleep_s / 3600) if blur > 0 else 1.0)
        if asleep_s >= rest.SHORTEST_S and not loaded:
            sigma_v = np.full(len(read), 0.002 + 0.01 * math.sqrt(rest.SHORTEST_S / asleep_s))
            self._read(clock_s, asleep_s, Relaxed(self._wake_v.copy(), sigma_v, loaded=False))
            self._read_s = rest.SHORTEST_S / 2  # if it stays quiet, the same rest goes on

    def _decline(self, reason: str, text: str) -> None:
        if self._said != reason:
            self._said = reason
            self._outbox.say("declined", f"No capacity from this rest: {text}.", method="two_point", reason=reason)

    def _read(self, clock_s: float, rested_s: float, relaxed: Relaxed) -> None:
        if not self._read_s:
            self._rest_number, self._said = self._rest_number + 1, ""
        self._read_s, same_rest = rested_s, self._said not in ("", "hidden_load")
        if relaxed.loaded:
            self.anchors.uncounted(0.01 * rested_s / 3600)
            self._decline("hidden_load", "the voltages keep moving, so a current flows that the sensor misses")
            return
        if np.isnan(relaxed.voltage_v).all():
            return
        if not same_rest:
            self._said = "rest"
            self._outbox.say("rest", f"The pack has rested for {rested_s / 60:.0f} minutes.", rested_s=round(rested_s))
        cells, pack = self._cells, self._pack
        anchors = self.anchors.add(clock_s, relaxed, cells.temperature_c, cells.string, same_rest)
        swing = float(np.ptp(anchors.charge_ah)) / pack.rated_ah
        # On such a curve, the fit would hand back its own prior, the model's capacity, as a measurement.
        inferred = pack.model.errors.soc >= INFERRED_OCV_SOC and not pack.model.generic
        if inferred:
            self._decline("inferred_ocv", "the cell model's OCV curve was not measured; fit it with a slow sweep")
        elif self.anchors.lost:
            self._decline("uncounted", "charge went uncounted since the last rest")
        elif len(anchors.hours) == 1:
            self._decline("first_rest", "it is the first, and two are needed")
        elif swing < LEAST_SWING:
            self._decline(
                "small_swing", f"the rests are only {swing:.0%} of a charge apart ({LEAST_SWING:.0%} is needed)"
            )
        drift_c = math.hypot(math.sqrt(np.median(cells.p[OFFSET, OFFSET])), BALANCER_C[pack.balancing])
        work = partial(
            self._work, anchors, cells.ocv.copy(), drift_c * pack.rated_ah, swing >= LEAST_SWING and not inferred
        )
        self._outbox.jobs.append(
            Job("rest recalibration", work, partial(self._apply, self._rest_number, self.anchors.charge_ah))
        )

    def _work(self, anchors: Anchors, ocv: Floats, drift_a: float, swung: bool) -> Outcome:
        model = self._pack.model
        conditions = anchors.temperature_c[-1], anchors.branch[-1], anchors.branch_sigma[-1]
        soc, sigma = np.array(
            [
                rest_soc(
                    model, ocv[c : c + 1], anchors.voltage_v[-1, c : c + 1], anchors.sigma_v[-1, c : c + 1], *conditions
                )
                for c in range(len(ocv))
            ]
        )[:, :, 0, 0].T
        if not swung:
            return soc, sigma, None, None
        fit = recalibrate(self._family, anchors, self._pack.rated_ah, drift_a)
        losses = np.nan_to_num([fit.lithium_loss, fit.negative_loss]).T
        return soc, sigma, fit, np.array([aged_curve(model, *pair)[0] for pair in losses])

    def _apply(self, rest_number: int, charge_then_ah: float, outcome: Outcome) -> None:
        soc, sigma, fit, curves = outcome
        cells, capacity = self._cells, self._capacity
        refitted = np.zeros(len(soc), bool)
        if fit is not None and curves is not None:
            sharp = fit.capacity_sigma_ah < WORST_SIGMA * self._pack.rated_ah
            if sharp.any():
                measurement = Measurement("two_point", np.where(sharp, fit.capacity_ah, np.nan), fit.capacity_sigma_ah)
                accepted = capacity.update(measurement, f"rest {rest_number}", self._outbox.time_s)
                refitted = accepted & (fit.capacity_sigma_ah < 2 * capacity.sigma_ah)
                self.losses[:, refitted] = fit.lithium_loss[refitted], fit.negative_loss[refitted]
                cells.ocv[refitted] = curves[refitted]
                soc, sigma = np.where(refitted, fit.soc, soc), np.where(refitted, fit.soc_sigma, sigma)
                self._outbox.say("recalibration", f"Rests gave {measurement.summary()}.", **measurement.data())
            else:
                self._decline("flat_curve", "the OCV curve is too flat at these rests, or none of them is near empty")
        soc = soc + (self.anchors.charge_ah - charge_then_ah) / capacity.capacity_ah
        better = (sigma < cells.soc_sigma) | (abs(soc - cells.soc) > 2.5 * np.hypot(sigma, cells.soc_sigma))
        for cell in np.flatnonzero((refitted | better) & cells.cells["started"]):
            cells.set_soc(int(cell), float(np.clip(soc[cell], 0, 1)), sigma[cell])
