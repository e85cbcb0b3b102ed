"""Several tables, wide or long, read into the spool."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from bms.errors import InputError
from bms.files.account import OTHER_THINGS, Account
from bms.files.choices import Choices
from bms.files.header import Header
from bms.files.layout import find_layout
from bms.files.longtable import LongTable
from bms.files.selection import Selection
from bms.files.series import Name, Series, Spool
from bms.files.table import Table
from bms.files.text import Source
from bms.files.timeline import Timeline

Progress = Callable[[float], None]


class _Wide:
    """A table with a column for each quantity. Which are wanted is known only when all files have been seen."""

    def __init__(self, source: Source, choices: Choices) -> None:
        self.source = source
        header = Header(source, choices)
        time = {role: names for role, names in choices.columns.items() if role == "time"}
        times = Selection(header.titles, ["time_s"], Choices({"cells": []} | time), header.place)
        times.require("time_s")
        found = [(index, column) for index, title in enumerate(header.titles) if (column := choices.column(title))]
        found = [pair for pair in found if pair[1].quantity not in (None, "time") and pair[1].key != "soc_ref"]
        self.columns = {header.titles[index].strip(): column for index, column in found}
        self.other_names = [title.strip() for title in header.titles if not choices.column(title)]
        self.table = Table(source, header, times.chosen + found, choices)

    def read(self, spool: Spool, done: Progress) -> None:
        spool.other_names |= dict.fromkeys(self.other_names)
        table = self.table
        for block in table:
            for values, (title, column) in zip(block.T[1:], self.columns.items(), strict=True):
                series = spool.series_of(Name(title), changes_only=table.has_blanks)
                series.has_unit |= bool(column.unit)
                points = np.column_stack([block[:, 0] + table.origin_s, values])
                spool.add(series, points[~np.isnan(points).any(axis=1)], self.source.path)
            done(self.source.progress())


class Batch:
    """Puts files into the spool. One that cannot be read is left out, if the others are enough."""

    def __init__(self, sources: Sequence[Source], choices: Choices, spool: Spool) -> None:
        self._choices, self._spool = choices, spool
        self.errors: list[InputError] = []
        self.accounts: dict[Path, Account] = {}
        self.wide_paths: set[Path] = set()
        self._tables: list[tuple[Source, _Wide | LongTable]] = []
        for source in sources:
            with self._left_out_if_wrong(source):
                layout = find_layout(source)
                table = LongTable(source, layout, choices, spool) if layout else _Wide(source, choices)
                self._tables.append((source, table))

    @contextmanager
    def _left_out_if_wrong(self, source: Source) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self._spool.withdraw(source.path)
            self.errors.append(error)

    def read(self, done: Progress) -> None:
        """The wide tables go in the order of their times, as the clocks may have gone back between two."""
        self._tables.sort(key=lambda pair: np.nan_to_num(pair[1].table.first_s) if isinstance(pair[1], _Wide) else 0)
        timelines: dict[tuple[str, ...], Timeline] = {}  # of the last table with those columns
        is_local = {}
        for number, (source, one) in enumerate(self._tables):

            def part_done(share: float, before: int = number) -> None:
                done((before + share) / len(self._tables))

            with self._left_out_if_wrong(source):
                if isinstance(one, _Wide):
                    if earlier := timelines.get(tuple(one.columns)):
                        one.table.timeline.follow(earlier, one.table.first_s)
                    one.read(self._spool, part_done)
                    timelines[tuple(one.columns)] = one.table.timeline
                    self.wide_paths.add(source.path)
                else:
                    one.read(part_done)
                table = one.table if isinstance(one, _Wide) else one
                self.accounts[source.path] = table.account
                is_local[table.dates.local] = source.path
        if len(is_local) > 1 and not self._choices.zone:
            raise InputError(
                f"{is_local[True]}: its times have no zone, and those of {is_local[False]} have one, so they cannot be "
                "lined up. Give its zone, as in --time-zone Europe/Berlin or --time-zone UTC."
            )

    def account(self, chosen: Sequence[Series], others: Sequence[Series]) -> Account:
        whole = Account.joined(self.accounts.values())
        for path in self.wide_paths - {part.path for series in chosen for part in series.parts}:
            whole.left_out[OTHER_THINGS] += self.accounts[path].rows_used
        parts = (part for series in others for part in series.parts if part.path not in self.wide_paths)
        whole.left_out[OTHER_THINGS] += sum(part.length for part in parts)
        whole.unread_files = [str(error) for error in self.errors]
        return whole
