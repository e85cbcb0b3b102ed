"""Tables of a pack as the engine's blocks. Reference columns are never read."""

import logging
import math
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from bms.core.numeric import Floats
from bms.core.sample import CURRENT_A, GAP_S, PACK_V, TIME_S, Block
from bms.core.screen.suspects import LOWEST_V
from bms.core.screen.thermometers import HELD_S
from bms.core.sign import sign_shown
from bms.errors import InputError
from bms.files.conventions import (
    MILLIVOLTS,
    Conventions,
    are_fahrenheit,
    cell_step_v,
    lacks_a_sign,
    mean_cell_v,
    to_volts,
    usual,
)
from bms.files.readings import Readings
from bms.files.selection import some_names
from bms.files.table import Table

CURRENT_HOLD_S = 30.0  # a blank current is the last one for this long, as in a log of mixed rates
FIRST_VALUES = 1_000_000  # from which the conventions are settled
MOST_CELL_V = 6.0  # a higher voltage is that of several cells, or is in mV
MOST_SOH = 1.5  # a higher one is in percent
UNUSED_SHOWN = 12  # of the kinds of name that an export has beside the pack's readings
_PACK_KEYS = ("time_s", "current_a", "pack_v", "cell_min_number", "cell_max_number")  # as a Block has them
_WORDS = {"current_a": "Current", "temperature_c": "Temperature", "pack_v": "Pack voltage", "time_s": "Time"}
_WORDS |= {"battery_soh": "Its own SOH"}
_OF_A_CAR = re.compile(
    r"pack (amps|current|amperage.*)", re.IGNORECASE
)  # LeafSpy's and Orion's, which count a discharge
log = logging.getLogger(__name__)


class _Hold:
    """Fills a column's blanks with its last value for a while, also from one block to the next."""

    def __init__(self, longest_s: float) -> None:
        self._longest_s = longest_s
        self._last = 0.0, math.nan  # a time, and the value then

    def filled(self, time_s: Floats, values: Floats) -> Floats:
        time_s, values = np.append(self._last[0], time_s), np.append(self._last[1], values)
        last = np.maximum.accumulate(np.where(np.isnan(values), 0, np.arange(len(values))))
        self._last = time_s[last[-1]], values[last[-1]]
        return np.where(time_s - time_s[last] <= self._longest_s, values[last], np.nan)[1:]


class TableSamples:
    """`positive` is the user's word on the current's sign, and `count` on the number of cells.

    A count that is not binding is a configuration's, which gives way to a table that has a column for each cell.
    """

    def __init__(self, readings: Readings, positive: str | None, count: int | None, is_count_binding: bool) -> None:
        self._readings, self._keys = readings, readings.blocks.keys
        self.untimed = "paired_a" in self._keys  # each reading was stamped on its way, and not when it was measured
        self.extremes_only = "cell_min_v" in self._keys
        numbered = sum(column.cell_number is not None for column in readings.columns.values())
        self.thermometers = [key for key in self._keys if key.startswith("temperature_")]
        self._without_unit = [key for key in self.thermometers if not readings.columns[key].unit]
        self._cell_keys = self._keys[-(2 if self.extremes_only else numbered or 1) :]
        if not (numbered or self.extremes_only or "voltage_v" in self._keys):
            self._cell_keys = ["pack_v"]
        self.claimed_soh = math.nan  # the last that the battery itself gave
        self._rest = iter(readings.blocks)
        self._first = self._first_blocks()
        first = np.concatenate(self._first)
        self.voltage_only = not (numbered or self.extremes_only) and self._is_of_a_whole_pack(first, count)
        self._in_series = (count or 1) if self.voltage_only else 1
        has_slots = not (self.extremes_only or self.voltage_only)
        self._unused = self._unused_slots(first, count if is_count_binding else None) if has_slots else 0
        self._cell_keys = self._cell_keys[: self.cell_count - self._unused]
        self.conventions = self._units(first)
        self._convert(first)
        self.conventions = replace(self.conventions, sign=self._sign(first, positive))
        if readings.is_exported and not self.voltage_only:
            self.conventions = replace(self.conventions, cell_step_v=cell_step_v(self._cell_v(first)))
        if not self._is_our_own:
            self._warn_if_slow(first[:, 0])
        self.cells_in_series = self._cells_in_series(first) if self.extremes_only else None

    @property
    def cell_count(self) -> int:
        """Of the columns of voltages."""
        return len(self._cell_keys)

    @property
    def origin_s(self) -> float:
        """Add it to a sample's time to get the date."""
        return self._readings.blocks.origin_s

    def progress(self) -> float:
        return self._readings.blocks.progress()

    @property
    def _is_our_own(self) -> bool:
        return self._readings.titles["current_a"].lower() == "current_a" and not self._readings.is_exported

    def _cell_v(self, block: Floats) -> Floats:
        first = self._keys.index(self._cell_keys[0])
        return block[:, first : first + self.cell_count]

    def _column(self, block: Floats, key: str) -> Floats:
        return block[:, self._keys.index(key)] if key in self._keys else np.full(len(block), np.nan)

    def _first_blocks(self) -> list[Floats]:
        blocks: list[Floats] = []
        for block in self._rest:
            blocks.append(block)
            enough = self._is_our_own and (self._cell_v(block) > 0).any()
            if enough or sum(one.size for one in blocks) > FIRST_VALUES:
                break
        return blocks

    def _is_of_a_whole_pack(self, first: Floats, count: int | None) -> bool:
        """The one voltage that there is."""
        usual_v = usual(self._cell_v(first))
        if count:
            return not usual_v < MOST_CELL_V
        if self._cell_keys == ["pack_v"] or MOST_CELL_V < usual_v < MILLIVOLTS[0]:
            raise InputError(
                f"{self._readings.place}: {self._readings.titles[self._cell_keys[0]]!r} is the voltage of a whole "
                "pack, and no cell has a column such as cell_1_v. Say how many are in series, with --cell-count."
            )
        return False

    def _unused_slots(self, first: Floats, count: int | None) -> int:
        """A board for 24 cells exports 0 V for the last eight if it has 16."""
        if count and count > self.cell_count:
            raise InputError(
                f"{self._readings.place}: {self.cell_count} cells were found, and --cell-count says {count}. "
                "Export them all, or name them with --column."
            )
        if count:
            return self.cell_count - count
        cell_v = self._cell_v(first)
        is_used = np.asarray((abs(cell_v) > 0).any(axis=0) | np.isnan(cell_v).all(axis=0))
        return 0 if self._is_our_own else int(is_used[::-1].argmax())

    def _units(self, first: Floats) -> Conventions:
        columns = self._readings.columns
        usual_v = usual(self._cell_v(first)) / self._in_series
        millivolts = MILLIVOLTS[0] < usual_v < MILLIVOLTS[1] and not columns[self._cell_keys[-1]].unit
        if (usual_v > MOST_CELL_V and not millivolts) or (self.voltage_only and usual_v < LOWEST_V):
            in_mv = usual_v > MILLIVOLTS[0]
            fix = "If it is in mV, say so in the header: cell_1_mv" if in_mv else "Give each cell a column: cell_1_v"
            fix = "Check --cell-count" if self.voltage_only else fix
            place = self._readings.place
            raise InputError(f"{place}: a voltage of {usual_v:g} is not that of one cell in volts. {fix}.")
        in_doubt = [] if self._is_our_own else self._without_unit
        return Conventions(millivolts, are_fahrenheit([usual(self._column(first, key)) for key in in_doubt]))

    def _convert(self, block: Floats) -> None:
        cell_v = self._cell_v(block)
        if self._readings.is_exported:  # LeafSpy marks a cell that is being balanced with a minus sign
            np.abs(cell_v, out=cell_v)
        if self.voltage_only:
            cell_v /= self._in_series
        if not self._readings.columns[self._cell_keys[-1]].unit:
            to_volts(cell_v)
        for key in self._without_unit if self.conventions.fahrenheit else ():
            degrees = self._column(block, key)
            degrees[:] = (degrees - 32) / 1.8
        for key in ("current_a", "paired_a") if self.conventions.sign < 0 else ():
            self._column(block, key)[:] *= -1

    def _sign(self, first: Floats, positive: str | None) -> int:
        if positive or self._is_our_own:
            return -1 if positive == "discharge" else 1
        current_a = self._column(first, "paired_a" if "paired_a" in self._keys else "current_a")
        held_a = _Hold(CURRENT_HOLD_S).filled(first[:, 0], current_a)
        mean_v, title = mean_cell_v(self._cell_v(first)), self._readings.titles["current_a"]
        if lacks_a_sign(held_a, mean_v):
            raise InputError(
                f"{self._readings.place}: {title!r} has one sign both in charge and in discharge. Give it a sign. "
                "For a cycler's file, ionworksdata does that: see `From a cycler` in the manual's page on Python."
            )
        if sign := sign_shown(first[:, 0], held_a, mean_v):
            return sign
        sign = -1 if self._readings.is_exported and _OF_A_CAR.fullmatch(title) else 1
        if np.nan_to_num(current_a).any():
            log.warning(
                "%s: the first rows do not show the sign of %r. It is taken to be positive in %s; if not, give "
                "--positive %s",
                *(self._readings.place, title, *("charge", "discharge")[::sign]),
            )
        return sign

    def _warn_if_slow(self, time_s: Floats) -> None:
        if len(time_s) > 1 and (step_s := np.median(np.diff(time_s))) > GAP_S:
            log.warning(
                "%s: the rows are %.0f minutes apart, so the charge between them is a guess. "
                "Closer rows give a surer answer",
                *(self._readings.place, step_s / 60),
            )

    def _cells_in_series(self, first: Floats) -> int | None:
        """The pack's voltage lies between that many times its lowest and its highest cell. None if several fit."""
        lowest_v, highest_v = self._cell_v(first).T
        rows = (lowest_v > 1) & (highest_v > 1) & ((pack_v := self._column(first, "pack_v")) > 1)
        if not rows.any():
            return None
        least = math.ceil(0.998 * np.median(pack_v[rows] / highest_v[rows]))
        most = math.floor(1.002 * np.median(pack_v[rows] / lowest_v[rows]))
        return least if least == most > 1 else None

    def taken(self) -> list[tuple[str, str]]:
        """Which columns were taken for what, for people. Empty if they have our own names."""
        titles, conventions = self._readings.titles, self.conventions
        if self._is_our_own and conventions == Conventions() and not (self._unused or self._readings.unused):
            return []
        first, last = titles[self._cell_keys[0]], titles[self._cell_keys[-1]]
        cells = f"{first} and {last}" if self.extremes_only else f"{first} to {last}" if first != last else first
        order = {"dmy": ", with the day first", "mdy": ", with the month first"}.get(
            self._readings.date_order or "", ""
        )
        has_day_numbers = isinstance(self._readings.blocks, Table) and self._readings.blocks.has_day_numbers
        remarks = {
            "time_s": order + ", as a spreadsheet's day numbers" * has_day_numbers,
            "current_a": ", positive in " + ("charge" if conventions.sign > 0 else "discharge"),
            "temperature_c": "".join(f", {titles[key]}" for key in self.thermometers[1:])
            + ", in degrees Fahrenheit" * conventions.fahrenheit,
        }
        cells += ", in mV" * conventions.millivolts
        cells += f", in steps of {1000 * conventions.cell_step_v:.0f} mV" * bool(conventions.cell_step_v)
        cells += f"; {self._unused} more are left out as unused" * bool(self._unused)
        kind = (
            "Lowest and highest cell" if self.extremes_only else f"{self.cell_count} cells" if first != last else "Cell"
        )
        if self.voltage_only:
            kind, cells = "Cells", f"none, so the mean of {self._in_series} is taken from {cells}"
        others = [(word, titles[key] + remarks.get(key, "")) for key, word in _WORDS.items() if key in titles]
        if "temperature_c" not in titles:
            others.append(("Temperature", "none, so the limits do not allow for frost or heat"))
        if unused := self._readings.unused:
            others.append(("Not used", some_names(unused, most=UNUSED_SHOWN)))
        return [(kind, cells), *others]

    def _probes_c(self, values: Floats, holds: dict[str, _Hold]) -> Floats:
        """The engine allows for a row without any temperature, but not for thermometers that are logged in turns."""
        if len(holds) < 2:
            return self._column(values, "temperature_c")[:, None].copy()
        return np.column_stack([hold.filled(values[:, 0], self._column(values, key)) for key, hold in holds.items()])

    def __iter__(self) -> Iterator[Block]:
        current = _Hold(CURRENT_HOLD_S)
        thermometers = {key: _Hold(HELD_S) for key in self.thermometers}
        for values in chain(self._first, self._rest):
            self._convert(values)
            pack = np.column_stack([self._column(values, key) for key in _PACK_KEYS])
            pack[:, CURRENT_A] = current.filled(pack[:, TIME_S], pack[:, CURRENT_A])
            cell_v = self._cell_v(values).copy()
            if self.voltage_only:  # the mean cell stands for the lowest and the highest
                pack[:, PACK_V] = self._in_series * cell_v[:, 0]
                cell_v = cell_v.repeat(2, axis=1)
            none = np.empty((len(values), 0))
            paired_a = self._column(values, "paired_a")[:, None].copy() if self.untimed else none
            probes_c = self._probes_c(values, thermometers)
            yield Block(pack, cell_v, paired_a, probes_c, none, may_be_blank=True)
            self._note_claim(self._column(values, "battery_soh"))

    def _note_claim(self, soh: Floats) -> None:
        if len(claimed := soh[soh > 0]):
            self.claimed_soh = float(claimed[-1] / (100 if claimed[-1] > MOST_SOH else 1))
