"""The owner of the filter's arrays. Every change to them comes through here."""

import math
from dataclasses import replace

import numpy as np

from bms.core.cell.model import OCV_SOC, REFERENCE_C, TABLE_SOC, CellModel, drop_v
from bms.core.cell.span import Span
from bms.core.filter import kalman, states, step, view
from bms.core.filter.reset import restart
from bms.core.filter.states import GAIN, LOAD_ERROR, OFFSET, RESISTANCE, SOC, STATES, STATIC_ERROR, Arrays
from bms.core.filter.tick import FilterArrays, load_temperature
from bms.core.filter.tuning import AGREEMENT, BOUNDS, DRIFT, PAST, PRIOR, READING, RESTART
from bms.core.filter.view import Correction, Handover, Instant, View
from bms.core.numeric import Bools, Floats, Saved, is_compiled, read_only
from bms.core.settings import Pack

DROPOUT_S = 60.0  # design: a correction is carried over a gap up to this long
KEPT_OF_CURVE = 0.85  # design: of the capacity, down from full; the rest of a learnt curve is mostly extrapolated
CONTRADICTION_SIGMAS = 2.5  # design: a correction this far off is taken, though it is the less sure

# Keys of the saved state, and the fields that they hold
_CELL_KEYS = {
    "capacity_ah": "capacity_ah",
    "capacity_sigma_share": "gain_sigma",
    "started": "started",
    "found_resistance": "found_resistance",
    "unwatched_s": "unwatched_s",
    "unread_s": "unread_s",
    "outliers": "outliers",
    "outlier_s": "outlier_s",
    "jumps": "jumps",
    "static_error_v2": "static_v2",
    "load_error_v2": "load_v2",
    "doubt_soc": "doubt_soc",
}
_STRING_KEYS = {
    "pairs_c_rate": "pair_c_rate",
    "pairs_sigma_c_rate": "unknown_c_rate",
    "hysteresis_low": "h_low",
    "hysteresis_high": "h_high",
    "current_c_rate": "current_c_rate",
    "offset_c_rate": "offset_c_rate",
    "awake_s": "awake_s",
    "awake_c_rate_s": "awake_c_rate_s",
    "past_c_rate": "past_c_rate",
    "past_branch": "past_branch",
    "before_gap_c_rate": "before_gap_c_rate",
}


def _has_sharp_knee(model: CellModel) -> bool:
    """A model that was fitted to tests has the knee's own resistances and errors, and can be linearised there."""
    return bool(model.properties.top_knee) and model.generic and not model.charge


class CellFilter:
    arrays: FilterArrays  # for the compiled loop. It is replaced with the model, or with a curve

    def __init__(self, pack: Pack) -> None:
        count = pack.tracked
        model = pack.cut_model
        self._pack = pack
        self._rows = np.zeros((view.ROWS, count))
        self._gaps = 0
        self._arrays = arrays = Arrays(
            x=np.zeros((STATES, count)),
            p=np.zeros((STATES, STATES, count)),
            cells=np.zeros(count, states.CELL),
            shared=np.zeros(1, states.STRING),
            table=model.at(REFERENCE_C),
            curves=np.zeros((states.CURVES, len(TABLE_SOC))),
            ocv=read_only(np.tile(model.ocv, (count, 1))),
            work=np.zeros((states.WORK_ROWS, count)),
        )
        self._string = string = arrays.shared[0]
        string["rated_ah"] = pack.rated_ah
        string["deadband_c_rate"] = pack.deadband_a / pack.rated_ah
        string["unpaired_share"] = READING.unpaired_share * pack.untimed
        string["temperature_c"] = REFERENCE_C
        string["h_low"] = -1
        string["h_high"] = 1
        self.view = View(
            rows=read_only(self._rows),
            string=read_only(arrays.shared),
            table=read_only(arrays.table),
            ocv=arrays.ocv,
            model=model,
            whole_model=pack.model,
            span=pack.span,
            rated_share=pack.rated_share,
        )
        self._load_configured()
        self.forget(np.ones(count, bool))

    def _load_configured(self) -> None:
        string = self._string
        model = self._pack.cut_model
        self.view.whole_model = self._pack.model
        self.view.span = self._pack.span
        self.view.rated_share = self._pack.rated_share
        self._learnt: Handover | None = None
        string["learnt"] = string["least_doubt_soc"] = 0
        string["usual_offset_c_rate"] = 0
        string["offset_sigma_c_rate"] = PRIOR.offset_c_rate
        string["zero_c_rate"] = np.nan
        string["empty_sigma"] = model.soh_sigma / model.soh
        string["full_sigma"] = 0
        self._load_model(model)

    def load(self, learnt: Handover) -> None:
        """Take a model, and leave the states as they are."""
        string = self._string
        string["usual_offset_c_rate"] = learnt.offset_c_rate
        string["offset_sigma_c_rate"] = PRIOR.learnt_offset_c_rate
        string["learnt"] = 1
        string["zero_c_rate"] = learnt.zero_c_rate
        string["empty_sigma"] = learnt.empty_sigma
        string["full_sigma"] = learnt.full_sigma
        string["least_doubt_soc"] = learnt.doubt_soc
        self._learnt = learnt
        self.view.whole_model = learnt.model
        self.view.span = Span()
        self.view.rated_share = learnt.model.rated_share
        self._load_model(learnt.model)
        self._stretch_curves(learnt)
        self._publish()

    def _stretch_curves(self, learnt: Handover) -> None:
        """To the capacities in use. A learnt curve holds over the charge below full, so only its foot gives way."""
        ratios = self._arrays.cells["capacity_ah"] / learnt.capacity_ah
        curves = []
        for ratio, ocv_v in zip(ratios.tolist(), learnt.ocv, strict=True):
            kept = KEPT_OF_CURVE * min(ratio, 1.0)
            curves.append(np.interp(np.interp(OCV_SOC, [0, 1 - kept / ratio, 1], [0, 1 - kept, 1]), OCV_SOC, ocv_v))
        self.set_curves(np.ones(len(curves), bool), np.array(curves))

    def _keep_headroom(self, capacity_ah: Floats) -> None:
        x, _, cells = self._arrays[:3]
        x[SOC] = 1 - (1 - x[SOC]) * cells["capacity_ah"] / capacity_ah
        cells["capacity_ah"] = capacity_ah
        cells["is_compared"] = False  # a revised SOC contradicts nothing

    def adopt(self, learnt: Handover, correction: Correction, capacity_ah: Floats) -> None:
        """Go over to a model. Each cell keeps its headroom and its resistance, until the correction says better.

        The correction is in shares of the model's capacities. From now on, the filter counts on `capacity_ah`.
        """
        x, p, cells = self._arrays[:3]
        fast_v = self.view.fast_v
        self._keep_headroom(capacity_ah)
        self.load(learnt)
        x[RESISTANCE] *= fast_v / self.view.fast_v
        cells["gain_sigma"] = PRIOR.learnt_gain
        cells["static_v2"] = cells["load_v2"] = cells["local_v2"] = 0
        self._string["offset_c_rate"] = learnt.offset_c_rate
        offset_sigma_c_rate = min(max(PRIOR.learnt_offset_c_rate, learnt.offset_sigma_c_rate), PRIOR.offset_c_rate)
        fresh = {OFFSET: (learnt.offset_c_rate, offset_sigma_c_rate), GAIN: (0.0, PRIOR.learnt_gain)}
        for state, (value, sigma) in (fresh | dict.fromkeys((STATIC_ERROR, LOAD_ERROR), (0.0, 0.0))).items():
            p[state] = 0
            p[:, state] = 0
            x[state] = value
            p[state, state] = sigma**2
        self.correct(replace(correction, soc=1 - (1 - correction.soc) * learnt.capacity_ah / capacity_ah))
        self._gaps += 1  # what was measured under the old model no longer holds

    def _load_model(self, model: CellModel) -> None:
        string = self._string
        self.view.model = model
        top_slope_v = (model.ocv[-1] - np.interp(1 - BOUNDS.top_slope_soc, OCV_SOC, model.ocv)) / BOUNDS.top_slope_soc
        overfull = np.clip((self._pack.max_v - model.max_v) / top_slope_v, 0, BOUNDS.most_overfull_soc)
        string["top_soc"] = BOUNDS.top_soc + max(overfull, min(1 - self.view.span.high, BOUNDS.most_overfull_soc))
        string["make_soc"] = model.properties.makes_differ_soc * model.of_any_make / self.view.span.share
        string["make_v"] = math.hypot(model.properties.makes_differ_v * model.of_any_make, self._pack.rounding_v)
        # Makes with a plateau differ in where its steps lie, and that error is as short as a step.
        lasting = model.of_any_make and not model.properties.plateau
        string["static_error_soc"] = DRIFT.make_error_soc if lasting else DRIFT.static_error_soc
        string["tau_s"] = model.tau_s
        string["knee_soc"] = READING.knee_soc if _has_sharp_knee(self.view.whole_model) else np.inf
        string["hysteresis_soc"] = model.hysteresis_soc
        string["noise_v"] = math.hypot(model.errors.noise_v, self._pack.rounding_v)
        string["model_load_share"] = model.errors.load_share
        string["model_soc_error"] = model.errors.soc
        self.arrays = FilterArrays(self._arrays, self._rows, model.tables, np.array(model.temperature_c, float))
        load_temperature(self.arrays, self.view.temperature_c)

    def _publish(self) -> None:
        if is_compiled(step.step):  # without a current, the rest of a step only publishes
            self._step_without_readings(0.0, step.REST)
        else:  # such as in `bms state`, which should not wait for a compiler
            step.publish(self._arrays, self._rows)

    def pass_unseen(self, step_s: float) -> None:
        """A step in which the current is not known."""
        self._step_without_readings(step_s, step.WHOLE)

    def _step_without_readings(self, step_s: float, part: int) -> None:
        nothing = np.full(self._pack.tracked, np.nan)
        step.step(self._arrays, self._rows, step_s, math.nan, nothing, nothing, part)

    def restart(self, step_s: float, current_a: float, cell_v: Floats, paired_a: Floats) -> int:
        """Finish a step in which a cell's SOC must be found afresh. Returns the number of outliers."""
        restart(self._arrays, cell_v)
        return step.step(self._arrays, self._rows, step_s, current_a, cell_v, paired_a, step.REST)

    def coast(self, step_s: float, current_a: float, cell_v: Floats, doubted_s: float) -> float:
        """Count a current that is in doubt, and correct nothing. Returns the C-rate that the voltages would add."""
        x, p, cells = self._arrays[:3]
        c_rate = current_a / self._pack.rated_ah
        step.step(self._arrays, self._rows, step_s, current_a, cell_v, np.full(len(cell_v), np.nan), step.UNCORRECTED)
        p[SOC, SOC] += (PAST.doubted_c_rate + PAST.doubted_share * abs(c_rate)) ** 2 * 2 * doubted_s * step_s / 3600**2
        read = np.isfinite(cell_v) & cells["started"]
        residual_v = self._arrays.work[states.INNOVATION_V, read]
        return float(np.median(residual_v / x[RESISTANCE, read]) / drop_v(self._arrays.table)) if read.any() else 0.0

    def wake(self, current_a: float, unwatched_s: float) -> float:
        """The current is known again, but not what the RC pairs hold. Returns the sigma of the SOC that was missed."""
        string = self._string
        current_c_rate = current_a / self._pack.rated_ah
        refilled = 1 - np.exp(-unwatched_s / string["tau_s"])
        doubt_c_rate = math.inf if math.isinf(unwatched_s) else PAST.idle_c_rate + abs(current_c_rate)
        string["pair_c_rate"] += current_c_rate * refilled * np.exp(-string["tau_s"] / PAST.recent_s)
        string["unknown_c_rate"] = np.hypot(string["unknown_c_rate"], min(doubt_c_rate, PAST.unknown_c_rate) * refilled)
        string["current_c_rate"] = current_c_rate
        if unwatched_s > DROPOUT_S:
            self._gaps += 1
            string["settling_s"] = AGREEMENT.settling_s
            self._arrays.cells["corrected_soc"] = 0
        if math.isinf(unwatched_s):
            return math.inf
        ends_c_rate = abs(current_c_rate), abs(float(string["before_gap_c_rate"]))
        flowed_c_rate_s = sum(ends_c_rate) / 2 * min(unwatched_s, PAST.one_end_s)
        flowed_c_rate_s += min(ends_c_rate) * min(unwatched_s, PAST.both_ends_s)
        missed = PAST.missed_share * flowed_c_rate_s / 3600
        self._arrays.p[SOC, SOC] += min(missed, PAST.most_missed_soc) ** 2
        string["missed_variance"] += missed**2
        string["awake_s"] = PAST.last_s
        return missed

    def doubt_everything(self) -> None:
        """After a gap of unknown length, each cell's next reading may put it anywhere."""
        self._arrays.cells["unwatched_s"] = RESTART.unbounded_s
        self._arrays.cells["is_compared"] = False

    def rescale(self, ratio: float, learnt: Handover | None) -> None:
        """The pack has been found to be this many times as large. That explains the doubts, unless it is 1."""
        cells = self._arrays.cells
        cells["capacity_ah"] *= ratio
        for field in ("doubt_soc", "corrected_soc") if ratio != 1 else ():
            cells[field] = 0
        if learnt:
            self.load(learnt)
        self.doubt_everything()

    def now(self) -> Instant:
        string = self._string
        return Instant(string["counted_ah"], string["missed_variance"], self._gaps, self._rows[view.JUMPS].copy())

    def correct(self, correction: Correction) -> None:
        """Carry a correction forward from its instant. After a gap, or a cell's jump, it says nothing of the present.

        The static error that went with the old SOC is dropped.
        """
        x, p, cells = self._arrays[:3]
        seen = self.view
        then = correction.instant
        moved = (self._string["counted_ah"] - then.charge_ah) / cells["capacity_ah"]
        miscount = (moved * cells["gain_sigma"]) ** 2 + self._string["missed_variance"] - then.missed_variance
        soc = correction.soc + moved
        sigma = np.sqrt(correction.sigma**2 + miscount)
        holds = seen.started & (cells["jumps"] == then.jumps) & (self._gaps == then.gaps)
        contradicts = abs(soc - seen.soc) > CONTRADICTION_SIGMAS * np.hypot(sigma, seen.soc_sigma)
        for cell in np.flatnonzero((correction.overrules | (sigma**2 < p[SOC, SOC]) | contradicts) & holds):
            kalman.forget(x, p, SOC, int(cell), float(np.clip(soc[cell], 0, 1)), sigma[cell] ** 2)
            kalman.forget(x, p, STATIC_ERROR, int(cell), 0.0, cells["static_v2"][cell])
        self._publish()

    def set_capacities(self, capacity_ah: Floats, sigma_ah: Floats) -> None:
        """NaN leaves a cell as it is."""
        x, p, cells = self._arrays[:3]
        is_new = np.isfinite(capacity_ah) & (capacity_ah != cells["capacity_ah"])
        if self._learnt and is_new.any():
            self._keep_headroom(np.where(is_new, capacity_ah, cells["capacity_ah"]))
            self._stretch_curves(self._learnt)
        for cell in np.flatnonzero(is_new & (self._learnt is None)):
            cells["capacity_ah"][cell] = capacity_ah[cell]
            cells["gain_sigma"][cell] = share = sigma_ah[cell] / capacity_ah[cell]
            kalman.forget(x, p, GAIN, int(cell), 0.0, share**2)
        self._publish()

    def set_capacity_sigma(self, share: float) -> None:
        """Under a learnt model, SOC is counted down from the top, so the capacity's error is the empty end's."""
        if self._learnt:
            self._string["empty_sigma"] = math.sqrt(max(share**2 - self._learnt.full_sigma**2, 0.0))
            self._publish()

    def set_curves(self, which: Bools, ocv: Floats) -> None:
        """Give some cells their own OCV curves; `ocv` is [cell, SOC], or one curve for all."""
        self.view.ocv = read_only(np.where(which[:, None], ocv, self.view.ocv))
        self._arrays = self._arrays._replace(ocv=self.view.ocv)
        self.arrays = self.arrays._replace(arrays=self._arrays)

    def forget(self, which: Bools) -> None:
        """Forget all about some cells."""
        x, p, cells = self._arrays[:3]
        model = self.view.model
        gain_sigma = PRIOR.generic_gain if model.generic else PRIOR.fitted_gain
        cells[which] = 0
        cells["capacity_ah"][which] = self._pack.rated_ah * self._pack.rated_share
        cells["gain_sigma"][which] = gain_sigma
        x[:, which] = 0
        x[SOC, which] = 0.5
        x[RESISTANCE, which] = 1
        sigmas = PRIOR.offset_c_rate, gain_sigma, model.errors.resistance_share, 0, 0, 0, PRIOR.branch
        p[:, :, which] = np.diag([PRIOR.soc_variance, *np.square(sigmas)])[:, :, None]
        self.set_curves(which, model.ocv)
        if learnt := self._learnt:
            capacity_ah = np.where(which, model.capacity_ah, learnt.capacity_ah)
            self._learnt = replace(learnt, ocv=np.where(which[:, None], model.ocv, learnt.ocv), capacity_ah=capacity_ah)
        self._publish()

    def doubt_model(self) -> None:
        """The states were learnt under another model. Only SOC is kept, and the next reading may overrule it."""
        x, p, cells = self._arrays[:3]
        soc = x[SOC].copy()
        variance = p[SOC, SOC].copy()
        started = cells["started"].copy()
        self._load_configured()
        self.forget(np.ones(len(soc), bool))
        x[SOC] = soc
        p[SOC, SOC] = variance + PRIOR.other_model_soc**2
        cells["started"] = started
        self._string["offset_c_rate"] = 0
        self.doubt_everything()
        self._publish()

    def export(self) -> Saved:
        arrays = self._arrays
        own = {key: arrays.cells[field] for key, field in _CELL_KEYS.items()}
        shared = {key: self._string[field] for key, field in _STRING_KEYS.items()}
        own |= {key: own[key].astype(np.float32) for key in ("static_error_v2", "load_error_v2", "doubt_soc")}
        return {"states": arrays.x, "covariance": arrays.p.astype(np.float32), **own, **shared}

    def restore(self, saved: Saved) -> None:
        arrays = self._arrays
        arrays.x[:] = saved["states"]
        arrays.p[:] = saved["covariance"]
        for key, field in _CELL_KEYS.items():
            arrays.cells[field] = saved[key]
        for key, field in _STRING_KEYS.items():
            self._string[field] = saved[key]
        arrays.cells["found_s"] = arrays.cells["since_knee_s"] = RESTART.unbounded_s
        self._publish()
