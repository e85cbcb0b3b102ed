"""A pack's readings from one table or several, wide or long."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice

from bms.errors import InputError
from bms.files.account import Account
from bms.files.batch import Batch, Progress
from bms.files.choices import Choices
from bms.files.columns import Column
from bms.files.dates import find_date_order, needs_an_order
from bms.files.header import WITHIN_LINES, Header, find_header, split
from bms.files.layout import find_layout
from bms.files.merging import Merged
from bms.files.names import recognise_any
from bms.files.naming import named, one_ends_first, with_renamed_joined
from bms.files.selection import THERMOMETERS, Selection
from bms.files.series import Series, Spool
from bms.files.table import Table
from bms.files.text import Source

WANTED = (
    *("time_s", "current_a", "temperature_c", THERMOMETERS, "pack_v", "cell_min_number", "cell_max_number"),
    *("battery_soh", "voltage_v", "cell_min_v", "cell_max_v"),
)
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Readings:
    blocks: Table | Merged
    account: Account  # it is whole once the blocks have been read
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
    return Readings(table, table.account, columns, titles, header.place, table.is_exported, choices.date_order, unused)


def _select(spooled: dict[str, Series], other_names: Iterable[str], choices: Choices, place: str) -> Selection:
    if not (names := [*spooled, *(name for name in other_names if name not in spooled)]):
        raise InputError(f"{place}: no rows of data under the header. Check the export, and the days that it covers.")
    without_time = replace(choices, columns={role: given for role, given in choices.columns.items() if role != "time"})
    selection = Selection(
        list(spooled),
        WANTED[1:],
        without_time,
        place,
        all_names=names,
        one_ends_first=lambda one, other: one_ends_first(spooled[one], spooled[other]),
    )
    selection.require("current_a", "voltage_v")
    return selection


def _merged(sources: Sequence[Source], choices: Choices, spool: Spool, done: Progress) -> Readings:
    batch = Batch(sources, choices, spool)
    batch.read(done)
    place = ", ".join(str(source.path) for source in sources[:3]) + (" and the others" if len(sources) > 3 else "")
    spooled = with_renamed_joined(named(spool.series), choices)
    try:
        selection = _select(spooled, spool.other_names, choices, place)
    except InputError as error:
        raise next(iter(batch.errors), error) from None  # what is lacking may be in a file that was left out
    for unread in batch.errors:
        log.warning("This file is left out. %s", unread)
    names = list(spooled)
    titles = {column.key: names[index] for index, column in selection.chosen}
    chosen = {key: spooled.pop(name) for key, name in titles.items()}
    columns = {c.key: replace(c, unit="given" * chosen[c.key].has_unit) for _, c in selection.chosen}
    unused = tuple(name for name in dict.fromkeys([*spooled, *spool.other_names]) if name not in titles.values())
    merged = Merged(spool, chosen, place)
    account = batch.account(list(chosen.values()), list(spooled.values()))
    account.left_out += merged.left_out
    return Readings(merged, account, columns, titles, place, True, choices.date_order, unused)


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
