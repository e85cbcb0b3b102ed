"""A pack's readings from one table or several, wide or long."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice

import numpy as np

from bms.errors import InputError
from bms.files.choices import Choices
from bms.files.columns import Column
from bms.files.dates import find_date_order, needs_an_order
from bms.files.header import WITHIN_LINES, Header, find_header, split
from bms.files.longtable import LongTable, find_layout
from bms.files.merging import Merged
from bms.files.names import recognise_any
from bms.files.selection import THERMOMETERS, Selection
from bms.files.series import Spool
from bms.files.table import Table
from bms.files.text import Source

WANTED = (
    *("time_s", "current_a", "temperature_c", THERMOMETERS, "pack_v", "cell_min_number", "cell_max_number"),
    *("voltage_v", "cell_min_v", "cell_max_v"),
)
Progress = Callable[[float], None]


@dataclass(frozen=True)
class Readings:
    blocks: Table | Merged
    columns: dict[str, Column]  # by key
    titles: dict[str, str]
    place: str
    is_exported: bool  # by another program, and not written to our own rules
    date_order: str | None
    unused: tuple[str, ...] = ()  # the names in an export that were taken for nothing


def with_date_order(sources: Sequence[Source], choices: Choices) -> Choices:
    if choices.date_order:
        return choices
    doubtful = [source for source in sources if any(map(needs_an_order, islice(source.lines(), 1, WITHIN_LINES)))]
    return replace(choices, date_order=find_date_order(chain.from_iterable(source.lines() for source in doubtful)))


def open_table(source: Source, wanted: Sequence[str], required: Sequence[str], choices: Choices) -> Readings:
    """One table with a column for each quantity."""
    header = Header(source, choices)
    selection = Selection(header.titles, wanted, choices, header.place)
    selection.require(*required)
    table = Table(source, header, selection.chosen, choices)
    columns = {column.key: column for _, column in selection.chosen}
    titles = {column.key: header.titles[index].strip() for index, column in selection.chosen}
    unused = tuple(selection.unused_thermometers)
    return Readings(table, columns, titles, header.place, table.is_exported, choices.date_order, unused)


def _spool_wide(source: Source, choices: Choices, spool: Spool, done: Progress) -> bool:
    """Which columns are wanted is known only when all files have been seen. True if its times are local."""
    header = Header(source, choices)
    times = Selection(header.titles, ["time_s"], Choices({"cells": []} | _only(choices, "time")), header.place)
    times.require("time_s")
    found = [(index, column) for index, title in enumerate(header.titles) if (column := choices.column(title))]
    found = [pair for pair in found if pair[1].quantity in ("voltage", "current", "temperature")]
    spool.other_names |= dict.fromkeys(title.strip() for title in header.titles if not choices.column(title))
    table = Table(source, header, times.chosen + found, choices)
    for block in table:
        for values, (index, column) in zip(block.T[1:], found, strict=True):
            series = spool.series_of(header.titles[index].strip(), changes_only=table.has_blanks)
            series.has_unit |= bool(column.unit)
            points = np.column_stack([block[:, 0] + table.origin_s, values])
            series.parts.append(spool.write(points[~np.isnan(points).any(axis=1)]))
        done(source.progress())
    return table.dates.local


def _only(choices: Choices, role: str) -> dict[str, list[str]]:
    return {role: choices.columns[role]} if role in choices.columns else {}


def _spool_all(sources: Sequence[Source], choices: Choices, spool: Spool, done: Progress) -> None:
    is_local = {}
    for number, source in enumerate(sources):

        def part_done(share: float, before: int = number) -> None:
            done((before + share) / len(sources))

        if layout := find_layout(source):
            (table := LongTable(source, layout, choices, spool)).read(part_done)
            is_local[table.dates.local] = source.path
        else:
            is_local[_spool_wide(source, choices, spool, part_done)] = source.path
    if len(is_local) > 1 and not choices.zone:
        raise InputError(
            f"{is_local[True]}: its times have no zone, and those of {is_local[False]} have one, so they cannot be "
            "lined up. Give its zone, as in --time-zone Europe/Berlin or --time-zone UTC."
        )


def _merged(sources: Sequence[Source], choices: Choices, spool: Spool, done: Progress) -> Readings:
    _spool_all(sources, choices, spool, done)
    place = ", ".join(str(source.path) for source in sources[:3]) + (" and the others" if len(sources) > 3 else "")
    names = [*spool.series, *(name for name in spool.other_names if name not in spool.series)]
    if not names:
        raise InputError(f"{place}: no rows of data under the header. Check the export, and the days that it covers.")
    without_time = replace(choices, columns={role: given for role, given in choices.columns.items() if role != "time"})
    selection = Selection(names[: len(spool.series)], WANTED[1:], without_time, place, names)
    selection.require("current_a", "voltage_v")
    titles = {column.key: names[index] for index, column in selection.chosen}
    series = {key: spool.series[name] for key, name in titles.items()}
    columns = {c.key: replace(c, unit="given" * series[c.key].has_unit) for _, c in selection.chosen}
    unused = tuple(name for name in names if name not in titles.values())
    return Readings(Merged(spool, series, place), columns, titles, place, True, choices.date_order, unused)


def names_readings(source: Source) -> bool:
    """Rows of small numbers can pass for a CAN log, but not under such a header."""
    if not source.is_text:
        return False
    if header := find_header(source.lines()):
        titles = split(next(islice(source.lines(), header[0] - 1, None)), header[1])
        if any(column and column.key == "current_a" for column in map(recognise_any, titles)):
            return True
    return bool(find_layout(source))


def _has_a_header(source: Source, choices: Choices) -> bool:
    try:
        return bool(find_layout(source) or Header(source, choices))
    except InputError:
        return False


def open_readings(files: Sequence[Sequence[Source]], choices: Choices, spool: Spool, done: Progress) -> Readings:
    """`files` has each one's sheets. One wide table in order is streamed; all else goes through the spool first."""
    sources: list[Source] = []
    for sheets in files:
        sources += [sheet for sheet in sheets if len(sheets) > 1 and _has_a_header(sheet, choices)] or sheets[:1]
    choices = with_date_order(sources, choices)
    if len(sources) == 1 and not find_layout(sources[0]):
        readings = open_table(sources[0], WANTED, ("time_s", "current_a", "voltage_v"), choices)
        table = readings.blocks
        assert isinstance(table, Table)
        if not (table.is_descending or (table.is_exported and table.has_blanks)):
            return readings
    return _merged(sources, choices, spool, done)
