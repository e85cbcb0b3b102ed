"""Running a scenario: the load, the cells, and what the sensors make of them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bms.core.numeric import Floats
from bms_sim.cells import Cells
from bms_sim.faults import Liar
from bms_sim.history.draw import draw
from bms_sim.history.uses import STEP_S
from bms_sim.scenario import HistorySpec, Scenario, Step

TAPER_END_C_RATE = 0.03
MODULE_CELLS = 4
LONGEST_STEP_H = 1000.0


@dataclass(frozen=True)
class Moment:
    """The end of one step. What a silent sensor would give is NaN."""

    time_s: float
    step_s: float
    current_a: float  # as measured, over the step
    cell_v: Floats
    temperature_c: float
    true_current_a: float
    true_soc: float
    true_capacity_ah: float
    true_cell_soc: Floats
    true_cell_capacity_ah: Floats


class Simulation:
    def __init__(self, scenario: Scenario) -> None:
        self.scenario, self._rng = scenario, np.random.default_rng(scenario.seed)
        self.cells = Cells(scenario.pack, self._rng)
        self._liars = [Liar(fault, scenario.seed + number) for number, fault in enumerate(scenario.faults)]
        self.time_s = 0.0

    def advance(self, current_a: float, silent: str | None = None) -> Moment:
        """One step at a current of the caller's choosing."""
        cells, sensors, step_s = self.cells, self.scenario.sensors, self.scenario.step_s
        cells.step(current_a, step_s)
        self.time_s += step_s
        noise = self._rng.standard_normal(len(cells.soc) + 1)
        cell_v = (
            np.round((cells.voltage_v + sensors.voltage_noise_v * noise[1:]) / sensors.voltage_step_v)
            * sensors.voltage_step_v
        )
        read_a = current_a * sensors.current_gain + sensors.current_offset_a + sensors.current_noise_a * float(noise[0])
        read_a = round(read_a / sensors.current_step_a) * sensors.current_step_a * (abs(read_a) >= sensors.deadband_a)
        heat_c = round(cells.temperature_c, 1)
        for liar in self._liars:
            read_a, heat_c = liar.apply(self.time_s, read_a, cell_v, heat_c)
        if silent in ("module", "all"):
            cell_v[-MODULE_CELLS if silent == "module" else 0 :] = np.nan
        return Moment(
            self.time_s, step_s, math.nan if silent in ("current", "all") else read_a, cell_v,
            math.nan if silent == "all" else heat_c,
            current_a, cells.pack_soc, cells.pack_ah, cells.soc, cells.capacity_ah,
        )  # fmt: skip

    def _within_limits(self, wanted_a: float) -> float:
        """The most of a current that keeps every cell inside its voltage limits."""
        chemistry, step_s = self.cells.chemistry, self.scenario.step_s

        def bearable(current_a: float) -> bool:
            voltage_v = self.cells.voltage_after(current_a, step_s)
            return bool(voltage_v.max() <= chemistry.max_v if wanted_a > 0 else voltage_v.min() >= chemistry.min_v)

        if wanted_a == 0 or bearable(wanted_a):
            return wanted_a
        share = 0.0
        for halving in range(1, 12):
            share += 0.5**halving * bearable(wanted_a * (share + 0.5**halving))
        return wanted_a * share

    def _demand_c_rate(self, step: Step) -> Iterator[float]:
        step_s, elapsed_s, level, until_s = self.scenario.step_s, 0.0, 0.0, 0.0
        while elapsed_s < 3600 * (step.hours or (24 if step.do == "solar" else LONGEST_STEP_H)) - 1e-6:
            if step.do == "drive" and elapsed_s >= until_s:  # pulls, cruising, stops and some regeneration
                level = float(
                    self._rng.choice([-2.6, -1.7, -1.2, -0.9, -0.6, 0.0, 0.6], p=[0.1, 0.15, 0.25, 0.2, 0.1, 0.1, 0.1])
                )
                until_s = elapsed_s + self._rng.uniform(5, 45)
            if step.do == "solar":  # a day from midnight: the sun from 7 to 17, and a load that peaks in the evening
                hour = elapsed_s / 3600 % 24
                sun = max(math.sin(math.pi * (hour - 7) / 10), 0) if 7 < hour < 17 else 0
                yield step.rate_c * sun - step.load_c * (0.7 + 1.8 * (17 < hour < 21))
            else:
                yield step.rate_c * {"charge": 1, "discharge": -1, "drive": level}.get(step.do, 0)
            elapsed_s += step_s

    def _run(self, step: Step) -> Iterator[Moment]:
        cells, rated_ah = self.cells, self.scenario.pack.capacity_ah
        if step.temperature_c is not None:
            cells.ambient_c = step.temperature_c
        if step.do == "age":
            cells.age(step.fade)
            return
        for demand_c_rate in self._demand_c_rate(step):
            current_a = self._within_limits(demand_c_rate * rated_ah)
            limited = current_a != demand_c_rate * rated_ah
            if step.do == "solar" and limited and (current_a < TAPER_END_C_RATE * rated_ah):
                current_a = 0.0
            yield self.advance(current_a, step.silent)
            if step.do == "charge":
                if cells.pack_soc >= (step.until_soc or 2) or (limited and current_a < TAPER_END_C_RATE * rated_ah):
                    return
            elif step.do in ("drive", "discharge") and (
                (limited and current_a <= 0) or cells.pack_soc <= (step.until_soc or -1)
            ):
                return

    def _run_history(self, spec: HistorySpec) -> Iterator[Moment]:
        pack = self.scenario.pack
        kind = f"{pack.chemistry}_{spec.use}"
        history = draw(kind, self.scenario.seed, spec.days, cell_count=pack.cells, rated_ah=pack.capacity_ah)
        for row, time_s in enumerate(history.time_s.tolist()):
            cell_v = history.cell_v[row]
            read_a = float(history.current_a[row])
            temperature_c = float(history.temperature_c[row])
            for liar in self._liars:
                read_a, temperature_c = liar.apply(time_s, read_a, cell_v, temperature_c)
            yield Moment(
                time_s=time_s,
                step_s=STEP_S,
                current_a=read_a,
                cell_v=cell_v,
                temperature_c=temperature_c,
                true_current_a=float(history.true_current_a[row]),
                true_soc=float(history.soc[row]),
                true_capacity_ah=float(history.pack_ah[row]),
                true_cell_soc=history.cell_soc[row],
                true_cell_capacity_ah=history.cell_ah[row],
            )

    def __iter__(self) -> Iterator[Moment]:
        if self.scenario.history:
            yield from self._run_history(self.scenario.history)
        for _ in range(self.scenario.repeat):
            for step in self.scenario.steps:
                yield from self._run(step)
