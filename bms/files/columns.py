"""What a CSV header's names mean."""

import re
from dataclasses import dataclass

from bms.files.units import Quantity, conversion

_NAMES: dict[str, tuple[Quantity | None, str]] = {
    "time_s": (
        "time",
        "testtime|time|t|elapsed(time)?|totaltime|timestamp|datetime|unixtime|date|time(utc|iso)|timestamputc",
    ),
    "current_a": ("current", "current|i|(pack|battery|batt|cell)current|currentmeasured|amps"),
    "voltage_v": ("voltage", "voltage|v|u|(cell|terminal|pack|battery|batt)voltage|voltagemeasured|ecell|ocv|volts"),
    "cell_min_v": ("voltage", "cellmin(voltage)?|mincell(voltage)?|lowestcell(voltage)?|vmin|minvoltage"),
    "cell_max_v": ("voltage", "cellmax(voltage)?|maxcell(voltage)?|highestcell(voltage)?|vmax|maxvoltage"),
    "cell_min_number": (None, "cellmin(number|no|id)|mincell(number|no|id)"),
    "cell_max_number": (None, "cellmax(number|no|id)|maxcell(number|no|id)"),
    "pack_v": ("voltage", "pack|(total|sum)voltage"),
    "temperature_c": (
        "temperature",
        "temp(erature)?|(cell|battery|batt|pack|surface|aux)?temp(erature)?(t?1|measured)?|ambienttemp(erature)?",
    ),
    "soc_ref": ("fraction", "socref|soc|stateofcharge"),
    "cycle": (None, "cycle|cycle(index|count|number|no)"),
}
_NO_UNITS = ("time", "utc", "gmt", "local")  # as in Date/Time and Time (UTC)
_CELL = re.compile(r"(?:cell|v|u|cellvoltage|vcell|voltagecell)(\d{1,9})(?:voltage)?")
_BRACKETED = re.compile(r"(.*?)\s*(?:[(\[](.*)[)\]]|/(.*))")
_SUFFIXED = re.compile(r"(.*)[\s_-]+(\S+)")


@dataclass(frozen=True)
class Column:
    key: str  # our name for it, such as current_a or cell_3_v
    quantity: Quantity | None
    unit: str  # as written; empty if there is none
    rank: int  # among columns with one key, the lowest is read
    device: tuple[str, ...] | None = None  # the words before the quantity's, in a name that another program gave

    @property
    def cell_number(self) -> int | None:
        return int(number[1]) if (number := re.fullmatch(r"cell_(\d+)_v", self.key)) else None


def _lookup(name: str, unit: str) -> Column | None:
    bare = re.sub(r"[^a-z0-9]", "", name.lower())
    if cell := _CELL.fullmatch(bare):
        return Column(f"cell_{int(cell[1])}_v", "voltage", unit, 0)
    if bare == "test" and conversion("time", unit):  # Maccor's
        return Column("time_s", "time", unit, 0)
    if bare == "t" and conversion("temperature", unit):
        return Column("temperature_c", "temperature", unit, 9)
    for key, (quantity, pattern) in _NAMES.items():
        if re.fullmatch(pattern, bare):
            choices = re.split(r"\|(?![^(]*\))", pattern)
            return Column(key, quantity, unit, next(n for n, one in enumerate(choices) if re.fullmatch(one, bare)))
    return None


def recognise(title: str) -> Column | None:
    """Understands current_a, Current (A), Voltage [mV], Test Time / s, cell_3_v, Cell 3 Voltage and their like."""
    title = title.strip()[:80]
    if parts := _BRACKETED.fullmatch(title):
        unit = (parts[2] or parts[3] or "").strip()
        return _lookup(parts[1], "" if unit.lower() in _NO_UNITS else unit) or _lookup(title, "")
    for parts in (_SUFFIXED.fullmatch(title), re.fullmatch(r"(.*[a-z\d])(m?[A-Z])", title)):
        column = _lookup(parts[1], parts[2]) if parts else None
        if column and column.quantity and conversion(column.quantity, column.unit):
            return column
    return _lookup(title, "")
