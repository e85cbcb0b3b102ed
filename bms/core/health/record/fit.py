"""Fitting the typical cell to the record, by Gauss-Newton. Its place, its lithium and the offset wander."""

from dataclasses import dataclass, replace

import numpy as np

from bms.core.health.record.rows import Rows
from bms.core.health.record.shapes import PLACE as PLACES
from bms.core.health.record.shapes import Shape
from bms.core.health.record.smoother import PLACE, SLOW, Regression, Solution, System, spread_of
from bms.core.health.record.voltage import ZERO_C_RATE, Parameters, Prediction, TypicalCell
from bms.core.numeric import Bools, Floats
from bms.core.settings import LFP_FULL_V

# Sigmas of charge are shares of the rating.
LOST = 0.04  # design: the sigma of the lithium lost at the first row
PINNED = 0.002  # numerical
LOST_A_DAY = 0.0008  # tuned on lives: how that wanders, by ageing and by the balancer's work
OFFSET_C_RATE, OFFSET_A_DAY = 0.004, 0.00007  # design: the sigma of the sensor's offset, and how it wanders
COUNTING, COUNTING_A_DAY = 0.002, 0.0007  # tuned on lives: the count's error over one capacity's worth, and a day
ZERO_A_DAY = 0.01  # tuned on lives: and over a day in which the sensor reads exactly 0
GAP = 0.001  # design: what a silence moves, unless the voltages say more
ERROR_S, ERROR_CHARGE = 6 * 3600.0, 0.1  # tuned on lives: the model's error lasts this long, or for this much charge
PLACE_ERROR, LOAD_ERROR = 0.002, 0.04  # tuned on lives: of that error at ERROR_V: along the curve, and of the drop
ERROR_V, WHITE_SHARE, LEAST_ERROR_V = 0.0015, 0.3, 0.0007  # tuned on lives
INDEPENDENT_ROWS = 700  # tuned on lives: more rows repeat the model's error, and weigh no more against a prior
KNEE_PLACE = 0.992  # physics: above this, LFP's voltage says where the cell is whatever the model's error,
KNEE_LOAD_SHARE = 0.7  # design: and whether or not its resistance is this much higher
REST_C_RATE, REST_SHARE = 0.004, 0.5  # tuned on lives: so small a current turns hysteresis either way, by this share
SPAN_SHARE = 0.2  # physics: a row's mean voltage is that of its mean place only where the curve is straight
FREEDOM = 4.0  # design: of Student's t, for rows that the model cannot explain, and for a wrong rating
MOST_MOVE, MOST_SIGMAS = 0.04, 4.0  # numerical: of place and of a parameter, in one step
SETTLED = 0.003  # numerical: of place, in the last step
SETTLED_SHARE, MOST_EXCESS = 0.98, 1e4  # numerical: of the rows; and of an outlier's variance
KNEE_V, KNEE_LEAD_V = 3.37, 0.012  # physics: an LFP cell over this that leads the mean by this much is in its top knee


@dataclass(frozen=True)
class Fit:
    parameters: Parameters
    place: Floats  # by row, as is `lost`
    lost: Floats
    error_v: float = 3 * ERROR_V  # the model's, at rest on a flat part of the curve
    solution: Solution | None = None


def typical_v(rows: Rows, is_lfp: bool) -> Floats:
    """The mean cell's. On LFP, with the top knee of the fullest cell, as the others may never reach theirs."""
    if not is_lfp:
        return rows["voltage_v"]
    lead_v = np.fmax.reduce(rows.beside_v, axis=1).astype(float)
    in_knee_v = np.minimum(lead_v - KNEE_LEAD_V, rows["voltage_v"] + lead_v - KNEE_V)
    return np.asarray(rows["voltage_v"] + np.minimum(2 * in_knee_v.clip(0), lead_v))


def read_knee(positive: Shape, seen: Prediction, miss_v: Floats) -> tuple[Floats, Prediction, Bools]:
    """A reading in LFP's top knee is linearised where it is, and any other no higher than the knee's foot."""
    reading_v, steep = positive.at(seen.positive_place)[0] + miss_v, PLACES >= KNEE_PLACE
    knee = reading_v - KNEE_LOAD_SHARE * abs(seen.load_v) > positive.voltage_v[steep][0]
    place = np.interp(reading_v, positive.voltage_v[steep], PLACES[steep])
    place = np.where(knee, place, seen.positive_place.clip(max=KNEE_PLACE))
    there_v, slope_v = positive.at(place)
    miss_v = reading_v - there_v + slope_v * (place - seen.positive_place)
    return miss_v, replace(seen, positive_slope_v=slope_v), knee


def lasting(rows: Rows) -> Floats:
    """The share of the model's error that each row has from the one before."""
    kept = np.exp(-rows.steps("clock_s") / ERROR_S - rows.steps("moved") / ERROR_CHARGE)
    kept[0] = 0
    return np.asarray(kept)


class Fitter:
    def __init__(self, cell: TypicalCell, rows: Rows) -> None:
        self._cell, self.rows = cell, rows
        self.voltage_v = typical_v(rows, cell.model.chemistry == "lfp")
        days, zero_days, kept = rows.steps("clock_s") / 86400, rows.steps("zero_h") * 3600 / 86400, lasting(rows)
        counting = COUNTING**2 * rows.steps("moved") + COUNTING_A_DAY**2 * days + ZERO_A_DAY**2 * zero_days
        self._after_gap = rows.steps("gaps") > 0
        counting += rows.steps("missed_variance") + GAP**2 * self._after_gap
        self._wander = np.array([counting, LOST_A_DAY**2 * days, OFFSET_A_DAY**2 * days, 1 - kept**2])
        self._wander[:, 0] = 1, LOST**2, OFFSET_C_RATE**2, 1
        self._resting = np.exp(-((rows["lag_1"] / REST_C_RATE) ** 2))
        self._held_by_knee = cell.model.chemistry == "lfp" and bool(self.voltage_v.max() > LFP_FULL_V)
        self._drift_by, self._kept = -rows.steps("flowing_h"), kept
        self._counted, self._zero_h = rows["charge"] - rows["charge"][0], rows["zero_h"] - rows["zero_h"][0]

    def _system(self, fit: Fit, seen: Prediction, excess: Floats) -> System:
        slope_v, scale = seen.positive_slope_v + seen.negative_slope_v, fit.error_v / ERROR_V
        error_v = scale * np.sqrt(ERROR_V**2 + (PLACE_ERROR * slope_v) ** 2 + (LOAD_ERROR * seen.load_v) ** 2)
        resting_v = REST_SHARE * self._cell.values(fit.parameters)["hysteresis"][:3].sum() * self._resting
        bent_v = SPAN_SHARE * self.rows["span"] * slope_v * (abs(slope_v) / 10).clip(max=1)
        wander = self._wander.copy()  # a gap may have hidden any charge: the more it seems to, the more it may
        wander[PLACE] += self._after_gap * np.diff(fit.place - self._counted, prepend=0) ** 2
        h = np.array([slope_v, -seen.negative_slope_v, 0 * slope_v, np.hypot(error_v, resting_v)])
        return System(h, wander, self._drift_by, self._kept, ((WHITE_SHARE * error_v) ** 2 + bent_v**2) * excess)

    def _step(self, fit: Fit, first_lost: float, free: bool, excess: Floats) -> tuple[Fit, System]:
        cell, parameters = self._cell, fit.parameters.sigmas
        columns = np.empty((len(self.rows), 1 + cell.count * free))
        seen = cell.predict(fit.parameters, self.rows, fit.place, fit.lost, columns[:, 1:] if free else None)
        miss_v = self.voltage_v - seen.voltage_v
        if cell.model.chemistry == "lfp":
            miss_v, seen, knee = read_knee(cell.shapes(fit.parameters)[0], seen, miss_v)
            columns[knee] = 0
        system, zero = self._system(fit, seen, excess), cell.part["zero"].start
        if free and not self._held_by_knee:  # else the places and the curve could slide along together
            system.wander[[PLACE, SLOW], 0] = PINNED**2
        counted = fit.place[0] + self._counted + ZERO_C_RATE * parameters[zero] * self._zero_h
        columns[:, 0] = miss_v
        columns[:, 0] += system.h[PLACE] * (fit.place - counted) + system.h[SLOW] * (fit.lost - first_lost)
        precision = np.full(cell.count * free, max(len(columns) / INDEPENDENT_ROWS, 1))
        if free:
            columns[:, 1 + zero] = system.h[PLACE] * ZERO_C_RATE * self._zero_h
        solution = Regression(system, columns).solve(-parameters[: len(precision)], precision)
        change = solution.parameters if free else 0 * parameters
        move = counted + ZERO_C_RATE * change[zero] * self._zero_h + solution.states[PLACE] - fit.place
        share = 1 / max(abs(change).max() / MOST_SIGMAS, 1)
        lost = fit.lost + share * (first_lost + solution.states[SLOW] - fit.lost).clip(-MOST_MOVE, MOST_MOVE)
        place = fit.place + (share * move).clip(-MOST_MOVE, MOST_MOVE)
        return Fit(
            replace(fit.parameters, sigmas=parameters + share * change), place, lost, fit.error_v, solution
        ), system

    def refine(self, fit: Fit, most_steps: int, free: bool = True) -> Fit:
        """Unless `free`, the parameters and the size of the error are held."""
        first_lost, excess = float(fit.lost[0]), np.ones(len(self.rows))
        for step in range(most_steps):
            before, (fit, system) = fit, self._step(fit, first_lost, free, excess)
            assert fit.solution
            excess = ((FREEDOM + fit.solution.white_v**2 * excess / system.noise_v2) / FREEDOM).clip(1, MOST_EXCESS)
            if free:
                spread = spread_of(fit.solution.innovations)
                fit = replace(fit, error_v=max(fit.error_v * float(np.clip(spread, 0.5, 2)), LEAST_ERROR_V))
            if step and np.quantile(abs(fit.place - before.place), SETTLED_SHARE) < SETTLED:
                break
        return fit
