"""The answer to an owner's questions, in sentences. The terminal, the report and the dashboard all use these.

They are made from the published fields, so that the dashboard can make them too.
"""

from collections.abc import Mapping, Sequence
from statistics import median
from typing import Any

PLUS_MINUS = "Each ± is two standard deviations: the truth should lie within it 19 times in 20."
TREND_WORDS = {"self_discharge": "Charge lost beside the others (%)", "connection": "Resistance gained (milliohm)"}
METHOD_WORDS = {
    "learnt": "the pack's ordinary use",
    "part_cycle": "the shape of its first cycles",
    "counted": "the charge counted from one end to the other",
    "two_point": "the voltages at rests",
    "dtw": "the shape of a charge",
    "discharge_fit": "a fit to a discharge",
    "voltage_drop": "the voltage's fall in a discharge",
    "curve_match": "the shape of a discharge",
    "packs": "its packs",
}
_FULL_CHARGE_WORDS = {
    "due": "A full charge is due.",
    "error_bar": "A full charge would make the state of charge surer.",
    "imbalance": "A full charge would let the balancer level the cells.",
}
LEAST_TOLD_DAYS = 0.005
NOTABLE_SHARE = 0.02  # of the capacity: a smaller difference between cells is not worth an owner's attention

State = Mapping[str, Any]
Cells = Mapping[str, Sequence[Any]]


def _digits(size: float) -> int:
    return 0 if size >= 100 else 1 if size >= 10 else 2 if size >= 1 else 4


def amp_hours(value: float, of_ah: float) -> str:
    """As finely as suits a pack of that size."""
    return f"{value:.{_digits(of_ah)}f} Ah"


def with_error(value: float, sigma: float | None, digits: int, unit: str) -> str:
    error = "" if sigma is None else f" ± {max(2 * sigma, 10**-digits):.{digits}f}"
    return f"{value:.{digits}f}{error} {unit}"


def _capacity(state: State) -> list[str]:
    rated_ah = state["rated_ah"]
    held = with_error(state["capacity_ah"], state.get("capacity_sigma_ah"), _digits(rated_ah), "Ah")
    if state.get("min_v") and state.get("max_v"):
        held += f" between {state['min_v']:g} and {state['max_v']:g} V a cell"
    if state.get("soh_source") not in METHOD_WORDS or state.get("soh_pct") is None:
        return [f"The pack's capacity has not been measured yet. Until it is, bms counts on {held}."]
    health = with_error(state["soh_pct"], state.get("soh_sigma_pct"), 0, "%")
    return [
        f"The pack holds {held}, as measured from {METHOD_WORDS[state['soh_source']]}.",
        f"Against its rating of {rated_ah:g} Ah, its state of health (SOH) is {health}.",
    ]


def _fade(state: State) -> list[str]:
    fade_pct, sigma_pct, since_s = (state.get(key) for key in ("fade_pct", "fade_sigma_pct", "fade_since_s"))
    if fade_pct is None or sigma_pct is None or since_s is None or state.get("time_s") is None:
        return ["Its wear is not measured yet: that takes four cycles' worth of use."] * (not state.get("packs"))
    days = round((state["time_s"] - since_s) / 86400)
    when = f"In the last {days} days" if days > 1 else "In the last day"
    lost = with_error(fade_pct, sigma_pct, 1, "% of its rating")
    if fade_pct > 2 * sigma_pct:
        return [f"{when} it has worn: its cells have lost {lost}."]
    return [f"{when} no wear has shown that is clear of the error bar: the loss is {lost}."]


def _limiting_cell(state: State, cells: Cells) -> list[str]:
    number, rated_ah = state.get("dominant_cell"), state["rated_ah"]
    capacities_ah = cells.get("capacity_ah") or []
    if state.get("cell_count") == 1:
        return []
    if state.get("cells_seen") == 0 and state.get("cell_min_v") is None:
        return ["No cell is seen, so these figures are of the mean cell. A weak cell would stop the pack sooner."]
    if cells.get("capacity_ah") == []:
        reason = "The pack gives only its lowest and highest cell, so bms cannot say"
        return [f"Cell {number} is the lowest. {reason} why." if number else f"{reason} which cell limits it."]
    if not number or not capacities_ah:
        return []
    if state.get("soh_source") not in METHOD_WORDS or None in capacities_ah:
        return ["It is too early to say which cell limits the pack."]
    least_ah, usual_ah = min(capacities_ah), median(capacities_ah)
    smallest = state.get("replace_cell") if usual_ah - least_ah > NOTABLE_SHARE * rated_ah else None  # if it is sure
    sizes = f"it holds about {amp_hours(least_ah, rated_ah)}, and the usual cell {amp_hours(usual_ah, rated_ah)}"
    imbalance_ah = state.get("imbalance_loss_ah") or 0
    said = []
    if smallest == number:
        said.append(f"Cell {number} limits the pack, because it is small: {sizes}.")
    elif any((one["cell"], one["cause"]) == (number, "self_discharge") for one in state.get("findings") or ()):
        said.append(f"Cell {number} limits the pack, because it keeps losing charge and so empties first.")
    elif imbalance_ah > NOTABLE_SHARE * rated_ah:
        said.append(f"Cell {number} limits the pack, because it is less charged than the others and empties first.")
    else:
        said.append(f"Cell {number} would empty first, but it is not clearly smaller than the others.")
    if smallest and smallest != number:
        said.append(f"Cell {smallest} is the smallest: {sizes}.")
    if imbalance_ah > NOTABLE_SHARE * rated_ah:
        said.append(f"Balancing the cells would win back about {amp_hours(imbalance_ah, rated_ah)}.")
    return said


def answer_words(state: State, cells: Cells) -> list[str]:
    """How much the pack holds, how full it is, and which cell limits it."""
    if None in (state.get("soc_pct"), state.get("capacity_ah")) or not state.get("rated_ah"):
        seen, count = state.get("cells_seen") or 0, state.get("cell_count") or 0
        return [f"There is no estimate yet. It needs the current and the cells, and {seen} of {count} have been read."]
    charged = with_error(state["soc_pct"], state.get("soc_sigma_pct"), 0, "%")
    said = [*_capacity(state), *_fade(state), f"At the last reading it was {charged} charged."]
    said += _limiting_cell(state, cells)
    own = {"% charged": state.get("battery_soc_pct"), "% healthy": state.get("battery_soh_pct")}
    if claims := [f"{value:.0f} {what}" for what, value in own.items() if value is not None]:
        said.append(f"The battery's own BMS says that it is {' and '.join(claims)}.")
    return said


def trouble_words(state: State) -> list[str]:
    """What is wrong. Each finding says what to do about it."""
    findings = [finding["text"] for finding in state["findings"]]
    alarms = [alarm for alarm in state["alarms"] if not (findings and alarm["name"] == "drifting_cell")]
    return findings + [f"{alarm['level'].capitalize()}: {alarm['text']}" for alarm in alarms]


def learning_words(learning: State) -> str:
    if learning.get("stage") == "off":
        return "Learning is off: the cell model is used as it was given."
    days, low, high = (learning.get(key) or 0 for key in ("days", "lowest_soc_pct", "highest_soc_pct"))
    said = f"No model of this pack has been learnt yet, after {days:.1f} days of use."
    if learning.get("stage") == "learnt":
        said = f"Learnt from {days:.0f} days of use, between {low:.0f} and {high:.0f} % charged."
    return f"{said} {learning.get('advice') or ''}".strip()


def advice_words(state: State) -> list[str]:
    """What would make the answer surer."""
    learning = state.get("learning") or {}
    said = [learning_words(learning)] if learning.get("stage") not in (None, "", "off") else []
    wanted = _FULL_CHARGE_WORDS.get(state.get("full_charge_wanted") or "")
    return said + ([wanted] if wanted and "full charge" not in "".join(said) else [])


def input_words(read: State) -> list[str]:
    """What became of the rows of a recording."""
    days = f"{read['days_used']:.{2 if read['days_used'] < 1 else 1}f} days"
    said = [f"{days.capitalize()} of readings were used."]
    if read["rows"] is not None:
        said = [f"{read['rows_used']:,} of {read['rows']:,} rows were used, which hold {days} of readings."]
    if read["days_left_out"] >= LEAST_TOLD_DAYS:
        said.append(f"Another {read['days_left_out']:.2f} days are gaps, or lack the current or the voltages.")
    said += [f"Left out: {count:,} row{'s' * (count > 1)} {why}." for why, count in read["rows_left_out"].items()]
    return said + [f"Left out: {error}" for error in read["files_left_out"]]


def summary_words(state: State, cells: Cells, doubts: Sequence[str] = ()) -> dict[str, list[str]]:
    """By heading. One with nothing under it is left out."""
    troubles = trouble_words(state)
    sound = state.get("soc_pct") is not None and not doubts
    sections = {
        "Do not trust this result": [f"{doubt[0].upper()}{doubt[1:]}." for doubt in doubts],
        "What the pack holds": answer_words(state, cells),
        "What is wrong, and what to do": troubles or ["Nothing wrong has been found."] * sound,
        "What would make this surer": advice_words(state),
        "What was used": input_words(state["input"]) if "input" in state else [],
    }
    return {heading: sentences for heading, sentences in sections.items() if sentences}
