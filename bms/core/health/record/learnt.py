"""What has been learnt of a pack, and the cell model and curves that the filter gets from it."""

import math
from dataclasses import dataclass

import numpy as np

from bms.core.cell.model import ERROR, FAST_PAIRS, OCV_SOC, R0, RC, REFERENCE_C, TABLE_SOC, CellModel, Errors
from bms.core.health.record.cells import LITHIUM, NEGATIVE_SIZE, OFFSET_V, SIZE
from bms.core.health.record.rows import HYSTERESIS_SPANS, LAGS_S
from bms.core.health.record.shapes import PLACE, Placing, Shape, rising
from bms.core.health.record.voltage import ENTROPY_KNOTS, KNOTS, Parameters, TypicalCell, cold, hats
from bms.core.numeric import Floats, Saved
from bms.core.settings import Pack

FAST_TAU_S = (2.0, 12.0, 60.0)  # design: as the built-in models have them
SPACING_K, MARGIN_K = 10.0, 3.0  # numerical: between a table's temperatures, and beyond those that were seen
SLOPE_PLACE = 0.02  # design: diffusion becomes a resistance along the slope over this much to each side
LEAST_RESISTANCE, MOST_TRANSFER = 0.1, 0.6  # design: shares of the built-in model's resistance, and of the learnt one
SPANS = (0.02, 0.4)  # design: of hysteresis
ERROR_RATIO, LEAST_ERROR_V, HYSTERESIS_ERROR = 2.0, 0.003, 0.35  # tuned on lives: the filter's circuit is the cruder
KNEE_SOC, KNEE_SHARE = 0.02, 0.4  # tuned on lives: and it is off by this share of the curve's rise within that SOC
KNEE_BELOW, RISE_V = 0.9, 0.001  # numerical: the filter leaves LFP's top knee out; a model's OCV must rise
TAPER_V = 0.012  # physics: a cell settles this far under the voltage at which its taper ended
MOST_ERROR_V = 0.12  # design: with more, an empty cell could explain a full one's voltage
UNSEEN_PLACE = 0.05  # design: this far outside what was seen, the built-in model's error holds again
ERRORS = {"load_share": 0.2, "soc": 0.007, "resistance_share": 0.3}  # tuned on lives


@dataclass(frozen=True)
class Typical:
    """The typical cell, fitted to the record up to some row."""

    parameters: Parameters
    error_v: float
    seen: tuple[float, float]  # the lowest and highest place
    temperatures_c: tuple[float, float]
    empty_sigma: float  # shares of the rating


@dataclass(frozen=True)
class Learnt:
    typical: Typical
    span: float  # the typical cell's charge from the negative's zero up to place 1
    full_sigma: float
    cells: Floats  # [cell, parameter]: the first four of `Beside`
    beside_sigma: Floats  # of each capacity, against the others'
    offset_c_rate: float

    @property
    def sigma(self) -> float:
        return math.hypot(self.typical.empty_sigma, self.full_sigma)


@dataclass(frozen=True)
class Window:
    """One cell between the cut-offs. Charges are counted from the negative's zero."""

    empty: float
    capacity: float
    ocv_v: Floats  # over OCV_SOC


def cut_offs_v(pack: Pack) -> tuple[float, float]:
    """At open circuit."""
    return pack.min_v, pack.max_v - TAPER_V


def window_of(shapes: tuple[Shape, Shape], learnt: Learnt, own: Floats, pack: Pack) -> Window:
    (positive, negative), zero = shapes, learnt.typical.parameters.placing.zero
    charge = PLACE - zero
    place = 1 + (charge - own[LITHIUM]) / (1 + own[SIZE]) - learnt.span
    stored = zero + charge / (1 + own[SIZE] + own[NEGATIVE_SIZE])
    voltage_v = rising(positive.at(place)[0] + negative.at(stored)[0])
    empty, full = np.interp(cut_offs_v(pack), voltage_v, charge).tolist()
    return Window(empty, full - empty, np.interp(empty + OCV_SOC * (full - empty), charge, voltage_v) + own[OFFSET_V])


def _resistances_v(
    cell: TypicalCell, values: dict[str, Floats], place: Floats, slopes_v: Floats, heat_c: float
) -> Floats:
    """[r0, transfer and the five pairs, SOC]. The record cannot part the fast ones, so they keep the model's shares."""
    factor, given = float(cold(np.array(heat_c), values["activation"][0])), values["resistance"]
    fast_v, (bend_v, *slow_v) = given[0] + given[1 : 1 + len(KNOTS)] @ hats(place, KNOTS), given[1 + len(KNOTS) :]
    parts_v = factor * np.array([fast_v, *(v + 0 * place for v in slow_v)])
    parts_v += math.sqrt(factor) * values["lags"].reshape(2, -1).T @ slopes_v
    # No part may be negative, and their sum must stay.
    sums_v = np.minimum.accumulate(parts_v.cumsum(axis=0)[::-1])[::-1].clip(LEAST_RESISTANCE * cell.fast_v * factor)
    fast_v, *slow = np.diff(sums_v, axis=0, prepend=0)
    transfer_v = np.clip(factor * bend_v, 0, MOST_TRANSFER * fast_v)
    shares = np.median(cell.model.at(REFERENCE_C)[[R0, *range(RC, RC + FAST_PAIRS)]], axis=1) + 1e-9
    r0_v, *pairs_v = np.outer(shares / shares.sum(), fast_v - transfer_v)
    return np.array([r0_v, transfer_v, *pairs_v, *slow])


def model_of(cell: TypicalCell, learnt: Learnt, pack: Pack) -> CellModel:
    typical, base = learnt.typical, cell.model
    values, shapes, zero = (
        cell.values(typical.parameters),
        cell.shapes(typical.parameters),
        typical.parameters.placing.zero,
    )
    window = window_of(shapes, learnt, np.zeros(OFFSET_V + 1), pack)
    charge = window.empty + TABLE_SOC * window.capacity
    places = place, stored = 1 + charge - learnt.span, zero + charge
    slopes_v = np.array(
        [
            (shape.at(at + SLOPE_PLACE)[0] - shape.at(at - SLOPE_PLACE)[0]) / (2 * SLOPE_PLACE)
            for shape, at in zip(shapes, places, strict=True)
        ]
    ).clip(0)
    low_c, high_c = typical.temperatures_c[0] - MARGIN_K, typical.temperatures_c[1] + MARGIN_K
    heats_c = np.linspace(low_c, high_c, math.ceil((high_c - low_c) / SPACING_K) + 1).round(1)
    ohm = np.stack([_resistances_v(cell, values, place, slopes_v, heat_c) for heat_c in heats_c], 1) / pack.rated_ah
    branches_v, shape_v = np.split(values["hysteresis"], [len(HYSTERESIS_SPANS)])
    hysteresis_v = (branches_v.sum() + shape_v @ hats(place, KNOTS)).clip(0)
    unseen = (np.maximum(typical.seen[0] - stored, place - typical.seen[1]) / UNSEEN_PLACE).clip(0, 1)
    own_v2 = (ERROR_RATIO * typical.error_v) ** 2 + LEAST_ERROR_V**2 + (HYSTERESIS_ERROR * hysteresis_v) ** 2
    above_v, below_v = (
        np.interp(TABLE_SOC.clip(max=KNEE_BELOW) + way * KNEE_SOC, OCV_SOC, window.ocv_v) for way in (1, -1)
    )
    own_v2 += (KNEE_SHARE * (above_v - below_v)) ** 2
    unseen_v2 = base.at(REFERENCE_C)[ERROR] ** 2 + (learnt.sigma / 2 * slopes_v.sum(axis=0)) ** 2
    span = 2 * np.average(HYSTERESIS_SPANS, weights=branches_v.clip(1e-6))  # a ramp with the exponentials' area

    def listed(table: Floats) -> list[list[float]]:
        return np.broadcast_to(table, ohm.shape[1:]).round(6).tolist()  # type: ignore[no-any-return]

    return CellModel(
        name="learnt",
        credit=f"Learnt from a pack's own use, starting from the model {base.name}",
        chemistry=base.chemistry,
        generic=True,
        capacity_ah=pack.rated_ah,
        soh=round(window.capacity, 5),
        soh_sigma=round(learnt.sigma, 5),
        min_v=pack.min_v,
        max_v=pack.max_v,
        hysteresis_soc=round(float(np.clip(span, *SPANS)), 4),
        tau_s=[*FAST_TAU_S, *LAGS_S],
        errors=Errors(noise_v=base.errors.noise_v, **ERRORS),
        ocv_v=(window.ocv_v + RISE_V * (OCV_SOC - 0.5)).round(6).tolist(),
        negative_v=(-shapes[1].at(zero + window.empty + OCV_SOC * window.capacity)[0]).round(5).tolist(),
        temperature_c=heats_c.tolist(),
        soc=TABLE_SOC.round(3).tolist(),
        shift_v=listed(np.outer(heats_c - REFERENCE_C, values["entropy"] @ hats(place, ENTROPY_KNOTS))),
        hysteresis_v=listed(hysteresis_v),
        error_v=listed(np.sqrt(own_v2 + unseen * unseen_v2).clip(max=MOST_ERROR_V)),
        r0_ohm=ohm[0].tolist(),
        r_transfer_ohm=ohm[1].tolist(),
        r_rc_ohm=ohm[2:].tolist(),
    )


def export_learnt(candidate: Typical | None, learnt: Learnt | None, cell_count: int) -> Saved:
    """Along the axis of models: the candidate, and then the adopted one."""
    models = [typical for typical in (candidate, learnt.typical if learnt else None) if typical]

    def column(values: list[object], *shape: int) -> Floats:
        return np.array(values, float).reshape(len(values), *shape)

    return {
        "placing": column([m.parameters.placing for m in models], len(Placing._fields)),
        "parameters": column([m.parameters.sigmas for m in models], -1 if models else 0),
        "error_v": column([m.error_v for m in models]),
        "seen": column([m.seen for m in models], 2),
        "temperatures_c": column([m.temperatures_c for m in models], 2),
        "empty_sigma": column([m.empty_sigma for m in models]),
        "span": learnt.span if learnt else 0.0,
        "full_sigma": learnt.full_sigma if learnt else 0.0,
        "offset_c_rate": learnt.offset_c_rate if learnt else 0.0,
        "cells": learnt.cells if learnt else np.zeros((cell_count, OFFSET_V + 1)),
        "beside_sigma": learnt.beside_sigma if learnt else np.zeros(cell_count),
    }


def restore_learnt(saved: Saved) -> tuple[Typical | None, Learnt | None]:
    columns = (
        saved[key].tolist() for key in ("placing", "parameters", "error_v", "seen", "temperatures_c", "empty_sigma")
    )
    models = [
        Typical(Parameters(Placing(*placing), np.array(sigmas)), error_v, tuple(seen), tuple(heats_c), empty_sigma)
        for placing, sigmas, error_v, seen, heats_c, empty_sigma in zip(*columns, strict=True)
    ]
    if len(models) < 2:
        return models[0] if models else None, None
    span, full_sigma, offset_c_rate = (float(saved[key]) for key in ("span", "full_sigma", "offset_c_rate"))
    return models[0], Learnt(models[1], span, full_sigma, saved["cells"], saved["beside_sigma"], offset_c_rate)
