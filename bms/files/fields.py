"""One CSV field as a number, however it was typed."""

import math
import re
from collections import Counter
from collections.abc import Iterable

from bms.files.units import Quantity, conversion

_BLANK = {"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "inf", "-inf", "+inf"}
_BLANK |= {"unavailable", "unknown", "undefined"}  # as Home Assistant and Grafana have it
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+") for mark in ".,"}
_WITH_UNIT = re.compile(r"(.*\d)\s*([^\d\s.,]+ ?[CF]?)")


def is_blank(text: str) -> bool:
    return text.strip().lower() in _BLANK


def is_grouped(text: str, mark: str) -> bool:
    """As 1.234.567 is."""
    return bool(_GROUPED[mark].fullmatch(text.strip()))


def decimal_mark(fields: Iterable[str], delimiter: str) -> str:
    """The mark that the fields show to be decimal: 0,5 does, and 1,500 does not."""
    seen, certain = set(), {".": 0, ",": 0}
    for field, count in Counter(fields).items():
        bare = with_unit[1] if (with_unit := _WITH_UNIT.fullmatch(field.strip())) else field.strip()
        if number := re.fullmatch(r"[-+]?[\d.,]*([.,])\d+(?:[eE][-+]?\d+)?", bare):
            seen.add(number[1])
            certain[number[1]] += count * (not _GROUPED[number[1]].fullmatch(number[0]))
    if certain["."] != certain[","]:
        return "." if certain["."] > certain[","] else ","
    return "," if seen == {","} or (delimiter == ";" and "." not in seen) else "."


def number(text: str, decimal: str) -> float:
    """NaN for a blank. Raises ValueError, whose message says how to fix the field."""
    clean = re.sub(r"[\s'\u2019]", "", text).replace("\N{MINUS SIGN}", "-")
    if clean.lower() in _BLANK:
        return math.nan
    grouping = "," if decimal == "." else "."
    if grouping in clean:
        whole, _, fraction = clean.partition(decimal)
        if not _GROUPED[grouping].fullmatch(whole) or (grouping == "." and not fraction and whole.count(".") == 1):
            raise ValueError(f"{text!r} has '{grouping}', but this file's decimal mark is '{decimal}'. Use one mark.")
        clean = clean.replace(grouping, "")
    try:
        return float(clean.replace(",", "."))
    except ValueError:
        raise ValueError(f"{text[:40]!r} is not a number. Correct it, or leave it blank.") from None


def measure(text: str, decimal: str, quantity: Quantity | None) -> float | None:
    """A field such as `950 mA` in our unit. None if it ends with no unit of that quantity."""
    parts = _WITH_UNIT.fullmatch(text.strip())
    factors = conversion(quantity, parts[2]) if parts and quantity else None
    return number(parts[1], decimal) * factors[0] + factors[1] if parts and factors else None
