"""Every array of the saved state: its key, its kind and its shape.

A change here needs a new FORMAT, a migration, and a new sample in tests/formats.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

FORMAT = 5

ROW_KEYS = (
    *(
        "clock_s",
        "charge",
        "moved",
        "flowing_h",
        "zero_h",
        "missed_variance",
        "gaps",
        "current",
        "bend",
        "lag_0",
        "lag_1",
    ),
    *("branch_0", "branch_1", "branch_2", "temperature_c", "soc", "duration_s", "span", "voltage_v"),
)
# Each entry is a kind and then the axes. An axis is a number, or a name that has one length within its part.
PARTS: dict[str, dict[str, str]] = {
    "totals": {
        "time_s": "float",
        "clock_s": "float",
        "net_charge_ah": "float",
        "energy_in_wh": "float",
        "energy_out_wh": "float",
        "unwatched_s": "float",
        "since_full_s": "float",
        "span": "float 2",  # the configured model's SOC at the cut-offs; NaN if that is not known
    },
    "screen": dict.fromkeys(("beside_v", "usual_v", "noise_v", "fault_v", "doubted_s", "last_median_v"), "float cell"),
    "thermometers": dict.fromkeys(("expected_c", "jump_k", "landed_c", "jumped_s", "probation_s"), "float probe"),
    "voltmeter": {"gap_v": "float", "noise_v": "float"},
    "stages": {"stage": "int", "target_v": "float", "held_s": "float", "peak_soc": "float", "since_full_s": "float"},
    "test": {"status": "int", "elapsed_s": "float", "waits": "bool"},
    "filter": {
        "states": "float 8 cell",  # in the order of docs/filter.md
        "covariance": "float 8 8 cell",  # its upper triangle
        "capacity_ah": "float cell",
        "capacity_sigma_share": "float cell",
        "started": "bool cell",
        "found_resistance": "float cell",
        "unwatched_s": "float cell",
        "unread_s": "float cell",
        "outliers": "int cell",
        "outlier_s": "float cell",
        "jumps": "int cell",
        "static_error_v2": "float cell",
        "load_error_v2": "float cell",
        "doubt_soc": "float cell 2",  # by how far the voltages have contradicted the count, over minutes and over days
        "pairs_c_rate": "float 5",
        "pairs_sigma_c_rate": "float 5",
        "hysteresis_low": "float",
        "hysteresis_high": "float",
        "current_c_rate": "float",
        "offset_c_rate": "float",
        "awake_s": "float",
        "awake_c_rate_s": "float",
        "past_c_rate": "float",
        "past_branch": "float",
        "before_gap_c_rate": "float",
    },
    "window": {
        "display_soc": "float",
        "dominant_cell": "int",
        "floor_ah": "float",
        "ceiling_ah": "float",
        "met_ah": "float",
        "since_end_ah": "float",
        "taper_s": "float",
        "last_min_v": "float",
        "recent_min_v": "float",
        "end": "int",
        "jumps": "int",
        "limits_v": "float 2",
    },
    "imbalance": {"extra_room_ah": "float cell", "variance": "float cell"},
    "capacity": {  # the ledger
        **dict.fromkeys(("cycles", "clock_s", "time_s", "shared_ah"), "float entry"),
        **dict.fromkeys(("method", "occasion"), "int entry"),
        **dict.fromkeys(("capacity_ah", "sigma_ah", "own_sigma_ah"), "float entry cell"),
        "worn_cycles": "float",
        "worn_s": "float",  # the clock as of those
        "changed_s": "float",  # when the whole pack's size last stepped
        "found_cycles": "float",  # when the ledger last changed; the next four are what it gave then
        **dict.fromkeys(("found_ah", "found_sigma_ah", "measured_s"), "float cell"),
        "source": "int cell",
    },
    "periods": {
        **dict.fromkeys(("current_a", "temperature_c", "top_sigma_ah", "drop_v", "capacity_ah"), "float reference"),
        **dict.fromkeys(("charge_ah", "voltage_v", "negative_v"), "float reference 48"),
        "errors_v": "float reference 48 16",
        "size_ah": "float",  # that they were fitted at; 0 for the rating
        "last_ah": "float",  # the last reading against them,
        "last_s": "float",  # and its clock; infinite for none
        **dict.fromkeys(("began_s", "began_ah", "read_ah"), "float"),  # of the period under way
    },
    "resistance": {"weighted_factor": "float cell", "weight": "float cell"},
    "history": {
        "day": "float point",
        "capacity_ah": "float point cell",
        "extra_room_ah": "float point cell",
        "trusted_after_day": "float",
    },
    "findings": {
        "since_s": "float 3 cell",  # of a leak, a joint and a small cell; NaN for none
        "size": "float 3 cell",
        "trend": "float 2 25 found",
        "trend_s": "float",
        "leak_a_day": "float cell",
        "usual_v": "float cell",
        "examined_s": "float",
        "imbalance_s": "float",
    },
    "comparison": {"sums": "float 8 cell", "since_s": "float 2 cell"},
    "rests": {
        "clock_s": "float rest",
        "charge_ah": "float rest",
        "counted_s": "float rest",
        "uncounted_ah2": "float rest",
        "temperature_c": "float rest",
        "branch": "float rest",
        "branch_sigma": "float rest",
        "voltage_v": "float rest cell",
        "voltage_sigma_v": "float rest cell",
        "total_charge_ah": "float",
        "total_counted_s": "float",
        "total_uncounted_ah2": "float",
        "cut_off": "bool",
        "lithium_loss": "float cell",
        "negative_loss": "float cell",
    },
    "count": {
        "totals": "float 4",
        "totals_then": "float 2 4",  # at the last visit to the empty end, and to the full one; NaN for none
        "distance": "float 2 2 cell",  # from that end, and its sigma
        "last_end": "int",
        "discharge": "float 3",  # the last from end to end: its charge in Ah, its hours and its variance; NaN for none
    },
    "check": {
        "since_s": "float",  # of the model finding; NaN for none
        "mistakes": "bool 3",  # which are likely: another chemistry, a wrong rating, and the current's sign
        "capacity": "float",
        "chemistries": "int letter",  # in UTF-8
        "safe_max_v": "float",
        "change": "float 2",  # the ratio of the last step in capacity, and its clock
    },
    "ammeter": {"resolution_a": "float"},
    "curves": {"own_charge_v": "float 201", "own_charge_ah": "float"},
    "record": {
        **{f"rows.{name}": "float row" for name in ROW_KEYS},
        "rows.beside_v": "float row cell",
        "running": "float 2 19",  # the open row
        "sums_v": "float 2 cell",
        "rated_ah": "float",  # 0 if there is no record yet
        "scale": "float",  # the capacity that the models' charges are shares of, over the rating
        "from_s": "float",  # earlier rows are of the pack before it changed
        "judged_s": "float",  # later rows may yet prove to be of a changed pack, or unsound
        "unsound_s": "float stretch 2",  # the rows between each pair of times teach nothing
        "due_s": "float",
        "fitted_s": "float",
        # Along `model` lie the candidate, and then the adopted one. docs/identification.md defines their parameters.
        "alignment": "float model 3",
        "positive_v": "float model positive",
        "negative_v": "float model negative",
        "activation_k": "float model one",
        "zero_reading_c_rate": "float model one",
        "diffusion_lead": "float model lead",
        "resistance_v": "float model resistance",
        "hysteresis_v": "float model hysteresis",
        "entropy_v_per_k": "float model entropy",
        "error_v": "float model",
        "seen_charge": "float model 2",
        "seen_c": "float model 2",
        "empty_sigma": "float model",
        "lithium": "float",  # these are of the adopted one
        "full_sigma": "float",
        "offset_c_rate": "float",
        "deviations": "float cell 4",
        "deviation_sigma": "float cell",
        "deeper": "float 2",
    },
}
HEADER = (
    "format",
    "name",
    "cell_count",
    "extremes_only",
    "chemistry",
    "plateau",
    "model_fingerprint",
    "rated_ah",
    "saved_s",
    "uptime_s",
    "boot",
)
_KINDS = {"float": "f", "int": "iu", "bool": "b"}


def blank(part: str, cell_count: int) -> dict[str, NDArray[Any]]:
    """A part's arrays as zeros, with no entries along an axis of free length."""
    arrays = {}
    for key, entry in PARTS[part].items():
        kind, *axes = entry.split()
        shape = [int(axis) if axis.isdecimal() else cell_count * (axis == "cell") for axis in axes]
        arrays[f"{part}.{key}"] = np.zeros(shape, kind)
    return arrays


class SchemaError(Exception):
    """A whole file that does not hold what its format says."""


@dataclass
class SavedState:
    header: dict[str, Any]
    arrays: dict[str, NDArray[Any]]  # by `part.key`

    @classmethod
    def of(cls, header: dict[str, Any], parts: dict[str, dict[str, Any]]) -> "SavedState":
        return cls(header, {f"{part}.{key}": value for part, saved in parts.items() for key, value in saved.items()})

    def parts(self) -> dict[str, dict[str, Any]]:
        return {part: {key: self.arrays[f"{part}.{key}"] for key in keys} for part, keys in PARTS.items()}

    def check(self) -> None:
        for name in HEADER:
            if name not in self.header:
                raise SchemaError(f"its header has no {name}")
        for part, keys in PARTS.items():
            lengths = {"cell": 3 if self.header["extremes_only"] else self.header["cell_count"]}
            for key, entry in keys.items():
                if (array := self.arrays.get(f"{part}.{key}")) is None:
                    raise SchemaError(f"it has no {part}.{key}")
                kind, *axes = entry.split()
                sizes = zip(axes, (*array.shape, *[-1] * len(axes)), strict=False)
                shape = tuple(int(axis) if axis.isdecimal() else lengths.setdefault(axis, size) for axis, size in sizes)
                if array.shape != shape or array.dtype.kind not in _KINDS[kind]:
                    raise SchemaError(f"its {part}.{key} is {array.dtype} of shape {array.shape}, not `{entry}`")
