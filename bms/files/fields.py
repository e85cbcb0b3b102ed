"""One CSV field as a number or a time, however it was typed."""

import math
import re
from collections.abc import Iterable
from datetime import UTC, datetime

_BLANK = {"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "inf", "-inf", "+inf"}
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+") for mark in ".,"}
_CLOCK = re.compile(r"(?:(\d+)(?: days?,? |d ?))?(\d+):(\d\d):(\d\d(?:[.,]\d+)?)")
_DAY_FIRST = re.compile(r"^(\d\d)\.(\d\d)\.(\d{4})")  # with dots, the day always comes first
_YEAR_FIRST = re.compile(r"(\d{4})[/.](\d\d)[/.](\d\d)")


def decimal_mark(fields: Iterable[str], delimiter: str) -> str:
    """The mark that the fields show to be decimal: 0,5 does, and 1,500 does not."""
    seen, certain = set(), {".": 0, ",": 0}
    for field in fields:
        if number := re.fullmatch(r"[-+]?[\d.,]*([.,])\d+(?:[eE][-+]?\d+)?", field.strip()):
            seen.add(number[1])
            certain[number[1]] += not _GROUPED[number[1]].fullmatch(number[0])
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


def looks_like_time(text: str) -> bool:
    return bool(re.search(r"\d:\d|\d[-/.]\d+[-/.]\d+(\s|T|$)", text)) and not _GROUPED["."].fullmatch(text.strip())


def moment_s(text: str) -> float:
    """An ISO date as seconds since 1970 (UTC unless it says otherwise), or h:mm:ss as seconds."""
    clean = text.strip()
    if clean.lower() in _BLANK:
        return math.nan
    if clock := _CLOCK.fullmatch(clean):
        days, hours, minutes, seconds = (float((part or "0").replace(",", ".")) for part in clock.groups())
        return ((days * 24 + hours) * 60 + minutes) * 60 + seconds
    try:
        clean = _YEAR_FIRST.sub(r"\1-\2-\3", _DAY_FIRST.sub(r"\3-\2-\1", clean))
        moment = datetime.fromisoformat(clean.upper().removesuffix(" UTC"))
    except ValueError:
        raise ValueError(
            f"{text[:40]!r} is not an ISO date, and other forms can leave day and month ambiguous. "
            "Write 2024-01-31 13:45:00, or seconds."
        ) from None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
