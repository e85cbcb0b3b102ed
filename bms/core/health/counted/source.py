"""Counting the charge from the pack's last visit to one end, to its next visit to the other, as fuel gauges do.

    capacity = counted charge / (1 - distance from full at the top - distance from empty at the bottom)

Its variance is that of the two distances, of the sensor's offset, and of whatever flowed uncounted.
"""

import math
from dataclasses import dataclass

import numpy as np

from bms.core import count
from bms.core.cell.model import OCV_SOC
from bms.core.filter.view import OFFSET_VARIANCE, Correction
from bms.core.health.context import Context, Gap, Tick
from bms.core.health.counted import ends
from bms.core.health.counted.closure import FASTEST_C_RATE, Sweep, close
from bms.core.health.counted.ends import EMPTY, FULL, Distance
from bms.core.health.counted.watch import MOST_END_SIGMA, NO_END, STATE, CountArrays
from bms.core.health.measurement import Measurement
from bms.core.numeric import Floats, Saved, boxed, median, new_record
from bms.core.pack.alignment import Alignment

# Charges are shares of the rating.
END_SOC = 0.1  # design: a cell whose voltage lies within this of an end is looked at
MOST_SIGMA = 0.035  # design: a vaguer count rests on the model as much as the other methods do
BETTER_SHARE = 0.6  # design: a visit is reported again if a later reading has under this share of the variance
REFUTED_SIGMAS = 2.5  # design: a later reading that puts the cell further from the end by this much voids a visit
LEAST_SWEEP = 0.1  # design: two ends that are nearer to each other are not both real
OFFSET_SIGMA_C_RATE = 0.0012  # design: the most that is assumed of the sensor's offset, before that is learnt
USUAL_OFFSET_C_RATE = 0.003  # design: the model's error alone can lead the filter to so much
HIDDEN_C_RATE = 0.0003  # design: the sigma of what flows while the sensor reads exactly 0
UNSEEN_TOP_SIGMA = 0.01  # design: of a cell's headroom, where only the imbalance gives it
CHARGE_AH, FLOWING_H, ZERO_H, MISSED_VARIANCE, TOTALS = range(5)  # what a visit keeps of the count
NO_SWEEP = Sweep(math.nan, math.nan, math.nan)


@dataclass
class Visit:
    """The surest reading at one end."""

    totals: Floats
    distance: Distance
    nearest: int  # the cell

    @property
    def soc(self) -> float:
        return float(self.distance.soc[self.nearest])

    @property
    def sigma(self) -> float:
        return float(self.distance.sigma[self.nearest])


class CountSource:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._visits: list[Visit | None] = [None, None]
        self._state = new_record(
            STATE,
            looked_s=-math.inf,
            looked_v=math.nan,
            neared_s=-math.inf,
            refreshed_s=-math.inf,
            away_s=-math.inf,
            pending=NO_END,
            last_end=NO_END,
        )
        self._model = new_record(ends.MODEL)
        self.arrays = CountArrays(boxed(self._state), boxed(self._model), np.ones((ends.ROWS, context.pack.tracked)))
        self._visited = context.now()  # at the visit that is pending
        self._discharge = NO_SWEEP  # that led to the last visit to the empty end
        self._number = 0  # of the sweep

    def take_model(self) -> None:
        view, pack = self._context.view, self._context.pack
        knee = pack.top_knee
        self._state.low_v, high_v = np.interp([END_SOC, 1 - END_SOC], OCV_SOC, view.model.ocv)
        self._state.high_v = max(high_v, knee.foot_v) if knee else high_v
        self._model.diffusion_lag = view.model.properties.diffusion_lag
        self._model.span_share = view.span.share
        self._model.foot_factor = ends.WIDER_FOOT if pack.model.of_any_make else 1.0  # a learnt foot keeps its shape

    @property
    def _totals(self) -> Floats:
        totals = self._context.count[[count.CHARGE, count.FLOWING_H, count.ZERO_H, count.MISSED_VARIANCE]]
        totals[CHARGE_AH] *= self._context.pack.rated_ah
        return totals

    def _drift_variance(self, since: Floats) -> float:
        """Of the charge that was counted since those totals, but for the sensor's gain."""
        passed = self._totals - since
        view = self._context.view
        offset_c_rate = min(math.sqrt(median(view.rows[OFFSET_VARIANCE])), OFFSET_SIGMA_C_RATE)
        if not view.model.is_learnt:  # the filter's offset is too unsure to subtract, but a large one is a warning
            offset_c_rate = max(offset_c_rate, abs(view.offset_c_rate) - USUAL_OFFSET_C_RATE)
        drift = offset_c_rate * passed[FLOWING_H] + HIDDEN_C_RATE * passed[ZERO_H]
        return float(drift**2 + passed[MISSED_VARIANCE])

    def weigh_look(self, tick: Tick) -> None:
        """Of the visits to one end, the surest is kept."""
        state = self._state
        end, pending, last_end = int(state["end"]), int(state["pending"]), int(state["last_end"])
        distance = Distance(*self.arrays.cells[ends.DISTANCE :].copy())
        visit = Visit(self._totals, distance, int(state["nearest"]))
        last = self._visits[end]
        if last and pending != NO_END and self._refutes(visit, last):
            self._visits[end] = last = None
            self._discharge = NO_SWEEP
            state["pending"] = pending = NO_END
        if not visit.sigma < MOST_END_SIGMA:
            return
        last_variance = last.sigma**2 + self._drift_variance(last.totals) if last and end == last_end else 1.0
        if visit.sigma**2 < last_variance * (BETTER_SHARE if pending == NO_END else 1):
            if pending != end:
                self.report()
                state["neared_s"] = tick.step[0]["clock_s"]
            self._number += end != last_end
            state["last_end"] = state["pending"] = end
            self._visits[end] = visit
            self._visited = self._context.now()

    def _refutes(self, later: Visit, visit: Visit) -> bool:
        """A cell that was only sagging, in the cold or over a bad joint, springs back further than an empty one can."""
        cell = visit.nearest
        moved = abs(later.totals[CHARGE_AH] - visit.totals[CHARGE_AH]) / self._context.capacity_ah[cell]
        sprung = later.distance.soc[cell] - visit.distance.soc[cell] - 2 * moved
        return bool(sprung > max(END_SOC, REFUTED_SIGMAS * visit.sigma))

    def _headroom(self, top: Visit) -> Distance:
        """A cell that never left its plateau shows no top. The pack's imbalance says where it was."""
        context = self._context
        extra = (context.extra_headroom_ah - context.extra_headroom_ah[top.nearest]).clip(0) / context.capacity_ah
        shown = top.distance.sigma < MOST_END_SIGMA
        unseen_sigma = np.sqrt(top.sigma**2 + UNSEEN_TOP_SIGMA**2 + (extra / 2) ** 2)
        return Distance(
            np.where(shown, top.distance.soc, top.distance.soc[top.nearest] + extra),
            np.where(shown, top.distance.sigma, unseen_sigma),
        )

    def report(self, tick: Tick | None = None) -> None:
        bottom, top = self._visits
        pending = self._state["pending"]
        self._state["pending"] = NO_END
        if pending != NO_END and bottom and top:
            self._measure(bottom, top, pending)

    def _sweep(self, bottom: Visit, top: Visit, doubt_soc: float) -> Sweep:
        """Of the string, whose ends are those of the nearest cells."""
        passed = top.totals - bottom.totals
        charge_ah = float(passed[CHARGE_AH]) / max(1 - top.soc - bottom.soc, LEAST_SWEEP)
        ends_sigma = ends.SHAPE_SIGMA_SHARE * math.hypot(bottom.soc, top.soc)
        unseen_variance = (HIDDEN_C_RATE * passed[ZERO_H]) ** 2 + abs(passed[MISSED_VARIANCE])
        variance_ah2 = charge_ah**2 * (ends_sigma**2 + doubt_soc**2) + unseen_variance * self._context.pack.rated_ah**2
        return Sweep(charge_ah, abs(float(passed[FLOWING_H])), float(variance_ah2))

    def _closed(self, bottom: Visit, top: Visit, headroom: Distance) -> Measurement:
        """The cells keep their differences, and all move by as much as makes the string hold what was counted."""
        context = self._context
        offset_a = context.view.offset_c_rate * context.pack.rated_ah
        pack_ah, sigma_ah = close(self._discharge, self._sweep(bottom, top, 0.0), offset_a)
        expected_ah = Alignment(1 - headroom.soc, context.capacity_ah).pack_ah
        if context.pack.balancing == "active":
            expected_ah = float(context.capacity_ah.mean())
        capacity_ah = np.where(np.isnan(headroom.soc), np.nan, context.capacity_ah + pack_ah - expected_ah)
        return Measurement("counted", capacity_ah, np.full(len(capacity_ah), sigma_ah), sigma_ah, math.inf)

    def _one_way(self, counted_ah: float, drift_variance: float, bottom: Visit, headroom: Distance) -> Measurement:
        swept = (1 - headroom.soc - bottom.distance.soc).clip(LEAST_SWEEP)
        capacity_ah = counted_ah / swept
        ends_variance = (headroom.sigma**2 + bottom.distance.sigma**2) / swept**2
        sigma_ah = np.sqrt(capacity_ah**2 * ends_variance + drift_variance * self._context.pack.rated_ah**2)
        # Every count has the same sensor, and reads its ends off the model that the other methods read too.
        return Measurement("counted", capacity_ah, sigma_ah, shared_ah=float(np.nanmin(sigma_ah)))

    def _measure(self, bottom: Visit, top: Visit, pending: int) -> None:
        """`pending` is the end that was visited last."""
        context = self._context
        rated_ah = context.pack.rated_ah
        doubt_soc = context.view.doubt_soc
        if pending == EMPTY:  # a false empty end would close as well as a true one, so its doubt is kept
            sweep = self._sweep(bottom, top, float(doubt_soc.max()))
            self._discharge = sweep if sweep.charge_ah < FASTEST_C_RATE * rated_ah * sweep.flowing_h else NO_SWEEP
        passed = top.totals - bottom.totals
        offset_a = context.view.offset_c_rate * rated_ah * context.view.model.is_learnt
        counted_ah = float(passed[CHARGE_AH] - offset_a * passed[FLOWING_H])
        drift_variance = self._drift_variance((bottom if pending == FULL else top).totals)
        if counted_ah < LEAST_SWEEP * rated_ah or drift_variance > END_SOC**2:
            return
        headroom = self._headroom(top)
        measurement = self._one_way(counted_ah, drift_variance, bottom, headroom)
        if pending == FULL and (closed := self._closed(bottom, top, headroom)).shared_ah < measurement.shared_ah:
            measurement, doubt_soc = closed, np.zeros_like(doubt_soc)
        if not np.nanmin(measurement.sigma_ah / measurement.capacity_ah) < MOST_SIGMA:
            return
        soc, sigma = bottom.distance if pending == EMPTY else (1 - headroom.soc, headroom.sigma)
        correction = Correction(
            self._visited, soc, sigma, overrules=(sigma < MOST_END_SIGMA) & context.view.model.of_any_make
        )
        if context.report_count(measurement.doubted(doubt_soc), f"sweep {self._number}", correction):
            text = f"{counted_ah:.4g} Ah were counted from one end to the other, which gave {measurement.summary()}."
            context.say("measurement", text, **measurement.data(), counted_ah=round(counted_ah, 4))

    def lose_sight(self, clock_s: float) -> None:
        self.report()

    def wake(self, gap: Gap) -> None:
        """The count has what the gap may have hidden."""

    def forget(self, cell: int) -> None:
        self._visits = [None, None]
        self._discharge = NO_SWEEP
        self._state.pending = NO_END

    def doubt_model(self) -> None:
        self.forget(0)

    def export(self) -> Saved:
        none = Visit(np.full(TOTALS, np.nan), Distance(*np.full((2, self._context.pack.tracked), np.nan)), 0)
        visits = [visit or none for visit in self._visits]
        return {
            "totals": self._totals,
            "totals_then": np.array([visit.totals for visit in visits]),
            "distance": np.array([visit.distance for visit in visits], np.float32),
            "last_end": self._state["last_end"],
            "discharge": np.array(self._discharge),
        }

    def restore(self, saved: Saved) -> None:
        self._state["last_end"] = int(saved["last_end"])
        self._discharge = Sweep(*saved["discharge"].tolist())
        totals_then = saved["totals_then"] + (self._totals - saved["totals"])  # only their differences mean anything
        self._visits = [
            Visit(totals, Distance(*distance.astype(float)), int(np.nan_to_num(distance[0], nan=np.inf).argmin()))
            if np.isfinite(totals).all()
            else None
            for totals, distance in zip(totals_then, saved["distance"], strict=True)
        ]
