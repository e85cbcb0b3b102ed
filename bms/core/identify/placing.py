"""Where each row of the record lies on the curve, before anything has been fitted. Charges are shares of the rating."""

import numpy as np

from bms.core.cell.chemistry import TopKnee
from bms.core.cell.model import HYSTERESIS, OCV_SOC, REFERENCE_C
from bms.core.identify.meancell import MeanCell
from bms.core.identify.record import Record
from bms.core.numeric import Floats, clamp

SLOW_SHARE = 0.4  # physics: of the drop under load, the part that follows the current of the last minutes
PRIOR_STEPS_C_RATE2 = 0.02  # design: the model's resistance weighs as much as steps of current with this sum of squares
LEAST_RESISTANCE_SHARE = 0.2  # design: of the model's
RESTING_ERROR_V = 0.01  # design: of an OCV that is read off one row at rest,
LOAD_ERROR_SHARE = 0.4  # design: and more, of the drop under load
DEPTH_ERROR_SHARE = 0.3  # tuned on ageing: of the way down from the top, by which the model's curve misplaces a row
LEAST_PLACE_SIGMA = 0.01  # design: of any one row's place
KNEE_RISE_V = 0.04  # physics: a charge that rose by this much at its end has reached the knee, whatever its current,
KNEE_ROWS = 3  # design: in so many rows
COUNTED_H = 24.0  # design: a row is placed by the count for this long before or after a full charge
UNCOUNTED_SIGMA = 0.5  # design: of any reading of rows in which as much went uncounted as was counted
CLOSING_S = 7 * 86400.0  # design: the count is compared with SOC over up to this long,
CLOSED_SOC = 0.25  # design: in which a sound one may be off by this,
CLOSED_C_RATE = 0.005  # design: and by an offset of this,
CLOSED_SHARE = 0.02  # design: and by this share of the throughput
LEAST_COUNTED = 0.15  # numerical
JOINED_SIGMA = 0.005  # design: of the charge in a gap that has a full charge on each side


def load_c_rate(record: Record) -> Floats:
    return record["c_rate"] + SLOW_SHARE * record["slow_0_c_rate"]


def resistance_v(mean_cell: MeanCell, record: Record) -> float:
    """At 1 C, by how the voltage follows the current from row to row."""
    top_knee = mean_cell.model.properties.top_knee
    counted = record.steps("gaps") == 0
    if top_knee:
        in_knee = record["voltage_v"] > top_knee.full_v - KNEE_RISE_V
        counted &= ~(in_knee | np.roll(in_knee, 1))
    step_c_rate = np.diff(load_c_rate(record), prepend=load_c_rate(record)[0]) * counted
    step_v = record.steps("voltage_v") - mean_cell.potentials.usual_slope_v * record.steps("charge")
    weighted_v = step_v @ step_c_rate + PRIOR_STEPS_C_RATE2 * mean_cell.fast_v
    found_v = weighted_v / (step_c_rate @ step_c_rate + PRIOR_STEPS_C_RATE2)
    return max(float(found_v), LEAST_RESISTANCE_SHARE * mean_cell.fast_v)


def rough_ocv_v(mean_cell: MeanCell, record: Record) -> tuple[Floats, Floats]:
    """Each row's, and its sigma."""
    drop_v = resistance_v(mean_cell, record) * load_c_rate(record)
    hysteresis_v = np.median(mean_cell.model.at(REFERENCE_C)[HYSTERESIS]) * record["hysteresis_1"]
    return record["voltage_v"] - drop_v - hysteresis_v, np.hypot(RESTING_ERROR_V, LOAD_ERROR_SHARE * drop_v)


def charge_below_knees(mean_cell: MeanCell, record: Record, top_knee: TopKnee) -> Floats:
    """1 at each full charge, and by the count from there. NaN where no count leads to one."""
    ocv_v, sigma_v = rough_ocv_v(mean_cell, record)
    voltage_v, c_rate, hours, runs = record["voltage_v"], record["c_rate"], record["flowing_h"], record.runs
    end_charge = record["charge"] + np.sign(c_rate) * record["span"] / 2
    is_last = np.append((np.diff(runs) > 0) | (np.diff(end_charge) < 0), True)
    earlier = (np.arange(len(record)) - KNEE_ROWS).clip(0)
    has_risen = (voltage_v - voltage_v[earlier] > KNEE_RISE_V) & (runs == runs[earlier])
    was_cut_off = is_last & has_risen & (c_rate > 0) & (voltage_v > top_knee.full_v)
    rests_in_knee = (ocv_v - sigma_v > top_knee.foot_v) & (sigma_v < 2 * RESTING_ERROR_V)
    in_knee = was_cut_off | rests_in_knee
    visits = np.split(np.arange(len(record)), np.flatnonzero((np.diff(in_knee) != 0) | (np.diff(runs) > 0)) + 1)
    top_charge = np.maximum(end_charge, record["charge"])
    tops = np.array([rows[top_charge[rows].argmax()] for rows in visits if in_knee[rows[0]]], int)
    charge = np.full(len(record), np.nan)
    for run in np.unique(runs[tops]):
        own = tops[runs[tops] == run]
        rows = (runs == run) & (hours > hours[own[0]] - COUNTED_H) & (hours < hours[own[-1]] + COUNTED_H)
        charge[rows] = 1 + record["charge"][rows] - np.interp(hours[rows], hours[own], top_charge[own])
    return charge


def read_off(mean_cell: MeanCell, ocv_v: Floats, sigma_v: Floats) -> tuple[Floats, Floats]:
    """Each row's charge by the model's curve, and its weight. A worn cell is least misplaced near its top."""
    curve_v = mean_cell.model.ocv
    soc = np.interp(ocv_v, curve_v, OCV_SOC)
    sigma = (np.interp(ocv_v + sigma_v, curve_v, OCV_SOC) - np.interp(ocv_v - sigma_v, curve_v, OCV_SOC)) / 2
    return soc, (sigma + LEAST_PLACE_SIGMA + DEPTH_ERROR_SHARE * (soc.max() - soc)) ** -2.0


def idle_share(record: Record, charge: Floats) -> float:
    """How far that charge moved while the sensor read exactly 0, as a share of what it counted."""
    is_idle = (record.steps("gaps") == 0) & (record.steps("flowing_h") == 0)
    moved = abs(np.diff(charge)[is_idle[1:] & is_idle[:-1]].sum())
    return float(moved / max(record["span"].sum(), LEAST_COUNTED))


def _unclosed(record: Record, duration_s: float) -> tuple[float, float]:
    """How far the count is from the change of SOC over that time, as a rate a day, and over what a sound one may be."""
    rows = np.flatnonzero((record.runs == record.runs[-1]) & (record["clock_s"] > record["clock_s"][-1] - duration_s))
    first, last = record.rows[rows[[0, -1]]]
    elapsed_s = last["clock_s"] - first["clock_s"]
    apart = abs(last["charge"] - first["charge"] - (last["soc"] - first["soc"]))
    allowed = CLOSED_SOC + CLOSED_C_RATE * elapsed_s / 3600 + CLOSED_SHARE * (last["throughput"] - first["throughput"])
    return float(apart / max(elapsed_s / 86400, 1)), float(apart / allowed)


def unclosed_soc(record: Record) -> float:
    """By how much a day the count still fails to add up, if it has done so for longer than a sound one can.

    A fit takes that for an offset. But the count may as well be far off for a part of each day.
    """
    if not len(record):
        return 0.0
    per_day, over_allowed = _unclosed(record, CLOSING_S)
    lately_per_day, _ = _unclosed(record, 86400.0)
    return min(clamp(2 * (over_allowed - 1), 0, 1) * per_day, lately_per_day, 1.0)


def joined_at_knees(record: Record, placed: Floats) -> Record:
    """A gap between two rows that have both been placed is no gap: the charge that it hid is known."""
    after_gap = record.steps("gaps") > 0
    placed_step = np.diff(placed, prepend=np.nan)
    joined = after_gap & np.isfinite(placed_step)
    rows = record.rows.copy()
    rows["charge"] += np.where(joined, placed_step - record.steps("charge"), 0).cumsum()
    rows["missed_variance"] = np.where(joined, JOINED_SIGMA**2, record.steps("missed_variance")).cumsum()
    rows["gaps"] = (after_gap & ~joined).cumsum()
    return Record(rows, record.deviation_v)
