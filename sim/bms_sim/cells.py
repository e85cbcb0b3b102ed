"""A scenario's string of typical cells, stepped one current at a time, in amperes and amp-hours."""

import numpy as np

from bms.core.numeric import Floats
from bms_sim import physics
from bms_sim.chemistries import CHEMISTRIES, SOC, Chemistry
from bms_sim.scenario import PackSpec

# As shares of a cell's capacity: what is left in the negative when the cell is empty, and each electrode's size.
EMPTY_CHARGE = -SOC[0]
POSITIVE_SIZE, NEGATIVE_SIZE = SOC[-1] - SOC[0], 1.35


def _parameters(chemistry: Chemistry, resistance: Floats) -> physics.Parameters:
    """Cells of the rated capacity, half charged."""

    def potential_v(table_v: tuple[float, ...], size: float) -> Floats:
        return np.asarray(np.interp(np.arange(0, size + 0.005, 0.01) - EMPTY_CHARGE, SOC, table_v))

    ones = np.ones(len(resistance))
    return physics.Parameters(
        positive_v=potential_v(chemistry.positive_v, POSITIVE_SIZE),
        negative_v=potential_v(chemistry.negative_v, NEGATIVE_SIZE),
        lithium=ones * POSITIVE_SIZE,
        positive=ones * POSITIVE_SIZE,
        negative=ones * NEGATIVE_SIZE,
        charge=ones * (EMPTY_CHARGE + 0.5),
        ohmic_v=chemistry.ohmic_v * resistance,
        transfer_v=chemistry.transfer_v * resistance,
        warmer_k=0 * ones,
        double_layer_s=18.0,
        negative_lag=chemistry.lag_soc,
        positive_lag=chemistry.lag_soc,
        diffusion_s=600.0,
        activation_k=3200.0,
        hysteresis_v=chemistry.hysteresis_v,
        hysteresis_spans=(0.012, 0.025),
        entropy_v_per_k=0.0,
        thermal_s=1500.0,
        heating_k=4.0,
    )


class Cells:
    def __init__(self, spec: PackSpec, rng: np.random.Generator) -> None:
        self.spec = spec
        self.chemistry = CHEMISTRIES[spec.chemistry]
        capacity, soc, resistance, pace = rng.standard_normal((4, spec.cells)).clip(-2.5, 2.5)
        self._parameters = _parameters(self.chemistry, spec.resistance * np.exp(spec.resistance_spread * resistance))
        drawn_ah = spec.capacity_ah * spec.soh * (1 + spec.capacity_spread * capacity)
        self._scale(np.array(spec.capacities_ah or drawn_ah) / spec.capacity_ah)
        self.soc = np.array(spec.socs or (spec.soc + spec.soc_spread * soc).clip(0, 1))
        self.ambient_c = self.temperature_c = spec.temperature_c
        self._ageing_pace = 1 + 0.15 * pace
        self._leak_c_rate = np.array(spec.leaks_a or np.zeros(spec.cells)) / spec.capacity_ah
        self._joint_ohm: Floats = np.zeros(spec.cells)
        self._state: Floats = np.zeros(physics.STATE_SIZE)
        self.voltage_v = self.voltage_after(0.0, 0.0)

    def _scale(self, factor: Floats) -> None:
        """Make each cell so much larger, at the same SOC."""
        cells = self._parameters
        for amount in (cells.lithium, cells.positive, cells.negative, cells.charge):
            amount *= factor

    @property
    def _size(self) -> Floats:
        return self._parameters.negative / NEGATIVE_SIZE

    @property
    def capacity_ah(self) -> Floats:
        return self._size * self.spec.capacity_ah

    @property
    def soc(self) -> Floats:
        return self._parameters.charge / self._size - EMPTY_CHARGE

    @soc.setter
    def soc(self, soc: Floats) -> None:
        self._parameters.charge[:] = (soc + EMPTY_CHARGE) * self._size

    def _respond(self, current_a: float, step_s: float) -> tuple[Floats, Floats]:
        voltage_v = np.empty(self.spec.cells)
        c_rate = current_a / self.spec.capacity_ah
        state = physics.respond(
            self._parameters, self._state, c_rate, float(step_s), float(self.temperature_c), voltage_v
        )
        return state, voltage_v + self._joint_ohm * current_a

    def voltage_after(self, current_a: float, step_s: float) -> Floats:
        return self._respond(current_a, step_s)[1]

    def step(self, current_a: float, step_s: float) -> None:
        spec, cells = self.spec, self._parameters
        c_rate = current_a / spec.capacity_ah
        self._state, self.voltage_v = self._respond(current_a, step_s)
        bleed_c_rate = spec.balancer_a / spec.capacity_ah if current_a >= 0 else 0.0
        balancer = physics.Balancer(self.chemistry.balance_v, bleed_c_rate, active=False)
        physics.move_charge(cells, balancer, self.voltage_v, c_rate, self._leak_c_rate, float(step_s))
        self.temperature_c = physics.warmed_c(
            cells, float(self.temperature_c), float(self.ambient_c), c_rate, float(step_s)
        )
        if spec.joints_mohm_a_day:
            self._joint_ohm = self._joint_ohm + np.array(spec.joints_mohm_a_day) / 1000 * step_s / physics.DAY_S
        if spec.fade_per_cycle:
            self.age(spec.fade_per_cycle * abs(c_rate) * step_s / physics.HOUR_S / 2)

    def age(self, fade: float) -> None:
        kept = (1 - fade * self._ageing_pace).clip(0.05)
        self._scale(kept)
        for resistance_v in (self._parameters.ohmic_v, self._parameters.transfer_v):
            resistance_v /= kept**2

    @property
    def pack_ah(self) -> float:
        soc, capacity_ah = self.soc, self.capacity_ah
        return float((soc * capacity_ah).min() + ((1 - soc) * capacity_ah).min())

    @property
    def pack_soc(self) -> float:
        return float((self.soc * self.capacity_ah).min()) / max(self.pack_ah, 1e-9)
