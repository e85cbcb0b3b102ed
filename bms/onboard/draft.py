"""A commented draft of a configuration, from DBC files and perhaps a log."""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from cantools.database import DecodeError

from bms import MAX_CELLS
from bms.canbus.builder import build_mapping
from bms.canbus.dbc import Catalogue, Found
from bms.canbus.frames import Frames
from bms.canbus.ids import Ids
from bms.canbus.mapping import CURRENT_SLOT, PACK_VOLTAGE_SLOT
from bms.config.file import Config
from bms.core.numeric import Bools
from bms.errors import InputError
from bms.files.modelfile import built_in_names, load_model
from bms.onboard import candidates
from bms.onboard.candidates import Family
from bms.onboard.patterns import patterns, shortest_name
from bms.onboard.remarks import NAME_REMARK, NO_THERMOMETER, doubt, left_out, put_max_age
from bms.onboard.section import Section
from bms.onboard.survey import Survey

UNKNOWN_CAPACITY_AH = 100.0
UNKNOWN_COUNT = 16
EXTREMES = ("cell_min", "cell_max")
USUAL_MODEL = "nmc"
OVER_MAX_V = 0.15  # a charger may take a cell this far over the end of its model
Batches = Callable[[], Iterator[Frames]]


def model_names() -> str:
    return ", ".join(name for name in built_in_names() if "_" not in name)


def likeliest_model(highest_v: float, usual_v: float) -> str:
    """A chemistry with a top knee, if the cells keep under that. The others' voltages are too alike to tell apart."""
    for name in built_in_names():
        model = load_model(name)
        knee = model.properties.top_knee
        if knee and usual_v < knee.full_v and highest_v < model.max_v + OVER_MAX_V:
            return name
    return USUAL_MODEL


class Draft:
    def __init__(self, dbc: list[Path], capacity_ah: float | None) -> None:
        self._dbc, self._capacity_ah, self._catalogue = dbc, capacity_ah, Catalogue(dbc)
        self._heard: Counter[int] = Counter()
        self._root, self._cell, self._signals = Section(), Section(), Section()
        self._notes: list[str] = []
        self.ids = Ids(self._catalogue.messages, strict=False)

    def _choose_senders(self, bus: Section, cells: Family, currents: list[Found]) -> None:
        """Where several send one message, the draft is of the first."""
        for found in [*cells.signals, *currents[:1]]:
            if len(senders := sorted(self.ids.addresses.of.get(found.key, ()))) > 1:
                said = ", ".join(f"0x{sender:02X}" for sender in senders)
                bus.put("source_address", f"0x{senders[0]:02X}", f"GUESS: the log has packs at {said}")
        firsts = zip(("cells",) if "cells" in self._signals.values else EXTREMES, cells.signals, strict=False)
        for key, found in [*firsts, *(("current", found) for found in currents[:1])]:
            if len(buses := self.ids.heard_on.of.get(found.key, [])) > 1:
                self._signals.values[key].put("bus", buses[0], f"GUESS: its id is on buses {', '.join(buses)}")

    def _seen(self, batches: Batches, found: Found) -> list[float]:
        """The first few thousand values of one signal."""
        values: list[float] = []
        for batch in batches():
            for n in np.flatnonzero(self.ids.translate(batch).key == found.key):
                with suppress(DecodeError, KeyError):
                    decoded: Any = found.message.decode(batch.payload(int(n)), decode_choices=False)
                    values.append(decoded[found.signal.name])
            if len(values) > 5000:
                break
        return values

    def _series(self, family: Family, batches: Batches | None) -> Section:
        section = Section()
        said = f"{len(family.signals)} signals" + (f"; GUESS: {family.rival} has the same" if family.rival else "")
        section.put("signal", patterns(self._catalogue, family.signals), said if len(family.signals) > 1 else "")
        if family.unit:
            section.put("unit", family.unit, "GUESS: the DBC gives none")
        if family.valid:
            section.put("valid", family.valid)
            flag = family.signals[0].message.get_signal_by_name(
                family.valid.replace("{signal}", family.signals[0].signal.name)
            )
            if not any(str(name).lower() == "valid" for name in (flag.choices or {}).values()):
                section.put(
                    "valid_value", "0" if "invalid" in flag.name.lower() else "1", "GUESS: from the flag's name"
                )
        if family.index:
            seen = self._seen(batches, family.index) if batches else []
            first = int(min(min(seen, default=0), 1))
            count = min(int(max(seen) - first + 1) * len(family.signals), MAX_CELLS) if seen else UNKNOWN_COUNT
            section.put("index", family.index.signal.name)
            section.put("first_index", first, "" if seen else "GUESS: the first reading's index")
            section.put("count", count, "the highest index in the log" if seen else "GUESS: set how many there are")
        return section

    def _extremes(self, family: Family) -> None:
        self._cell.put("count", UNKNOWN_COUNT, "GUESS: set the number of cells in series")
        for key, found in zip(EXTREMES, family.signals, strict=True):
            self._signals.put(key, section := Section(), "the DBC has no signal for each cell" * (key == EXTREMES[0]))
            section.put("signal", shortest_name(self._catalogue, found))
            if family.unit:
                section.put("unit", family.unit, "GUESS: the DBC gives none")
            if number := candidates.number_of(found):
                section.put("number", shortest_name(self._catalogue, number))
                section.put("first_number", 1, "GUESS: 0 if the pack counts its cells from 0")

    def _current(self, currents: list[Found]) -> Section:
        section = Section()
        if not currents:
            section.put(
                "signal", "CURRENT", "GUESS: no current in the DBC. Add the sensor's DBC above, and name its signal"
            )
            return section
        others = ", ".join(found.name for found in currents[1:4])
        section.put(
            "signal", shortest_name(self._catalogue, currents[0]), f"GUESS: it could also be {others}" if others else ""
        )
        if direction := candidates.direction_of(currents[0]):
            section.put("direction", direction[0].signal.name)
            section.put("charging", direction[1])
        else:
            section.put("positive", "charge", "GUESS: `bms check` tells, once the pack is under load")
        return section

    def _leave_out_empty(self, section: Section, family: Family, empty: Bools) -> None:
        if family.index:
            section.values["count"] = max(len(np.trim_zeros(~empty, "b")), 1)
        elif empty.any():
            kept = [found for found, unused in zip(family.signals, empty, strict=True) if not unused]
            unused = [found.signal.name for found, unused in zip(family.signals, empty, strict=True) if unused]
            section.put("signal", patterns(self._catalogue, kept) if kept else [], f"{len(kept)} signals")
            self._notes += left_out(unused, "they are empty slots in the log")

    @staticmethod
    def _set_age(section: Section, rates_hz: Any, default_s: float) -> None:
        if (rates_hz > 0).any():
            put_max_age(section, 1 / np.quantile(rates_hz[rates_hz > 0], 0.2), default_s)

    def _refine_cells(self, survey: Survey, family: Family) -> None:
        """An empty slot is never valid, or holds the least that its signal can. A cell that is merely low is kept."""
        slots, section = survey.mapping.cells, self._signals.values["cells"]
        cell_v = survey.values[slots]
        empty = np.isnan(cell_v) & (survey.refused[slots] > 0)
        empty |= cell_v < candidates.least_v(family) + survey.mapping.cell_step_v / 2
        self._leave_out_empty(section, family, empty)
        self._set_age(section, survey.rates_hz[slots][~empty], 10)

    def _refine_temperatures(self, survey: Survey, families: list[Family]) -> None:
        sections: list[Section] = self._signals.values["temperatures"]
        first = survey.mapping.temperatures.start
        for section, family in zip(sections, families, strict=True):
            slots = slice(first, first := first + section.values.get("count", len(family.signals)))
            self._leave_out_empty(section, family, np.isnan(survey.values[slots]))
            self._set_age(section, survey.rates_hz[slots], 10)
        sections[:] = [section for section in sections if section.values["signal"]]
        if not sections:
            del self._signals.values["temperatures"]

    def _refine(self, batches: Batches, cells: Family, temperatures: list[Family]) -> None:
        config = Config.model_validate(self._root.data())
        survey = Survey(mapping := build_mapping(config), config.cell.capacity_ah or UNKNOWN_CAPACITY_AH)
        for batch in batches():
            survey.add(batch, float(batch.time_s[-1]))
        values = survey.values
        cell_v = values[mapping.cells]
        if np.isnan(cell_v).all():
            raise InputError(
                f"The log has no valid reading of {cells.signals[0].name}. Check that the DBC is this pack's."
            )
        usual_v = float(np.nanmedian(cell_v))
        if config.signals.cells:
            self._refine_cells(survey, cells)
        else:
            for key in EXTREMES:
                self._set_age(self._signals.values[key], survey.rates_hz[mapping.cells], 10)
            if 2 <= (count := values[PACK_VOLTAGE_SLOT] / usual_v) <= MAX_CELLS:
                self._cell.put("count", round(count), f"GUESS: the pack's voltage is that of {count:.1f} cells")
        if temperatures:
            self._refine_temperatures(survey, temperatures)
        current: Section = self._signals.values["current"]
        self._set_age(current, survey.rates_hz[[CURRENT_SLOT]], 5)
        if survey.sign() and "positive" in current.values:
            current.put("positive", "charge" if survey.sign() > 0 else "discharge", "the log's voltages show this")
        model = likeliest_model(survey.highest_v, min(usual_v, float(np.nanmedian(survey.first_v))))
        self._cell.put("model", model, f"GUESS: the cells are at {usual_v:.2f} V. Or {model_names()}, a file")
        if 4.22 < survey.highest_v < 4.45:
            self._cell.put(
                "max_v", math.ceil(survey.highest_v * 20 - 0.1) / 20, "GUESS: the log reaches this; see the data sheet"
            )

    def text(self, batches: Batches | None) -> str:
        catalogue, heard, signals = self._catalogue, self._heard, self._signals
        for batch in batches() if batches else []:
            heard.update(self.ids.translate(batch).key.tolist())
        each = candidates.find_cells(catalogue, heard)
        if (cells := each or candidates.find_extremes(catalogue, heard)) is None:
            raise InputError(
                f"{', '.join(map(str, self._dbc))}: no signals for each cell's voltage, nor for the lowest and "
                "highest. Add a DBC that has them, as in `bms init car.dbc cells.dbc`."
            )
        currents = candidates.find_currents(catalogue, heard)
        temperatures, elsewhere = candidates.find_temperatures(catalogue, heard)
        self._notes += left_out([found.name for found in elsewhere], "they have no unit, or are not on the cells")
        self._cell.put("model", USUAL_MODEL, f"GUESS: {model_names()}, or a file from `bms fit`")
        stated = candidates.find_capacity(catalogue, heard)
        said_ah = float(np.median(self._seen(batches, stated) or [0])) if stated and batches else 0
        source = (
            f"GUESS: the log's {stated.name}; the rating is better"
            if stated and said_ah > 0
            else "GUESS: set the rated capacity of one series element"
        )
        self._cell.put(
            "capacity_ah",
            self._capacity_ah or (said_ah if said_ah > 0 else UNKNOWN_CAPACITY_AH),
            "" if self._capacity_ah else source,
        )
        signals.put("current", self._current(currents))
        if each:
            signals.put("cells", self._series(cells, batches))
        else:
            self._extremes(cells)
        if temperatures:
            signals.put("temperatures", [self._series(family, batches) for family in temperatures])
        if pack_voltage := candidates.find_pack_voltage(catalogue, currents[0] if currents else None):
            signals.put("pack_voltage", shortest_name(catalogue, pack_voltage))
        bus = Section()
        bus.put("interface", "socketcan")
        bus.put("channel", "can0", "GUESS: see `ip link`")
        bus.put("dbc", [str(path.resolve()) for path in self._dbc])
        self._choose_senders(bus, cells, currents)
        self._root.put("name", self._dbc[0].name.split(".")[0][:64] or "pack", NAME_REMARK)
        for key, value in (("cell", self._cell), ("can", bus), ("signals", signals)):
            self._root.put(key, value)
        if batches and currents:
            self._refine(batches, cells, temperatures)
        if "temperatures" not in signals.values:
            self._notes.append(f"# {doubt(NO_THERMOMETER)}")
        return "\n".join(
            [
                "# A draft by `bms init`. Look at each GUESS, then run `bms check --config` on this file.",
                *self._root.lines(),
                *self._notes,
                "",
                "# Nothing is sent anywhere until you ask for it:",
                "# mqtt: {host: localhost, home_assistant: true}",
                "# can_out: {base_id: 0x660}",
            ]
        )
