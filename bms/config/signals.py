"""The configuration's `signals`: where each reading comes from."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from bms import MAX_CELLS
from bms.core.section import Positive, Section, Text, listed

Texts = Annotated[list[Text], BeforeValidator(listed)]


def _or_signal(value: Any) -> Any:
    """A bare pattern is short for {signal: pattern}."""
    return value if isinstance(value, dict) else {"signal": value}


class Signal(Section):
    signal: Annotated[list[Text], BeforeValidator(listed), Field(min_length=1)]
    unit: str | None = None
    scale: float = 1.0
    max_age_s: Positive = 5.0
    valid: Text | None = None
    valid_value: Texts = []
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
    short_frames: bool = False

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


OneSignal = Annotated[Signal, BeforeValidator(_or_signal)]


class Flags(Section):
    """The battery's own alarms of one level. Each is raised while one of its signals is not `clear`."""

    clear: Texts = ["0"]
    high_voltage: Texts = []
    low_voltage: Texts = []
    spread: Texts = []
    high_temperature: Texts = []
    low_temperature: Texts = []
    cold_charge: Texts = []
    charge_current: Texts = []
    discharge_current: Texts = []
    battery_fault: Texts = []


class Reported(Section):
    """What a battery that has a management system of its own says of itself."""

    charge_limit: OneSignal | None = None
    discharge_limit: OneSignal | None = None
    charge_voltage: OneSignal | None = None
    discharge_voltage: OneSignal | None = None
    charge_allowed: OneSignal | None = None
    discharge_allowed: OneSignal | None = None
    soc: OneSignal | None = None
    soh: OneSignal | None = None
    warning: Flags | None = None
    critical: Flags | None = None


class Signals(Section):
    current: Annotated[Current, BeforeValidator(_or_signal)]
    cells: Annotated[list[Series], BeforeValidator(_groups)] = []
    cell_min: Annotated[Extreme, BeforeValidator(_or_signal)] | None = None
    cell_max: Annotated[Extreme, BeforeValidator(_or_signal)] | None = None
    temperatures: Annotated[list[Series], BeforeValidator(_groups)] = []
    pack_voltage: OneSignal | None = None
    reported: Reported | None = None

    @property
    def extremes(self) -> list[Extreme]:
        return [spec for spec in (self.cell_min, self.cell_max) if spec]

    @property
    def voltage_only(self) -> bool:
        return bool(self.pack_voltage and not (self.cells or self.extremes))

    @model_validator(mode="after")
    def _cells_one_way(self) -> Self:
        if len(self.extremes) != (0 if self.cells or self.voltage_only else 2):
            raise ValueError(
                "give `cells`; or, for a pack that sends only its extremes, `cell_min` and `cell_max`; "
                "or, for one that sends no cell, `pack_voltage`"
            )
        return self
