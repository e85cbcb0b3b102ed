"""Turning an identified pack into the equivalent circuit that the filter runs on."""

import math

import numpy as np

from bms.core.cell.model import ERROR, FAST_PAIRS, OCV_SOC, R0, RC, REFERENCE_C, TABLE_SOC, CellModel, Errors
from bms.core.filter.view import Handover
from bms.core.identify.meancell import ENTROPY_KNOTS, KNOTS, MeanCell, Parameters, hats, inverse_kelvins
from bms.core.identify.models import PackModel
from bms.core.identify.record import HYSTERESIS_SPANS, SLOW_TAU_S
from bms.core.identify.tuning import HANDOVER
from bms.core.numeric import Floats
from bms.core.settings import Pack

FAST_TAU_S = (2.0, 12.0, 60.0)  # design: as the built-in models have them
TABLE_SPACING_K = 10.0  # numerical: between a table's temperatures
TABLE_MARGIN_K = 3.0  # numerical: beyond those that were seen
SLOPE_CHARGE = 0.02  # design: diffusion becomes a resistance along the slope over this much to each side
LEAST_RESISTANCE_SHARE = 0.1  # design: of the configured model's
MOST_TRANSFER_SHARE = 0.6  # design: of the fast drop
HYSTERESIS_SOC_RANGE = (0.02, 0.4)  # design
BELOW_KNEE_SOC = 0.9  # numerical: the filter leaves a top knee out, so it needs no error for it
LEAST_RISE_V = 0.001  # numerical: a model's OCV must rise
MOST_ERROR_V = 0.12  # design: with more, an empty cell could explain a full one's voltage
UNSEEN_CHARGE = 0.05  # design: this far outside what was seen, the configured model's error holds again


def _resistances_v(
    mean_cell: MeanCell, parameters: Parameters, charge: Floats, slopes_v: Floats, temperature_c: float
) -> Floats:
    """[r0, transfer and the five pairs; SOC]. `slopes_v` is [electrode, SOC]."""
    arrhenius = float(np.exp(parameters.activation_k[0] * inverse_kelvins(np.array(temperature_c))))
    (ohmic_v,), shape_v, (butler_volmer_v, *slow_v) = np.split(parameters.resistance_v, [1, 1 + len(KNOTS)])
    fast_and_slow_v = arrhenius * np.array(np.broadcast_arrays(ohmic_v + shape_v @ hats(charge, KNOTS), *slow_v))
    fast_and_slow_v += math.sqrt(arrhenius) * parameters.diffusion_lead.reshape(2, -1).T @ slopes_v
    # No part may be negative, and their sum must stay.
    sums_v = np.minimum.accumulate(fast_and_slow_v.cumsum(axis=0)[::-1])[::-1]
    sums_v = sums_v.clip(LEAST_RESISTANCE_SHARE * mean_cell.fast_v * arrhenius)
    fast_v, *slow_pairs_v = np.diff(sums_v, axis=0, prepend=0)
    transfer_v = np.clip(arrhenius * butler_volmer_v, 0, MOST_TRANSFER_SHARE * fast_v)
    # The record's rows are too long to part the fast resistances, so those keep the configured model's shares.
    shares = np.median(mean_cell.model.at(REFERENCE_C)[[R0, *range(RC, RC + FAST_PAIRS)]], axis=1) + 1e-9
    r0_v, *fast_pairs_v = np.outer(shares / shares.sum(), fast_v - transfer_v)
    return np.array([r0_v, transfer_v, *fast_pairs_v, *slow_pairs_v])


def _seen_error_v(identified: PackModel, ocv_v: Floats, hysteresis_v: Floats) -> Floats:
    """Over TABLE_SOC, where the pack has been."""
    soc = TABLE_SOC.clip(max=BELOW_KNEE_SOC)
    above_v = np.interp(soc + HANDOVER.knee_width_soc, OCV_SOC, ocv_v)
    below_v = np.interp(soc - HANDOVER.knee_width_soc, OCV_SOC, ocv_v)
    return np.asarray(
        np.sqrt(
            (HANDOVER.error_ratio * identified.mean.error_v) ** 2
            + HANDOVER.least_error_v**2
            + (HANDOVER.hysteresis_share * hysteresis_v) ** 2
            + (HANDOVER.knee_share * (above_v - below_v)) ** 2
        )
    )


def cell_model(mean_cell: MeanCell, identified: PackModel, pack: Pack) -> CellModel:
    """Of the mean cell, between the pack's cut-offs."""
    mean = identified.mean
    configured = mean_cell.model
    parameters = mean.parameters
    U_p, U_n = mean_cell.electrodes(parameters)
    window = identified.mean_window(mean_cell, pack)
    q = window.q_0 + TABLE_SOC * window.capacity
    positive = 1 + q - identified.Q_Li
    negative = parameters.alignment.x_0_charge + q
    rises_v = (
        U_p.at(positive + SLOPE_CHARGE) - U_p.at(positive - SLOPE_CHARGE),
        U_n.at(negative - SLOPE_CHARGE) - U_n.at(negative + SLOPE_CHARGE),
    )
    slopes_v = np.array(rises_v).clip(0) / (2 * SLOPE_CHARGE)

    low_c = mean.seen_c[0] - TABLE_MARGIN_K
    high_c = mean.seen_c[1] + TABLE_MARGIN_K
    temperatures_c = np.linspace(low_c, high_c, math.ceil((high_c - low_c) / TABLE_SPACING_K) + 1).round(1)
    resistances_v = [_resistances_v(mean_cell, parameters, positive, slopes_v, each_c) for each_c in temperatures_c]
    resistances_ohm = np.stack(resistances_v, 1) / pack.rated_ah

    parts_v, shape_v = np.split(parameters.hysteresis_v, [len(HYSTERESIS_SPANS)])
    hysteresis_v = (parts_v.sum() + shape_v @ hats(positive, KNOTS)).clip(0)
    hysteresis_soc = 2 * np.average(HYSTERESIS_SPANS, weights=parts_v.clip(1e-6))  # a ramp with the exponentials' area
    entropy_v_per_k = parameters.entropy_v_per_k @ hats(positive, ENTROPY_KNOTS)

    unseen = (np.maximum(mean.seen_charge[0] - negative, positive - mean.seen_charge[1]) / UNSEEN_CHARGE).clip(0, 1)
    unseen_v2 = configured.at(REFERENCE_C)[ERROR] ** 2 + (identified.ends_sigma / 2 * slopes_v.sum(axis=0)) ** 2
    error_v = np.sqrt(_seen_error_v(identified, window.ocv_v, hysteresis_v) ** 2 + unseen * unseen_v2)

    def table(values: Floats) -> list[list[float]]:
        return np.broadcast_to(values, resistances_ohm.shape[1:]).round(6).tolist()  # type: ignore[no-any-return]

    return CellModel(
        name="learnt",
        credit=f"Learnt from a pack's own use, starting from the model {configured.name}",
        chemistry=configured.chemistry,
        properties=configured.properties,
        generic=True,
        capacity_ah=pack.rated_ah,
        soh=round(window.capacity, 5),
        soh_sigma=round(identified.ends_sigma, 5),
        rated_share=round(identified.rated_share(mean_cell, pack), 5),
        min_v=pack.min_v,
        max_v=pack.max_v,
        hysteresis_soc=round(float(np.clip(hysteresis_soc, *HYSTERESIS_SOC_RANGE)), 4),
        tau_s=[*FAST_TAU_S, *SLOW_TAU_S],
        errors=Errors(
            load_share=HANDOVER.load_share,
            noise_v=configured.errors.noise_v,
            soc=HANDOVER.soc,
            resistance_share=HANDOVER.resistance_share,
        ),
        ocv_v=(window.ocv_v + LEAST_RISE_V * (OCV_SOC - 0.5)).round(6).tolist(),
        negative_v=U_n.at(parameters.alignment.x_0_charge + window.q_0 + OCV_SOC * window.capacity).round(5).tolist(),
        temperature_c=temperatures_c.tolist(),
        soc=TABLE_SOC.round(3).tolist(),
        shift_v=table(np.outer(temperatures_c - REFERENCE_C, entropy_v_per_k)),
        hysteresis_v=table(hysteresis_v),
        error_v=table(error_v.clip(max=MOST_ERROR_V)),
        r0_ohm=resistances_ohm[0].tolist(),
        r_transfer_ohm=resistances_ohm[1].tolist(),
        r_rc_ohm=resistances_ohm[2:].tolist(),
    )


def handover(mean_cell: MeanCell, identified: PackModel, pack: Pack, rated_ah: float) -> Handover:
    """The filter's C-rates are of `rated_ah`. The pack that was identified may have been given another size."""
    scale = pack.rated_ah / rated_ah
    model = cell_model(mean_cell, identified, pack)
    share = model.soh
    if scale != 1:
        changes = {"capacity_ah": rated_ah, "soh": scale * share, "soh_sigma": scale * model.soh_sigma}
        model = CellModel.model_validate(model.model_dump() | changes)
    windows = identified.cell_windows(mean_cell, pack)
    return Handover(
        model=model,
        ocv=np.array([window.ocv_v for window in windows]),
        capacity_ah=np.array([window.capacity for window in windows]) * pack.rated_ah,
        empty_sigma=identified.mean.empty_sigma / share,
        full_sigma=identified.full_sigma / share,
        offset_c_rate=scale * identified.offset_c_rate,
        zero_c_rate=scale * float(identified.mean.parameters.zero_reading_c_rate[0]),
    )
