"""The answer to an owner's questions, in sentences. The terminal, the report and the dashboard all use these.

They are made from the published fields, so that the dashboard can make them too.
"""

from collections.abc import Sequence
from statistics import median

from bms.core.digits import with_error
from bms.core.health.measurement import METHOD_WORDS
from bms.outputs.checks import Cells, State, actions, all_clear_words, checked_words, comparison_words

PLUS_MINUS = "Each ± is two standard deviations: the truth should lie within it 19 times in 20."
TREND_WORDS = {"self_discharge": "Charge lost beside the others (%)", "connection": "Resistance gained (milliohm)"}
_FULL_CHARGE_WORDS = {
    "due": "A full charge is due.",
    "error_bar": "A full charge would make the state of charge surer.",
    "imbalance": "A full charge would let the balancer level the cells.",
}
_TEST_WORDS = {
    "waiting": "A capacity test is waiting for a full charge.",
    "discharging": "A capacity test is under way, so the pack is not being charged.",
    "recharging": "A capacity test has run the pack down, and ends with the next full charge.",
    "timed_out": "The last capacity test was given up, as the pack was not run down in time.",
    "alarm": "The last capacity test was given up because of an alarm.",
    "doubt": "The last capacity test was given up, as the current was in doubt.",
}
LEAST_TOLD_DAYS = 0.005
NOTABLE_SHARE = 0.02  # of the capacity: a smaller difference between cells is not worth an owner's attention


def _imbalance(state: State) -> list[str]:
    loss_ah, sigma_ah = state.get("imbalance_loss_ah") or 0, state.get("imbalance_loss_sigma_ah") or 0
    if loss_ah <= max(NOTABLE_SHARE * state["rated_ah"], 2 * sigma_ah) or not state["soh_pct"]:
        return []
    new_ah = 100 * state["capacity_ah"] / state["soh_pct"]
    smallest_ah = new_ah - (state.get("ageing_loss_ah") or 0)
    if not new_ah or smallest_ah - state["capacity_ah"] < loss_ah / 2:  # the capacity already counts on the balancer
        return []
    points = with_error(100 * loss_ah / new_ah, 100 * sigma_ah / new_ah, "points", 0)
    return [f"Of what it has lost, {points} are only imbalance, which balancing the cells brings back."]


def _capacity(state: State) -> list[str]:
    rated_ah = state["rated_ah"]
    held = with_error(state["capacity_ah"], state.get("capacity_sigma_ah"), "Ah")
    if state.get("min_v") and state.get("max_v"):
        held += f" between {state['min_v']:g} and {state['max_v']:g} V a cell"
    if state.get("soh_source") not in METHOD_WORDS or state.get("soh_pct") is None:
        return [f"The pack's capacity has not been measured yet. Until it is, bms counts on {held}."]
    health = with_error(state["soh_pct"], state.get("soh_sigma_pct"), "%", 0)
    return [
        f"The pack holds {held}, as measured from {METHOD_WORDS[state['soh_source']]}.",
        f"Against its rating of {rated_ah:g} Ah, its state of health (SOH) is {health}.",
        *_imbalance(state),
    ]


def _fade(state: State) -> list[str]:
    fade_pct, sigma_pct, since_s = (state.get(key) for key in ("fade_pct", "fade_sigma_pct", "fade_since_s"))
    if fade_pct is None or sigma_pct is None or since_s is None or state.get("time_s") is None:
        return ["Its wear is not measured yet: that takes four cycles' worth of use."] * (not state.get("packs"))
    days = round((state["time_s"] - since_s) / 86400)
    when = f"In the last {days} days" if days > 1 else "In the last day"
    lost = with_error(fade_pct, sigma_pct, "% of its rating", 1)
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
    if not capacities_ah:
        return []
    if state.get("soh_source") not in METHOD_WORDS or None in capacities_ah:
        return ["It is too early to say which cell limits the pack."]
    limiting = state.get("limiting_cell")
    is_notable = median(capacities_ah) - min(capacities_ah) > NOTABLE_SHARE * rated_ah
    smallest = state.get("replace_cell") if is_notable else None  # if it is sure
    sizes = (
        f"it holds about {100 * (1 - min(capacities_ah) / (median(capacities_ah) or 1)):.0f} % less than the usual cell"
    )
    if not limiting:
        said = "No one cell surely limits the pack."
    elif smallest == limiting:
        said = f"Cell {limiting} limits the pack, because it is small: {sizes}."
    elif any((one["cell"], one["cause"]) == (limiting, "self_discharge") for one in state.get("findings") or ()):
        said = f"Cell {limiting} limits the pack, because it keeps losing charge and so empties first."
    else:
        said = f"Cell {limiting} limits the pack, because it holds the least charge and so empties first."
    return [said] + [f"Cell {smallest} is the smallest: {sizes}."] * (smallest not in (None, limiting))


def answer_words(state: State, cells: Cells) -> list[str]:
    """How much the pack holds, how full it is, and which cell limits it."""
    if None in (state.get("soc_pct"), state.get("capacity_ah")) or not state.get("rated_ah"):
        seen, count = state.get("cells_seen") or 0, state.get("cell_count") or 0
        return [f"There is no estimate yet. It needs the current and the cells, and {seen} of {count} have been read."]
    charged = with_error(state["soc_pct"], state.get("soc_sigma_pct"), "%", 0)
    said = [*_capacity(state), *_fade(state), f"At the last reading it was {charged} charged."]
    said += _limiting_cell(state, cells)
    own = {"% charged": state.get("battery_soc_pct"), "% healthy": state.get("battery_soh_pct")}
    if claims := [f"{value:.0f} {what}" for what, value in own.items() if value is not None]:
        said.append(f"The battery's own BMS says that it is {' and '.join(claims)}.")
    return said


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
    said += [wanted] if wanted and "full charge" not in "".join(said) else []
    return said + ([test] if (test := _TEST_WORDS.get(state.get("capacity_test") or "")) else [])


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
    troubles = [f"{number}. {action['text']}" for number, action in enumerate(actions(state), 1)]
    is_sound = state.get("soc_pct") is not None and not doubts
    sections = {
        "Do not trust this result": [f"{doubt[0].upper()}{doubt[1:]}." for doubt in doubts],
        "What the pack holds": answer_words(state, cells),
        "What is wrong, and what to do": troubles or [all_clear_words(state)] * is_sound,
        "What was checked": checked_words(state, cells) + comparison_words(state, cells),
        "What would make this surer": advice_words(state),
        "What was used": input_words(state["input"]) if "input" in state else [],
    }
    return {heading: sentences for heading, sentences in sections.items() if sentences}
