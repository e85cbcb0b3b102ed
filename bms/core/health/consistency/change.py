"""Has the whole pack's capacity stepped, as when cells are added or the current's scale is changed?

This is a cumulative test (Page 1954). Each stretch of the record is fitted to the learnt curve at many capacities, and
the newest stretches' evidence for another capacity is summed, back to each possible time of change.
"""

from typing import NamedTuple

import numpy as np

from bms.core.cell.electrodes import Electrodes, slope_of, voltage_of
from bms.core.health.consistency.coarse import (
    INDEPENDENT_CHARGE,
    MOST_SHAPE_V,
    ROW_CHARGE,
    Choice,
    Stretches,
    log_student,
)
from bms.core.health.consistency.tuning import CONSISTENCY
from bms.core.identify.fit import fitted_voltage_v
from bms.core.identify.meancell import MeanCell
from bms.core.identify.models import PackModel
from bms.core.identify.placing import resistance_v
from bms.core.identify.record import Record
from bms.core.identify.tuning import FIT, HANDOVER
from bms.core.numeric import Floats, kernel

RATIOS = 2 ** np.arange(-2, 2.01, 0.1)  # numerical: of the new capacity to the old, that are tried
SAME_RATIOS = (0.9, 1.1)  # design: the learnt capacity is itself in doubt by this much
SAME_RESISTANCES = (0.75, 1.33)  # design: and so is its resistance, which on a plateau would pass for another size
LEAST_RATIO = 1.28  # tuned on road cars: a smaller step, up or down, may be a few odd days
STARTS = np.arange(-0.1, 1.05, 0.01)  # numerical: the charges that are tried for a stretch's first row
STRETCHES = Choice(30 * 3600.0, newest=100, most_rows=700)  # design: the offset is learnt, so counts may be long
FIRST_LOOK = 4  # numerical: at every so many ratios, in a share of the rows that is as small
WORST_RESIDUAL_RATIO = 60.0  # design: over the model's error; a stretch that fits worse supports nothing
LEAST_SWING = 0.3  # design: a narrower stretch shows only a resistance, which the weather changes too
LEAST_STRETCHES = 2  # design: one odd day is no change


class Change(NamedTuple):
    ratio: float
    from_s: float  # on the pack's clock; the rows from here on are of the changed pack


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


def _log_likelihood(
    mean_cell: MeanCell, model: PackModel, record: Record, seen: Stretches, ratio: float, resistance: float = 1.0
) -> Floats:
    """By stretch. In a larger pack, the same reading is a smaller current for each cell. Arrays are [row, start]."""
    parameters = model.mean.parameters
    U_p, U_n = electrodes = mean_cell.electrodes(parameters)
    rows = Record(record.rows[seen.rows], record.deviation_v[seen.rows]).scaled(resistance / ratio)
    lithium_loss = 1 - parameters.alignment.x_0_charge - model.Q_Li

    # All but the two potentials changes little with the charge, so it is taken at half.
    half = np.full(len(rows), 0.5)
    predicted = mean_cell.predict(parameters, rows, half, np.full(len(rows), lithium_loss))
    others_v = predicted.voltage_v - U_p.at(predicted.positive_charge) + U_n.at(predicted.negative_charge)
    from_half = seen.charge / ratio - 0.5
    positive = predicted.positive_charge + from_half
    negative = predicted.negative_charge + from_half
    ocv_v, slope_v = ocv_and_slope(electrodes, positive, negative)
    reading_v = fitted_voltage_v(rows, mean_cell.model.properties.top_knee) - others_v
    shape_v = np.minimum(HANDOVER.soc * abs(slope_v), MOST_SHAPE_V)
    level_v2 = (HANDOVER.error_ratio * model.mean.error_v) ** 2
    load_v = FIT.error_load_share * ratio / resistance * predicted.overpotential_v[:, None]  # alike in every trial
    each = log_student(reading_v[:, None] - ocv_v, shape_v**2 + (level_v2 + load_v**2))
    return np.asarray(np.add.reduceat(each, seen.starts).max(axis=1))


def find_change(mean_cell: MeanCell, model: PackModel, record: Record) -> Change | None:
    """The record's charges are shares of the capacity that the model's are."""
    if model.mean.error_v > FIT.restart_error_v:
        return None
    same = (SAME_RATIOS[0] < RATIOS) & (SAME_RATIOS[1] > RATIOS)

    # On most days, the newest rows fit no other capacity better, and that is quickly seen.
    newest = Stretches.of(
        record, model.offset_c_rate, 1.0, STRETCHES._replace(most_rows=STRETCHES.most_rows // FIRST_LOOK)
    )
    if not len(newest.starts):
        return None
    first_look = np.array([_log_likelihood(mean_cell, model, record, newest, each) for each in RATIOS[::FIRST_LOOK]])
    if (first_look - _log_likelihood(mean_cell, model, record, newest, 1.0)).max() < CONSISTENCY.change_evidence / 3:
        return None

    seen = Stretches.of(record, model.offset_c_rate, 1.0, STRETCHES)
    by_stretch = np.array([_log_likelihood(mean_cell, model, record, seen, ratio) for ratio in RATIOS])
    other_resistances = [_log_likelihood(mean_cell, model, record, seen, 1.0, each) for each in SAME_RESISTANCES]
    against_same = by_stretch - np.vstack([by_stretch[same], other_resistances]).max(axis=0)
    against_same *= seen.size_weight(mean_cell.model, resistance_v(mean_cell, record))

    # No one stretch may make the case, as a gap or a fault of the sensor can spoil one.
    independent_rows = np.diff(seen.starts, append=len(seen.rows)) * ROW_CHARGE / INDEPENDENT_CHARGE
    fits = by_stretch / independent_rows > -np.log(WORST_RESIDUAL_RATIO * model.mean.error_v)
    wide = seen.swings / RATIOS[:, None] > LEAST_SWING
    supporters = (fits & wide & (against_same > CONSISTENCY.change_evidence / 3)).cumsum(axis=1)
    since = against_same.cumsum(axis=1)
    # The stretches before must speak against the new capacity. If they do not, it is the model that is wrong.
    before = since[:, -1:] - since
    evidence = np.where((supporters >= LEAST_STRETCHES) & (before < -CONSISTENCY.change_evidence / 2), since, 0)
    evidence[abs(np.log(RATIOS)) < np.log(LEAST_RATIO)] = 0
    ratio, first = np.unravel_index(evidence.argmax(), evidence.shape)
    if evidence[ratio, first] < CONSISTENCY.change_evidence:
        return None
    return Change(float(RATIOS[ratio]), float(seen.from_s[first - 1]))  # the first may hold the change itself
