"""Battery profiles: the configuration of one make of battery, and how to recognise and ask that battery."""

import re
from functools import cache
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

import bms
from bms.core.section import Positive, Section, Text, beside, listed
from bms.errors import InputError, nearest
from bms.files.yamlfile import Document

FOLDER = Path(bms.__file__).parent / "batteries"
PRESETS = FOLDER / "mqtt"
READ_SERVICES = (0x21, 0x22)  # KWP's and UDS's "read data by identifier"
MOST_LIKES = 5  # profiles that build on each other
_SECTIONS = ("cell", "can", "mqtt_in", "signals")
_WHOLE_KEYS = ("critical", "warning")  # a mapping that is replaced, and not merged

Keys = dict[str, Any]
FrameId = Annotated[int, Field(ge=0, le=0x1FFFFFFF)]
Byte = Annotated[int, Field(ge=0, le=0xFF)]
Payload = Annotated[bytes, BeforeValidator(lambda text: bytes.fromhex(str(text))), Field(min_length=2, max_length=5)]


class Addresses(Section):
    """The DBC's ids are those of the `first` address. Each further one adds 1 to them."""

    first: int
    last: int
    usual: int | None = None
    messages: list[Text] = []  # those that move, if not all do
    request_step: int = 1


class Channel(Section):
    """A tester's ISO-TP connection. With `target` and `source`, each frame begins with one of those."""

    request_id: FrameId
    reply_id: FrameId
    target: Byte | None = None
    source: Byte | None = None


class Request(Section):
    """Its reply is the DBC's `message`. With `then`, it is sent with each cell's number, and `then` fetches that cell.

    With `frame_id` it is no ISO-TP, but one frame of zeros.
    """

    message: Text
    send: Payload | None = None
    then: Payload | None = None
    frame_id: FrameId | None = None

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if (self.send is None) == (self.frame_id is None):
            raise ValueError("give either `send` or `frame_id`")
        return self

    @property
    def surely_reads(self) -> bool:
        return bool(self.send and self.send[0] in READ_SERVICES and not self.then)


class Diagnostics(Section):
    """Without `period_s`, bms only listens. It asks on the first channel."""

    requests: Annotated[list[Request], BeforeValidator(listed), Field(min_length=1, max_length=200)]
    channels: Annotated[list[Channel], BeforeValidator(listed)] = []
    period_s: Annotated[float, Field(ge=1)] | None = None
    listen_s: Positive = 15.0  # for another tester, before the first request
    yield_s: Positive = 70.0  # after that tester's last request
    pad: bool = True
    separation_ms: Annotated[int, Field(ge=0, le=127)] = 0

    @model_validator(mode="after")
    def _connected(self) -> Self:
        if any(request.send for request in self.requests) and not self.channels:
            raise ValueError("add `channels`: the ids of the request and of the reply")
        return self


class SmallCells(Section):
    up_to_ah: Positive
    model: Text


class Profile(Section):
    title: Text
    like: Text | None = None
    for_cells: str = "Check its settings."  # what to do if it sends none
    for_current: str = "Listen for longer."  # likewise
    preference: int = 0  # among profiles that fit the same frames
    sign_is_unsettled: bool = False
    sends_on_change: bool = False  # so the pace of its messages says nothing of how long a silence may be
    underscored: re.Pattern[str] | None = None  # what becomes _ where the device's name is written in a topic
    cell_counts: Annotated[list[int], BeforeValidator(listed)] = []  # if only these were ever built
    small_cells: SmallCells | None = None
    address: Addresses | None = None
    diagnostics: Diagnostics | None = None
    cell: Keys = {}
    can: Keys = {}
    mqtt_in: Keys | None = None  # for a battery whose readings are in MQTT
    signals: Keys = {}

    @property
    def may_be_polled(self) -> bool:
        return bool(self.diagnostics and self.diagnostics.period_s)

    def under(self, given: Keys, extremes_only: bool) -> Keys:
        """A configuration's keys, with this profile's wherever it has none."""
        own_signals = dict(self.signals)
        asked = given.get("signals") if isinstance(given.get("signals"), dict) else {}
        assert asked is not None
        if (extremes_only or asked.get("cell_min")) and not asked.get("cells"):
            own_signals.pop("cells", None)
        elif asked.get("cells", own_signals.get("cells")):
            own_signals.pop("cell_min", None)
            own_signals.pop("cell_max", None)
        source = {"can": self.can} if self.mqtt_in is None else {"mqtt_in": self.mqtt_in}
        return _merged({"cell": self.cell, "signals": own_signals} | source, given)

    def in_topics(self, device: str) -> str:
        return self.underscored.sub("_", device) if self.underscored else device

    def of_device(self, device: str, instance: str) -> "Profile":
        """With those in place of {device} and {instance} in its topics."""
        device = self.in_topics(device)

        def filled(value: Any) -> Any:
            if isinstance(value, str):
                return value.replace("{device}", device).replace("{instance}", instance)
            if isinstance(value, dict):
                return {key: filled(item) for key, item in value.items()}
            return [filled(item) for item in value] if isinstance(value, list) else value

        return self.model_copy(update={"signals": filled(self.signals), "mqtt_in": filled(self.mqtt_in)})


def _merged(under: Keys, over: Keys) -> Keys:
    """A key that is left empty in `over` is taken out. DBC files add up."""
    merged = dict(under)
    for key, value in over.items():
        old = under.get(key)
        if isinstance(value, dict) and isinstance(old, dict) and key not in _WHOLE_KEYS:
            merged[key] = _merged(old, value)
        elif isinstance(value, dict) and isinstance(old, str) and "signal" not in value:
            merged[key] = {"signal": old} | value
        elif key == "dbc" and old and value:
            merged[key] = [*listed(old), *listed(value)]
        elif value is not None or key not in _SECTIONS:
            merged[key] = value
    return merged


def built_in_profiles() -> list[str]:
    return sorted(path.stem for path in FOLDER.glob("*.yaml"))


def built_in_presets() -> list[str]:
    """The profiles of programs that put a battery's readings into MQTT."""
    return sorted(path.stem for path in PRESETS.glob("*.yaml"))


def profile_path(name: str, folder: Path) -> Path:
    """A built-in profile by its name, or a file by its path from `folder`. Raises LookupError, with the fix."""
    if name.lower() in built_in_profiles():
        return FOLDER / f"{name.lower()}.yaml"
    if name.lower() in built_in_presets():
        return PRESETS / f"{name.lower()}.yaml"
    if not (path := beside(folder, Path(name))).is_file():
        known = built_in_profiles() + built_in_presets()
        raise LookupError(f"there is no battery profile {name}, nor such a file. {nearest(name, known)}")
    return path


def _read(path: Path, likes_left: int) -> Document:
    """With the keys of the profile that it is `like` merged in."""
    document = Document(path)
    can = document.data.get("can")
    if isinstance(can, dict) and can.get("dbc"):
        can["dbc"] = [str(beside(path.parent, Path(str(name)))) for name in listed(can["dbc"])]
    if like := document.data.get("like"):
        if not likes_left:
            raise document.error(("like",), "these profiles build on each other in a circle. Remove this key.")
        try:
            earlier = _read(profile_path(str(like), path.parent), likes_left - 1)
        except LookupError as error:
            raise document.error(("like",), error.args[0]) from None
        document.data = _merged(earlier.data, document.data)
    return document


@cache
def _built_in(path: Path) -> Profile:
    return _read(path, MOST_LIKES).parse(Profile)


def load_profile(path: Path) -> Profile:
    """Only a built-in profile may send what is not plainly a read, as a slip could open a switch."""
    if path.parent in (FOLDER, PRESETS):
        return _built_in(path)
    profile = _read(path, MOST_LIKES).parse(Profile)
    vouched = [
        request
        for name in built_in_profiles()
        if (diagnostics := _built_in(FOLDER / f"{name}.yaml").diagnostics)
        for request in diagnostics.requests
    ]
    for request in profile.diagnostics.requests if profile.diagnostics else ():
        if not (request.surely_reads or request in vouched):
            raise InputError(
                f"{path}: the request for {request.message} is not of service 21 or 22, and bms sends nothing but "
                "reads. Remove it."
            )
    return profile
