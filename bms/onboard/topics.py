"""A configuration for a battery whose readings are in MQTT."""

import math
import re
from dataclasses import dataclass
from itertools import count as counting

import numpy as np

from bms.canbus.builder import PLAUSIBLE
from bms.canbus.dbc import expand
from bms.config.profile import PRESETS, Profile, built_in_presets, load_profile
from bms.core.screen.suspects import HIGHEST_V, LOWEST_V
from bms.core.section import listed
from bms.errors import InputError
from bms.files.choices import Choices
from bms.files.conventions import MILLIVOLTS, are_fahrenheit
from bms.files.names import recognise_any
from bms.files.selection import THERMOMETERS, Selection
from bms.mqtt import alternation
from bms.mqtt.survey import Heard
from bms.onboard.draft import EXTREMES, UNKNOWN_CAPACITY_AH, likeliest_model, model_names
from bms.onboard.remarks import NAME_REMARK, NO_THERMOMETER, doubt, left_out, put_max_age, say
from bms.onboard.section import Section

SLOW_AGE_S = 60.0  # for topics whose pace is not known
LEAST_AGE_S = 5  # design: a network delays a message by a few seconds now and then
_ROLES = {"current_a": "current", "temperature_c": "temperatures", "pack_v": "pack_voltage"}


def _cell_count(cell_v: list[float], pack_v: float) -> int:
    """Up to the last slot that holds a cell, or further if the pack's voltage needs more. A cell may be dead."""
    read = [number for number, volts in enumerate(cell_v, 1) if LOWEST_V < volts < HIGHEST_V]
    if not read:
        return 0
    by_sum = pack_v / float(np.mean([cell_v[number - 1] for number in read]))
    return min(max(read[-1], round(by_sum)), len(cell_v)) if math.isfinite(by_sum) else read[-1]


@dataclass(frozen=True)
class Device:
    preset: str
    profile: Profile  # with this device's topics
    device: str
    instance: str

    def names(self, key: str) -> list[str]:
        patterns = listed(self.profile.signals[key]["signal"]) if key in self.profile.signals else []
        return [name for pattern in patterns for name in expand(pattern)]

    def values(self, heard: Heard, key: str) -> list[float]:
        return [heard.values.get(name, math.nan) for name in self.names(key)]

    def cell_count(self, heard: Heard) -> int:
        return _cell_count(self.values(heard, "cells"), self.values(heard, "pack_voltage")[0])

    def read_v(self, heard: Heard) -> list[float]:
        """Of every cell that gave a reading, or else of the extremes."""
        keys = ["cells"] if self.cell_count(heard) else ["cell_min", "cell_max"]
        return [volts for key in keys for volts in self.values(heard, key) if LOWEST_V < volts < HIGHEST_V]

    def is_called(self, name: str) -> bool:
        return name == str(self) or self.profile.in_topics(name) == self.device

    def __str__(self) -> str:
        return f"{self.device} {self.instance}".strip()


def devices_in(heard: Heard) -> list[Device]:
    """Those that have a current and some cells, with the live ones first."""
    found = []
    for preset in built_in_presets():
        profile = load_profile(PRESETS / f"{preset}.yaml")
        pattern = re.escape(profile.signals["current"]["signal"])
        pattern = pattern.replace(r"\{device\}", "(?P<device>.+)").replace(r"\{instance\}", "(?P<instance>[^/#]*)")
        for parts in filter(None, (re.fullmatch(pattern, name) for name in sorted(heard.values))):
            device, instance = parts["device"], parts.groupdict().get("instance", "")
            if not re.search(r"[{}*]", device + instance):
                found.append(Device(preset, profile.of_device(device, instance), device, instance))
    found = [device for device in found if device.read_v(heard)]
    return sorted(found, key=lambda device: device.names("current")[0] not in heard.arrivals)


def _count_of_extremes(device: Device, heard: Heard) -> tuple[int, str]:
    pack_v = heard.values.get(device.names("pack_voltage")[0], math.nan)
    count = round(pack_v / np.mean(device.read_v(heard))) if pack_v > HIGHEST_V else device.profile.cell["count"]
    return count, "GUESS: in series, from the pack's voltage"


def _put_age(signals: Section, role: str, names: list[str], heard: Heard) -> bool:
    """False if the pace is not known."""
    if (period_s := heard.period_s(names)) is not None:
        put_max_age(signals.section(role), period_s, LEAST_AGE_S)
    return period_s is not None


def _check_cells(names: list[str], heard: Heard, scale: float = 1.0) -> list[str]:
    """Lines for the foot of the draft."""
    turns = alternation.Alternation()
    arrivals = [(time_s, name, value) for name in names for time_s, value in heard.arrivals.get(name, [])]
    for _, name, value in sorted(arrivals):
        turns.add(name, scale * value)
    notes = [alternation.ADVICE] if turns.is_found() else []
    unread = [n for n, name in enumerate(names, 1) if not LOWEST_V < scale * heard.values.get(name, 0) < HIGHEST_V]
    if unread:
        notes.append(f"No valid reading came of cell {', '.join(map(str, unread))}. Check that before you rely on bms.")
    return [f"# {say(note)}" for note in notes]


def _are_read_c(values: list[float]) -> bool:
    low_c, high_c = PLAUSIBLE["temperature"]
    return any(low_c < value < high_c for value in values)


def _from_a_preset(root: Section, device: Device, others: list[Device], heard: Heard) -> tuple[list[float], list[str]]:
    """Returns the cells' voltages, and lines for the foot of the draft."""
    battery, signals = root.section("battery"), Section()
    battery.put("profile", device.preset, device.profile.title)
    several = f"there are several batteries ({', '.join(map(str, [device, *others]))}), and --device chooses one"
    battery.put("device", device.device, doubt(several) if others else "")
    if device.instance:
        battery.put("instance", device.instance)
    if not (count := device.cell_count(heard)):
        said = f"only the lowest and highest cell were heard. {device.profile.for_cells} Listen with --seconds 70"
        battery.put("extremes_only", True, doubt(said))
    root.section("cell").put("count", *((count, "in series") if count else _count_of_extremes(device, heard)))
    if device.names("current")[0] not in heard.arrivals:
        say(f"Only retained messages of {device} were heard, and bms takes none of those. Is it running?")
    for role in () if device.profile.sends_on_change else (*_ROLES.values(), *(["cells"] if count else EXTREMES)):
        _put_age(signals, role, device.names(role), heard)
    if count and device.names("pack_voltage")[0] not in heard.values:
        signals.put("pack_voltage", None, "it was not heard")
    if signals.values:
        root.put("signals", signals)
    if device.profile.sign_is_unsettled:
        root.comments["battery"] = doubt("the current's sign is a setting there: run `bms check` under a changing load")
    cells = device.names("cells")
    notes = _check_cells(cells[:count], heard)
    notes += left_out([name for name in cells[count:] if name in heard.values], "these are empty slots")
    if not _are_read_c(device.values(heard, "temperatures")):
        notes.append(f"# {doubt(NO_THERMOMETER)}")
    return device.read_v(heard), notes


def _selected(place: str, heard: Heard, device: str | None) -> tuple[list[str], Selection]:
    def may_be_a_reading(name: str) -> bool:
        column = recognise_any(name)
        is_one_of_several = column and (column.cell_number is not None or column.key == "temperature_c")
        return math.isfinite(heard.values[name]) or bool(is_one_of_several)

    names = [name for name in heard.values if (device or "") in name and may_be_a_reading(name)]
    try:
        selection = Selection(names, (*_ROLES, THERMOMETERS), Choices(), place)
        selection.require("current_a", "voltage_v")
    except InputError:
        raise _no_battery(place, heard) from None
    return names, selection


def _no_battery(place: str, heard: Heard) -> InputError:
    topics = sorted({name.partition("#")[0] for name in heard.values})
    said = f"It heard {len(topics)} topics, such as {', '.join(topics[:12])}" if topics else "It heard nothing"
    return InputError(
        f"{place}: no one battery with a current and cell voltages was found. {said}. Check that the battery's "
        "program is running, listen for longer with --seconds, choose one of several with --device, or name the "
        "topics under `signals` by hand."
    )


def _from_names(root: Section, place: str, heard: Heard, device: str | None) -> tuple[list[float], list[str]]:
    """Likewise, of a program that there is no preset for."""
    names, selection = _selected(place, heard, device)
    roles: dict[str, list[str]] = {"cells": []}
    for index, column in selection.chosen:
        role = "temperatures" if column.quantity == "temperature" else _ROLES.get(column.key, "cells")
        roles.setdefault(role, []).append(names[index])
    slots = roles["cells"]
    scale = 0.001 if any(heard.values[name] > MILLIVOLTS[0] for name in slots) else 1.0
    cell_v = [scale * heard.values[name] for name in slots]
    if not (count := _cell_count(cell_v, heard.values[roles["pack_voltage"][0]] if "pack_voltage" in roles else 0.0)):
        raise _no_battery(place, heard)
    roles["cells"] = slots[:count]
    root.put("mqtt_in", None, "the signals are topics")
    signals = root.section("signals")
    for role, topics in roles.items():
        signals.section(role).put("signal", [topic.replace("{", "\\{") for topic in topics])
        if not _put_age(signals, role, topics, heard):
            slow = f"the pace of the {role.replace('_', ' ')} is not known: listen for longer, with --seconds"
            signals.section(role).put("max_age_s", SLOW_AGE_S, doubt(slow))
    signals.section("cells").put("unit", "V" if scale == 1 else "mV")
    sign = doubt("the current's sign is not known: run `bms check` under a changing load")
    signals.section("current").put("positive", "charge", sign)
    notes = _check_cells(roles["cells"], heard, scale) + left_out(slots[count:], "these are empty slots")
    notes += left_out(selection.unused_thermometers, "these do not seem to be on the cells")
    degrees = [heard.values[name] for name in roles.get("temperatures", [])]
    if are_fahrenheit(degrees):
        say("The temperatures are taken to be in degrees Celsius, and are very high. If they are not, add `unit: degF`")
    if not _are_read_c(degrees):
        notes.append(f"# {doubt(NO_THERMOMETER)}")
    return [volts for volts in cell_v if LOWEST_V < volts < HIGHEST_V], notes


def _put_name(root: Section, wanted: str, heard: Heard) -> None:
    name = re.sub(r"[^\w-]+", "-", wanted).strip("-_")[:60] or "battery"
    if name not in heard.running:
        root.put("name", name, NAME_REMARK)
        return
    free = next(other for number in counting(2) if (other := f"{name}-{number}") not in heard.running)
    root.put("name", free, doubt(f"a bms is publishing as {name} already. If that is this same pack, keep that name"))


def topics_draft(place: str, heard: Heard, broker: Section, capacity_ah: float | None, chosen: str | None) -> str:
    devices = [device for device in devices_in(heard) if not chosen or device.is_called(chosen)]
    root = Section()
    if devices:
        first = devices[0]
        shares_its_device = sum(other.device == first.device for other in devices_in(heard)) > 1
        _put_name(root, str(first) if shares_its_device else first.device, heard)
        read_v, notes = _from_a_preset(root, first, devices[1:], heard)
    else:
        _put_name(root, "battery", heard)
        read_v, notes = _from_names(root, place, heard, chosen)
    cell = root.section("cell")
    model = likeliest_model(max(read_v), float(np.median(read_v)))
    cell.put("model", model, f"GUESS: the cells' chemistry, which is one of {model_names()}")
    unknown = "" if capacity_ah else doubt("the capacity is not known: set the battery's rating in Ah")
    cell.put("capacity_ah", capacity_ah or UNKNOWN_CAPACITY_AH, unknown)
    root.put("mqtt", broker, "where the readings come from, and where the results go")
    return "\n".join(["# Written by `bms init`. Look at each GUESS.", *root.lines(), *notes])
