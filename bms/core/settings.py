"""What the engine can be told about a pack. These are sections of the configuration file."""

from collections.abc import Callable, Sequence
from itertools import islice
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from bms.core.cell.family import Make
from bms.core.cell.model import CellModel
from bms.core.cell.span import Span
from bms.core.sample import GAP_S, PLAUSIBLE_C
from bms.core.section import Positive, Section, listed

DISCHARGE_C_RATE = 3.0  # design: the discharge limit, until the user gives one
LEAST_RANGE_V = 0.2  # design: between two cut-offs
FINE_STEP_V = 0.003  # design: the cell models' own errors allow for readings in steps up to this
FULL_MARGIN_V = 0.03  # design: a charger may stop this far short of max_v

Balancing = Literal["none", "passive", "active"]
CellVolts = Annotated[float, Field(ge=1, le=5)]


class CellSettings(Section):
    capacity_ah: Annotated[float, Field(ge=1e-4, le=1e6)] | None = None
    min_v: CellVolts | None = None
    max_v: CellVolts | None = None
    rated_v: tuple[CellVolts, CellVolts] | None = None
    balancing: Balancing = "none"
    learn: bool | None = None
    taper_c: Annotated[float, Field(gt=0, le=0.5)] = 0.05  # a C-rate
    modules: Annotated[list[Annotated[int, Field(ge=1)]], BeforeValidator(listed)] = []  # the cells in each

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.rated_v and self.rated_v[0] + LEAST_RANGE_V > self.rated_v[1]:
            raise ValueError("give rated_v as [lowest, highest]: the voltages between which a cell holds its rating")
        return self


class Levels(Section):
    """An alarm's thresholds; one left out keeps its default."""

    warning: float | None = None
    critical: float | None = None
    delay_s: Annotated[float, Field(ge=0)] | None = None


def _within(low: float, high: float, what: str) -> AfterValidator:
    """A threshold in another unit would turn its alarm off."""

    def check(levels: Levels) -> Levels:
        if any(value is not None and not low <= value <= high for value in (levels.warning, levels.critical)):
            raise ValueError(f"give {what}, from {low:g} to {high:g}")
        return levels

    return AfterValidator(check)


VoltageLevels = Annotated[Levels, _within(0, 5, "volts of one cell")]
TemperatureLevels = Annotated[Levels, _within(*PLAUSIBLE_C, "degrees Celsius")]
CurrentLevels = Annotated[Levels, _within(0, 1e5, "amperes")]


class AlarmSettings(Section):
    high_voltage_v: VoltageLevels = Levels()
    low_voltage_v: VoltageLevels = Levels()
    spread_v: VoltageLevels = Levels()
    high_temperature_c: TemperatureLevels = Levels()
    low_temperature_c: TemperatureLevels = Levels()
    cold_charge_c: TemperatureLevels = Levels()
    charge_current_a: CurrentLevels = Levels()
    discharge_current_a: CurrentLevels = Levels()


class LimitSettings(Section):
    max_charge_a: Positive | None = None
    max_discharge_a: Positive | None = None
    charge_temperature_c: tuple[float, float] = (0, 50)
    discharge_temperature_c: tuple[float, float] = (-20, 60)
    recover_s: Positive = 60

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        ranges = self.charge_temperature_c, self.discharge_temperature_c
        if any(not PLAUSIBLE_C[0] <= low < high <= PLAUSIBLE_C[1] for low, high in ranges):
            raise ValueError("give each temperature range as [lowest, highest], in degrees Celsius")
        return self


class CapacityTestSettings(Section):
    every_days: Annotated[float, Field(ge=7)] | None = None
    floor_soc_pct: Annotated[float, Field(ge=0, le=30)] = 0.3
    most_days: Annotated[float, Field(gt=0, le=60)] = 7.0


class ChargingSettings(Section):
    """Voltages are of one cell."""

    absorption_v: CellVolts | None = None
    float_v: CellVolts | None = None
    level_v: Annotated[float, Field(gt=0, le=0.5)] = 0.03
    absorption_h: Annotated[float, Field(gt=0, le=48)] = 2.0
    rebulk_pct: Annotated[float, Field(ge=2, le=80)] = 5.0
    everyday_v: CellVolts | None = None
    everyday_soc_pct: Annotated[float, Field(ge=30, lt=100)] | None = None
    full_every_days: Annotated[float, Field(ge=1)] = 14.0
    request_full: bool = False
    capacity_test: CapacityTestSettings = CapacityTestSettings()


class Pack:
    """A cell model and the settings, with every default filled in."""

    def __init__(
        self,
        model: CellModel,
        cell_count: int,
        cell: CellSettings | None = None,
        limits: LimitSettings | None = None,
        alarms: AlarmSettings | None = None,
    ) -> None:
        cell = cell or CellSettings()
        self.model = model
        self.cell_count = cell_count
        self.limits = limits or LimitSettings()
        self.alarms = alarms or AlarmSettings()
        self.rated_ah = cell.capacity_ah or model.capacity_ah
        self.min_v = cell.min_v or model.min_v
        self.max_v = cell.max_v or model.max_v
        self.rated_v = cell.rated_v or (min(self.min_v, model.min_v), max(self.max_v, model.max_v))
        self.span = Span.of(model, self.min_v, self.max_v)
        self.cut_model = self.span.cut_model(model, self.min_v, self.max_v)
        # Of the rating, what the configured model puts between the cut-offs
        self.rated_share = model.rated_share * self.span.share / Span.of(model, *self.rated_v).share
        self.balancing = cell.balancing
        self.module_sizes = cell.modules
        self.taper_c_rate = cell.taper_c
        self.max_charge_a = self.limits.max_charge_a or self.rated_ah
        self.max_discharge_a = self.limits.max_discharge_a or DISCHARGE_C_RATE * self.rated_ah
        self.learns = model.generic if cell.learn is None else cell.learn
        self.plateau = model.properties.plateau
        self.top_knee = model.properties.top_knee
        self.full_v = min(self.max_v - FULL_MARGIN_V, self.top_knee.full_v if self.top_knee else model.max_v)
        self.cell_max_age_s: float | list[float] = GAP_S
        self.temperature_required = False  # even before any thermometer has been read
        self.thermometers_may_be_absent = False  # one that has never been read is then no fault
        self.deadband_a = 0.0
        self.cell_step_v = 0.0  # of the cells' readings
        self.untimed = False  # its readings were dated when they arrived, and not when they were measured
        self.charging: ChargingSettings | None = None
        self.library: Callable[[], Sequence[CellModel]] = tuple  # the built-in models, which only a job asks for
        self.oxide_makes: Callable[[], tuple[Make, ...]] = tuple  # likewise
        self.extremes_only = False  # it sends only its lowest and highest cell,
        self.voltage_only = False  # or no cell at all, and the mean stands for those two

    @property
    def rounding_v(self) -> float:
        """How far a coarse reading may be off. That does not average out at rest, and some makes always round down."""
        return self.cell_step_v / 2 if self.cell_step_v > FINE_STEP_V else 0.0

    @property
    def modules(self) -> list[int | None]:
        """Each cell's, counted from 1. The last size that is given holds for the rest."""
        if not (sizes := self.module_sizes):
            return [None] * self.tracked
        numbers = (n + 1 for n in range(self.tracked) for _ in range(sizes[min(n, len(sizes) - 1)]))
        return list(islice(numbers, self.tracked))

    def see_only(self, cell_count: int, voltage_only: bool) -> None:
        """Of so many cells, only the extremes are read, or only the whole pack's voltage."""
        self.cell_count, self.extremes_only, self.voltage_only = cell_count, True, voltage_only

    @property
    def tracked(self) -> int:
        """The length of the engine's arrays. A pack that sends only its extremes has the lowest, mean and highest."""
        return 3 if self.extremes_only else self.cell_count
