"""The extended Kalman filter over all cells of a string."""

import math

import numpy as np

from bms.cell.model import PAIRS, TABLE_SOC, CellModel
from bms.estimate import circuit, kalman
from bms.estimate.acquire import IGNORANT_VARIANCE, acquire
from bms.estimate.circuit import (
    BRANCH,
    GAIN,
    LASTING_V,
    LOAD_ERROR,
    OFFSET,
    RESISTANCE,
    SLOW_CURRENT,
    SOC,
    STATES,
    STATIC_ERROR,
    lookup,
    observe,
)
from bms.numeric import Floats, Records, boxed, compiled
from bms.sampling import MOST_C

OFFSET_SIGMA_C = 0.006
OFFSET_MEMORY_S = 60 * 86400.0
FITTED_GAIN_SIGMA, GENERIC_GAIN_SIGMA = 0.025, 0.1  # a fitted model is taken to be of the cells in hand
STATIC_ERROR_SOC = 0.075  # the model's error is a new one after this much charge,
STATIC_ERROR_S = 86400.0  # or this much time
LOAD_ERROR_S = 300.0
NOISE_S = 60.0  # readings closer than this share their noise
COUNTING_SIGMA = 0.005  # of SOC, over one capacity's worth of charge
RESISTANCE_WALK = 0.4  # likewise, of the resistance
UNKNOWN_HISTORY_C = 0.2
HISTORY_S = 400.0
BRANCH_SIGMA = 0.7
LEAST_REACH_SOC = 0.08  # finer features of the OCV curve are not to be trusted
GATE_SIGMAS, GATE_FLOOR_V = 6.0, 0.005
OUTLIERS_TO_RESTART, OUTLIER_S_TO_RESTART = 4, 20.0
STRAIN_SIGMAS = 2.5
REFIND_FACTOR = 1.7
LOAD_SHARE_A_K = 0.015  # beyond the fitted temperatures
GAIN_FLOOR = 0.6  # of its first sigma: the model errs alike in every cycle, so cycles are not independent evidence
UNBOUNDED_S = 1e6  # a time in which anything may have happened

# Rows of the scratch array
_NOISE_V2, _VARIANCE, _INNOVATION, _WEIGHT, _EXTRA_C, _COUPLING = range(6)
_NOISE, _H, _PH, _ROWS = (_COUPLING + 2 + block * STATES for block in range(4))


@compiled
def _predict(
    x: Floats, p: Floats, cells: Records, string: Records, constants: Records, work: Floats,
    step_s: float, current_a: float,
) -> None:  # fmt: skip
    """Move on by one step. A current of NaN is unknown: the string is left to relax, until voltages tell."""
    known = not math.isnan(current_a)
    current_c = current_a / constants.rated_ah - string.offset_c if known else 0.0
    # Over a long step, the current may have changed at any time.
    timing_ah = (current_c - string.current_c) * constants.rated_ah * max(step_s - 30, 0.0) / 3600 * 0.3 * known
    hidden_ah2 = (constants.deadband_c * constants.rated_ah) ** 2 * step_s / 3600 * 12 * (current_a == 0)
    circuit.advance_string(string, constants, step_s, current_c)
    hours = step_s / 3600 * known
    moved = abs(current_c) * hours
    decay = np.ones(STATES)
    decay[OFFSET] = math.exp(-step_s / OFFSET_MEMORY_S)
    decay[STATIC_ERROR] = math.exp(-moved / STATIC_ERROR_SOC - step_s / STATIC_ERROR_S)
    decay[LOAD_ERROR] = math.exp(-step_s / LOAD_ERROR_S)
    decay[SLOW_CURRENT] = math.exp(-step_s / constants.tau_s[PAIRS - 1])
    coupling, noise = work[_COUPLING:_NOISE], work[_NOISE:_H]
    noise[OFFSET] = OFFSET_SIGMA_C**2 * (1 - decay[OFFSET] ** 2)
    noise[GAIN] = 0.002**2 * moved
    noise[RESISTANCE] = RESISTANCE_WALK**2 * moved
    noise[SLOW_CURRENT] = 1e-6 * (1 - decay[SLOW_CURRENT] ** 2)
    counting = COUNTING_SIGMA**2 * moved + 0.001**2 * step_s / 86400  # the second term is self-discharge
    string.offset_c *= decay[OFFSET]
    for c in range(len(cells)):
        per_ah = 1 / cells[c].capacity_ah
        per_c = hours * constants.rated_ah * per_ah
        coupling[OFFSET - 1, c] = -per_c
        coupling[GAIN - 1, c] = per_c * current_c
        noise[SOC, c] = counting + (timing_ah**2 + hidden_ah2) * per_ah**2
        x[SOC, c] = min(max(x[SOC, c] + per_c * current_c * (1 + x[GAIN, c]), -0.05), 1.1)
        x[OFFSET, c] = string.offset_c
        for state in (STATIC_ERROR, LOAD_ERROR, SLOW_CURRENT):
            x[state, c] *= decay[state]
        cells[c].static_v2 *= decay[STATIC_ERROR] ** 2
        cells[c].load_v2 *= decay[LOAD_ERROR] ** 2
        cells[c].unread_s += step_s
        cells[c].unwatched_s += step_s * (not known)
    kalman.predict(p, decay, coupling, noise)


@compiled
def _restart(
    x: Floats, p: Floats, cells: Records, string: Records, constants: Records, curves: Floats, ocv: Floats,
    h: Floats, c: int, voltage_v: float, extra_c: float,
) -> bool:  # fmt: skip
    """Take a cell's first reading, or its first after a gap. True if that used the reading up."""
    cell = cells[c]
    unwatched_s = cell.unwatched_s if cell.started else math.inf
    if cell.unwatched_s > 0 or not cell.found_resistance:
        kalman.forget(x, p, SLOW_CURRENT, c, 0.0, p[SLOW_CURRENT, SLOW_CURRENT, c] + string.unknown_c[PAIRS - 1] ** 2)
    replaced = acquire(x, p, h, curves, ocv, constants, c, voltage_v, extra_c, unwatched_s)
    if replaced:
        cell.found_resistance = x[RESISTANCE, c]
        cell.static_v2, cell.load_v2 = p[STATIC_ERROR, STATIC_ERROR, c], p[LOAD_ERROR, LOAD_ERROR, c]
    cell.jumps += replaced and cell.started
    cell.started |= replaced
    cell.unwatched_s = cell.unread_s = cell.outlier_s = cell.residual_v = 0.0
    cell.outliers = 0
    return replaced or not cell.started


@compiled
def _correct(
    x: Floats, p: Floats, cells: Records, string: Records, constants: Records, curves: Floats, ocv: Floats,
    work: Floats, cell_v: Floats, paired_a: Floats,
) -> int:  # fmt: skip
    """Correct each cell that has a reading; returns the number of outliers."""
    h, ph = work[_H:_PH], work[_PH:]
    noise_v2, variance, innovation, weight = work[_NOISE_V2], work[_VARIANCE], work[_INNOVATION], work[_WEIGHT]
    extra_c, per_rated, restarts = work[_EXTRA_C], 1 / constants.rated_ah, 0
    for c in range(len(cells)):
        cell = cells[c]
        variance[c], innovation[c], weight[c] = 1.0, 0.0, 0.0
        if math.isnan(cell_v[c]):
            continue
        paired_c = paired_a[c] * per_rated
        extra_c[c] = paired_c - string.offset_c - string.current_c if abs(paired_c) < MOST_C else 0.0
        weight[c] = 1.0
        if string.awake_s < HISTORY_S and x[RESISTANCE, c] > REFIND_FACTOR * cell.found_resistance:
            cell.started = False  # its first SOC rested on a resistance that has proved far too low
        restarts += not cell.started or cell.unwatched_s > 0
    for c in range(len(cells) if restarts else 0):  # apart, as a call would slow the loops around it
        if weight[c] and (not cells[c].started or cells[c].unwatched_s > 0):
            weight[c] = not _restart(x, p, cells, string, constants, curves, ocv, h, c, cell_v[c], extra_c[c])
    for c in range(len(cells)):
        cell = cells[c]
        if weight[c] == 0:
            continue
        soc = x[SOC, c]
        cell.residual_v = cell_v[c] - observe(curves, ocv, x, c, soc, extra_c[c], h)
        # The slope is taken across the error bar, on its flatter side: a knee nearby is no evidence yet.
        reach = min(max(1.1 * math.sqrt(p[SOC, SOC, c]), LEAST_REACH_SOC), 0.3)
        here_v = lookup(ocv, c, soc) + lookup(curves, LASTING_V, soc)
        below_v = here_v - lookup(ocv, c, soc - reach) - lookup(curves, LASTING_V, soc - reach)
        above_v = lookup(ocv, c, soc + reach) + lookup(curves, LASTING_V, soc + reach) - here_v
        flatter_v = max(min(below_v, above_v), 0.0)
        rise_v = min(max((below_v + above_v) / 2, 0.0), 3 * flatter_v)
        h[SOC, c] = rise_v / reach
        # Where the model is worse than it was a moment ago, its error states get the difference.
        static_v2 = h[STATIC_ERROR, c] ** 2 + (h[SOC, c] * constants.soc_error) ** 2 + (rise_v - flatter_v) ** 2
        more_static_v2, more_load_v2 = (
            max(static_v2 - cell.static_v2, 0.0),
            max(h[LOAD_ERROR, c] ** 2 - cell.load_v2, 0.0),
        )
        cell.static_v2 += more_static_v2
        cell.load_v2 += more_load_v2
        p[STATIC_ERROR, STATIC_ERROR, c] += more_static_v2
        p[LOAD_ERROR, LOAD_ERROR, c] += more_load_v2
        h[STATIC_ERROR, c] = h[LOAD_ERROR, c] = 1.0
        innovation[c] = cell.residual_v - x[STATIC_ERROR, c] - x[LOAD_ERROR, c]
        noise_v2[c] = constants.noise_v**2 + (0.1 * h[RESISTANCE, c]) ** 2 + 0.2 * (static_v2 + cell.load_v2)
        variance[c] = noise_v2[c]
    kalman.project(p, h, ph, variance)
    outliers = 0
    for c in range(len(cells)):
        cell = cells[c]
        if weight[c] == 0:
            continue
        if innovation[c] ** 2 > GATE_SIGMAS**2 * (variance[c] + GATE_FLOOR_V**2):
            outliers += 1
            cell.outlier_s += cell.unread_s * (cell.outliers > 0)
            cell.outliers += 1
            weight[c] = 0.0
            if cell.outliers >= OUTLIERS_TO_RESTART and cell.outlier_s >= OUTLIER_S_TO_RESTART:
                cell.unwatched_s = UNBOUNDED_S  # the estimate is at fault, not the readings
        else:
            cell.outliers, cell.outlier_s = 0, 0.0
            weight[c] = 1 / (variance[c] + noise_v2[c] * max(NOISE_S / max(cell.unread_s, 1e-3) - 1, 0.0))
            # More model error than the model admits means that the count is wrong: loosen it.
            strain = abs(x[STATIC_ERROR, c]) - STRAIN_SIGMAS * math.sqrt(cell.static_v2)
            if strain > 0:
                slack = min(strain / max(h[SOC, c], 0.05), 0.2) ** 2 * min(cell.unread_s / 120, 1.0)
                p[SOC, SOC, c] += slack
                p[GAIN, GAIN, c] += slack * (p[GAIN, GAIN, c] < 0.02)
        cell.unread_s = 0.0
    kalman.correct(x, p, ph, innovation, weight)
    offset_c, corrected = 0.0, 0
    for c in range(len(cells)):
        p[SOC, SOC, c] = max(p[SOC, SOC, c], 1e-8)
        if x[SOC, c] > constants.top_soc:  # no cell is fuller than full: whatever led there gives way in proportion
            over = (x[SOC, c] - constants.top_soc) / p[SOC, SOC, c]
            for state in range(STATES):
                x[state, c] -= p[SOC, state, c] * over
        x[SOC, c] = max(x[SOC, c], -0.05)
        x[GAIN, c] = min(max(x[GAIN, c], -0.6), 1.5)
        least_sigma = max(GAIN_FLOOR * cells[c].gain_sigma, 0.3 * abs(x[GAIN, c]))  # if found wrong, it may be more so
        p[GAIN, GAIN, c] = max(p[GAIN, GAIN, c], least_sigma**2)
        x[RESISTANCE, c] = min(max(x[RESISTANCE, c], 0.05), 30.0)
        x[BRANCH, c] = min(max(x[BRANCH, c], -1.0), 1.0)
        offset_c += x[OFFSET, c] * cells[c].started
        corrected += cells[c].started
    # One sensor serves all cells. They share their model error too, so the mean is no surer than each.
    if corrected:
        string.offset_c = min(max(offset_c / corrected, -0.1), 0.1)
    return outliers


@compiled
def _infer_history(x: Floats, p: Floats, string: Records, constants: Records, step_s: float) -> None:
    """A pack found under load was probably under that load before. As its mean shows, move the priors of the
    slow pair and of hysteresis; a prior mean that moves by d moves the state by d P[:, j] / prior variance."""
    string.awake_s += step_s
    string.awake_cs += step_s * string.current_c
    if string.awake_s >= 15 and abs(string.awake_cs) < 0.01 * string.awake_s and string.history_c == 0:
        string.awake_s = HISTORY_S  # it was found at rest
    if not 15 <= string.awake_s < HISTORY_S or step_s == 0:
        return
    mean_c, tau_s, soc = string.awake_cs / string.awake_s, constants.tau_s[PAIRS - 1], x[SOC].mean()
    possible = max(soc if mean_c > 0 else 1 - soc, 0.0)  # a full cell has not been discharging
    history_c = 0.8 * mean_c * (1 - math.exp(-possible * 3600 / tau_s / max(abs(mean_c), 1e-6)))
    branch = 0.7 * math.tanh(mean_c / 0.1) * min(possible / 0.15, 1.0)
    slow = (
        (history_c - string.history_c) * math.exp(-string.awake_s / tau_s) / (string.unknown_c[PAIRS - 1] ** 2 + 1e-4)
    )
    for a in range(STATES):
        x[a] += p[min(a, SLOW_CURRENT), max(a, SLOW_CURRENT)] * slow
        x[a] += p[a, BRANCH] * (branch - string.history_branch) / BRANCH_SIGMA**2
    string.history_c, string.history_branch = history_c, branch


@compiled
def _step(
    x: Floats, p: Floats, cells: Records, string_box: Records, constants_box: Records, table: Floats, curves: Floats,
    ocv: Floats, work: Floats, step_s: float, current_a: float, cell_v: Floats, paired_a: Floats,
) -> int:  # fmt: skip
    string, constants = string_box[0], constants_box[0]
    _predict(x, p, cells, string, constants, work, step_s, current_a)
    if math.isnan(current_a):
        return 0
    if string.awake_s < HISTORY_S:
        _infer_history(x, p, string, constants, step_s)
    circuit.fill_curves(curves, table, string, constants)
    return _correct(x, p, cells, string, constants, curves, ocv, work, cell_v, paired_a)


class CellFilter:
    """Each cell's state and covariance, with the string's shared circuit."""

    SAVED = ("x", "p", "cells", "string", "_before_gap_c")

    def __init__(
        self, model: CellModel, count: int, rated_ah: float, deadband_a: float = 0.0, max_v: float | None = None
    ) -> None:
        self.model = model
        self._top_slope_v = (model.ocv[-1] - model.ocv[-5]) / 0.02
        self.constants = np.zeros(1, circuit.CONSTANTS)[0]
        self.constants["tau_s"] = model.tau_s
        self.constants["top_soc"] = 1.002 + min(max((max_v or model.max_v) - model.max_v, 0) / self._top_slope_v, 0.08)
        self.constants["rated_ah"] = rated_ah
        self.constants["hysteresis_soc"] = model.hysteresis_soc
        self.constants["noise_v"] = model.errors.noise_v
        self.constants["deadband_c"] = deadband_a / rated_ah
        self.string = np.zeros(1, circuit.STRING)[0]
        self.string["h_low"], self.string["h_high"] = -1, 1
        self.cells = np.zeros(count, circuit.CELL)
        self.x, self.p = np.zeros((STATES, count)), np.zeros((STATES, STATES, count))
        self.ocv = np.empty((count, len(model.ocv)))
        self.curves = np.zeros((circuit.CURVES, len(TABLE_SOC)))
        self._work = np.zeros((_ROWS, count))
        self.rated_ah, self.temperature_c = rated_ah, 25.0
        self._before_gap_c = 0.0
        self.table = model.at(self.temperature_c)
        self._set_errors()
        for cell in range(count):
            self.reset(cell)

    def reset(self, cell: int) -> None:
        """Forget all about one cell."""
        self.cells[cell] = 0
        self.cells["capacity_ah"][cell] = self.constants["rated_ah"]
        self.ocv[cell] = self.model.ocv
        self.x[:, cell] = 0
        self.x[[SOC, RESISTANCE], cell] = 0.5, 1
        gain_sigma = GENERIC_GAIN_SIGMA if self.model.generic else FITTED_GAIN_SIGMA
        self.cells["gain_sigma"][cell] = gain_sigma
        sigmas = OFFSET_SIGMA_C, gain_sigma, self.model.errors.resistance_share, 0, 0, 0, BRANCH_SIGMA
        self.p[:, :, cell] = np.diag([IGNORANT_VARIANCE, *np.square(sigmas)])

    def wake(self, current_a: float, unwatched_s: float) -> float:
        """The current is known again, but not what the RC pairs hold. Returns the sigma of the SOC missed."""
        current_c = current_a / self.constants["rated_ah"]
        refilled = 1 - np.exp(-unwatched_s / self.constants["tau_s"])
        doubt_c = UNKNOWN_HISTORY_C if math.isinf(unwatched_s) else min(0.05 + abs(current_c), UNKNOWN_HISTORY_C)
        self.string["pair_c"] += current_c * refilled * np.exp(-self.constants["tau_s"] / 30)
        self.string["unknown_c"] = np.hypot(self.string["unknown_c"], doubt_c * refilled)
        if math.isinf(unwatched_s):
            self.string["current_c"] = current_c
            return math.inf
        # Current at one end of a gap says little about a long one; at both ends, it probably went on.
        ends_c = abs(current_c), abs(self._before_gap_c)
        missed = 0.7 * (sum(ends_c) / 2 * min(unwatched_s, 120) + min(ends_c) * min(unwatched_s, 1800)) / 3600
        self.p[SOC, SOC] += min(missed, 0.3) ** 2
        self.string["current_c"], self.string["awake_s"] = current_c, HISTORY_S
        return float(missed)

    def set_temperature(self, temperature_c: float) -> None:
        if abs(temperature_c - self.temperature_c) > 0.15:
            self.temperature_c, self.table = temperature_c, self.model.at(temperature_c)
            self._set_errors()

    def _set_errors(self) -> None:
        errors, outside_k = self.model.errors, self.model.outside_k(self.temperature_c)
        self.constants["load_share"] = math.hypot(errors.load_share, LOAD_SHARE_A_K * outside_k)
        self.constants["soc_error"] = self.model.soc_error(self.temperature_c)

    def step(self, step_s: float, current_a: float, cell_v: Floats, paired_a: Floats) -> int:
        """Predict over a step, then correct the cells whose voltage is not NaN. Returns the number of outliers."""
        if not math.isnan(current_a):
            self._before_gap_c = current_a / self.rated_ah
        return _step(
            self.x, self.p, self.cells, boxed(self.string), boxed(self.constants), self.table, self.curves,
            self.ocv, self._work, step_s, current_a, cell_v, paired_a,
        )  # fmt: skip

    def set_capacity(self, cell: int, capacity_ah: float, sigma_ah: float) -> None:
        self.cells["capacity_ah"][cell], self.cells["gain_sigma"][cell] = capacity_ah, sigma_ah / capacity_ah
        kalman.forget(self.x, self.p, GAIN, cell, 0.0, (sigma_ah / capacity_ah) ** 2)

    def set_soc(self, cell: int, soc: float, sigma: float) -> None:
        """Take an SOC from outside. What the filter had put down to model error goes with the old one."""
        kalman.forget(self.x, self.p, SOC, cell, soc, sigma**2)
        kalman.forget(self.x, self.p, STATIC_ERROR, cell, 0.0, self.cells["static_v2"][cell])

    @property
    def soc(self) -> Floats:
        return np.where(self.cells["started"], self.x[SOC].clip(0, 1), np.nan)

    @property
    def soc_sigma(self) -> Floats:
        return np.where(self.cells["started"], np.sqrt(self.p[SOC, SOC].clip(max=0.25)), np.nan)
