"""One job of learning. The last candidate is tried on the rows that it has not seen, and a new one is fitted to all."""

import math
from dataclasses import dataclass, replace

import numpy as np

from bms.core.cell.model import REFERENCE_C, drop_v
from bms.core.health.diagnosis import Symptoms
from bms.core.health.record.cells import OFFSET_V, emptiest_cells_misses, fit_cells
from bms.core.health.record.fit import FREEDOM, Fit, Fitter
from bms.core.health.record.learnt import Learnt, Typical, cut_offs_v, model_of, window_of
from bms.core.health.record.placing import CAPACITY, place_negative
from bms.core.health.record.rows import Rows
from bms.core.health.record.shapes import PLACE, STEP, Placing, open_circuit_v, rising
from bms.core.health.record.smoother import DRIFT
from bms.core.health.record.smoother import PLACE as PLACE_STATE
from bms.core.health.record.symptoms import symptoms
from bms.core.health.record.tops import with_tops
from bms.core.health.record.voltage import Parameters, TypicalCell
from bms.core.numeric import Bools, Floats
from bms.core.settings import Pack

FIRST_STEPS, LATER_STEPS, HELD_STEPS = 14, 8, 6  # numerical: of Gauss-Newton
RUN_IN_ROWS = 100  # design: a model is given these rows to find its place, before those on which it is tried
LEAST_CELL_ROWS = 200  # design: of a cell that has been replaced, before it has a capacity
USUAL_HEAT = (0.01, 0.99)  # design: the quantiles of temperature that count as seen
ANY_TOP_STRETCH = 1.35  # tuned on electrodes: other oxides hold more near the top than the built-in ones do
SURER_SHARE, BETTER_BY = 0.9, 0.5  # design: unless it is this much surer, it must win by more than luck in each row
STRAY_ROWS = 2  # design: the lowest and highest rows that do not count as seen
STUCK_V = 0.004  # tuned on lives: a fit with more error is begun afresh too
WORST_V = 0.02  # tuned on lives: one with more than this is not used
TOP_V, TOP_SHARE, UNKNOWN_TOP = 0.005, 0.3, 0.07  # tuned on lives: the sigma of a top that is extrapolated
DEEPER_SOCS, DEEPER_BY, WORTH_SHARE = (0.2, 0.1, 0.05), 0.04, 0.75  # design: what the user may be advised
LEAST_PLACE_SIGMA, LEAST_BESIDE_SIGMA = 0.004, 0.005  # tuned on lives


@dataclass(frozen=True)
class Track:
    """The typical cell's way through the record, from which the next fit starts."""

    clock_s: Floats
    place: Floats
    lost: Floats


@dataclass(frozen=True)
class Homework:
    cell: TypicalCell
    pack: Pack
    rows: Rows
    adopted: Typical | None
    candidate: Typical | None
    fitted_s: float  # the clock of the candidate's last row
    track: Track | None


@dataclass(frozen=True)
class Verdict:
    """The adopted model's account of the record. Charges are shares of the rating, by cell and at the last row."""

    learnt: Learnt
    known: Bools  # the cells that the record has enough of
    capacity: Floats
    stored: Floats
    stored_sigma: Floats
    symptoms: Symptoms
    fast_v: float  # the typical cell's drop at 1 C and 25 degrees


@dataclass(frozen=True)
class Lesson:
    candidate: Typical
    track: Track
    adopts: bool  # the last candidate was the better
    verdict: Verdict | None
    deeper: tuple[float, float] | None


def prior(cell: TypicalCell) -> Parameters:
    soh = cell.model.soh
    return Parameters(
        Placing(1 - soh * (1 if cell.model.soh_sigma or not cell.model.generic else CAPACITY[0]), soh),
        np.zeros(cell.count),
    )


def _ends(work: Homework, parameters: Parameters) -> Floats:
    ocv_v = open_circuit_v(*work.cell.shapes(parameters), 0.0)
    return np.asarray(np.interp(cut_offs_v(work.pack), ocv_v, PLACE))


def _first_guess(work: Homework, parameters: Parameters, track: Track | None) -> Fit:
    """Rows that have not been fitted yet are put where the filter had them."""
    rows, (empty, full) = work.rows, _ends(work, parameters)
    place, lost = empty + rows["soc"] * (full - empty), np.zeros(len(rows))
    if track:
        known = rows["clock_s"] <= track.clock_s[-1]
        place[known] = np.interp(rows["clock_s"][known], track.clock_s, track.place)
        lost = np.interp(rows["clock_s"], track.clock_s, track.lost)
    return Fit(parameters, place, lost)


def _new_candidate(work: Homework, fitter: Fitter) -> tuple[Typical, Fit]:
    cell, last, fits = work.cell, work.candidate, []
    if last:
        start = replace(_first_guess(work, last.parameters, work.track), error_v=2 * last.error_v)
        fits.append(fitter.refine(start, LATER_STEPS if work.track else FIRST_STEPS))
    if not fits or fits[0].error_v > STUCK_V:
        fits.append(fitter.refine(_first_guess(work, prior(cell), None), FIRST_STEPS))
    return _complete(work, min(fits, key=lambda fit: fit.error_v))


def _complete(work: Homework, fit: Fit) -> tuple[Typical, Fit]:
    """Carry a fit's curve on to both cut-offs."""
    cell, lost, top_v = work.cell, float(fit.lost[-1]), cut_offs_v(work.pack)[1]
    low, high = float(np.sort(fit.place - fit.lost + lost)[STRAY_ROWS]), float(np.sort(fit.place)[-1 - STRAY_ROWS])
    ocv_v, move = open_circuit_v(*cell.shapes(fit.parameters), lost), 0.0
    stored, miss_v = emptiest_cells_misses(cell, work.rows, fit)
    if (lower := stored + lost < low).any():
        places = np.append(stored[lower] + lost, low)
        ocv_v, low = rising(ocv_v + np.interp(PLACE, places, np.append(miss_v[lower], 0))), float(places[0])
    model_v = rising(cell.electrodes.own_positive_v + cell.electrodes.negative_v(np.ones(1), 0.0))

    def topped_v(stretch: float) -> Floats:
        """Above what was seen, the curve goes on as the model's does from that voltage."""
        above_v = np.interp(high + (PLACE - high) / stretch, PLACE, model_v)
        return ocv_v if work.pack.is_lfp else np.where(high > PLACE, np.interp(PLACE - move, PLACE, ocv_v), above_v)

    if not work.pack.is_lfp:  # whose knee holds the places
        move = float(np.interp(np.interp(high, PLACE, ocv_v), model_v, PLACE)) - high
        low, high = low + move, high + move
    placed = place_negative(cell.electrodes, topped_v(1), (low, high), float(np.interp(top_v, topped_v(1), PLACE)))
    ocv_v = topped_v(ANY_TOP_STRETCH**placed.other_make)
    kept = np.arange(low - 5 * STEP, max(high, 0 if work.pack.is_lfp else np.interp(top_v, ocv_v, PLACE)), 2 * STEP)
    parameters = cell.replaced(fit.parameters, placed.placing, ocv_v, kept)
    low_c, high_c = np.quantile(work.rows["temperature_c"], USUAL_HEAT).tolist()
    typical = Typical(parameters, fit.error_v, (low, high), (low_c, high_c), placed.sigma)
    return typical, replace(fit, parameters=parameters, place=fit.place + move, lost=fit.lost - lost)


def _predicts_better(work: Homework, candidate: Typical, guess: Fit) -> bool:
    """Than the adopted model, or the configured one, on the rows that neither has seen."""
    unseen = int(np.count_nonzero(work.rows["clock_s"] > work.fitted_s))
    some = slice(-unseen - RUN_IN_ROWS, None)
    fitter = Fitter(work.cell, work.rows.take(some))

    def cost(parameters: Parameters) -> float:
        start = Fit(parameters, guess.place[some], guess.lost[some], candidate.error_v)
        solution = fitter.refine(start, HELD_STEPS, free=False).solution
        assert solution
        costs = (FREEDOM + 1) / 2 * np.log1p(solution.innovations**2 / FREEDOM) + np.log(solution.sigma_v)
        return float(costs[-unseen:].sum())

    present = work.adopted.parameters if work.adopted else prior(work.cell)
    surer = not work.adopted or candidate.empty_sigma < SURER_SHARE * work.adopted.empty_sigma
    margin = 0 if surer else BETTER_BY * math.sqrt(unseen)
    return unseen > 0 and candidate.error_v < WORST_V and cost(candidate.parameters) < cost(present) - margin


def _top_sigma(work: Homework, typical: Typical, fit: Fit) -> float:
    """Of a top that is reached along the curve's last slope."""
    (positive, negative), highest = work.cell.shapes(typical.parameters), fit.place.max(keepdims=True)
    slope_v = float((positive.at(highest)[1] + negative.at(highest)[1])[0])
    beyond = max(_ends(work, typical.parameters)[1] - highest[0], 0)
    return min(math.hypot(TOP_V / max(slope_v, 1e-6), TOP_SHARE * beyond), UNKNOWN_TOP)


def curves_of(cell: TypicalCell, learnt: Learnt, pack: Pack) -> tuple[Floats, Floats, Floats]:
    """Each cell's empty end, capacity and OCV."""
    shapes = cell.shapes(learnt.typical.parameters)
    windows = [window_of(shapes, learnt, own, pack) for own in learnt.cells]
    empty, capacity = np.array([(window.empty, window.capacity) for window in windows]).T
    return empty, capacity, np.array([window.ocv_v for window in windows])


def _verdict(work: Homework, fitter: Fitter, typical: Typical, guess: Fit) -> Verdict:
    cell, zero = work.cell, typical.parameters.placing.zero
    fit = fitter.refine(replace(guess, parameters=typical.parameters), HELD_STEPS, free=False)
    assert fit.solution
    beside, span = fit_cells(cell, work.rows, fit), 1 - float(fit.lost[-1]) - zero
    full_sigma = _top_sigma(work, typical, fit)
    if cell.model.chemistry == "lfp" and (topped := with_tops(cell, work.rows, fit, beside, span)):
        beside, span = topped
    offset_c_rate = float(fit.solution.states[DRIFT, -1])
    h = np.array([1, span, 0])
    beside_sigma = np.sqrt(beside.covariance @ h @ h + LEAST_BESIDE_SIGMA**2)
    learnt = Learnt(typical, span, full_sigma, beside.parameters[:, : OFFSET_V + 1], beside_sigma, offset_c_rate)
    empty, capacity, _ = curves_of(cell, learnt, work.pack)
    fast_v = drop_v(model_of(cell, learnt, work.pack).at(REFERENCE_C))
    return Verdict(
        learnt=learnt,
        known=np.isfinite(work.rows.beside_v).sum(axis=0) >= min(LEAST_CELL_ROWS, len(work.rows) / 2),
        capacity=capacity,
        stored=fit.place[-1] - fit.lost[-1] - zero + beside.shift[-1] - empty,
        stored_sigma=np.sqrt(
            fit.solution.covariance[PLACE_STATE, PLACE_STATE] + beside.shift_sigma**2 + LEAST_PLACE_SIGMA**2
        ),
        symptoms=symptoms(work.rows, fit, beside, work.pack.is_lfp, fast_v),
        fast_v=fast_v,
    )


def _deeper(work: Homework, typical: Typical) -> tuple[float, float] | None:
    """The SOC to which a discharge would narrow the error bar much, and the share of it that would be left."""
    ocv_v, (empty, full) = open_circuit_v(*work.cell.shapes(typical.parameters), 0.0), _ends(work, typical.parameters)
    for soc in DEEPER_SOCS:
        if (low := empty + soc * (full - empty)) < typical.seen[0] - DEEPER_BY:
            left = place_negative(work.cell.electrodes, ocv_v, (low, typical.seen[1]), full).sigma / typical.empty_sigma
            if left < WORTH_SHARE:
                return soc, left
    return None


def learn(work: Homework) -> Lesson:
    fitter = Fitter(work.cell, work.rows)
    candidate, fit = _new_candidate(work, fitter)
    adopts = work.candidate is not None and _predicts_better(work, work.candidate, fit)
    adopted = work.candidate if adopts else work.adopted
    verdict = _verdict(work, fitter, adopted, fit) if adopted and fit.error_v < WORST_V else None
    return Lesson(
        candidate,
        Track(work.rows["clock_s"], fit.place, fit.lost),
        adopts and bool(verdict),
        verdict,
        _deeper(work, verdict.learnt.typical) if adopts and verdict else None,
    )
