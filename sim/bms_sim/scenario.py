"""Scenario files. docs/simulator.md describes every key."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from bms import MAX_CELLS
from bms.core.section import Positive, Section
from bms.errors import InputError, nearest
from bms.files.yamlfile import Document

BUILT_IN = Path(__file__).parent / "scenarios"
MOST_DAYS, MOST_CELL_DAYS = 730, 12_000
Share = Annotated[float, Field(ge=0, le=1)]
Size = Annotated[float, Field(ge=0)]


class PackSpec(Section):
    chemistry: Literal["nmc", "lfp", "sodium"] = "nmc"
    cells: Annotated[int, Field(ge=1, le=MAX_CELLS)] = 16
    capacity_ah: Positive = 100.0
    soh: Annotated[float, Field(ge=0.2, le=1.5)] = 1.0
    capacity_spread: Annotated[float, Field(ge=0, le=0.2)] = 0.02
    capacities_ah: list[Positive] = []
    soc: Share = 0.6
    soc_spread: Share = 0.01
    socs: list[Share] = []
    resistance: Positive = 1.0
    resistance_spread: Share = 0.08
    temperature_c: Annotated[float, Field(ge=-40, le=80)] = 25.0
    balancer_a: Size = 0.0
    fade_per_cycle: Annotated[float, Field(ge=0, le=0.1)] = 0.0
    leaks_a: list[Size] = []
    joints_mohm_a_day: list[Size] = []

    @model_validator(mode="after")
    def _one_for_each(self) -> Self:
        for name in ("capacities_ah", "socs", "leaks_a", "joints_mohm_a_day"):
            if len(getattr(self, name)) not in (0, self.cells):
                raise ValueError(f"{name} needs {self.cells} values, one for each cell")
        return self


class Sensors(Section):
    voltage_noise_v: Size = 0.0005
    voltage_step_v: Positive = 0.001
    current_noise_a: Size = 0.03
    current_step_a: Positive = 0.01
    current_offset_a: float = 0.0
    current_gain: float = 1.0
    deadband_a: Size = 0.0


class Fault(Section):
    sensor: Literal["cell", "wire", "current", "temperature"]
    kind: Literal["offset", "noise", "gain", "frozen", "clipped", "constant"]
    size: float = 0.0
    cell: Annotated[int, Field(ge=1)] = 1
    from_h: Size = 0.0
    for_s: Positive = 1e12


class Step(Section):
    do: Literal["rest", "drive", "discharge", "charge", "solar", "age"]
    hours: Positive | None = None
    rate_c: Annotated[float, Field(gt=0, le=10)] = 0.5
    until_soc: Share | None = None
    load_c: Size = 0.025
    fade: Annotated[float, Field(ge=0, lt=0.9)] = 0.0
    temperature_c: Annotated[float, Field(ge=-40, le=80)] | None = None
    silent: Literal["current", "module", "all"] | None = None

    @model_validator(mode="after")
    def _ends(self) -> Self:
        if self.do == "rest" and self.hours is None:
            raise ValueError("a rest needs `hours`")
        return self


class HistorySpec(Section):
    use: Literal["solar", "winter", "shallow", "commute"] = "solar"
    days: Annotated[int, Field(ge=1, le=MOST_DAYS)] = 60


class Scenario(Section):
    pack: PackSpec = PackSpec()
    sensors: Sensors = Sensors()
    faults: list[Fault] = []
    steps: list[Step] = []
    history: HistorySpec | None = None
    repeat: Annotated[int, Field(ge=1)] = 1
    step_s: Annotated[float, Field(ge=0.01, le=600)] = 1.0
    seed: Annotated[int, Field(ge=0)] = 0

    @model_validator(mode="after")
    def _steps_or_history(self) -> Self:
        if not self.history:
            if not self.steps:
                raise ValueError("give at least one of `steps`, or a `history`")
            return self
        drawn = self.model_fields_set & {"steps", "sensors", "repeat", "step_s"}
        drawn |= {f"pack.{key}" for key in self.pack.model_fields_set - {"chemistry", "cells", "capacity_ah"}}
        if drawn:
            raise ValueError(f"a history draws its own pack, sensors and use, so remove {', '.join(sorted(drawn))}")
        if self.history.days * self.pack.cells > MOST_CELL_DAYS:
            raise ValueError(f"a history is held in memory, so days times cells may be {MOST_CELL_DAYS} at most")
        return self

    @model_validator(mode="after")
    def _faults_have_cells(self) -> Self:
        if any(fault.cell + (fault.sensor == "wire") > self.pack.cells for fault in self.faults):
            raise ValueError(
                f"a fault names a cell past the last ({self.pack.cells}); a wire lies between a cell and the next"
            )
        return self


def load_scenario(name: str | Path) -> Scenario:
    """A built-in scenario by its name, or a file."""
    built_in = sorted(path.stem for path in BUILT_IN.glob("*.yaml"))
    path = BUILT_IN / f"{name}.yaml" if str(name) in built_in else Path(name)
    if not path.exists():
        raise InputError(f"{name}: no such file, and no such built-in scenario. {nearest(str(name), built_in)}")
    return Document(path).parse(Scenario)
