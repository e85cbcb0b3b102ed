"""Which of a file's columns, or of an export's entities, are the pack's readings."""

import re
import shlex
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise

from bms import MAX_CELLS
from bms.errors import InputError
from bms.files.choices import CELLS, CHOSEN_RANK, ROLES, Choices
from bms.files.columns import Column
from bms.files.names import NAMESAKE, recognise_any, words_of

Chosen = tuple[int, Column]  # with its index among the titles
_BATTERY_WORDS = {"battery", "batt", "bat", "bms", "pack", "total", "shunt", "smartshunt", "soc", "dc", "0"}
_PROBE_WORDS = {"cell", "cells", "highest", "lowest", "high", "low", "max", "min", "average", "avg"}
_OTHER_THINGS = re.compile(
    r"balanc.*|(dis)?charg.*|limit|max.*|min.*|average|avg|mean|delta|diff.*|spread|open|cells?|target|request.*"
    r"|protection|alarm|calibration|setting|float|bulk|12|aux|pv|solar|grid|load|ac|inverter|motor|heat.*|fan"
    r"|mos|mosfet|fet|tube|internal|board|pcb|cpu|ambient|outdoor|outside|room"
)
_AFTER_A_PACKS_NAMES = 20  # in rank
_ANOTHER_DEVICE = 100  # a distance: its name has something of the battery's, and something else
_UNRELATED = 200
THERMOMETERS = "every_temperature_c"  # among the wanted: the others too, as temperature_2_c and so on
MOST_THERMOMETERS = 2 * MAX_CELLS
_OF_A_SHUNT = ("current_a", "pack_v")
_ROLE_OF = {key: role for role, (key, _) in ROLES.items()}


def _natural(title: str) -> list[str]:
    return [part.zfill(12) if part.isdigit() else part for part in re.split(r"(\d+)", title.lower())]


def _without_degrees(title: str) -> tuple[str, ...]:
    """LeafSpy gives each thermometer twice, in Celsius and in Fahrenheit."""
    return tuple(word for word in words_of(title) if word not in ("c", "f"))


def some_names(names: Sequence[str], most: int) -> str:
    """Of a numbered row of names, only the first."""
    rows: dict[str, list[str]] = {}
    for name in names:
        rows.setdefault(re.sub(r"\d+", "", name), []).append(name.strip())
    kinds = [min(row, key=_natural) + f" (and {len(row) - 1} like it)" * (len(row) > 1) for row in rows.values()]
    return ", ".join(kinds[:most]) + (", and more" if len(kinds) > most else "")


class Selection:
    """`chosen` has the wanted columns that there are, and then the cells in order."""

    def __init__(
        self,
        titles: Sequence[str],
        wanted: Sequence[str],
        choices: Choices,
        place: str,
        *,
        all_names: Sequence[str] = (),
        one_ends_first: Callable[[str, str], bool] = lambda one, other: False,
    ) -> None:
        """The last two are for messages: every name, if the titles are only some, and whether two never overlap."""
        self._titles, self._choices, self._place = titles, choices, place
        self._one_ends_first = one_ends_first
        self._all_names = all_names or titles
        found = [(index, column) for index, title in enumerate(titles) if (column := choices.column(title))]
        self._require_the_users(found)
        cells = self._cells([pair for pair in found if pair[1].cell_number is not None])
        by_key: dict[str, list[Chosen]] = {}
        for pair in found:
            if pair[1].rank == CHOSEN_RANK or _ROLE_OF.get(pair[1].key) not in choices.columns:
                by_key.setdefault(pair[1].key, []).append(pair)
        extremes = not cells and {"cell_min_v", "cell_max_v"} <= set(by_key) & set(wanted)
        if extremes and "voltage_v" in by_key and "pack_voltage" not in choices.columns:
            for index, column in by_key["voltage_v"]:
                as_pack = replace(column, key="pack_v", rank=column.rank + _AFTER_A_PACKS_NAMES)
                by_key.setdefault("pack_v", []).append((index, as_pack))
        unused = ["voltage_v"] if extremes else ["cell_min_v", "cell_max_v"]
        if not extremes and (cells or "voltage_v" in by_key):
            unused.append("voltage_v" if cells or "pack_voltage" in choices.columns else "pack_v")
        firsts = cells or sorted(by_key.get("cell_min_v", []), key=lambda pair: pair[1].rank)
        self._sees = bool(cells or extremes)  # any cell
        firsts = firsts or [pair for pair in found if pair[1].rank == CHOSEN_RANK and pair[1].key in _OF_A_SHUNT]
        self._device = set(firsts[0][1].device or ()) if firsts else set()
        if extremes and len(by_key["cell_min_v"]) > 1 and firsts[0][1].rank == firsts[1][1].rank:
            raise self._doubt(firsts[0], firsts[1])
        best = (self._best(by_key[key]) for key in wanted if key in by_key and key not in unused)
        self.chosen = [pair for pair in best if pair]
        thermometers = by_key.get("temperature_c", []) if THERMOMETERS in wanted else []
        self.chosen += self._further_thermometers(thermometers) + cells
        taken = {_without_degrees(titles[index]) for index, _ in self.chosen}
        offered = (titles[index].strip() for index, _ in thermometers)
        self.unused_thermometers = [title for title in offered if _without_degrees(title) not in taken]

    def _further_thermometers(self, candidates: list[Chosen]) -> list[Chosen]:
        """Beside the likeliest: every one that may be the battery's."""
        if not (first := self._best(candidates)):
            return []
        further = [
            (index, column)
            for index, column in candidates
            if _without_degrees(self._titles[index]) != _without_degrees(self._titles[first[0]])
            and (distance := self._distance(column)) is not None
            and distance <= _ANOTHER_DEVICE
            and (column.rank == CHOSEN_RANK or "ambient" not in self._titles[index].lower())
        ]
        further.sort(key=lambda pair: _natural(self._titles[pair[0]]), reverse=True)
        each_once = {_without_degrees(self._titles[index]): (index, column) for index, column in further}
        numbered = enumerate(list(reversed(each_once.values()))[: MOST_THERMOMETERS - 1], 2)
        return [(index, replace(column, key=f"temperature_{number}_c")) for number, (index, column) in numbered]

    def _require_the_users(self, found: list[Chosen]) -> None:
        for role, patterns in self._choices.columns.items():
            named = any(column.rank == CHOSEN_RANK and column.key == ROLES[role][0] for _, column in found)
            if patterns and not named:
                raise InputError(
                    f"{self._place}: nothing is called {patterns[0]!r}, which --column {role} asks for. "
                    f"The names are {self._some_titles()}."
                )

    def _some_titles(self) -> str:
        return some_names(self._all_names, most=20)

    def _doubt(self, one: Chosen, other: Chosen) -> InputError:
        first, second = (self._titles[index].strip() for index, _ in (one, other))
        key = one[1].key

        def option(title: str) -> str:
            if (number := one[1].cell_number) is not None:
                name = NAMESAKE.sub("", title)
                title = re.sub(rf"0*{number}(?=\D*(_\d)?$)", "*", name, count=1) + title[len(name) :]
            return "--column " + shlex.quote(f"{_ROLE_OF.get(key, 'cells')}={title}")

        fix = f"Say which, as in {option(first)}."
        if self._one_ends_first(first, second):
            fix = f"If one was renamed to the other, give both: {option(first)} {option(second)}. If not, give one."
        return InputError(f"{self._place}: both {first!r} and {second!r} could be {key}. {fix}")

    def _cells_of_the_user(self, found: list[Chosen]) -> list[Chosen]:
        """A pattern such as house_* also fits what is no cell, and that is left out."""
        named = [pair for pair in found if pair[1].key == CELLS and pair[1].rank == CHOSEN_RANK]
        usual = [(index, recognise_any(self._titles[index])) for index, _ in named]
        devices = {index: column.device or () for index, column in usual if column and column.cell_number is not None}
        shortest = min(devices.values(), key=len, default=())
        named = [pair for pair in named if not devices or devices.get(pair[0]) == shortest]
        named.sort(key=lambda pair: _natural(self._titles[pair[0]]))
        return [(index, replace(column, key=f"cell_{n}_v")) for n, (index, column) in enumerate(named, 1)]

    def _cells(self, found: list[Chosen]) -> list[Chosen]:
        if "cells" in self._choices.columns:
            cells = self._cells_of_the_user(found)
        else:
            cells = [pair for pair in found if pair[1].device is None] or found
        cells.sort(key=lambda pair: pair[1].cell_number or 0)
        if len(cells) > MAX_CELLS:
            raise InputError(f"{self._place}: {len(cells)} cells, and the limit is {MAX_CELLS}. Split the pack.")
        for one, other in pairwise(cells):
            if one[1].key == other[1].key:
                raise self._doubt(one, other)
        first = min(cells[0][1].cell_number or 0, 1) if cells else 1
        for expected, (_, column) in enumerate(cells, first):
            if column.cell_number != expected:
                raise InputError(f"{self._place}: there is no cell_{expected}_v. Add the column, even if it is blank.")
        return cells

    def _distance(self, column: Column) -> int | None:
        """How far its device is from that of the cells. None if it is something else's reading."""
        if column.rank == CHOSEN_RANK or column.device is None or column.key == "time_s":
            return 0
        words = set(column.device)
        extra = words - self._device - _BATTERY_WORDS - (_PROBE_WORDS if column.key == "temperature_c" else set())
        if any(_OTHER_THINGS.fullmatch(word) for word in extra):
            return None
        if not extra:
            return len(self._device - words - _BATTERY_WORDS)
        return _ANOTHER_DEVICE if words & (self._device | _BATTERY_WORDS) else _UNRELATED

    def _best(self, candidates: list[Chosen]) -> Chosen | None:
        ranked = [
            ((column.rank, distance), (index, column))
            for index, column in candidates
            if (distance := self._distance(column)) is not None
        ]
        ranked.sort(key=lambda pair: (pair[0], _natural(self._titles[pair[1][0]]) if pair[1][1].device else []))
        if not ranked or (ranked[0][0][1] == _UNRELATED and (self._sees or self._device)):
            return None
        (rank, best), *others = ranked
        if others and rank[1] >= _ANOTHER_DEVICE and best[1].key == "current_a":  # it may well be a charger's
            raise self._doubt(best, others[0][1])
        if others and others[0][0] == rank and best[1].key != "temperature_c":
            if best[1].key == "battery_soh" or (best[1].key == "pack_v" and best[1].device is not None and self._sees):
                return None  # it can be done without
            raise self._doubt(best, others[0][1])
        return best

    def require(self, *keys: str) -> None:
        found = {column.key for _, column in self.chosen}
        has_cells = bool(found & {"cell_min_v", "pack_v"}) or any(
            column.cell_number is not None for _, column in self.chosen
        )
        for key in keys:
            if key not in found and not (key == "voltage_v" and has_cells):
                role = _ROLE_OF.get(key, "cells")
                raise InputError(
                    f"{self._place}: no {key} column among {self._some_titles()}. Add it, or rename one to it. "
                    f"`bms replay` can also be told its name: --column {role}=NAME{'*' * (role == 'cells')}."
                )
