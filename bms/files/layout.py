"""The columns of a table with a row for each value of each entity, as Home Assistant and InfluxDB export them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

from bms.files.dates import looks_like_time
from bms.files.header import DELIMITERS, WITHIN_LINES, split
from bms.files.series import Name
from bms.files.text import Source

_TIMES = ("last_changed", "_time", "time", "timestamp", "last_updated", "last_changed_ts", "last_updated_ts", "start")
_VALUES = ("state", "_value", "value", "mean")
_DEVICES = ("device", "battery", "pack", "bms")
_NAMES = ("entity_id", "statistic_id", "topic", "tags", "metric", "series", "sensor", "name", "field", "_field")
_UNITS = ("unit_of_measurement", "unit", "_measurement", "name")
_CELL_NUMBER = re.compile(r"cell(_?(id|index|idx|no|nr|num|number))?")
_NO_TAG = re.compile(r"|result|table|_start|_stop|min|max|sum|index|(.*_)?(?:state|attributes|context)(_.*)?|.*_ts")
_NO_NAMES = ("", "value", "mean", "last")  # of a field
_IS_UNIT = re.compile(r"m?[VA]|°?[CF]|%|k?Wh?|Ah", re.IGNORECASE).fullmatch


def _is_a_tag(title: str, values: Sequence[str]) -> bool:
    """A column that we do not know may tell two series apart, unless it has a figure or a number for each row."""
    if _NO_TAG.fullmatch(title) or title in (*_TIMES, *_VALUES):
        return False
    if any(looks_like_time(value) or re.fullmatch(r"[-+]?\d+[.,]\d+", value.strip()) for value in values):
        return False
    return len(values) < WITHIN_LINES / 2 or len(set(values)) < len(values)


@dataclass(frozen=True)
class Layout:
    """Where a row has what."""

    titles: list[str]
    time: int
    value: int
    labels: list[int]  # what tells one series from another

    @classmethod
    def of(cls, row: list[str], first_rows: Sequence[list[str]] = ()) -> "Layout | None":
        titles = [re.sub(r"\s+", "_", title.strip().lower()) for title in row]
        times, values, names = ([titles.index(t) for t in kind if t in titles] for kind in (_TIMES, _VALUES, _NAMES))
        if not (times and values and names):
            return None
        whole_rows = [one for one in first_rows if len(one) == len(titles)]
        labels = [
            index
            for index, title in enumerate(titles)
            if title in (*_DEVICES, *_NAMES, *_UNITS)
            or _CELL_NUMBER.fullmatch(title)
            or _is_a_tag(title, [one[index] for one in whole_rows])
        ]
        return cls(titles, times[0], values[0], labels)

    def name_and_unit(self, row: list[str]) -> tuple[Name, str]:
        """Home Assistant files a value in InfluxDB under its unit, with the field `value`."""
        labels = {self.titles[index]: row[index].strip() for index in self.labels}
        pairs = re.findall(r"([^,=\s]+)=([^,]*)", labels.pop("tags", ""))  # as InfluxDB 1 lists them
        labels |= {title.lower(): value.strip() for title, value in pairs}
        unit = next((labels[title] for title in _UNITS if _IS_UNIT(labels.get(title, ""))), "")
        labels = {title: value for title, value in labels.items() if value not in (*_NO_NAMES, unit)}
        device = [labels.pop(title) for title in _DEVICES if title in labels]
        name = " ".join(labels.pop(title) for title in _NAMES if title in labels) or labels.pop("_measurement", "")
        if number := next((labels.pop(title) for title in list(labels) if _CELL_NUMBER.fullmatch(title)), None):
            name = f"{name} {number}" if "cell" in name.lower() else f"cell {number} {name}"
        if "entity_id" in (*self.titles, *dict(pairs)):  # it is unique, and a friendly name may change
            labels.pop("friendly_name", None)
        return Name(" ".join([*device, name]), tuple(sorted(labels.items()))), unit


def find_layout(source: Source) -> tuple[int, str] | None:
    """The number and delimiter of the header, if this is such a table."""
    for number, line in enumerate(islice(source.lines(), WITHIN_LINES) if source.is_text else (), 1):
        if re.search("state|value|mean", line, re.IGNORECASE):
            for delimiter in DELIMITERS.strip(" "):
                if Layout.of(split(line, delimiter)):
                    return number, delimiter
    return None
