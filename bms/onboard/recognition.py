"""Which built-in battery some frames are from. That goes by what they decode to, and never by a name in them.

Each profile is tried at each address whose ids were heard. It fits if its cells are plausible and add up to its pack
voltage, and that sum also counts the cells.
"""

import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from bms import MAX_CELLS
from bms.canbus.builder import build_mapping
from bms.canbus.dbc import Catalogue
from bms.canbus.decoder import VALUE, Decoder
from bms.canbus.frames import Frames, key_of
from bms.canbus.mapping import CURRENT_SLOT, PACK_VOLTAGE_SLOT, Mapping
from bms.config.file import Config
from bms.config.profile import Keys, Profile, built_in_profiles, load_profile, profile_path
from bms.core.numeric import Floats
from bms.core.protect.managed import COLUMNS
from bms.core.section import listed
from bms.files.yamlfile import Document

WORKING_V = (1.5, 4.4)  # of a cell
WIDEST_SPREAD_V = 1.2  # between the cells of one pack
SUM_SHARE = 0.04  # by which the cells' sum may miss the pack voltage, as the two are not read at once
USUAL_CELL_V = 3.7  # for counting the cells of a pack that has sent none
CHARGE_VOLTAGE_RATIO = (0.9, 1.5)  # of the charge voltage that a battery asks for, to its own voltage
LEAST_CELLS_ALONE = 4  # by which a battery is known when nothing else of it is heard
NONE, SOME_CELLS, EXTREMES, EVERY_CELL = range(4)  # what a battery has given


@dataclass(frozen=True)
class Match:
    name: str
    profile: Profile
    address: int | None
    extremes_only: bool
    first_index: int | None  # if the battery numbers its frames otherwise than the profile says
    mapping: Mapping
    values: Floats  # the last, by slot
    cell_count: int
    gives: int
    heard_ids: int  # how many of the profile's

    @property
    def cell_v(self) -> Floats:
        return self.values[self.mapping.cells][: self.cell_count]

    @property
    def has_current(self) -> bool:
        return not math.isnan(self.values[CURRENT_SLOT])

    @property
    def rank(self) -> tuple[float, ...]:
        """Two profiles may differ only in the scale of some temperatures. Under the right one, all agree."""
        temperatures_c = self.values[self.mapping.temperatures]
        read_c = temperatures_c[np.isfinite(temperatures_c)]
        spread_k = float(np.ptp(read_c)) if len(read_c) else 0.0
        readings = bool(self.gives), self.has_current, self.gives
        return *readings, self.profile.preference, self.heard_ids, len(read_c), -spread_k, -(self.address or 0)


def built_in(name: str) -> Profile:
    return load_profile(profile_path(name, Path()))


def config_from(keys: Keys) -> Config:
    return Config.of(Document(Path("the draft"), json.dumps(keys, indent=1)))


@cache
def _keys_by_message(name: str) -> dict[str, int]:
    messages = Catalogue([Path(path) for path in listed(built_in(name).can["dbc"])]).messages
    return {
        f"{message.name} {message.frame_id}": key_of(message.frame_id, message.is_extended_frame)
        for message in messages
    }


def _addresses_heard(name: str, heard: set[int]) -> list[int | None]:
    profile = built_in(name)
    keys = _keys_by_message(name)
    if not (addresses := profile.address):
        channels = profile.diagnostics.channels if profile.diagnostics else []
        return [None] if heard & {*keys.values(), *(key_of(each.reply_id, False) for each in channels)} else []
    moved = [key for message, key in keys.items() if message.split()[0] in addresses.messages or not addresses.messages]
    every = range(addresses.first, addresses.last + 1)
    return [address for address in every if any(key + address - addresses.first in heard for key in moved)]


def _count_cells(profile: Profile, cell_v: Floats, pack_v: float, extremes_only: bool) -> int | None:
    """None if no count makes sense of the pack voltage. Without cells or a pack voltage, it is the usual count."""
    read_v = cell_v[np.isfinite(cell_v)]
    in_a_row = len(cell_v) if len(read_v) == len(cell_v) else int(np.isnan(cell_v).argmax())
    if math.isnan(pack_v):
        if profile.cell_counts and (extremes_only or in_a_row not in profile.cell_counts):
            return profile.cell_counts[0]
        return in_a_row if not extremes_only and in_a_row >= LEAST_CELLS_ALONE else None
    by_sum = pack_v / (float(np.median(read_v)) if len(read_v) else USUAL_CELL_V)
    count = min(profile.cell_counts, key=lambda count: abs(count - by_sum), default=round(by_sum))
    if not len(read_v):
        return count if WORKING_V[0] < pack_v / max(count, 1) < WORKING_V[1] else None
    if (
        not extremes_only
        and abs(in_a_row - by_sum) < SUM_SHARE * by_sum
        and in_a_row in (profile.cell_counts or [in_a_row])
    ):
        return in_a_row
    if extremes_only:  # the mean cell may lie anywhere between the two
        by_sum = float(np.clip(count, pack_v / read_v.max(), pack_v / read_v.min()))
    return count if 2 <= count <= MAX_CELLS and abs(count - by_sum) < SUM_SHARE * by_sum else None


def _gives(cell_v: Floats, count: int, extremes_only: bool) -> int | None:
    """None if those are not a pack's cells."""
    cell_v = cell_v if extremes_only else cell_v[:count]
    read_v = cell_v[np.isfinite(cell_v)]
    if not len(read_v) or (extremes_only and len(read_v) < 2):
        return NONE
    if not WORKING_V[0] < np.median(read_v) < WORKING_V[1] or np.ptp(read_v) > WIDEST_SPREAD_V:
        return None
    if extremes_only:
        return EXTREMES if read_v[0] <= read_v[1] else None
    return EVERY_CELL if len(read_v) == count else SOME_CELLS if count <= len(cell_v) else None


def _has_a_witness(profile: Profile, mapping: Mapping, values: Floats) -> bool:
    """With no cell, any bytes could pass for a pack's voltage. A battery that sends its limits must bear it out."""
    if not (profile.signals.get("reported") or {}).get("charge_voltage"):
        return True
    charge_v = values[mapping.reported][mapping.reported_columns == COLUMNS.index("charge_voltage")][0]
    return bool(CHARGE_VOLTAGE_RATIO[0] < charge_v / values[PACK_VOLTAGE_SLOT] < CHARGE_VOLTAGE_RATIO[1])


def trial_keys(name: str, address: int | None, extremes_only: bool, first_index: int | None = None) -> Keys:
    """A configuration that maps every cell that the profile has."""
    own = built_in(name).signals
    signals: Keys = {}
    if not own.get("current"):  # a configuration must have one, and this one is never looked at
        signals["current"] = {"signal": own["cells"]["index"], "unit": "A"}
    if first_index is not None:
        signals |= {key: {"first_index": first_index} for key in ("cells", "temperatures") if key in own}
    return {
        "name": name,
        "battery": {"profile": name, "address": address, "extremes_only": extremes_only},
        "cell": {"count": 2 if extremes_only else None},
        "signals": signals,
    }


def _trial(
    name: str, address: int | None, extremes_only: bool, first_index: int | None, batches: Sequence[Frames]
) -> Match | None:
    profile = built_in(name)
    mapping = build_mapping(config_from(trial_keys(name, address, extremes_only, first_index)))
    decoder = Decoder(mapping, 1.0)
    for batch in batches:
        decoder.decode(decoder.prepared(batch))
    values = decoder.slots[VALUE].copy()
    if not profile.signals.get("current"):
        values[CURRENT_SLOT] = np.nan
    cell_v = values[mapping.cells]
    if (count := _count_cells(profile, cell_v, values[PACK_VOLTAGE_SLOT], extremes_only)) is None:
        return None
    gives = _gives(cell_v, count, extremes_only)
    has_current = not math.isnan(values[CURRENT_SLOT])
    has_voltage = not math.isnan(values[PACK_VOLTAGE_SLOT])
    # Any bus may have some of these ids by chance, so two of the three must make sense, or else every cell.
    if gives is None or (has_current + has_voltage + bool(gives) < 2 and gives != EVERY_CELL):
        return None
    if gives == NONE and not _has_a_witness(profile, mapping, values):
        return None
    if first_index is not None and math.isnan(cell_v[0]):
        return None
    heard_ids = len({key for batch in batches for key in np.unique(batch.key).tolist()} & set(mapping.ids.masks))
    return Match(name, profile, address, extremes_only, first_index, mapping, values, count, gives, heard_ids)


def _trials(name: str, address: int | None, batches: Sequence[Frames]) -> Iterator[Match | None]:
    cells = built_in(name).signals.get("cells")
    if cells:
        counts_from_1 = isinstance(cells, dict) and cells.get("first_index") == "1"
        from_0 = _trial(name, address, False, 0, batches) if counts_from_1 else None
        yield from_0 or _trial(name, address, False, None, batches)
    if built_in(name).signals.get("cell_min"):
        yield _trial(name, address, True, None, batches)


def recognise(batches: Sequence[Frames], only: str | None = None) -> list[Match]:
    """The best first."""
    heard = {key for batch in batches for key in np.unique(batch.key).tolist()}
    matches = [
        match
        for name in ([only] if only else built_in_profiles())
        for address in _addresses_heard(name, heard)
        for match in _trials(name, address, batches)
        if match
    ]
    matches.sort(key=lambda match: match.rank, reverse=True)
    if matches and len(addresses_of(matches[0], matches)) > 1 and matches[0].profile.like:
        # These are modules of one rack. The rating that was given is that of the whole, which has frames of its own.
        matches.sort(key=lambda match: match.address is not None or not match.gives)
    return matches


def addresses_of(best: Match, matches: Sequence[Match]) -> list[int]:
    """At which the same kind of battery was heard."""
    return sorted({match.address for match in matches if match.name == best.name and match.address is not None})
