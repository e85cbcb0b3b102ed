"""The configuration file. docs/configuration.md describes every key."""

import logging
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, PrivateAttr, field_validator, model_validator

from bms import DATA, MAX_CELLS
from bms.core.protect.stages import stage_voltages
from bms.core.section import Positive, RelativePath, Section, hexadecimal, listed
from bms.core.settings import LEAST_RANGE_V, AlarmSettings, CellSettings, ChargingSettings, LimitSettings, Pack
from bms.errors import InputError
from bms.files.modelfile import library, load_model
from bms.files.yamlfile import Document, Place

Text = Annotated[str, Field(min_length=1, max_length=200)]
FRAME_COUNT = 7  # of consecutive ids from base_id
USUAL_OVER_V = 0.2  # makers of one chemistry differ by this much in max_v
log = logging.getLogger(__name__)


def _or_signal(value: Any) -> Any:
    """A bare pattern is short for {signal: pattern}."""
    return value if isinstance(value, dict) else {"signal": value}


class Cell(CellSettings):
    model: Text
    count: Annotated[int, Field(ge=2, le=MAX_CELLS)] | None = None


class _Adapter(Section):
    interface: Text = "socketcan"
    bitrate: Annotated[int, Field(gt=0)] | None = None
    fd: bool = False
    options: dict[Text, Text] = {}


class Bus(_Adapter):
    channel: Text = "can0"

    def is_same(self, other: "Bus") -> bool:
        return (self.interface, self.channel, self.options) == (other.interface, other.channel, other.options)


def _addresses(value: Any) -> Any:
    return [hexadecimal(item) if isinstance(item, str) else item for item in listed(value)]


def _dbc_files(value: Any) -> Any:
    """`victron` is the DBC that comes with bms."""
    return [DATA / "dbc" / "sma.dbc" if str(item).lower() == "victron" else item for item in listed(value)]


class Can(_Adapter):
    channel: Annotated[list[Text], BeforeValidator(listed), Field(min_length=1, max_length=8)] = ["can0"]
    dbc: Annotated[list[RelativePath], BeforeValidator(_dbc_files), Field(min_length=1)]
    source_address: Annotated[list[Annotated[int, Field(ge=0, le=0xFE)]], BeforeValidator(_addresses)] = []

    def buses(self) -> list[Bus]:
        adapter = {name: getattr(self, name) for name in _Adapter.model_fields}
        return [Bus(channel=channel, **adapter) for channel in dict.fromkeys(self.channel)]


class Signal(Section):
    signal: Annotated[list[Text], BeforeValidator(listed), Field(min_length=1)]
    unit: str | None = None
    scale: float = 1.0
    max_age_s: Positive = 5.0
    valid: Text | None = None
    valid_value: Text | None = None
    not_available: Annotated[list[float], BeforeValidator(listed)] = []
    bus: Text | None = None


class Current(Signal):
    positive: Literal["charge", "discharge"] | None = None
    direction: Text | None = None
    charging: Annotated[list[Text], BeforeValidator(listed)] = []
    deadband_a: Annotated[float, Field(ge=0)] = 0.0

    @model_validator(mode="after")
    def _one_way_to_tell(self) -> Self:
        if bool(self.direction) != bool(self.charging):
            raise ValueError("give `direction` and `charging` together: the signal, and its value while charging")
        if self.direction and self.positive:
            raise ValueError("give either `positive` or `direction`, not both")
        return self


class Series(Signal):
    max_age_s: Positive = 10.0
    index: Text | None = None
    first_index: int = 0
    count: Annotated[int, Field(ge=1, le=MAX_CELLS)] | None = None
    stride: Annotated[int, Field(ge=1)] | None = None

    @model_validator(mode="after")
    def _counted(self) -> Self:
        if bool(self.index) != bool(self.count):
            raise ValueError("give `index` and `count` together: the signal that numbers the readings, and how many")
        return self


class Extreme(Signal):
    max_age_s: Positive = 10.0
    number: Text | None = None
    first_number: int = 1


def _groups(value: Any) -> Any:
    return [_or_signal(item) for item in listed(value)]


class Signals(Section):
    current: Annotated[Current, BeforeValidator(_or_signal)]
    cells: Annotated[list[Series], BeforeValidator(_groups)] = []
    cell_min: Annotated[Extreme, BeforeValidator(_or_signal)] | None = None
    cell_max: Annotated[Extreme, BeforeValidator(_or_signal)] | None = None
    temperatures: Annotated[list[Series], BeforeValidator(_groups)] = []
    pack_voltage: Annotated[Signal, BeforeValidator(_or_signal)] | None = None

    @property
    def extremes(self) -> list[Extreme]:
        return [spec for spec in (self.cell_min, self.cell_max) if spec]

    @model_validator(mode="after")
    def _cells_one_way(self) -> Self:
        if len(self.extremes) != (0 if self.cells else 2):
            raise ValueError("give `cells`; or, for a pack that sends only its extremes, `cell_min` and `cell_max`")
        return self


class CanOut(Section):
    interface: Text | None = None
    channel: Text | None = None
    bitrate: Annotated[int, Field(gt=0)] | None = None
    options: dict[Text, Text] | None = None
    base_id: Annotated[int, Field(ge=0, le=0x1FFFFFFF - FRAME_COUNT + 1)] = 0x660
    period_s: Annotated[float, Field(ge=0.05)] = 1.0


class Inverter(Bus):
    channel: Text
    bitrate: Annotated[int, Field(gt=0)] | None = 500_000
    protocol: Literal["pylontech", "luxpower", "sma", "victron"]
    silent_after_s: Annotated[float, Field(ge=2)] = 10.0
    pad: bool = False
    force_charge_soc_pct: Annotated[float, Field(ge=0, le=50)] | None = None


class Tls(Section):
    ca_file: RelativePath | None = None
    cert_file: RelativePath | None = None
    key_file: RelativePath | None = None


class Mqtt(Section):
    host: Text = "localhost"
    port: Annotated[int, Field(ge=1, le=65535)] | None = None
    username: Text | None = None
    password_file: RelativePath | None = None
    password_env: Text = "BMS_MQTT_PASSWORD"
    tls: Tls | None = None
    prefix: Text = "bms"
    period_s: Annotated[float, Field(ge=0.05)] = 1.0
    cells_period_s: Annotated[float, Field(ge=0.05)] = 10.0
    home_assistant: bool = False
    discovery_prefix: Text = "homeassistant"

    @field_validator("tls", mode="before")
    @classmethod
    def _switch(cls, value: Any) -> Any:
        words: dict[str, Any] = {"true": {}, "yes": {}, "on": {}, "false": None, "no": None, "off": None}
        return words.get(str(value).lower(), value)

    @field_validator("host")
    @classmethod
    def _bare(cls, host: str) -> str:
        if host.count(":") == 1 or "/" in host:
            raise ValueError("give the name or address alone, and the port as `port`")
        return host

    @field_validator("prefix", "discovery_prefix")
    @classmethod
    def _topic(cls, prefix: str) -> str:
        if re.search(r"[+#\x00-\x1f]|^\$", prefix) or not prefix.strip("/"):
            raise ValueError("a topic cannot be empty, hold + or #, or start with $")
        return prefix.rstrip("/")


class State(Section):
    directory: RelativePath | None = None
    save_interval_s: Positive = 900.0


class Installation(Section):
    """What the file of a pack and that of a bank have in common."""

    name: Annotated[str, Field(min_length=1, max_length=64)]
    inverter: Inverter | None = None
    mqtt: Mqtt | None = None
    state: State = State()
    charging: ChargingSettings | None = None
    _path: Path = PrivateAttr(default=Path("pack.yaml"))
    _error: Callable[[Place, str], InputError] = PrivateAttr(
        default_factory=lambda: lambda place, problem: InputError(f"{'.'.join(map(str, place))}: {problem}")
    )

    @classmethod
    def of(cls, document: Document) -> Self:
        for section in ("mqtt", "can_out", "charging"):  # `mqtt:` alone asks for it, with its defaults
            if document.data.get(section, {}) is None:
                document.data[section] = {}
        config = document.parse(cls)
        config._path, config._error = document.path, document.error
        return config

    @property
    def path(self) -> Path:
        """Of the file."""
        return self._path

    @property
    def id(self) -> str:
        """The name, made safe for a topic or a file. Names that differ stay apart."""
        safe = re.sub(r"[^A-Za-z0-9_-]+", "_", self.name)
        return safe if safe == self.name else f"{safe.strip('_')}-{zlib.crc32(self.name.encode()):08x}"

    def error(self, place: Place, problem: str) -> InputError:
        """An error that points at a key of the file."""
        return self._error(place, problem)

    def check_charging(self, pack: Pack) -> None:
        if not (given := self.charging):
            return
        for key in ("absorption_v", "everyday_v", "float_v"):
            if not pack.min_v + 0.2 < (getattr(given, key) or pack.max_v) <= pack.max_v:
                problem = f"give one cell's volts, well over {pack.min_v:g} and up to max_v ({pack.max_v:g})."
                raise self.error(("charging", key), problem)
        full_v, everyday_v, float_v = stage_voltages(pack, given)
        if float_v > everyday_v or (given.everyday_v or 0) > (given.absorption_v or full_v):
            raise self.error(
                ("charging",), f"float_v, everyday_v and absorption_v ({full_v:g}) must rise in that order."
            )


class Config(Installation):
    cell: Cell
    can: Can
    signals: Signals
    tick_hz: Annotated[float, Field(ge=0.01, le=100)] = 10.0
    can_out: CanOut | None = None
    limits: LimitSettings = LimitSettings()
    alarms: AlarmSettings = AlarmSettings()

    @model_validator(mode="after")
    def _ticks_often_enough(self) -> Self:
        signals = self.signals
        age_s = min(
            spec.max_age_s for spec in (signals.current, *signals.cells, *signals.extremes, *signals.temperatures)
        )
        if self.tick_hz * age_s < 1:
            raise ValueError(f"tick_hz is too slow to notice a max_age_s of {age_s:g}. Raise one of them")
        return self

    @model_validator(mode="after")
    def _counted(self) -> Self:
        if self.signals.extremes and not self.cell.count:
            raise ValueError("the extremes do not say how many cells are in series. Add cell.count")
        return self

    def status_bus(self) -> Bus | None:
        """The bus for our own frames. It is the pack's first, unless `can_out` names another."""
        if (out := self.can_out) is None:
            return None
        first = self.can.buses()[0]
        interface, channel = out.interface or first.interface, out.channel or first.channel
        options = out.options if out.options is not None else first.options if interface == first.interface else {}
        named = Bus(interface=interface, channel=channel, bitrate=out.bitrate, options=options)
        return next((bus for bus in self.can.buses() if bus.is_same(named)), named)

    def pack(self, cell_max_age_s: list[float]) -> Pack:
        """With an age for each cell, or for each of the extremes."""
        try:
            model = load_model(self.cell.model, self.path.parent)
        except InputError as error:
            raise self.error(("cell", "model"), str(error)) from None
        if model.generic and self.cell.capacity_ah is None:
            raise self.error(("cell",), f"the model {self.cell.model} fits any size of cell. Add capacity_ah.")
        pack = Pack(model, len(cell_max_age_s), self.cell, self.limits, self.alarms)
        if self.signals.extremes and self.cell.count:
            pack.cell_count, pack.extremes_only = self.cell.count, True
        if pack.min_v + LEAST_RANGE_V > pack.max_v:
            raise self.error(("cell",), f"min_v ({pack.min_v:g}) must be well below max_v ({pack.max_v:g}).")
        if pack.max_v > model.max_v + USUAL_OVER_V + 1e-9:
            problem = (
                f"{model.chemistry} cells end at about {model.max_v:g} V, and every limit rests on this. Check it."
            )
            log.warning("%s", self.error(("cell", "max_v"), problem))
        pack.library = library
        pack.cell_max_age_s, pack.deadband_a = cell_max_age_s, self.signals.current.deadband_a
        pack.temperature_required, pack.charging = bool(self.signals.temperatures), self.charging
        self.check_charging(pack)
        return pack


def load_config(path: Path) -> Config:
    document = Document(path)
    if "packs" in document.data:
        raise document.error(("packs",), "this is a bank, and this command takes one pack. Give that pack's own file.")
    return Config.of(document)
