"""One pass over the newest part of the record: is it still of the same pack, and can its readings be believed?

It is cut into stretches of a day. Each is fitted to the learnt curve at many sizes of pack, and may also be unsound: a
stretch that no size explains. The size is a hidden Markov chain that seldom steps, and its likeliest path gives the
changes (Viterbi 1967). Added cells, a lost string and a new scale of the current are all such a step.
"""

import math
from typing import NamedTuple

import numpy as np

from bms.core.cell.electrodes import Electrodes, slope_of, voltage_of
from bms.core.health.consistency.coarse import (
    MOST_SHAPE_V,
    Choice,
    Stretches,
    log_student,
)
from bms.core.health.consistency.tuning import CONSISTENCY
from bms.core.health.learnt import Learnt
from bms.core.identify.fit import fitted_voltage_v
from bms.core.identify.placing import resistance_v
from bms.core.identify.record import Record
from bms.core.identify.tuning import FIT, HANDOVER
from bms.core.numeric import Floats, Ints, kernel

RATIOS = 2 ** np.arange(-2, 2.01, 0.1)  # numerical: of the new capacity to the old, that are tried
SAME_RATIOS = (0.9, 1.1)  # design: the learnt capacity is itself in doubt by this much
FADING_DAYS = 40.0  # tuned on ageing: and it may have lost the fade of so many days, as that speeds up at a knee
SAME_RESISTANCES = (0.75, 1.33)  # design: and so is its resistance, which on a plateau would pass for another size
LEAST_RATIO = 1.12  # design: a smaller step, up or down, is left to the ledger
SMALL_RATIO = 1.28  # tuned on road cars: a smaller step may be a few odd days, and needs twice the evidence
STARTS = np.arange(-0.1, 1.05, 0.01)  # numerical: the charges that are tried for a stretch's first row
STRETCHES = Choice(86400.0, newest=100, most_rows=700)  # design: the offset is learnt, so counts may be long
MOST_EVIDENCE = 0.8 * CONSISTENCY.change_evidence  # design: of one stretch, as one odd day is no change
LEAST_ERROR_V = 0.002  # design: of a model, on rows that it was not fitted to
UNSEEN_RATIO = 2.0  # design: and more, over that, under the part of the curve that it has seen
UNSOUND_RATIO = 3.0  # design: an unsound stretch is off by this many times the model's error
UNSOUND_EVIDENCE = 2.0  # design: the log-odds against that
LEAST_SWING = 0.25  # design: a narrower stretch shows only a resistance, which the weather changes too
SETTLED_EVIDENCE = 1.0  # design: stretches are judged again while they have more than this for another size,
LONGEST_OPEN_S = 5.5 * 86400.0  # design: for up to this long
HELD_EVIDENCE = 2.0  # design: with more than this, they teach nothing meanwhile


class Change(NamedTuple):
    ratio: float
    from_s: float  # on the pack's clock; the rows from here on are of the changed pack


class Judgement(NamedTuple):
    unsound_s: Floats  # [stretch, its start and end]
    judged_s: float  # the rows from here on are to be judged again
    change: Change | None = None


@kernel
def _fill_curve(electrodes: Electrodes, positive: Floats, negative: Floats, ocv_v: Floats, slope_v: Floats) -> None:
    U_p, U_n = electrodes
    for row in range(len(positive)):
        for k in range(len(STARTS)):
            on_positive = positive[row] + STARTS[k]
            on_negative = negative[row] + STARTS[k]
            ocv_v[row, k] = voltage_of(U_p, on_positive) - voltage_of(U_n, on_negative)
            slope_v[row, k] = slope_of(U_p, on_positive) - slope_of(U_n, on_negative)


def ocv_and_slope(electrodes: Electrodes, positive: Floats, negative: Floats) -> tuple[Floats, Floats]:
    """The OCV and its slope, as [row, start]. `positive` and `negative` are where a start at 0 puts the surfaces."""
    ocv_v, slope_v = np.empty((2, len(positive), len(STARTS)))
    _fill_curve(electrodes, positive, negative, ocv_v, slope_v)
    return ocv_v, slope_v


def _log_likelihood(learnt: Learnt, record: Record, seen: Stretches, ratio: float, resistance: float = 1.0) -> Floats:
    """[sound or unsound, stretch]. In a larger pack, the same reading is a smaller current for each cell."""
    mean_cell, model = learnt.mean_cell, learnt.model
    assert model
    U_p, U_n = electrodes = mean_cell.electrodes(model.parameters)
    rows = Record(record.rows[seen.rows], record.deviation_v[seen.rows]).scaled(resistance / ratio)

    # All but the two potentials changes little with the charge, so it is taken at half. Arrays are [row, start].
    predicted = mean_cell.predict(model.parameters, rows, np.full(len(rows), 0.5), np.zeros(len(rows)))
    others_v = predicted.voltage_v - U_p.at(predicted.positive_charge) + U_n.at(predicted.negative_charge)
    from_half = seen.charge / ratio - 0.5
    ocv_v, slope_v = ocv_and_slope(
        electrodes, predicted.positive_charge + from_half, predicted.negative_charge + from_half
    )
    residual_v = (fitted_voltage_v(rows, mean_cell.model.properties.top_knee) - others_v)[:, None] - ocv_v
    shape_v = np.minimum(HANDOVER.soc * abs(slope_v), MOST_SHAPE_V)
    load_v = FIT.error_load_share * ratio / resistance * predicted.overpotential_v[:, None]  # alike in every trial
    level_v = max(HANDOVER.error_ratio * model.error_v, LEAST_ERROR_V)
    is_unseen = (0.5 + from_half)[:, None] + STARTS < model.seen_charge[0]
    variance_v2 = (shape_v**2 + level_v**2) * (1 + UNSEEN_RATIO**2 * is_unseen) + load_v**2
    by_start = np.add.reduceat(log_student(residual_v, variance_v2), seen.starts)
    best = np.arange(len(rows)), np.repeat(by_start.argmax(axis=1), np.diff(seen.starts, append=len(rows)))
    widened = log_student(residual_v[best], UNSOUND_RATIO**2 * variance_v2[best])
    return np.array([by_start.max(axis=1), np.add.reduceat(widened, seen.starts)])


def _likeliest_path(evidence: Floats, same: int) -> Ints:
    """Each stretch's ratio, as an index. `evidence` is [stretch, ratio], oldest first. The path starts at `same`."""
    apart = abs(np.log(RATIOS[:, None] / RATIOS))
    step_cost = CONSISTENCY.change_evidence * np.select([apart > math.log(SMALL_RATIO), apart > 0], [1, 2], 0)
    step_cost[(apart > 0) & (apart < math.log(LEAST_RATIO))] = np.inf
    best = np.where(np.arange(len(RATIOS)) == same, 0.0, -np.inf)
    came_from = []
    for each in evidence:
        reached = best - step_cost
        came_from.append(reached.argmax(axis=1))
        best = reached.max(axis=1) + each
    path = [int(best.argmax())]
    for earlier in came_from[:0:-1]:
        path.append(earlier[path[-1]])
    return np.array(path[::-1])


def judge(learnt: Learnt, record: Record, is_doubted: bool) -> Judgement:
    """`record` has the rows that have not been judged, in shares of the rating.

    A young model fits some days poorly. So a stretch is unsound only if the filter has doubted its readings too.
    """
    record = record.scaled(1 / learnt.scale)
    first_s, last_s = record["clock_s"][[0, -1]].tolist()
    seen = Stretches.of(record, learnt.offset_c_rate, 1.0, STRETCHES)
    if not learnt.model or not len(seen.starts):
        return Judgement(np.zeros((0, 2)), first_s if learnt.model else last_s)

    # On most days, no other size fits better, and that is quickly seen.
    sound, unsound = _log_likelihood(learnt, record, seen, 1.0)
    nearby = [_log_likelihood(learnt, record, seen, ratio)[0] for ratio in (1 / SMALL_RATIO, SMALL_RATIO)]
    if ((sound > unsound).all() or not is_doubted) and (sound > nearby).all():
        nearby = [_log_likelihood(learnt, record, seen, ratio)[0] for ratio in (1 / LEAST_RATIO, LEAST_RATIO)]
        if (sound > np.subtract(nearby, SETTLED_EVIDENCE)).all():
            return Judgement(np.zeros((0, 2)), last_s)

    # From here on, the oldest stretch is first.
    by_ratio, widened = np.transpose([_log_likelihood(learnt, record, seen, ratio) for ratio in RATIOS], (1, 2, 0))
    other_resistances = [_log_likelihood(learnt, record, seen, 1.0, each)[0] for each in SAME_RESISTANCES]
    is_same = (SAME_RATIOS[0] - FADING_DAYS * learnt.fade_per_day < RATIOS) & (SAME_RATIOS[1] > RATIOS)
    by_ratio[:, is_same] = np.max([*by_ratio.T[is_same], *other_resistances], axis=0)[:, None]
    by_ratio, unsound = by_ratio[::-1], widened.max(axis=1, keepdims=True)[::-1] - UNSOUND_EVIDENCE
    same = int(abs(RATIOS - 1).argmin())
    evidence = np.logaddexp(by_ratio, unsound)
    evidence -= evidence[:, [same]]
    evidence *= seen.size_weight(learnt.mean_cell.model, resistance_v(learnt.mean_cell, record))
    evidence = np.minimum(evidence, np.where(seen.swings[::-1, None] / RATIOS > LEAST_SWING, MOST_EVIDENCE, 0))
    path = _likeliest_path(evidence, same)

    starts_s = np.append(first_s, seen.from_s[-2::-1])
    spans_s = np.column_stack([starts_s, np.append(starts_s[1:], np.inf)])
    is_unsound = by_ratio[np.arange(len(path)), path] < unsound[:, 0]
    is_unsound &= is_doubted
    if not is_same[path[-1]]:
        changed = np.flatnonzero(np.append(True, path[1:] != path[:-1]))[-1]
        from_s = float(starts_s[min(changed + 1, len(path) - 1)])  # the first stretch may hold the change itself
        return Judgement(spans_s[is_unsound], from_s, Change(float(RATIOS[path[-1]]), from_s))
    is_unsound |= ~is_same[path]
    since = evidence[::-1].cumsum(axis=0).max(axis=1)[::-1]
    is_open = (since > SETTLED_EVIDENCE) & (since == since.max()) & (starts_s > last_s - LONGEST_OPEN_S)
    if since.max() > HELD_EVIDENCE:  # a fit would bend to these rows, and so hide the change
        is_unsound |= np.logical_or.accumulate(is_open)
    is_open |= np.logical_and.accumulate(is_unsound[::-1])[::-1]
    return Judgement(spans_s[is_unsound], float(starts_s[is_open].min(initial=last_s)))
