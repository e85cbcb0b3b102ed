"""From each format of the saved state to the next."""

from collections.abc import Callable

import numpy as np

from bms.core.cell.model import CellModel
from bms.state.format2 import physical_parameters
from bms.state.schema import FORMAT, SavedState, SchemaError, blank

_RENAMED_IN_2 = {
    "filter.states": "filter.x",
    "filter.covariance": "filter.p",
    "filter.capacity_sigma_share": "filter.cells.gain_sigma",
    "filter.static_error_v2": "filter.cells.static_v2",
    "filter.load_error_v2": "filter.cells.load_v2",
    "filter.pairs_c_rate": "filter.string.pair_c",
    "filter.pairs_sigma_c_rate": "filter.string.unknown_c",
    "filter.hysteresis_low": "filter.string.h_low",
    "filter.hysteresis_high": "filter.string.h_high",
    "filter.current_c_rate": "filter.string.current_c",
    "filter.offset_c_rate": "filter.string.offset_c",
    "filter.awake_s": "filter.string.awake_s",
    "filter.awake_c_rate_s": "filter.string.awake_cs",
    "filter.past_c_rate": "filter.string.history_c",
    "filter.past_branch": "filter.string.history_branch",
    "filter.before_gap_c_rate": "filter.before_gap_c",
    "window.display_soc": "window.state.display",
    "window.dominant_cell": "window.state.dominant",
    "window.since_end_ah": "window.state.since_limit_ah",
    "window.end": "window.state.limit",
    "capacity.outlier_side": "capacity.tracks.doubt",
    "rests.total_charge_ah": "anchors.charge_ah",
    "rests.total_counted_s": "anchors.counted_s",
    "rests.total_uncounted_ah2": "anchors.uncounted_ah2",
    "rests.cut_off": "anchors.lost",
    "curves.own_charge_v": "curves.own_reference_v",
    "curves.own_charge_ah": "curves.own_reference_ah",
}
_MOVED_IN_2 = {  # the new part, the old one, and the keys that keep their names
    ("totals", "engine"): "time_s clock_s net_charge_ah energy_in_wh energy_out_wh unwatched_s",
    ("filter", "filter.cells"): "capacity_ah started found_resistance unwatched_s unread_s outliers outlier_s jumps",
    ("window", "window.state"): "floor_ah ceiling_ah met_ah taper_s last_min_v recent_min_v jumps",
    ("capacity", "capacity.tracks"): "capacity_ah sigma_ah measured_s method",
}
_RENAMED_IN_3 = {  # in the record
    "alignment": "placing",
    "seen_charge": "seen",
    "seen_c": "temperatures_c",
    "lithium": "span",
    "deviations": "cells",
    "deviation_sigma": "beside_sigma",
}
_SHARED_IN_4 = 0.8  # of a fit's sigma, what the rests and curves that were read under its model have too
_DISTRUSTED_IN_4 = 0.3  # the doubt of SOC that stands for a current sensor which was frozen or bypassed
_RESTS_IN_1 = ("clock_s", "charge_ah", "counted_s", "uncounted_ah2", "temperature_c", "branch", "branch_sigma")


def _from_1(state: SavedState, _: CellModel) -> SavedState:
    """Format 1 did not say which model and rating it was learnt under. What each step derives anew is left behind."""
    old = state.arrays
    new = {key: old[before] for key, before in _RENAMED_IN_2.items()}
    for (part, before), keys in _MOVED_IN_2.items():
        new |= {f"{part}.{key}": old[f"{before}.{key}"] for key in keys.split()}
    rests, points = int(old["anchors.count"]), int(old["history.count"])
    new |= {f"rests.{key}": old[f"anchors.rests.{key}"][:rests] for key in _RESTS_IN_1}
    new["rests.voltage_v"], new["rests.voltage_sigma_v"] = old["anchors.readings"][:rests].swapaxes(0, 1)
    new["rests.lithium_loss"], new["rests.negative_loss"] = old["rests.losses"]
    new["resistance.weighted_factor"], new["resistance.weight"] = old["health.resistance"]
    new["history.day"] = old["history.days"][:points]
    new["history.capacity_ah"], extra_room_ah = old["history.values"][:points].swapaxes(0, 1)
    new["history.extra_room_ah"] = extra_room_ah + 0 * new["history.capacity_ah"]  # it held 0 for unknown
    new["window.limits_v"] = np.array([old["window.state.min_v"], old["window.state.full_v"]])
    new["history.trusted_after_day"], cell_count = np.array(-1.0), state.header["cell_count"]
    for key in [key for key in new if key.startswith("capacity.")]:  # an empty track for what is learnt
        new[key] = np.vstack([new[key], new[key][:1] * (key not in ("capacity.method", "capacity.outlier_side"))])
    new |= blank("record", cell_count) | blank("imbalance", cell_count)
    new |= {f"record.{before}": new.pop(f"record.{key}") for key, before in _RENAMED_IN_3.items()}
    new["record.parameters"] = np.zeros((0, 0))
    new |= blank("screen", cell_count) | blank("findings", cell_count)
    new["imbalance.variance"] += 1
    new["totals.since_full_s"] = np.array(np.inf)
    for key in (
        "screen.beside_v",
        *(f"findings.{key}" for key in ("since_s", "size", "leak_a_day", "usual_v", "imbalance_s")),
    ):
        new[key] = np.full(new[key].shape, np.nan)
    return SavedState(
        state.header | {"format": 2, "model_fingerprint": None, "rated_ah": None, "extremes_only": False}, new
    )


def _from_2(state: SavedState, model: CellModel) -> SavedState:
    """Format 2 kept nothing of the thermometers, the pack's voltmeter, or the stage of a charge.

    Its learnt models were relative to the configured one. If that has changed since, they are dropped on loading.
    """
    new = state.arrays | blank("thermometers", 0) | blank("voltmeter", 0) | blank("stages", 0)
    new |= blank("count", len(new["filter.started"]))
    new |= blank("check", 0) | blank("ammeter", 0) | {"ammeter.distrusted_s": np.array(0.0)}
    for key in ("count.totals_then", "check.since_s", "check.capacity"):
        new[key] = new[key] + np.nan
    new["check.safe_max_v"] = np.array(np.inf)
    new["check.change"] = np.array([1, -np.inf])
    new["record.scale"] = np.array(1.0)
    new["record.from_s"] = np.array(-np.inf)
    new["voltmeter.gap_v"] = np.array(np.nan)
    new["stages.target_v"] = np.array(np.inf)
    new["stages.since_full_s"] = np.array(np.inf)
    for key, before in _RENAMED_IN_3.items():
        new[f"record.{key}"] = new.pop(f"record.{before}")
    parameters = physical_parameters(new.pop("record.parameters"), model)
    new |= {f"record.{name}": values for name, values in parameters.items()}
    # Its SOC was between the cut-offs only under a learnt model.
    is_learnt = new["capacity.method"][-1].any()
    new["totals.span"] = np.array([np.nan, np.nan] if is_learnt else [0.0, 1.0])
    for key in [key for key in new if key.startswith("capacity.")]:  # an empty track for what is counted
        new[key] = np.vstack([new[key], new[key][:1] * (key not in ("capacity.method", "capacity.outlier_side"))])
    return SavedState(state.header | {"format": 3, "plateau": state.header["chemistry"] == "lfp"}, new)


def _from_3(state: SavedState, _: CellModel) -> SavedState:
    """Format 3 did not say whether a load or a charger bypasses the current sensor."""
    return SavedState(state.header | {"format": 4}, state.arrays | {"ammeter.bypassed_a": np.array(0.0)})


def _from_4(state: SavedState, _: CellModel) -> SavedState:
    """Format 4 had four running estimates in place of a ledger. Each becomes an entry, and the fade starts now.

    The capacity that it showed was the filter's, with the surest estimate's sigma. Beside a fit, only a count mattered.
    """
    old = {key.removeprefix("capacity."): array for key, array in state.arrays.items() if key.startswith("capacity.")}
    new = {key: array for key, array in state.arrays.items() if not key.startswith("capacity.")}
    is_measured = old["method"] > 0
    rests, curves, learnt, counted = range(len(is_measured))
    sigma_ah = np.where(is_measured, old["sigma_ah"], np.inf)
    shared_ah = _SHARED_IN_4 * np.nan_to_num(sigma_ah[learnt].min(), posinf=0) * (np.arange(len(sigma_ah)) != counted)
    sigma_ah[[rests, curves]] += np.where(is_measured[learnt], np.inf, 0)
    surest = sigma_ah.argmin(axis=0), np.arange(sigma_ah.shape[1])
    tracks = np.flatnonzero(is_measured.any(axis=1))
    own_sigma_ah = np.full(sigma_ah.shape, np.nan)
    own_sigma_ah[learnt] = np.where(new["record.deviation_sigma"] > 0, new["record.deviation_sigma"], np.nan)
    entered = {
        "cycles": np.zeros(len(tracks)),
        "clock_s": np.full(len(tracks), new["totals.clock_s"]),
        "time_s": np.fmax.reduce(old["measured_s"][tracks], axis=1),
        "shared_ah": shared_ah[tracks],
        "method": old["method"][tracks].max(axis=1),
        "occasion": tracks,
        "capacity_ah": np.where(is_measured, old["capacity_ah"], np.nan)[tracks],
        "sigma_ah": old["sigma_ah"][tracks],
        "own_sigma_ah": (own_sigma_ah * old["capacity_ah"])[tracks],
        "worn_s": new["totals.clock_s"],
        "changed_s": np.array(-np.inf),
        "found_ah": new["filter.capacity_ah"],
        "found_sigma_ah": old["sigma_ah"][surest],
        "measured_s": old["measured_s"][surest],
        "source": old["method"][surest],
    }
    new |= blank("capacity", 0) | {f"capacity.{key}": array for key, array in entered.items()}
    new |= blank("periods", 0) | {"periods.last_s": np.array(np.inf)}
    new |= {"record.judged_s": new["record.fitted_s"], "record.unsound_s": np.zeros((0, 2))}
    new |= blank("test", 0) | blank("comparison", len(new["filter.started"]))
    new["comparison.since_s"] += np.nan
    new["count.discharge"] = np.full(3, np.nan)
    doubt_soc = np.array([0.0, _DISTRUSTED_IN_4]) * (new["ammeter.distrusted_s"] > 0)
    new["filter.doubt_soc"] = np.tile(doubt_soc, (len(new["filter.started"]), 1))
    return SavedState(state.header | {"format": 5}, new)


_STEPS: dict[int, Callable[[SavedState, CellModel], SavedState]] = {1: _from_1, 2: _from_2, 3: _from_3, 4: _from_4}


def migrate(state: SavedState, model: CellModel) -> SavedState:
    """To the present format, and checked against its schema. `model` is the configured one."""
    for version in range(state.header["format"], FORMAT):
        try:
            state = _STEPS[version](state, model)
        except KeyError as error:
            raise SchemaError(f"it has no {error.args[0]}") from None
        except ValueError:
            raise SchemaError("one of its arrays has the wrong shape") from None
    state.check()
    return state
