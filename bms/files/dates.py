"""Dates and times of day, however they were spelt."""

import math
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from itertools import pairwise

from bms.files.fields import is_blank, is_grouped, number

DAY_ZERO = datetime(1899, 12, 30)  # from which spreadsheets count their dates
DAY_NUMBERS = (25_569, 80_000)  # of 1970 and 2119
LEAST_STEP_S = 0.005  # no battery is logged faster, so times that are closer together are in days
LONGEST_STEP_DAYS = 0.05  # times that are further apart are in seconds; between the two, they may be either
USUAL_STEP_MINUTES = 5  # a slow logger's step is a multiple of this

_DURATION = re.compile(r"(?:(\d+)(?: days?,? |d ?))?(\d+):(\d\d):(\d\d(?:[.,]\d+)?)")
_TIME_OF_DAY = re.compile(
    r"(?<![\d:])(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*(?:([AP])\.?M\b\.?)?\s*([A-Z]{1,5}\b)?\s*([-+]\d\d?(?::?\d\d)?\b)?"
)
_NUMERIC = re.compile(r"(?<![\d./-])(\d\d?)[/-](\d\d?)[/-](\d{4}|\d\d)(?![\d/-])")
_WEEKDAY = re.compile(r"\b(MON|TUE|WED|THU|FRI|SAT|SUN)[A-Z]*\b")
_NAMED = ("%b %d %Y", "%d %b %Y", "%B %d %Y", "%d %B %Y", "%Y %b %d", "%d %b %y")
# Where a name has several meanings, any will do: only the step at a change of the clocks matters.
_ZONES = {
    -10: "HST", -9: "AKST", -8: "PST AKDT", -7: "MST PDT", -6: "CST MDT", -5: "EST CDT", -4: "AST EDT", -3: "ADT",
    0: "Z UTC GMT WET", 1: "CET MEZ BST IST WEST", 2: "CEST MESZ EET SAST", 3: "EEST MSK", 8: "AWST", 9: "JST KST",
    9.5: "ACST", 10: "AEST", 10.5: "ACDT", 11: "AEDT", 12: "NZST", 13: "NZDT",
}  # fmt: skip
_ZONE_HOURS = {name: hours for hours, names in _ZONES.items() for name in names.split()}


def looks_like_time(text: str) -> bool:
    return bool(re.search(r"\d:\d|\d[-/.]\d+[-/.]\d+(\s|T|$)", text)) and not is_grouped(text, ".")


def may_be_day_numbers(times: Sequence[float]) -> bool:
    return bool(times) and all(DAY_NUMBERS[0] < time < DAY_NUMBERS[1] for time in times)


def are_day_numbers(times: Sequence[float]) -> bool | None:
    """Whether a table's first times, which have no unit, are a spreadsheet's dates. None if their pace cannot tell."""
    steps = sorted(abs(later - earlier) for earlier, later in pairwise(times) if later != earlier)
    if not may_be_day_numbers(times) or not steps:
        return False
    usual_step = steps[len(steps) // 2]
    if not LEAST_STEP_S * 0.99 < usual_step < LONGEST_STEP_DAYS * 0.99:
        return usual_step < LEAST_STEP_S
    multiple = usual_step * 1440 / USUAL_STEP_MINUTES
    return True if abs(multiple - round(multiple)) < 0.04 else None  # four decimals of a day are that coarse


def needs_an_order(text: str) -> bool:
    return bool(_NUMERIC.search(text))


def _date(year: int, month: int, day: int) -> date:
    return date(year + 2000 * (year < 100), month, day)


def find_date_order(lines: Iterable[str]) -> str | None:
    """A number over 12 shows which is the day. So, failing that, does the one that steps by 1 from row to row."""
    likely, last = None, None
    for line in lines:
        if (found := _NUMERIC.search(line)) and found[0] != (last and last[0]):
            first, second = int(found[1]), int(found[2])
            if max(first, second) > 12:
                return "dmy" if first > 12 else "mdy"
            if last and not likely:
                steps = abs(first - int(last[1])), abs(second - int(last[2]))
                likely = {(1, 0): "dmy", (0, 1): "mdy"}.get(steps)
            last = found
    return likely


@lru_cache(maxsize=64)
def _day(text: str, order: str | None) -> date:
    words = re.findall(r"[A-Z]+|\d+", _WEEKDAY.sub("", text).removesuffix("T").replace(" AT ", " "))
    if len(words) == 3 and all(word.isdigit() for word in words):
        first, second, third = map(int, words)
        if len(words[0]) == 4:
            return _date(first, second, third)
        order = order or ("dmy" if "." in text else None)  # with dots, the day comes first
        if order is None:
            raise LookupError
        return _date(third, second, first) if order == "dmy" else _date(third, first, second)
    for form in _NAMED:
        with suppress(ValueError):
            return datetime.strptime(" ".join(words).replace("SEPT ", "SEP "), form).date()
    raise ValueError


@lru_cache(maxsize=16)
def _zone(name: str | None, offset: str | None) -> tzinfo | None:
    if offset:
        digits = offset[1:].replace(":", "")
        hours, minutes = (digits, "0") if len(digits) <= 2 else (digits[:-2], digits[-2:])
        return timezone(int(offset[0] + "1") * timedelta(hours=int(hours), minutes=int(minutes)))
    return timezone(timedelta(hours=_ZONE_HOURS[name])) if name in _ZONE_HOURS else None


class Dates:
    """A date without a zone is in `zone`, or else is read as if it were UTC. `local` says whether one has come."""

    def __init__(self, order: str | None = None, zone: tzinfo | None = None) -> None:
        self._order, self._zone = order, zone or UTC
        self.local = False

    def _spelt_otherwise(self, text: str) -> datetime:
        if not (clock := _TIME_OF_DAY.search(text)):
            return datetime.combine(_day(text, self._order), datetime.min.time())
        hour, minute, second, half, name, offset = clock.groups()
        hours = int(hour) % 12 + 12 * (half == "P") if half else int(hour)
        seconds = float((second or "0").replace(",", "."))
        if hours > 24 or int(minute) > 59 or seconds >= 61:
            raise ValueError
        day = _day((text[: clock.start()] + " " + text[clock.end() :]).strip(), self._order)
        midnight = datetime(day.year, day.month, day.day, tzinfo=_zone(name, offset))
        return midnight + timedelta(hours=hours, minutes=int(minute), seconds=seconds)

    def seconds(self, text: str) -> float:
        """Since 1970, or for h:mm:ss since its zero. Raises ValueError, whose message says how to fix the field."""
        try:
            moment = datetime.fromisoformat(text)
        except ValueError:
            clean = text.strip().upper()
            if is_blank(clean):
                return math.nan
            if duration := _DURATION.fullmatch(clean.lower()):
                days, hours, minutes, seconds = (float((part or "0").replace(",", ".")) for part in duration.groups())
                return ((days * 24 + hours) * 60 + minutes) * 60 + seconds
            moment = self._moment(clean)
        return self._since_1970_s(moment)

    def day_number_seconds(self, text: str) -> float:
        """Like `seconds`, for a date that a spreadsheet has saved as a number, such as 46094.9965."""
        days = number(text, "," if text.rfind(",") > text.rfind(".") else ".")
        if math.isnan(days):
            return days
        if not may_be_day_numbers([days]):
            raise ValueError(f"{text[:40]!r} is no spreadsheet's date, as the times before it are. Correct it.")
        return self._since_1970_s(DAY_ZERO + timedelta(seconds=round(days * 86400, 3)))

    def _since_1970_s(self, moment: datetime) -> float:
        if moment.tzinfo is None:
            self.local = True
            moment = moment.replace(tzinfo=self._zone)
        return moment.timestamp()

    def _moment(self, text: str) -> datetime:
        with suppress(ValueError):
            return datetime.fromisoformat(text)
        try:
            return self._spelt_otherwise(text)
        except LookupError:
            raise ValueError(
                f"in {text[:40]!r}, day and month are ambiguous, and no other row settles it. "
                "Give --date-order dmy or mdy, or write 2024-01-31 13:45:00."
            ) from None
        except (ValueError, OverflowError):
            raise ValueError(f"{text[:40]!r} is not a date that bms reads. Write 2024-01-31 13:45:00.") from None


_PLAIN = Dates()


def moment_s(text: str) -> float:
    """With no word on the order or the zone."""
    return _PLAIN.seconds(text)


def epoch_unit_s(first: float) -> float:
    """The unit of a column of times that does not say it: a time since 1970 shows it by its size."""
    return 1e-9 if first > 1e17 else 1e-6 if first > 1e14 else 1e-3 if first > 1e11 else 1.0
