"""The names that other programs give to readings, such as sensor.house_cell_voltage_3, CP12 or Pack T1 F."""

import re

from bms.files.columns import Column, recognise
from bms.files.units import Quantity, conversion

EXPORTED_RANK = 100  # after all of our own names
_VOLTS = r"(?:voltages?|volts?|spannung|v)"
_LOW, _HIGH = "(?:min|minimum|low|lowest)", "(?:max|maximum|high|highest)"
_SECOND = r"(?P<copy> \d)?"  # Home Assistant numbers a second device's entities at the end
_BEFORE_A_NUMBER = rf"(?:(?:cells?|zelle)(?: {_VOLTS})?|cp|zellspannung|{_VOLTS} cell)"
_PATTERNS: list[tuple[str, Quantity, str]] = [
    ("cell_{}_v", "voltage", rf"{_BEFORE_A_NUMBER} (?P<number>\d{{1,6}})(?: {_VOLTS})?{_SECOND}"),
    ("cell_min_v", "voltage", rf"(?:{_LOW} (?:cell|cp)|cell(?: {_VOLTS})? {_LOW})(?: {_VOLTS})?{_SECOND}"),
    ("cell_max_v", "voltage", rf"(?:{_HIGH} (?:cell|cp)|cell(?: {_VOLTS})? {_HIGH})(?: {_VOLTS})?{_SECOND}"),
    ("current_a", "current", rf"(?:current|amps|amperage|strom){_SECOND}"),
    ("pack_v", "voltage", rf"(?:voltage|volts|spannung){_SECOND}"),
    (
        "temperature_c",
        "temperature",
        rf"(?:(?:temp|temperatur|temperatures?)(?: sensor| probe)?(?: \d+| {_LOW}| {_HIGH})?|(?:t|ntc) \d+)" + _SECOND,
    ),
    ("battery_soh", "fraction", rf"(?:soh|state of health){_SECOND}"),
]
NAMESAKE = re.compile(r"(?<=\S) #\d+$")  # which of several columns with one name
_NOT_A_CELLS_VOLTAGE = {"resistance", "balancing", "balance", "temperature", "temp", "open", "ocv", "soc", "capacity"}
_NOT_A_CELLS_VOLTAGE |= {"delta", "average", "avg", "min", "max", "minimum", "maximum", "lowest", "highest"}
_TAG = re.compile(r"""(?:entity_id|entity|topic)["']?\s*[=:]\s*["']?([^\s"',}]+)""")
_BRACKETED = re.compile(r"(.*?)\s*[(\[]([^()\[\]]*)[)\]]")
_METRIC = re.compile(r"(\w+)\s*\{(.*)\}")  # as Prometheus names a series
_CELL_LABEL = re.compile(r"""\b(?:cell(?:_id|_number|_index)?|index)\s*=\s*["']?(\d+)""")
_SPELT_UNIT = re.compile(r"(?<=voltage)_volts$|(?<=current)_(?:amps|amperes)$|_celsius$")
_AGGREGATES = ("mean", "last", "median", "value", "state")


def words_of(title: str) -> list[str]:
    """mV stays one word, and CellVoltage01 is three."""
    return [word.lower() for word in re.findall(r"m[VA](?![a-z])|[A-Z]+(?![a-z])|[A-Z]?[^\W\d_A-Z]+|\d+", title)]


def _match(words: list[str], unit: str) -> Column | None:
    for key, quantity, pattern in _PATTERNS:
        found = re.fullmatch(rf"(?P<device>(?:\S+ )*?){pattern}", " ".join(words))
        if found and (not unit or conversion(quantity, unit)):
            parts = found.groupdict()
            device = parts["device"].split()
            if parts.get("number") and device and device[-1] in _NOT_A_CELLS_VOLTAGE:
                continue
            if parts.get("copy"):
                device.append("copy" + parts["copy"])
            return Column(key.format(int(parts.get("number") or 0)), quantity, unit, EXPORTED_RANK, tuple(device))
    return None


def _exported(title: str) -> Column | None:
    unit = ""
    if tagged := _TAG.search(title):
        title = tagged[1]
    elif metric := _METRIC.fullmatch(title):
        number = _CELL_LABEL.search(metric[2])
        title = _SPELT_UNIT.sub("", metric[1]) + (f" {number[1]}" if number else "")
    elif (parts := _BRACKETED.fullmatch(title)) and parts[1].lower() not in _AGGREGATES:
        title, unit = parts.groups()
        if unit.lower() == "current":  # a remark, as in Orion's "Pack Amperage (Current)"
            unit = ""
    words = words_of(title)
    while words and words[-1] in _AGGREGATES:
        words.pop()
    while words and words[0] in (*_AGGREGATES, "sensor"):
        del words[0]
    if words == ["epoch", "time"]:  # LeafSpy's, which leaves no doubt about the day, the month or the zone
        return Column("time_s", "time", "", -1, ())
    if not unit and len(words) > 1 and words[-1] in ("v", "mv", "a", "ma", "c", "f", "degc", "degf"):
        return _match(words[:-1], words[-1])
    return _match(words, unit)


def recognise_any(title: str) -> Column | None:
    """One of our own names, or else another program's."""
    title = NAMESAKE.sub("", title)
    own = recognise(title)
    if own and not ("/" in title and own.unit and own.key != "time_s" and own.quantity):
        return own
    if own and own.quantity and conversion(own.quantity, own.unit):
        return own
    return _exported(title.strip()[:200]) or own  # what follows a slash may be a topic's level, and no unit
