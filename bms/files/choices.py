"""What the user has said of how a table is to be read."""

import fnmatch
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import tzinfo
from zoneinfo import ZoneInfo

from bms.errors import InputError, nearest
from bms.files.columns import Column
from bms.files.names import NAMESAKE, recognise_any
from bms.files.units import Quantity, conversion

CHOSEN_RANK = -10  # before all that was recognised
CELLS = "cell_0_v"  # the key of each chosen cell, until they are numbered
ROLES: dict[str, tuple[str, Quantity]] = {
    "time": ("time_s", "time"),
    "current": ("current_a", "current"),
    "cells": (CELLS, "voltage"),
    "cell_min": ("cell_min_v", "voltage"),
    "cell_max": ("cell_max_v", "voltage"),
    "pack_voltage": ("pack_v", "voltage"),
    "temperature": ("temperature_c", "temperature"),
}
DATE_ORDERS = ("dmy", "mdy")


def _fits(title: str, pattern: str) -> bool:
    title, pattern = (text.strip().lower().removeprefix("sensor.") for text in (title, pattern))
    names = title, NAMESAKE.sub("", title)
    return pattern in names or any(fnmatch.fnmatchcase(name, pattern.replace("[", "[[]")) for name in names)


def _unit_in(title: str, quantity: Quantity) -> str:
    """Of a name that means nothing to us, such as Elapsed (min)."""
    unit = re.search(r"[(\[/]\s*([^()\[\]/]+?)\s*[)\]]?$", NAMESAKE.sub("", title.strip()))
    return unit[1] if unit and conversion(quantity, unit[1]) else ""


@dataclass(frozen=True)
class Choices:
    columns: dict[str, list[str]] = field(default_factory=dict)  # names or patterns, by role; empty for `none`
    positive: str | None = None
    date_order: str | None = None
    zone: tzinfo | None = None

    @classmethod
    def of(cls, columns: Sequence[str], positive: str | None, date_order: str | None, zone: str | None) -> "Choices":
        """From the options of a command."""
        patterns: dict[str, list[str]] = {}
        for option in columns:
            role, _, pattern = (part.strip() for part in option.partition("="))
            role = role.lower().replace("-", "_")
            if role not in ROLES or not pattern:
                raise InputError(f"--column {option}: write ROLE=NAME, such as current=Amps. {nearest(role, ROLES)}")
            patterns.setdefault(role, []).extend([] if pattern.lower() == "none" else [pattern])
        if positive and positive.lower() not in ("charge", "discharge"):
            raise InputError("--positive: give charge or discharge, whichever the file shows as a positive current.")
        if date_order and date_order.lower() not in DATE_ORDERS:
            raise InputError("--date-order: give dmy if the day comes first, or mdy if the month does.")
        try:
            known_zone = ZoneInfo(zone) if zone else None
        except (KeyError, ValueError, OSError):
            raise InputError(f"--time-zone: there is no zone {zone}. Give one such as Europe/Berlin.") from None
        return cls(patterns, positive and positive.lower(), date_order and date_order.lower(), known_zone)

    def column(self, title: str) -> Column | None:
        """What a title may stand for. A pattern can end with a unit: `Probe 1 [degF]`."""
        usual = recognise_any(title)
        for role, patterns in self.columns.items():
            key, quantity = ROLES[role]
            is_something_else = key == CELLS and usual and usual.cell_number is None
            for pattern in patterns:
                if is_something_else and "*" in pattern:
                    continue
                with_unit = re.fullmatch(r"(.*?)\s*\[(.*)\]", pattern)
                unknown = Column(key, quantity, _unit_in(title, quantity), 0, ())
                alike = usual if usual and usual.quantity == quantity else unknown
                if _fits(title, pattern):
                    return replace(alike, key=key, rank=CHOSEN_RANK)
                if with_unit and _fits(title, with_unit[1]):
                    return replace(alike, key=key, rank=CHOSEN_RANK, unit=with_unit[2])
        return usual
