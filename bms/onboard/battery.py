"""A configuration for a battery that has been recognised, or why there can be none."""

import logging
from collections import Counter
from collections.abc import Sequence

import numpy as np

from bms.canbus.builder import build_mapping
from bms.canbus.frames import Frames, id_text
from bms.canbus.mapping import CURRENT_SLOT, FIRST_CELL_SLOT
from bms.config.file import Bus
from bms.errors import InputError
from bms.files.modelfile import load_model
from bms.onboard.draft import OVER_MAX_V, UNKNOWN_CAPACITY_AH, USUAL_MODEL, likeliest_model, model_names
from bms.onboard.recognition import EVERY_CELL, NONE, SOME_CELLS, Match, addresses_of, built_in, config_from
from bms.onboard.remarks import NAME_REMARK, NO_THERMOMETER, doubt
from bms.onboard.section import Section
from bms.onboard.survey import Survey

MOST_IDS_NAMED = 24
HOW_TO_POLL = "Add --poll to have bms ask, if this is not the bus of a car that is being driven."
log = logging.getLogger(__name__)


def unknown_battery(place: str, batches: Sequence[Frames]) -> InputError:
    heard = Counter(key for batch in batches for key in batch.key.tolist())
    errors = sum(count for key, count in heard.items() if key < 0)
    ids = [id_text(key) for key in sorted(heard) if key >= 0]
    if not ids:
        return InputError(
            f"{place}: no frames were heard{', only errors' if errors else ''}. Check the wiring, the termination and "
            "the bit rate: JK and Daly use 250000, and most others 500000. A Daly board is silent until it is asked: "
            "add --battery daly --poll."
        )
    more = f" and {len(ids) - MOST_IDS_NAMED} more" if len(ids) > MOST_IDS_NAMED else ""
    return InputError(
        f"{place}: this is no battery that bms knows. It heard {heard.total() - errors} frames, with the ids "
        f"{', '.join(ids[:MOST_IDS_NAMED])}{more}. If the battery has a setting for its protocol, choose Victron. "
        "If you have its DBC, give that to `bms init`."
    )


class BatteryDraft:
    """`place` names the log or the bus. With `poll`, the user has allowed bms to ask the battery."""

    def __init__(self, place: str, matches: Sequence[Match], capacity_ah: float | None, poll: bool) -> None:
        self._place = place
        self._matches = matches
        self._capacity_ah = capacity_ah
        self._match = match = matches[0]
        asked = (other for other in matches if other.name == match.name and other.address == match.address)
        self._polls = poll and match.profile.may_be_polled
        if self._polls and match.gives != EVERY_CELL:  # every cell can be had, though none has been heard
            self._match = next((other for other in asked if not other.extremes_only), match)
        self._root = Section()

    def _require_readings(self) -> None:
        match = self._match
        profile = match.profile
        looks = f"{self._place}: the battery was recognised as {profile.title}"
        if match.gives == NONE and not self._polls:
            while profile.like:  # without its cells, nothing tells it from its kin
                profile = built_in(profile.like)
            advice = f"{profile.for_cells} {HOW_TO_POLL * profile.may_be_polled}"
            looks = f"{self._place}: the battery was recognised as {profile.title}"
            raise InputError(f"{looks}, but it has sent no cell. {advice.strip()}")
        if not profile.signals.get("current"):
            raise InputError(f"{looks}. {profile.for_current}")
        current_is_asked = CURRENT_SLOT in match.mapping.asked_slots
        if not match.has_current and not (self._polls and current_is_asked):
            advice = f"{profile.for_current} {HOW_TO_POLL * (current_is_asked and profile.may_be_polled)}"
            log.warning("%s, but it has sent no current, without which there is no SOC. %s", looks, advice.strip())
        if match.gives == SOME_CELLS and not self._polls:
            read = np.isfinite(match.cell_v).sum()
            log.warning("%s, but only %d of its %d cells were heard", looks, read, match.cell_count)

    def _battery(self) -> None:
        match = self._match
        battery = Section()
        battery.put("profile", match.name, match.profile.title)
        if (addresses := match.profile.address) and (
            len(heard := addresses_of(match, self._matches)) > 1
            or match.address != (addresses.usual or addresses.first)
        ):
            others = f"there are batteries at the addresses {', '.join(map(str, heard))}, and this file is for one"
            battery.put("address", match.address, doubt(others) if len(heard) > 1 else "")
        if match.extremes_only and match.profile.signals.get("cells"):
            more = "; with --poll, it gives every cell" * match.profile.may_be_polled
            battery.put("extremes_only", True, f"it has sent only its lowest and highest cell{more}")
        if self._polls and match.mapping.requests:
            battery.put("poll", True, "bms asks the battery for its readings")
        elif FIRST_CELL_SLOT in match.mapping.asked_slots and match.profile.may_be_polled:
            battery.put("poll", False, "another tester asks for the cells; if there is none, make this true")
        if len(battery.values) > 1:
            self._root.put("battery", battery)
        else:
            self._root.put("battery", match.name, match.profile.title)

    def _model(self) -> tuple[str, str]:
        """The profile's usual one, unless the voltages or the size say otherwise; and a comment."""
        profile = self._match.profile
        name = str(profile.cell["model"])
        read_v = self._match.cell_v[np.isfinite(self._match.cell_v)]
        if profile.small_cells and (self._capacity_ah or np.inf) <= profile.small_cells.up_to_ah:
            name = profile.small_cells.model
        elif len(read_v) and read_v.max() > load_model(name).max_v + OVER_MAX_V:
            name = USUAL_MODEL
        elif len(read_v) and self._match.cell_count not in profile.cell_counts[:1]:
            by_voltage = likeliest_model(read_v.max(), float(np.median(read_v)))
            name = name if by_voltage == USUAL_MODEL else by_voltage
        return name, f"GUESS: the cells' chemistry, which is one of {model_names()}"

    def _cell(self) -> None:
        cell = self._root.section("cell")
        cell.put("model", *self._model())
        cell.put("count", self._match.cell_count, "in series")
        unknown = "" if self._capacity_ah else doubt("the capacity is not known: set the battery's rating in Ah")
        cell.put("capacity_ah", self._capacity_ah or UNKNOWN_CAPACITY_AH, unknown)

    def _will_have_a_thermometer(self) -> bool:
        slots = self._match.mapping.temperatures
        will_ask = self._polls and slots.start in self._match.mapping.asked_slots
        return will_ask or bool(np.isfinite(self._match.values[slots]).any())

    def _settle_sign(self, batches: Sequence[Frames]) -> None:
        config = config_from(self._root.data())
        survey = Survey(build_mapping(config), config.cell.capacity_ah or UNKNOWN_CAPACITY_AH)
        for batch in filter(len, batches):
            survey.add(batch, float(batch.time_s[-1]))
        assumed = config.signals.current.positive
        if survey.sign() < 0 or (survey.sign() and config.sign_is_assumed):
            positive = assumed if survey.sign() > 0 else "charge" if assumed == "discharge" else "discharge"
            self._root.section("signals").section("current").put("positive", positive, "the voltages show this")
        elif config.sign_is_assumed:
            text = "too little current flowed to show its sign, which differs between these batteries"
            self._root.comments["battery"] += f". {doubt(text + ': run `bms check` under a changing load')}"

    def text(self, batches: Sequence[Frames], bus: Bus, broker: Section) -> str:
        match = self._match
        self._require_readings()
        is_one_of_several = len(addresses_of(match, self._matches)) > 1
        self._root.put("name", f"{match.name}-{match.address}" if is_one_of_several else match.name, NAME_REMARK)
        self._battery()
        self._cell()
        self._root.comments["battery"] = self._root.comments["battery"] or match.profile.title
        can = self._root.section("can")
        can.put("interface", bus.interface)
        can.put("channel", bus.channel, "" if "channel" in bus.model_fields_set else "GUESS: see `ip link`")
        if bus.bitrate:
            can.put("bitrate", bus.bitrate)
        if match.first_index is not None:
            for key in ("cells", "temperatures"):
                self._root.section("signals").section(key).put("first_index", match.first_index)
        self._settle_sign(batches)
        self._root.put("mqtt", broker, "where the results go, for `bms dashboard` and Home Assistant")
        notes = [] if self._will_have_a_thermometer() else [f"# {doubt(NO_THERMOMETER)}"]
        return "\n".join(["# Written by `bms init`. Look at each GUESS.", *self._root.lines(), *notes])
