"""A silent bus was a rest, if the first voltages after it are where the filter left them."""

import math

import numpy as np

from bms.core.cell.model import ERROR, OCV_SOC, TABLE_SOC
from bms.core.filter.view import JUMPS
from bms.core.health.context import Context, Gap, Tick
from bms.core.health.rests.relaxation import Relaxed
from bms.core.health.rests.tuning import REST
from bms.core.numeric import Bools

LEAST_S = 60.0  # design: a shorter gap is a dropout
WAKE_S = 120.0  # design: how long to wait for every cell's first reading
IN_USE_SOC = 0.05  # design: if this much probably flowed, the pack was in use,
JUMPED_SHARE = 0.3  # design: as it was if this share of the cells was found elsewhere
CYCLE_S = 86400.0  # design: a longer silence may hide a whole cycle,
CYCLE_CHANCE = 0.1  # design: with this chance
SLOPE_SOC = 0.1  # numerical: the width over which the curve's slope is taken
LEAST_RISE_V = 1e-4  # numerical
HIDDEN_SHARE = 0.3  # design: of the charge that the model's error could hide, the sigma of what it did,
MOST_C_RATE = 0.1  # design: at up to this current


class Silence:
    def __init__(self, context: Context) -> None:
        self._context = context
        self.duration_s = self._awake_s = 0.0  # the first is 0 unless a silence waits to be judged
        self._first_v, self._jumps = np.zeros((2, context.pack.tracked))
        self._was_in_use = False

    def begin(self) -> None:
        if not self.duration_s:
            self._jumps = self._context.view.rows[JUMPS].copy()

    def end(self, gap: Gap) -> None:
        self._context.report_missed(0.0 if gap.timed else 1.0)
        self._was_in_use = gap.missed_soc > IN_USE_SOC
        if LEAST_S < gap.duration_s < math.inf:
            self.duration_s = self.duration_s + gap.duration_s
            self._awake_s = 0.0
            self._first_v[:] = np.nan

    def _hidden_soc(self, read: Bools, duration_s: float) -> float:
        """The sigma of charge that could have moved, although the voltages agree. The steepest cell sets it."""
        view = self._context.view
        soc = view.soc[read]
        ends = np.array([-SLOPE_SOC, SLOPE_SOC]) / 2
        rise_v = [np.diff(np.interp(z + ends, OCV_SOC, ocv))[0] for z, ocv in zip(soc, view.ocv[read], strict=True)]
        error_v = np.interp(soc, TABLE_SOC, view.table[ERROR])
        error_soc = float(np.nanmin(error_v / np.maximum(rise_v, LEAST_RISE_V) * SLOPE_SOC))
        return min(HIDDEN_SHARE * error_soc, MOST_C_RATE * duration_s / 3600) if error_soc > 0 else 1.0

    def judge(self, tick: Tick, loaded: bool) -> tuple[float, Relaxed] | None:
        """Once the cells have been read: the rest's length and its voltages, if it was one."""
        context = self._context
        view = self._context.view
        self._awake_s += tick.step[0].step_s
        np.copyto(self._first_v, tick.fresh_v, where=np.isnan(self._first_v))
        read = np.isfinite(self._first_v) & view.started
        if self._awake_s < WAKE_S and (not read.any() or (np.isnan(self._first_v).any() and not loaded)):
            return None
        duration_s = self.duration_s
        self.duration_s = 0.0
        if self._was_in_use or not read.any() or (view.rows[JUMPS] > self._jumps)[read].mean() > JUMPED_SHARE:
            context.report_missed(1.0)
            context.report_unseen_use(duration_s)
            context.say("declined", "The silence was no rest: charge went uncounted.", reason="uncounted")
            return None
        if duration_s > CYCLE_S:
            context.report_unseen_use(duration_s, CYCLE_CHANCE)
        context.report_missed(self._hidden_soc(read, duration_s))
        if duration_s < REST.shortest_s or loaded:
            return None
        sigma_v = np.full(
            len(read), REST.woken_sigma_v + REST.unsettled_sigma_v * math.sqrt(REST.shortest_s / duration_s)
        )
        return duration_s, Relaxed(self._first_v.copy(), sigma_v, loaded=False)
