"""Finding the cell, current and temperature signals in a DBC, by their units, ranges and names."""

import re
from collections import Counter
from dataclasses import dataclass

from bms.canbus.dbc import Catalogue, Found, natural
from bms.files.units import Quantity, conversion

_SUMMARY = r"min|max|high|low|avg|average|mean|sum|total|delta|diff|limit|nominal|target|request|open|ocv|thresh"
_LOW, _HIGH = r"min(imum)?|low(est)?", r"max(imum)?|high(est)?"
_NOT_THE_PACK = (
    r"limit|max|min|avail|target|request|req\b|rate|thresh|charger|12 ?v|\blv|\bac\b"
    r"|motor|dcdc|phase|aux|rest|ccl|dcl|log|offset|gate|door|seat|pump|fan|heat"
)
_TEMPERATURE = r"\btemp(erature)?s?( ?\d+)?$"
_NOT_ON_THE_CELLS = (
    r"target|limit|inlet|outlet|ambient|outside|coolant|motor|inverter|charger|dcdc|12 ?v|\blog|model|thresh|debug|fan"
    r"|intake|delta|diff|rise|spread|request|setpoint|warn|alarm|\bmos|\bfet|pcb|board|chip|cpu|mcu|sink|shunt"
    r"|contactor|relay|fuse|heater|balanc|internal"
)
WHOLE_CAR_MESSAGES = 60


@dataclass
class Family:
    """Signals that are numbered alike, in order."""

    signals: list[Found]
    unit: str | None = None  # guessed, where the DBC has none
    index: Found | None = None
    valid: str | None = None
    rival: str | None = None  # another message that has the same signals


def _spaced(name: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])|_", " ", name).lower()


def _words(found: Found) -> str:
    return _spaced(found.signal.name)


def _reach(found: Found, quantity: Quantity, unit: str | None = None) -> tuple[float, float, float] | None:
    """The lowest and highest value that a signal can carry, and its step, in our units."""
    signal = found.signal
    if (factors := conversion(quantity, unit or signal.unit or "")) is None:
        return None
    if signal.is_float:
        return -1e9, 1e9, 0.0
    raws = (
        (-(2 ** (signal.length - 1)), 2 ** (signal.length - 1) - 1) if signal.is_signed else (0, 2**signal.length - 1)
    )
    low, high = sorted((raw * signal.scale + signal.offset) * factors[0] + factors[1] for raw in raws)
    return low, high, abs(signal.scale * factors[0])


def _cell_unit(found: Found) -> str | None:
    """The unit in which this could be a cell's voltage."""
    named = re.search(r"cell|brick", _words(found)) and not re.search(r"temp|res|bal|id\b|num|count", _words(found))
    for unit in (
        [found.signal.unit]
        if found.signal.unit
        else ["mV", "V"][:: 1 if found.signal.scale >= 0.1 else -1]
        if named
        else []
    ):
        if (reach := _reach(found, "voltage", unit)) and reach[0] < 3.2 and reach[1] > 3.6 and reach[2] <= 0.021:
            return unit
    return None


def least_v(cells: Family) -> float:
    """The lowest voltage that their signals can carry."""
    reach = _reach(cells.signals[0], "voltage", cells.unit)
    assert reach
    return reach[0]


def _stem(name: str) -> str:
    """Cell_01, Cells_30 and cell81 have one stem; so have Voltage_1_0_A and Voltage_4_7_C."""
    return re.sub(r"s\b", "", " ".join(re.findall(r"[a-z]+", re.sub(r"_[A-Za-z]$", "", name).lower())))


def _families(signals: list[Found], heard: Counter[int]) -> list[Family]:
    """Largest first. Signals of messages that a log lacks count for little."""
    groups: dict[tuple[str, str], list[Found]] = {}
    repeats = Counter(found.signal.name for found in signals)
    stems = Counter(_stem(found.signal.name) for found in signals if repeats[found.signal.name] > 1)
    sizes = Counter(_stem(found.signal.name) for found in signals)
    for found in signals:
        stem = _stem(found.signal.name)
        groups.setdefault((stem, _stem(found.message.name) if stems[stem] > sizes[stem] / 2 else ""), []).append(found)
    families = []
    for (stem, _), members in groups.items():
        by_message = len({found.signal.name for found in members}) <= len(members) / 2
        members.sort(key=lambda found: (natural(re.sub(r"^\D+(?=\d)", "", found.signal.name)), found.key))
        if by_message:  # the same few names in every module's message
            members.sort(key=lambda found: (natural(found.message.name), found.key))
        rival = next(
            (other[0].message.name for (name, _), other in groups.items() if name == stem and other is not members),
            None,
        )
        families.append(Family(members, rival=rival))
    return sorted(
        families, key=lambda f: (-sum(1 if heard[s.key] or not heard else 0.001 for s in f.signals), f.signals[0].key)
    )


def _with_flags(family: Family) -> Family:
    def suffixes(found: Found) -> set[str]:
        names = (signal.name for signal in found.message.signals if signal.name.startswith(found.signal.name))
        return {suffix for name in names if re.search(r"(?i)^\D*valid", suffix := name.removeprefix(found.signal.name))}

    if shared := set.intersection(*map(suffixes, family.signals)):
        family.valid = "{signal}" + min(shared)
    return family


def _index_of(family: Family) -> Found | None:
    """The signal that numbers the readings, where one message carries them all in turn."""
    first = family.signals[0]
    if len(family.signals) > 4 or len({found.key for found in family.signals}) > 1 or first.signal.multiplexer_ids:
        return None
    siblings = (Found(first.message, signal) for signal in first.message.signals)
    return next((s for s in siblings if re.search(r"\b(id|index|idx|number|num|no|nr|group)\b", _words(s))), None)


def find_cells(catalogue: Catalogue, heard: Counter[int]) -> Family | None:
    possible = [
        found for found in catalogue.signals if _cell_unit(found) and not re.search(_SUMMARY + "|pack", _words(found))
    ]
    for family in _families(possible, heard):
        first = family.signals[0]
        family.unit = None if first.signal.unit else _cell_unit(first)
        family.index = _index_of(family)
        about_cells = re.search(r"(?i)cell|brick|batt|module", first.name)
        if (family.index and about_cells) or len(family.signals) >= (3 if about_cells else 8):
            return _with_flags(family)
    return None


def find_extremes(catalogue: Catalogue, heard: Counter[int]) -> Family | None:
    """The lowest cell and the highest, as measured."""
    possible = [
        found
        for found in sorted(catalogue.signals, key=lambda found: (-heard[found.key], "cell" not in _words(found)))
        if _cell_unit(found)
        and re.search(r"cell|brick", f"{found.message.name.lower()} {_words(found)}")
        and not re.search(r"limit|thresh|target|allow|open|ocv|cut|warn|alarm|log|delta|diff", _words(found))
    ]
    for low in (found for found in possible if re.search(_LOW, _words(found))):
        for high in possible:
            if re.search(_HIGH, _words(high)) and re.sub(_HIGH, "", _words(high)) == re.sub(_LOW, "", _words(low)):
                return Family([low, high], unit=None if low.signal.unit else _cell_unit(low))
    return None


def number_of(extreme: Found) -> Found | None:
    """The signal beside it that says which cell it is."""
    side = _LOW if re.search(_LOW, _words(extreme)) else _HIGH
    for found in (Found(extreme.message, signal) for signal in extreme.message.signals):
        words = _words(found)
        if re.search(side, words) and re.search(r"\b(id|index|idx|number|num|no|nr)\b", words) and "temp" not in words:
            return found
    return None


def _may_be_a_temperature(catalogue: Catalogue, found: Found) -> bool:
    """In a whole car's DBC, only the battery's messages will do."""
    if len(catalogue.messages) >= WHOLE_CAR_MESSAGES and not re.search(r"(?i)cell|batt|bms|pack", found.name):
        return False
    return bool(_reach(found, "temperature") or (not found.signal.unit and re.search(_TEMPERATURE, _words(found))))


def find_temperatures(catalogue: Catalogue, heard: Counter[int]) -> tuple[list[Family], list[Found]]:
    """Every thermometer that may be on the cells, and the other temperatures."""
    possible = [f for f in catalogue.signals if (heard[f.key] or not heard) and _may_be_a_temperature(catalogue, f)]
    on_cells = [
        found
        for found in possible
        if _reach(found, "temperature")
        and not re.search(_NOT_ON_THE_CELLS, f"{_spaced(found.message.name)} {_words(found)}")
    ]
    plain, others = Family([]), []
    for family in map(_with_flags, _families(on_cells, heard)):
        index = _index_of(family)
        is_summary = re.search(_SUMMARY, _words(family.signals[0]))  # its number says where the extreme is
        if index and not is_summary and re.search(r"temp|therm", f"{index.message.name.lower()} {_words(index)}"):
            family.index = index
        if family.index or family.valid:
            others.append(family)
        else:
            plain.signals += family.signals
    taken = {id(found.signal) for found in on_cells}
    return others + [plain] * bool(plain.signals), [found for found in possible if id(found.signal) not in taken]


def find_currents(catalogue: Catalogue, heard: Counter[int]) -> list[Found]:
    """The likeliest first."""

    def merit(found: Found) -> tuple[float, ...]:
        """Of two in one frame, that without an offset is the safer, as versions of a DBC differ in their offsets."""
        reach, words = _reach(found, "current"), _words(found)
        assert reach
        both_ways = reach[0] < -1 or direction_of(found) is not None
        of_pack = 2 * bool(re.search(r"pack|batt", words)) + bool(re.search(r"(?i)pack|batt|bms", found.message.name))
        return bool(heard[found.key]), both_ways, of_pack, heard[found.key], not found.signal.offset, -found.key

    possible = [
        f
        for f in catalogue.signals
        if _reach(f, "current") and not re.search(_NOT_THE_PACK, f"{f.message.name.lower()[:7]} {_words(f)}")
    ]
    return sorted(possible, key=merit, reverse=True)


def direction_of(current: Found) -> tuple[Found, str] | None:
    """A signal beside an unsigned current that says which way it flows, and its value for charging."""
    for signal in current.message.signals if not current.signal.is_signed and current.signal.offset >= 0 else []:
        for name in map(str, (signal.choices or {}).values()):
            if re.fullmatch(r"(?i)charg(e|ing)", name):
                return Found(current.message, signal), name
    return None


def find_pack_voltage(catalogue: Catalogue, current: Found | None) -> Found | None:
    def fits(found: Found) -> bool:
        reach, words = _reach(found, "voltage"), _words(found)
        return bool(
            reach
            and reach[1] > 30
            and (re.search(r"pack|batt", words) or (current and found.key == current.key and words == "voltage"))
            and not re.search(_SUMMARY + "|cell|12 ?v", words)
        )

    possible = sorted(filter(fits, catalogue.signals), key=lambda found: not (current and found.key == current.key))
    return possible[0] if possible else None


def find_capacity(catalogue: Catalogue, heard: Counter[int]) -> Found | None:
    for found in catalogue.signals:
        if (
            (found.signal.unit or "").lower() == "ah"
            and heard[found.key]
            and re.fullmatch(r"((pack|full|total|rated) )?capacity", _words(found))
        ):
            return found
    return None
