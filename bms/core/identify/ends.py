"""Carrying a fitted curve on to both cut-offs, and how sure each end is. Charges are shares of the rating."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bms.core.cell.electrodes import rising
from bms.core.cell.span import TAPER_V
from bms.core.identify.alignment import Capacity, OcvErrors, align_negative, without_upward_bias
from bms.core.identify.deviations import emptiest_cells_residuals
from bms.core.identify.fit import Fit
from bms.core.identify.meancell import MeanCell, Parameters
from bms.core.identify.models import MeanCellModel, cut_offs_v
from bms.core.identify.potentials import CHARGE_GRID, CHARGE_STEP, OWN_NEGATIVE
from bms.core.identify.record import ROW_CHARGE, Record
from bms.core.identify.tuning import ALIGNMENT, FIT, TOP
from bms.core.numeric import Bools, Floats
from bms.core.settings import Pack

STRAY_ROWS = 2  # design: so many of the lowest and of the highest rows do not count as seen
MOST_LOWER = 0.15  # design: than that, the emptiest cell may show the curve
SEEN_QUANTILES = (0.01, 0.99)  # design: of temperature
GENTLE_QUANTILE = 0.25  # design: of the rows, by their load
DEEPER_SOCS = (0.2, 0.1, 0.05)  # design: the discharges that the user may be advised,
DEEPER_BY = 0.04  # design: if they go this much under what was seen,
DEEPER_WORTH_SHARE = 0.75  # design: and would leave under this share of the sigma


class DeeperDischarge(NamedTuple):
    soc: float
    sigma_share: float  # of the empty end's sigma, what it would leave


class Extended(NamedTuple):
    model: MeanCellModel
    fit: Fit  # on that model's charge axis
    measured: Capacity  # between the cut-offs, from the curve alone


def ends_of(mean_cell: MeanCell, parameters: Parameters, pack: Pack) -> tuple[float, float]:
    """The charges at which the OCV meets the cut-offs."""
    empty, full = np.interp(cut_offs_v(pack), mean_cell.ocv_v(parameters), CHARGE_GRID).tolist()
    return empty, full


def is_counted_into(record: Record, charge: Floats) -> Bools:
    """The rows in the part of the curve that the count has joined up.

    After a gap, only its voltage says where a row lies. If no count leads there from the rest, the fit is free to draw
    the curve out to it, and that would pass for capacity.
    """
    counted = np.flatnonzero(record.steps("gaps")[1:] == 0)
    starts, ends = np.sort([charge[counted], charge[counted + 1]], axis=0)
    order = np.argsort(starts)
    reached = np.maximum.accumulate(ends[order])
    breaks = starts[order][1:][starts[order][1:] > reached[:-1] + ROW_CHARGE]
    part = np.searchsorted(breaks, charge, "right")
    inside = (charge >= starts.min(initial=np.inf)) & (charge <= ends.max(initial=-np.inf))
    joined = inside & (part == np.bincount(part).argmax())
    return np.asarray(joined | (joined.sum() <= 2 * STRAY_ROWS))


def _seen_curve(mean_cell: MeanCell, record: Record, fit: Fit) -> tuple[Floats, float, float]:
    """The OCV as of the last row, and the lowest and highest charge between which it holds."""
    loss = float(fit.lithium_loss[-1])
    counted = is_counted_into(record, fit.charge)
    low = float(np.sort((fit.charge - fit.lithium_loss + loss)[counted])[STRAY_ROWS])
    high = float(np.sort(fit.charge[counted])[-1 - STRAY_ROWS])
    ocv_v = mean_cell.ocv_v(fit.parameters, loss)
    charges, residuals_v = emptiest_cells_residuals(mean_cell, record, fit)
    lower = (charges + loss < low) & (charges + loss > low - MOST_LOWER)
    if lower.any():
        charges = np.append(charges[lower] + loss, low)
        ocv_v = rising(ocv_v + np.interp(CHARGE_GRID, charges, np.append(residuals_v[lower], 0)))
        low = float(charges[0])
    return ocv_v, low, high


def usual_load_v(mean_cell: MeanCell, record: Record, fit: Fit) -> float:
    """The overpotential through which the lower half of the curve was seen, in its gentler rows."""
    overpotential_v = mean_cell.predict(fit.parameters, record, fit.charge, fit.lithium_loss).overpotential_v
    lower_half = fit.charge <= (fit.charge.min() + fit.charge.max()) / 2
    # Under one steady current, the fit cannot tell the overpotential from the curve. The model's is then the guide.
    load_v = np.maximum(abs(overpotential_v), mean_cell.fast_v * abs(record["c_rate"]))
    return float(np.quantile(load_v[lower_half], GENTLE_QUANTILE))


def passes_over(record: Record, swing: float) -> float:
    return float(record["span"].sum()) / max(swing, ROW_CHARGE)


def gaps_sigma(record: Record) -> float:
    """Short runs between gaps are pieced together by their voltages alone, which leaves the curve's length in doubt."""
    return ALIGNMENT.gaps_sigma * float(np.mean(record.steps("gaps") > 0))


def extend_to_cut_offs(
    mean_cell: MeanCell, pack: Pack, record: Record, fit: Fit, expected: Capacity | None = None
) -> Extended:
    """`expected` is the capacity by all the evidence. The model allows for it, as the filter is to count on both."""
    potentials = mean_cell.potentials
    has_top_knee = mean_cell.model.properties.top_knee is not None
    top_v = cut_offs_v(pack)[1]
    seen_v, low, high = _seen_curve(mean_cell, record, fit)

    # A top knee already fixes the charge axis. Without one, the highest voltage seen is put where the model has it.
    model_v = rising(potentials.own_positive_v - potentials.negative_v(np.ones(1), OWN_NEGATIVE))
    slide = 0.0 if has_top_knee else float(np.interp(np.interp(high, CHARGE_GRID, seen_v), model_v, CHARGE_GRID)) - high
    low += slide
    high += slide

    def with_top_v(stretch: float) -> Floats:
        """Above what was seen, the curve goes on as the model's does, over `stretch` times its charge."""
        if has_top_knee:
            return seen_v
        above_v = np.interp(high + (CHARGE_GRID - high) / stretch, CHARGE_GRID, model_v)
        return np.where(high > CHARGE_GRID, np.interp(CHARGE_GRID - slide, CHARGE_GRID, seen_v), above_v)

    ocv_v = with_top_v(1)
    errors = OcvErrors(usual_load_v(mean_cell, record, fit), pack.rounding_v)
    full = float(np.interp(top_v, ocv_v, CHARGE_GRID))
    if expected:  # the cut-off may lie above the empty end
        expected = expected._replace(mean=expected.mean + pack.span.low * expected.mean / pack.span.share)
    aligned = align_negative(potentials, ocv_v, (low, high), full, errors, expected)
    ocv_v = with_top_v(TOP.other_make_stretch ** (aligned.other_make_chance * potentials.any_oxide))
    kept_up_to = high if has_top_knee else max(high, float(np.interp(top_v, ocv_v, CHARGE_GRID)))
    kept = np.arange(low - 5 * CHARGE_STEP, kept_up_to, 2 * CHARGE_STEP)
    # Coarse readings bend the curve or lower it, and the fit's own error does not show that.
    # Under load, the electrodes' surfaces run ahead by more than one fit can tell from the curve's own shape.
    load_sigma = errors.load_v * (ALIGNMENT.plateau_sigma_per_load_v if pack.plateau else ALIGNMENT.sigma_per_load_v)
    record_sigma = math.hypot(gaps_sigma(record), FIT.capacity_sigma_per_v * pack.rounding_v, load_sigma)
    empty_sigma = math.hypot(aligned.sigma, record_sigma)
    parameters = mean_cell.realigned(fit.parameters, aligned.alignment, ocv_v, kept)
    low_c, high_c = np.quantile(record["temperature_c"], SEEN_QUANTILES).tolist()
    model = MeanCellModel(parameters, fit.error_v, (low, high), (low_c, high_c), empty_sigma)
    lithium_loss = fit.lithium_loss - fit.lithium_loss[-1]
    charge = (fit.charge + slide).clip(low - 2 * ROW_CHARGE + lithium_loss)  # so that a stray row starts afresh
    empty, top = ends_of(mean_cell, parameters, pack)
    by_curve = aligned.measured
    if not potentials.any_hard_carbon:  # which has no foot, and so bounds the capacity no more from below than above
        by_curve = without_upward_bias(by_curve, passes_over(record, high - low))
    measured_over_model = by_curve.mean - (full - aligned.alignment.x_0_charge)
    measured = Capacity(top - empty + measured_over_model, math.hypot(by_curve.sigma, record_sigma))
    return Extended(model, replace(fit, parameters=parameters, charge=charge, lithium_loss=lithium_loss), measured)


def full_sigma(mean_cell: MeanCell, pack: Pack, fit: Fit) -> float:
    """Of a top that is reached along the curve's last slope. Its voltage is in doubt by how the charger tapers."""
    U_p, U_n = mean_cell.electrodes(fit.parameters)
    highest = fit.charge.max(keepdims=True)
    slope_v = max((U_p.slope_at(highest) - U_n.slope_at(highest)).item(), 1e-6)
    unseen = max(ends_of(mean_cell, fit.parameters, pack)[1] - highest.item(), 0)
    most_sigma = TOP.most_knee_sigma if pack.top_knee else TOP.most_sigma
    return min(math.hypot(TAPER_V / slope_v, pack.rounding_v / slope_v, TOP.unseen_share * unseen), most_sigma)


def deeper_discharge(mean_cell: MeanCell, pack: Pack, model: MeanCellModel, load_v: float) -> DeeperDischarge | None:
    """The shallowest one that would narrow the error bar much."""
    ocv_v = mean_cell.ocv_v(model.parameters)
    empty, full = ends_of(mean_cell, model.parameters, pack)
    lowest, highest = model.seen_charge
    errors = OcvErrors(load_v, pack.rounding_v)
    for soc in DEEPER_SOCS:
        low = empty + soc * (full - empty)
        if low < lowest - DEEPER_BY:
            share = align_negative(mean_cell.potentials, ocv_v, (low, highest), full, errors).sigma / model.empty_sigma
            if share < DEEPER_WORTH_SHARE:
                return DeeperDischarge(soc, share)
    return None
