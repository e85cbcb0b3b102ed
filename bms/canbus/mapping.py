"""The tables that compiled code decodes by, and the slots that it fills."""

from dataclasses import dataclass, field

import numpy as np

from bms.canbus.ids import Ids
from bms.config.file import Config
from bms.config.profile import Diagnostics, Request
from bms.core.numeric import Ints, Records
from bms.core.settings import Pack

CURRENT_SLOT, PACK_VOLTAGE_SLOT, DIRECTION_SLOT, LOWEST_NUMBER_SLOT, HIGHEST_NUMBER_SLOT, FIRST_CELL_SLOT = range(6)

FIELD = np.dtype([(name, np.int64) for name in ("start", "length", "big_endian", "signed", "is_float")])
# A test passes if a field's raw value is among numbers[first:last].
TEST = np.dtype([(name, np.int64) for name in ("field", "first", "last")])
ENTRY = np.dtype(
    [(name, float) for name in ("scale", "offset", "low", "high", "index_scale", "index_offset")]
    + [
        (name, np.int64)
        for name in (
            "field",
            "slot",
            "least_bytes",
            "optional",  # 1 if a shorter frame only lacks it, and is not wrong
            "in_reply",  # 1 if it was asked for, and dates from then
            "first_mux",  # tests[first_mux:last_mux] must all pass for the signal to be in the frame
            "last_mux",
            "valid",  # a test that must pass, or -1
            "not_available",  # a test that must fail
            "most_raw",  # a larger raw value is not available
            "charging",  # for a direction or a flag: the test that makes it `scale`, and not minus that
            "index",  # a field that moves the slot on, or -1
            "first_slot",
            "last_slot",
        )
    ]
)
# A frame of one key, and one value of its first multiplexer, holds entries[first:last].
PAGE = np.dtype([(name, np.int64) for name in ("first", "last")])
MESSAGE = np.dtype([(name, np.int64) for name in ("mux_field", "mux_bytes", "first_page", "pages")])


@dataclass
class Mapping:
    """After the fixed slots come the cells, or the lowest and the highest; the temperatures; and what is reported."""

    names: list[str]
    max_age_s: list[float]
    cell_count: int
    cell_step_v: float
    reported_columns: Ints  # for each of the last slots, its place in `Sample.reported`
    diagnostics: Diagnostics | None
    requests: dict[int, Request]  # by the key of their replies' message, for those that are mapped
    asked_slots: set[int]
    keys: Ints  # sorted
    key_by_name: dict[str, int]
    ids: Ids
    tables: tuple[Records, Records, Records, Records, Records, Ints] = field(repr=False)

    @property
    def cells(self) -> slice:
        return slice(FIRST_CELL_SLOT, FIRST_CELL_SLOT + self.cell_count)

    @property
    def temperatures(self) -> slice:
        return slice(FIRST_CELL_SLOT + self.cell_count, self.reported.start)

    @property
    def reported(self) -> slice:
        return slice(len(self.names) - len(self.reported_columns), len(self.names))

    def pack(self, config: Config) -> Pack:
        pack = config.pack(self.max_age_s[self.cells])
        pack.cell_step_v = self.cell_step_v
        return pack
