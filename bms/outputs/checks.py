"""What is wrong and what to do first, and what has and has not been looked at. It is made from the published fields."""

from collections.abc import Mapping, Sequence
from statistics import median
from typing import Any

from bms.core.digits import with_error
from bms.core.health.deviations import LEAST_RESISTANCE_SHARE, SURE_SIGMAS
from bms.core.health.diagnosis import LEAST_CELLS

State = Mapping[str, Any]
Cells = Mapping[str, Sequence[Any]]

MOST_RANKED = 3
_CHECKS = {  # by a cause in `checked`: what is looked at, and what that needs
    "rest_voltage": (
        "the cells' voltages at no load",
        "some minutes at a light or a varying load, away from empty and full",
    ),
    "resistance": ("the cells' resistances", "a load that varies widely within minutes, as in a brisk drive"),
    "capacity": ("each cell's capacity and balance", "a deep discharge and a full charge, or some days of use"),
    "self_discharge": ("leaks and loosening joints", "eight days of use"),
}


def _listed(items: Sequence[object]) -> str:
    *others, last = map(str, items)
    return f"{', '.join(others)}{',' * (len(others) > 1)} and {last}" if others else last


def actions(state: State) -> list[dict[str, Any]]:
    """One list, with danger first. Each has a `level`, a `cell` and a `text`. Findings are published in their order."""
    findings = [{"level": "warning", "cell": one["cell"], "text": one["text"]} for one in state["findings"]]
    alarms = [
        {"level": one["level"], "cell": one.get("cell"), "text": f"{one['level'].capitalize()}: {one['text']}"}
        for one in sorted(state["alarms"], key=lambda one: one["level"] != "critical")
        if not (findings and one["name"] == "drifting_cell")  # its finding says more
    ]
    switched_off = [
        {"level": "warning", "cell": None, "text": f"{pack['name']} is not connected."}
        for pack in state.get("packs") or ()
        if pack["state"] == "off"
    ]
    return alarms + findings + switched_off


def _unchecked(state: State) -> list[str]:
    return [cause for cause in _CHECKS if cause not in (state.get("checked") or ())]


def all_clear_words(state: State) -> str:
    """For a pack with no actions."""
    if state.get("packs"):
        return "The bank has no alarm. Each of its packs is checked by itself."
    if not (unchecked := _unchecked(state)):
        return "Nothing wrong has been found."
    if len(unchecked) == len(_CHECKS):
        return "No alarm is raised, but the cells have not been checked against each other."
    return "No fault has shown so far, but not everything has been checked."


def checked_words(state: State, cells: Cells) -> list[str]:
    if state.get("packs") or not state.get("cell_count"):
        return []
    unchecked = _unchecked(state)
    done = [what for cause, (what, _) in _CHECKS.items() if cause not in unchecked]
    if not done and len(cells.get("voltage_v") or ()) < LEAST_CELLS:
        return ["To check the cells against each other, bms needs the voltage of each, and three cells or more."]
    said = [f"bms has checked {_listed(done)}."] if done else []
    return said + [f"To check {_CHECKS[cause][0]}, it needs {_CHECKS[cause][1]}." for cause in unchecked]


def _high_resistance(state: State, cells: Cells) -> list[str]:
    """Once a cell's capacity is known, this is no finding, as a sound pack may have a long link."""
    known_mohm = [mohm for mohm in cells["resistance_mohm"] if mohm]
    named = {one["cell"] for one in state["findings"] if one["cause"] in ("resistance", "connection")}
    pairs = zip(cells["resistance_deviation_mohm"], cells["resistance_deviation_sigma_mohm"], strict=True)
    return [
        f"Cell {number} has {with_error(more, sigma, 'milliohm')} more resistance than the usual cell. "
        "A long busbar in its reading looks the same."
        for number, (more, sigma) in enumerate(pairs, 1)
        if known_mohm and more and sigma and number not in named
        if more - SURE_SIGMAS * sigma > LEAST_RESISTANCE_SHARE * median(known_mohm)
    ][:MOST_RANKED]


def comparison_words(state: State, cells: Cells) -> list[str]:
    ranks = cells.get("rank") or []
    worst_first = sorted((cell for cell, rank in enumerate(ranks) if rank), key=ranks.__getitem__)
    if not worst_first:
        return []
    named = _listed([f"cell {cell + 1}" for cell in worst_first[:MOST_RANKED]])
    said = [f"By voltage at no load and by resistance, the weakest are {named}. Even a sound pack has a weakest cell."]
    modules = list(dict.fromkeys(filter(None, (cells["module"][cell] for cell in worst_first))))
    if len(modules) > 1:
        said.append(f"The modules with the weakest cells are {_listed(modules[:MOST_RANKED])}, in that order.")
    return said + _high_resistance(state, cells)
