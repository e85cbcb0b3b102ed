"""The configuration file. docs/reference/configuration.md describes every key."""

import logging
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, ConfigDict, Field, PrivateAttr, model_validator

from bms import DATA, MAX_CELLS
from bms.config.broker import Broker, Mqtt, MqttIn
from bms.config.profile import Profile, load_profile, profile_path
from bms.config.signals import Extreme, Signals
from bms.core.protect.stages import stage_voltages
from bms.core.section import Positive, RelativePath, Section, Text, hexadecimal, listed, switch
from bms.core.settings import LEAST_RANGE_V, AlarmSettings, CellSettings, ChargingSettings, LimitSettings, Pack
from bms.errors import InputError
from bms.files.modelfile import load_model, new_pack
from bms.files.yamlfile import Document, Place

FRAME_COUNT = 7  # of consecutive ids from base_id
TOPICS_TICK_HZ = 2.0
USUAL_OVER_V = 0.2  # makers of one chemistry differ by this much in max_v
NO_CELL_IS_SEEN = "with the pack's voltage alone, any cell may be at its end unseen, so this pack cannot"
log = logging.getLogger(__name__)


class Cell(CellSettings):
    model: Text
    count: Annotated[int, Field(ge=2, le=MAX_CELLS)] | None = None


class _Adapter(Section):
    interface: Text = "socketcan"
    bitrate: Annotated[int, Field(gt=0)] | None = None
    fd: bool = False
    data_bitrate: Annotated[int, Field(gt=0)] | None = None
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
    assumed_temperature_c: Annotated[float, Field(ge=-20, le=50)] | None = None
    force_charge_soc_pct: Annotated[float, Field(ge=0, le=50)] | None = None


class State(Section):
    directory: RelativePath | None = None
    save_interval_s: Positive = 900.0


class Installation(Section):
    """What the file of a pack and that of a bank have in common."""

    name: Annotated[str, Field(min_length=1, max_length=64)]
    inverter: Inverter | None = None
    mqtt: Mqtt | None = None
    state: State = State()
    charging: Annotated[ChargingSettings | None, BeforeValidator(switch)] = None
    _path: Path = PrivateAttr(default=Path("pack.yaml"))
    _error: Callable[[Place, str], InputError] = PrivateAttr(
        default_factory=lambda: lambda place, problem: InputError(f"{'.'.join(map(str, place))}: {problem}")
    )

    @classmethod
    def of(cls, document: Document) -> Self:
        for section in ("mqtt", "can_out", "charging"):  # `mqtt:` alone asks for it, with its defaults
            if document.data.get(section, {}) is None:
                document.data[section] = {}
        if document.data.get("inverter"):
            document.data.setdefault("charging", {})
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

    @property
    def needs_a_thermometer(self) -> bool:
        return bool(self.inverter and self.inverter.assumed_temperature_c is None)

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
        if given.capacity_test.every_days:
            problem = "this runs the pack almost empty, whatever the weather. It is not for a house with no grid."
            log.warning("%s", self.error(("charging", "capacity_test", "every_days"), problem))
        full_v, everyday_v, float_v = stage_voltages(pack, given)
        if float_v > everyday_v or (given.everyday_v or 0) > (given.absorption_v or full_v):
            raise self.error(
                ("charging",), f"float_v, everyday_v and absorption_v ({full_v:g}) must rise in that order."
            )


class Battery(Section):
    profile: Text
    address: Annotated[int, Field(ge=0)] | None = None
    device: Text | None = None
    instance: Annotated[str, Field(max_length=100)] = ""
    extremes_only: bool = False
    poll: bool = False
    poll_at_rest: bool = False


def _or_profile(value: Any) -> Any:
    return value if isinstance(value, dict) else {"profile": value}


class _BatteryAlone(Section):
    """It is read first, as its profile has the defaults of the other sections."""

    model_config = ConfigDict(extra="ignore")
    battery: Annotated[Battery, BeforeValidator(_or_profile)]


class Description(Installation):
    """A pack, without the source of its readings. That is enough for a table."""

    cell: Cell
    limits: LimitSettings = LimitSettings()
    alarms: AlarmSettings = AlarmSettings()

    def pack(self, cell_max_age_s: list[float]) -> Pack:
        """With an age for each cell, or for each of the extremes."""
        try:
            model = load_model(self.cell.model, self.path.parent)
        except InputError as error:
            raise self.error(("cell", "model"), str(error)) from None
        if model.generic and self.cell.capacity_ah is None:
            raise self.error(("cell",), f"the model {self.cell.model} fits any size of cell. Add capacity_ah.")
        pack = new_pack(model, len(cell_max_age_s), self.cell, self.limits, self.alarms)
        if pack.min_v + LEAST_RANGE_V > pack.max_v:
            raise self.error(("cell",), f"min_v ({pack.min_v:g}) must be well below max_v ({pack.max_v:g}).")
        if pack.max_v > model.max_v + USUAL_OVER_V + 1e-9:
            problem = (
                f"{model.chemistry} cells end at about {model.max_v:g} V, and every limit rests on this. Check it."
            )
            log.warning("%s", self.error(("cell", "max_v"), problem))
        pack.cell_max_age_s, pack.charging = cell_max_age_s, self.charging
        self.check_charging(pack)
        return pack


class Config(Description):
    battery: Annotated[Battery, BeforeValidator(_or_profile)] | None = None
    can: Can = Can.model_construct(dbc=[])  # for a pack that is read from MQTT
    mqtt_in: MqttIn | None = None
    signals: Signals
    tick_hz: Annotated[float, Field(ge=0.01, le=100)] = 10.0
    can_out: CanOut | None = None
    _profile: Profile | None = PrivateAttr(default=None)
    _sign_is_stated: bool = PrivateAttr(default=False)
    _thermometers_are_named: bool = PrivateAttr(default=True)
    _bank: Installation | None = PrivateAttr(default=None)

    @classmethod
    def of(cls, document: Document) -> Self:
        if document.data.get("mqtt_in", {}) is None:
            document.data["mqtt_in"] = {}
        if document.data.get("battery") is None:
            return super().of(document)
        battery = document.parse(_BatteryAlone).battery
        try:
            profile = load_profile(profile_path(battery.profile, document.path.parent))
        except LookupError as error:
            raise document.error(("battery",), error.args[0]) from None
        if profile.mqtt_in is not None:
            if not battery.device and "{device}" in str(profile.signals):
                problem = "add `device`, with which its topics begin. `bms init --broker HOST` finds it."
                raise document.error(("battery",), problem)
            profile = profile.of_device(battery.device or "", battery.instance)
        sign_is_stated = document.has(("signals", "current", "positive"))
        named = document.data.get("signals")
        named = named.get("temperatures") if isinstance(named, dict) else None
        document.data = profile.under(document.data, battery.extremes_only)
        signals = document.data["signals"]
        is_counted = document.has(("cell", "count")) and not battery.extremes_only
        voltages = ("cells", "cell_min", *["pack_voltage"] * is_counted)
        if isinstance(signals, dict) and not any(map(signals.get, voltages)):
            raise document.error(("battery",), f"this gives no such cell voltages. {profile.for_cells}")
        if isinstance(signals, dict) and not signals.get("current"):
            raise document.error(("battery",), f"this gives no current. {profile.for_current}")
        config = super().of(document)
        config._profile = profile
        config._sign_is_stated = sign_is_stated
        config._thermometers_are_named = "signal" in named if isinstance(named, dict) else bool(named)
        config._check_battery(battery, profile)
        return config

    def _check_battery(self, battery: Battery, profile: Profile) -> None:
        addresses = profile.address
        if battery.address is not None and not (addresses and addresses.first <= battery.address <= addresses.last):
            fix = f"give one from {addresses.first} to {addresses.last}." if addresses else "it has none. Remove this."
            raise self.error(("battery", "address"), fix)
        if battery.poll and not profile.may_be_polled:
            raise self.error(("battery", "poll"), "bms asks this battery for nothing. Remove this key.")

    @property
    def profile(self) -> Profile | None:
        return self._profile

    def in_bank(self, bank: Installation, **inherited: Any) -> Self:
        member = self.model_copy(update=inherited)
        member._bank = bank
        return member

    @property
    def address_shift(self) -> int:
        """What the battery's address adds to the ids of its profile's DBC."""
        if not (self.battery and self.profile and (addresses := self.profile.address)):
            return 0
        address = addresses.usual if self.battery.address is None else self.battery.address
        return 0 if address is None else address - addresses.first

    @property
    def sign_is_assumed(self) -> bool:
        """The profile's sources disagree on the current's sign, and the user has not said which is right."""
        return bool(self.profile and self.profile.sign_is_unsettled and not self._sign_is_stated)

    @model_validator(mode="before")
    @classmethod
    def _slow_for_topics(cls, given: Any) -> Any:
        from_topics = isinstance(given, dict) and given.get("mqtt_in") is not None
        return {"tick_hz": TOPICS_TICK_HZ} | given if from_topics else given

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if bool(self.can.dbc) == bool(self.mqtt_in):
            raise ValueError("give one source of readings: `battery`, `can` with its `dbc`, or `mqtt_in`")
        return self

    @property
    def input_broker(self) -> Broker:
        return (self.mqtt_in or MqttIn()).broker(self.mqtt or Mqtt())

    @model_validator(mode="after")
    def _ticks_often_enough(self) -> Self:
        signals = self.signals
        age_s = min(spec.max_age_s for spec in (signals.current, *signals.cells, *self.extremes, *signals.temperatures))
        if self.tick_hz * age_s < 1:
            raise ValueError(f"tick_hz is too slow to notice a max_age_s of {age_s:g}. Raise one of them")
        return self

    @model_validator(mode="after")
    def _counted(self) -> Self:
        if self.signals.extremes and not self.cell.count:
            raise ValueError("the extremes do not say how many cells are in series. Add cell.count")
        if self.signals.voltage_only and not self.cell.count:
            raise ValueError("give signals.cells; or, to follow the pack by its voltage alone, add cell.count")
        if self.signals.voltage_only and self.inverter:
            raise ValueError(f"{NO_CELL_IS_SEEN} drive an inverter. Map the cells, or remove `inverter`")
        return self

    @property
    def extremes(self) -> list[Extreme]:
        """If no cell is read, the mean stands for the lowest and the highest."""
        if not (self.signals.voltage_only and (voltmeter := self.signals.pack_voltage)):
            return self.signals.extremes
        of_one_cell = voltmeter.model_dump() | {"scale": voltmeter.scale / (self.cell.count or 1)}
        return [Extreme.model_validate(of_one_cell)] * 2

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
        pack = super().pack(cell_max_age_s)
        if self.extremes and self.cell.count:
            pack.see_only(self.cell.count, self.signals.voltage_only)
        if self.sign_is_assumed:
            problem = (
                f"this battery's current is taken to be positive in {self.signals.current.positive}, but that is not "
                "certain. Run `bms check` under a changing load, and then set signals.current.positive."
            )
            log.warning("%s", self.error(("battery",), problem))
        pack.untimed = bool(self.mqtt_in)
        pack.deadband_a = self.signals.current.deadband_a
        # A profile lists every thermometer that such a battery can have.
        pack.thermometers_may_be_absent = not self._thermometers_are_named
        expected = self._thermometers_are_named or (self._bank or self).needs_a_thermometer
        pack.temperature_required = bool(self.signals.temperatures) and expected
        return pack


def _of_one_pack(path: Path) -> Document:
    document = Document(path)
    if "packs" in document.data:
        raise document.error(("packs",), "this is a bank, and this command takes one pack. Give that pack's own file.")
    return document


def load_config(path: Path) -> Config:
    return Config.of(_of_one_pack(path))


def load_description(path: Path) -> Description:
    """A Config, if the file names a source of readings."""
    document = _of_one_pack(path)
    if document.data.keys() & (Config.model_fields.keys() - Description.model_fields.keys()):
        return Config.of(document)
    document.data.setdefault("name", path.stem[:64])
    return Description.of(document)
