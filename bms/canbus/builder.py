"""From the configuration's `signals` to a Mapping."""

import re
from collections.abc import Collection, Iterable

import numpy as np
from cantools.database.can import Signal as DbcSignal

from bms import MAX_CELLS
from bms.canbus import unavailable
from bms.canbus.dbc import Catalogue, Found
from bms.canbus.frames import key_of
from bms.canbus.ids import Ids, is_j1939
from bms.canbus.mapping import (
    CURRENT_SLOT,
    DIRECTION_SLOT,
    ENTRY,
    FIELD,
    FIRST_CELL_SLOT,
    HIGHEST_NUMBER_SLOT,
    LOWEST_NUMBER_SLOT,
    MESSAGE,
    PACK_VOLTAGE_SLOT,
    PAGE,
    TEST,
    Mapping,
)
from bms.canbus.topics import Topics
from bms.config.file import Config
from bms.config.profile import Diagnostics
from bms.config.signals import Current, Extreme, Flags, Reported, Series, Signal
from bms.core.protect import managed
from bms.core.sample import MOST_C_RATE
from bms.core.screen.suspects import HIGHEST_V, LOWEST_V
from bms.errors import nearest
from bms.files.units import EXAMPLES, Quantity, conversion
from bms.files.yamlfile import Place

PLAUSIBLE: dict[Quantity, tuple[float, float]] = {"voltage": (LOWEST_V, HIGHEST_V), "temperature": (-39.9, 120.0)}
_REPORTED: dict[str, tuple[Quantity, tuple[float, float]]] = {  # with the range that is plausible
    "charge_limit": ("current", (-np.inf, np.inf)),
    "discharge_limit": ("current", (-np.inf, np.inf)),
    "charge_voltage": ("voltage", (LOWEST_V, HIGHEST_V * MAX_CELLS)),
    "discharge_voltage": ("voltage", (LOWEST_V, HIGHEST_V * MAX_CELLS)),
    "soc": ("fraction", (-0.001, 1.1)),
    "soh": ("fraction", (0.0, 1.5)),
}
ALARM_AGE_S = 10.0  # some batteries send their alarms only while there are any
SHOWN_AGE_S = 60.0  # of a battery's own SOC and SOH

MOST_PAGES = 1024
Chain = list[tuple[DbcSignal, list[int]]]  # multiplexers, outermost first, with the values that select a signal


def _bytes_needed(signal: DbcSignal) -> int:
    first_bit = signal.start if signal.byte_order == "little_endian" else signal.start // 8 * 8 + 7 - signal.start % 8
    return (first_bit + signal.length + 7) // 8


class Builder:
    def __init__(
        self, catalogue: Catalogue, addresses: Collection[int] = (), diagnostics: Diagnostics | None = None
    ) -> None:
        self._catalogue, self._addresses = catalogue, addresses
        self._diagnostics = diagnostics
        self._requests = {request.message: request for request in (diagnostics.requests if diagnostics else ())}
        self._reported_columns: list[int] = []
        self._buses: dict[int, str] = {}
        self.names, self.max_age_s = [""] * FIRST_CELL_SLOT, [np.inf] * FIRST_CELL_SLOT
        self._fields: list[tuple[int, ...]] = []
        self._tests: list[tuple[int, int, int]] = []
        self._numbers: list[int] = []
        self._mapped: set[int] = set()
        self._entries: list[tuple[Found, dict[str, float], Chain]] = []

    def _field(self, signal: DbcSignal) -> int:
        if signal.length > 64 or (signal.is_float and signal.length not in (32, 64)):
            raise LookupError(f"{signal.name} has {signal.length} bits, which is no kind of number. Check the DBC.")
        self._fields.append(
            (signal.start, signal.length, signal.byte_order == "big_endian", signal.is_signed, signal.is_float)
        )
        return len(self._fields) - 1

    def _test(self, signal: DbcSignal, raws: Iterable[float]) -> int:
        field, numbers = self._field(signal), unavailable.as_decoded(signal, raws)
        self._tests.append((field, len(self._numbers), len(self._numbers) + len(numbers)))
        self._numbers += numbers
        return len(self._tests) - 1

    def _one(self, pattern: str, beside: Found | None) -> Found:
        found = self._catalogue.find(pattern, beside.message if beside else None)
        if len(found) != 1:
            raise LookupError(
                f"{pattern} names {len(found)} signals ({found[0].name}, {found[1].name}, ...). Name one."
            )
        if beside and found[0].key != beside.key:
            raise LookupError(f"{found[0].name} must be in the same message as {beside.name}.")
        return found[0]

    @staticmethod
    def _raws(signal: DbcSignal, words: list[str]) -> list[int]:
        """Raw values, given as numbers or as the DBC's names for them."""
        named = {str(name).lower(): raw for raw, name in (signal.choices or {}).items()}
        for word in words:
            if word.lower() not in named and not re.fullmatch(r"-?\d+|0[xX][\da-fA-F]+", word):
                raise LookupError(
                    f"{signal.name} has no value called {word}. {nearest(word, named) or 'Give the number.'}"
                )
        return [named[w.lower()] if w.lower() in named else int(w, 16 if "x" in w.lower() else 10) for w in words]

    def _valid_raws(self, flag: DbcSignal, given: list[str]) -> list[int]:
        if given:
            return self._raws(flag, given)
        named = [raw for raw, name in (flag.choices or {}).items() if str(name).lower() in ("valid", "ok")]
        if not named and re.search(r"(?i)invalid|err|fault", flag.name):
            raise LookupError(f"does {flag.name} mean valid at 0 or at 1? Say which with `valid_value`.")
        return named or [1]

    def add(self, found: Found, slot: int, *others: DbcSignal, **values: float) -> None:
        signal = found.signal
        chain: Chain = []
        while signal.multiplexer_signal and signal.multiplexer_ids is not None and len(chain) < 8:
            mux = found.message.get_signal_by_name(signal.multiplexer_signal)
            chain.insert(0, (mux, list(signal.multiplexer_ids)))
            signal = mux
        entry = {
            "field": self._field(found.signal),
            "slot": slot,
            "least_bytes": max(map(_bytes_needed, [found.signal, *others, *(mux for mux, _ in chain)])),
            "in_reply": found.message.name in self._requests and bool(self._requests[found.message.name].send),
            "first_mux": len(self._tests),
            "last_mux": max((self._test(*link) + 1 for link in chain), default=0),
            "scale": found.signal.scale,
            "offset": found.signal.offset,
            "low": -np.inf,
            "high": np.inf,
            "most_raw": 2**63 - 1,
        }
        self._entries.append(
            (found, entry | dict.fromkeys(("valid", "charging", "index", "not_available"), -1) | values, chain)
        )

    def measured(
        self, found: Found, slot: int, spec: Signal, quantity: Quantity, plausible: tuple[float, float],
        flag: Found | None, *others: DbcSignal, **values: float,
    ) -> None:  # fmt: skip
        signal = found.signal
        unit = spec.unit or signal.unit or self._catalogue.usual_unit(quantity)
        if (factors := conversion(quantity, unit)) is None:
            said = f"the unit {unit!r}, which is not one of {quantity}" if unit else "no unit in the DBC"
            raise LookupError(f"{found.name} has {said}. Check the name, or set `unit` to {EXAMPLES[quantity]}.")
        factor = factors[0] * spec.scale * (-1 if isinstance(spec, Current) and spec.positive == "discharge" else 1)
        if is_j1939(found.message, bool(self._addresses)) and (most_raw := unavailable.j1939_most_raw(signal)):
            values["most_raw"] = most_raw
        if spec.bus and self._buses.setdefault(found.key, spec.bus) != spec.bus:
            raise LookupError(f"{found.message.name} is given two buses. Each id can be read from one bus only.")
        values |= {
            "scale": signal.scale * factor,
            "offset": signal.offset * factor + factors[1],
            "low": plausible[0],
            "high": plausible[1],
        }
        values["not_available"] = self._test(signal, unavailable.markers(signal, spec.not_available))
        if flag:
            values["valid"] = self._test(flag.signal, self._valid_raws(flag.signal, spec.valid_value))
        self.add(found, slot, *others, *([flag.signal] if flag else []), **values)

    def _flags(self, spec: Signal, signals: list[Found]) -> list[Found | None]:
        if not spec.valid:
            return [None] * len(signals)
        if "{signal}" in spec.valid or not re.search(r"[{*]", spec.valid):
            return [self._one(spec.valid.replace("{signal}", found.signal.name), found) for found in signals]
        flags = self._catalogue.find(spec.valid, signals[0].message)
        if [flag.key for flag in flags] != [found.key for found in signals]:
            raise LookupError(
                f"`valid` names {len(flags)} flags for {len(signals)} signals. Each needs one, in its own message."
            )
        return list(flags)

    def single(self, spec: Signal, slot: int, quantity: Quantity, plausible: tuple[float, float]) -> None:
        if len(spec.signal) > 1:
            raise LookupError("name one signal here, not a list.")
        found = self._one(spec.signal[0], None)
        if isinstance(spec, Current) and spec.direction:  # first, so that it is fresh when it shares a frame
            (way, *_) = self._catalogue.find(spec.direction, found.message)
            charging = self._test(way.signal, self._raws(way.signal, spec.charging))
            self.add(
                way,
                DIRECTION_SLOT,
                charging=charging,
                scale=1,
                not_available=self._test(way.signal, unavailable.named(way.signal)),
            )
            self.names[DIRECTION_SLOT], self.max_age_s[DIRECTION_SLOT] = way.name, spec.max_age_s
        self.measured(found, slot, spec, quantity, plausible, self._flags(spec, [found])[0])
        self.names[slot], self.max_age_s[slot] = found.name, spec.max_age_s

    def extreme(self, spec: Extreme, number_slot: int, is_the_mean: bool) -> None:
        self.names.append("")
        self.max_age_s.append(spec.max_age_s)
        self.single(spec, len(self.names) - 1, "voltage", PLAUSIBLE["voltage"])
        if self.names[-1] == self.names[-2] and not is_the_mean:
            raise LookupError(f"{self.names[-1]} cannot be both the lowest and the highest cell. Name two signals.")
        if spec.number:
            found = self._one(spec.number, None)
            self.add(found, number_slot, offset=found.signal.offset + 1 - spec.first_number)
            self.names[number_slot], self.max_age_s[number_slot] = found.name, spec.max_age_s

    def _reported_slot(self, found: Found, column: str, max_age_s: float) -> int:
        self.names.append(found.name)
        self.max_age_s.append(max_age_s)
        self._reported_columns.append(managed.COLUMNS.index(column))
        return len(self.names) - 1

    def _alarms(self, level: str, flags: Flags) -> None:
        for name in managed.STOPS:
            for found in (found for pattern in getattr(flags, name) for found in self._catalogue.find(pattern)):
                clear = self._test(found.signal, self._raws(found.signal, flags.clear))
                self.add(
                    found,
                    self._reported_slot(found, f"{level}.{name}", ALARM_AGE_S),
                    charging=clear,
                    optional=1,
                    scale=-1,
                )

    def reported(self, specs: Reported) -> None:
        """A limit stands until the battery gives another, so that one of 0 A is never lifted by silence."""
        for name in managed.QUANTITIES:
            if (spec := getattr(specs, name)) is None:
                continue
            found = self._one(spec.signal[0], None)
            slot = self._reported_slot(found, name, SHOWN_AGE_S if name in ("soc", "soh") else np.inf)
            if name in _REPORTED:
                self.measured(found, slot, spec, *_REPORTED[name], None, optional=1)
            else:
                self.add(found, slot, optional=1)
        for level, flags in (("warning", specs.warning), ("critical", specs.critical)):
            if flags:
                self._alarms(level, flags)

    def series(self, spec: Series, quantity: Quantity, most: int | None = None) -> None:
        """Of its readings, no more than the first `most` are taken."""
        signals = [found for pattern in spec.signal for found in self._catalogue.find(pattern)]
        if spec.valid and "{signal}" in spec.valid:  # Cell_* also matches Cell_1_valid
            flag_names = {spec.valid.replace("{signal}", found.signal.name).split(".")[-1] for found in signals}
            signals = [found for found in signals if found.signal.name not in flag_names]
        first = len(self.names)
        pairs = list(zip(signals, self._flags(spec, signals), strict=True))
        if most is not None and spec.count:
            spec = spec.model_copy(update={"count": min(spec.count, most)})
        for place, (found, flag) in enumerate(pairs if spec.count else pairs[:most]):
            if not (spec.index and spec.count):
                if id(found.signal) in self._mapped:
                    raise LookupError(f"{found.name} is mapped twice. Name it once.")
                self.measured(
                    found, len(self.names), spec, quantity, PLAUSIBLE[quantity], flag, optional=spec.short_frames
                )
                self.names.append(found.name)
                self._mapped.add(id(found.signal))
                continue
            index, stride = self._one(spec.index, found).signal, spec.stride or len(signals)
            self.measured(
                found, first + place, spec, quantity, PLAUSIBLE[quantity], flag, index,
                index=self._field(index), index_scale=index.scale * stride,
                index_offset=(index.offset - spec.first_index) * stride, first_slot=first, last_slot=first + spec.count,
                optional=spec.short_frames,
            )  # fmt: skip
        self.names += [f"{signals[n % len(signals)].name} #{n + 1}" for n in range(spec.count or 0)]
        self.max_age_s += [spec.max_age_s] * (len(self.names) - first)
        if len(self.names) - FIRST_CELL_SLOT > MAX_CELLS * (1 if quantity == "voltage" else 2):
            raise LookupError(f"more than the limit of {MAX_CELLS}. Split the pack.")

    def finish(self, cell_count: int) -> Mapping:
        """Sort the entries into pages, so that a frame meets only the ones that it can hold."""
        by_key: dict[int, list[tuple[dict[str, float], Chain]]] = {}
        for found, entry, chain in self._entries:
            by_key.setdefault(found.key, []).append((entry, chain))
        messages = []
        pages: list[tuple[int, int]] = []
        rows: list[tuple[float, ...]] = []
        for key in sorted(by_key):
            tops = [chain[0] for _, chain in by_key[key] if chain]
            paged = len({id(mux) for mux, _ in tops}) == 1 and all(0 <= n < MOST_PAGES for _, ids in tops for n in ids)
            count = 1 + max((n for _, ids in tops for n in ids), default=0) if paged else 0
            messages.append(
                (self._field(tops[0][0]) if paged else -1, _bytes_needed(tops[0][0]) if paged else 0, len(pages), count)
            )
            for page in range(count + 1):  # the last serves every other value
                first = len(rows)
                for entry, chain in by_key[key]:
                    if not (paged and chain) or page in chain[0][1]:
                        skipped = entry | {"first_mux": entry["first_mux"] + (paged and bool(chain))}
                        rows.append(tuple(skipped.get(name, 0) for name in ENTRY.names or ()))
                pages.append((first, len(rows)))
        tables = (
            np.array(messages, MESSAGE),
            np.array(pages, PAGE),
            np.array(rows, ENTRY),
            np.array(self._tests, TEST),
            np.array(self._fields, FIELD),
            np.array(self._numbers, np.int64),
        )
        ids = Ids((found.message for found, _, _ in self._entries), self._addresses, self._buses)
        asked = [(found, entry) for found, entry, _ in self._entries if found.message.name in self._requests]
        requests = {found.key: self._requests[found.message.name] for found, _ in asked}
        for channel in self._diagnostics.channels if self._diagnostics and requests else ():
            ids.add(key_of(frame_id, False) for frame_id in (channel.request_id, channel.reply_id))
        cell_steps_v = [
            abs(entry["scale"])
            for found, entry, _ in self._entries
            if 0 <= entry["slot"] - FIRST_CELL_SLOT < cell_count and not found.signal.is_float
        ]
        return Mapping(
            names=self.names,
            max_age_s=self.max_age_s,
            cell_count=cell_count,
            cell_step_v=max(cell_steps_v, default=0.0),
            reported_columns=np.array(self._reported_columns, np.int64),
            diagnostics=self._diagnostics,
            requests=requests,
            asked_slots={int(entry["slot"]) for _, entry in asked},
            keys=np.array(sorted(by_key), np.int64),
            key_by_name={found.name: found.key for found, _, _ in self._entries},
            ids=ids,
            tables=tables,
        )


def catalogue_of(config: Config) -> Catalogue:
    if config.mqtt_in:
        return Topics()
    addresses = config.profile.address if config.profile else None
    return Catalogue(config.can.dbc, config.address_shift, addresses.messages if addresses else ())


def build_mapping(config: Config) -> Mapping:
    signals = config.signals
    diagnostics = config.profile.diagnostics if config.profile else None
    builder = Builder(catalogue_of(config), config.can.source_address, diagnostics)
    most_a = MOST_C_RATE * config.cell.capacity_ah if config.cell.capacity_ah else np.inf
    place: Place = ("signals", "current")
    try:
        builder.single(signals.current, CURRENT_SLOT, "current", (-most_a, most_a))
        place = ("signals", "pack_voltage")
        if signals.pack_voltage:
            builder.single(signals.pack_voltage, PACK_VOLTAGE_SLOT, "voltage", (LOWEST_V, HIGHEST_V * MAX_CELLS))
        for number, spec in enumerate(signals.cells):
            place = ("signals", "cells", number) if len(signals.cells) > 1 else ("signals", "cells")
            builder.series(spec, "voltage", config.cell.count if config.profile else None)
        for key, extreme, slot in zip(
            ("cell_min", "cell_max"), config.extremes, (LOWEST_NUMBER_SLOT, HIGHEST_NUMBER_SLOT), strict=False
        ):
            place = ("signals", key)
            builder.extreme(extreme, slot, signals.voltage_only)
        cell_count = len(builder.names) - FIRST_CELL_SLOT
        if signals.cells and config.cell.count not in (None, cell_count):
            fix = "Give no more." if config.profile else "Remove this key."
            raise config.error(("cell", "count"), f"signals.cells names {cell_count} cells. {fix}")
        for number, spec in enumerate(signals.temperatures):
            place = (
                ("signals", "temperatures", number) if len(signals.temperatures) > 1 else ("signals", "temperatures")
            )
            builder.series(spec, "temperature")
        place = ("signals", "reported")
        if signals.reported:
            builder.reported(signals.reported)
        place = ("can", "source_address")
        return builder.finish(cell_count)
    except LookupError as error:
        raise config.error(place, str(error.args[0])) from None
