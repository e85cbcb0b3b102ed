"""The simulated cells. Unlike the estimator's circuit, voltage follows the SOC at the particles' surface, which
lags the bulk; hysteresis is Plett's exponential; and the cells warm themselves."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bms_sim.scenario import PackSpec

Array = NDArray[np.float64]
_SOC = np.array([-0.05, 0, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.76, 0.9, 0.95, 0.98, 1, 1.03])


@dataclass(frozen=True)
class Chemistry:
    ocv_v: tuple[float, ...]  # typical values, at _SOC
    min_v: float
    max_v: float
    balance_v: float  # a balancer works above this
    hysteresis_v: float
    ohmic_v: float  # at 1 C and 25 degrees, as are the next two
    transfer_v: float
    lag_soc: float


CHEMISTRIES = {
    "nmc": Chemistry(
        (1.2, 2.6, 3.05, 3.32, 3.445, 3.49, 3.535, 3.59, 3.626, 3.668,
         3.735, 3.826, 3.892, 4.055, 4.117, 4.157, 4.19, 4.35),
        2.7, 4.2, 4.0, 0.002, 0.06, 0.04, 0.04,
    ),
    "lfp": Chemistry(
        (1.2, 2.3, 2.8, 3.03, 3.18, 3.215, 3.243, 3.28, 3.299, 3.306,
         3.314, 3.328, 3.341, 3.354, 3.38, 3.46, 3.59, 4.3),
        2.5, 3.6, 3.42, 0.013, 0.03, 0.03, 0.025,
    ),
}  # fmt: skip
SURFACE_S, FILM_S, THERMAL_S = 420.0, 18.0, 1500.0
HEATING_K = 4.0  # at a steady 1 C


class Cells:
    def __init__(self, spec: PackSpec, rng: np.random.Generator) -> None:
        self.spec, self.chemistry = spec, CHEMISTRIES[spec.chemistry]
        capacity, soc, resistance, pace = rng.standard_normal((4, spec.cells)).clip(-2.5, 2.5)
        self.capacity_ah: Array = np.array(
            spec.capacities_ah or spec.capacity_ah * spec.soh * (1 + spec.capacity_spread * capacity)
        )
        self.soc: Array = np.array(spec.socs or (spec.soc + spec.soc_spread * soc).clip(0, 1))
        self.ambient_c = self.temperature_c = spec.temperature_c
        self._resistance = spec.resistance * np.exp(spec.resistance_spread * resistance)
        self._pace = 1 + 0.15 * pace  # of ageing
        self._leak_a = np.array(spec.leaks_a or 0.0)
        self._joint_ohm: Array = np.zeros(spec.cells)
        self._surface_c_rate = self._film_c_rate = self._branch = 0.0
        self._ocv_v = np.array(self.chemistry.ocv_v)
        self.voltage_v = self.voltage_after(0.0, 0.0)

    def _lags(self, current_c_rate: float, step_s: float) -> tuple[float, float, float]:
        def towards(value: float, target: float, amount: float) -> float:
            return target + (value - target) * math.exp(-amount)

        return (
            towards(self._surface_c_rate, current_c_rate, step_s / SURFACE_S),
            towards(self._film_c_rate, current_c_rate, step_s / FILM_S),
            towards(self._branch, math.copysign(1, current_c_rate), 60 * abs(current_c_rate) * step_s / 3600),
        )

    def voltage_after(self, current_a: float, step_s: float) -> Array:
        chemistry, current_c_rate = self.chemistry, current_a / self.spec.capacity_ah
        surface_c_rate, film_c_rate, branch = self._lags(current_c_rate, step_s)
        cold = math.exp(3200 * (1 / (self.temperature_c + 273.15) - 1 / 298.15))
        surface = (
            self.soc
            + current_a * step_s / 3600 / self.capacity_ah
            + chemistry.lag_soc * math.sqrt(cold) * surface_c_rate
        )
        drop_v = chemistry.ohmic_v * math.sqrt(cold) * current_c_rate + chemistry.transfer_v * math.asinh(
            cold * film_c_rate
        )
        return np.asarray(
            np.interp(surface, _SOC, self._ocv_v)
            + chemistry.hysteresis_v * branch
            + drop_v * self._resistance
            + self._joint_ohm * current_a
        )

    def step(self, current_a: float, step_s: float) -> None:
        spec, current_c_rate = self.spec, current_a / self.spec.capacity_ah
        self.voltage_v = voltage_v = self.voltage_after(current_a, step_s)
        self._surface_c_rate, self._film_c_rate, self._branch = self._lags(current_c_rate, step_s)
        lost_a = self._leak_a
        if spec.balancer_a and current_a >= 0:
            lost_a = lost_a + spec.balancer_a * (voltage_v > max(self.chemistry.balance_v, voltage_v.min() + 0.01))
        self.soc = self.soc + (current_a - lost_a) * step_s / 3600 / self.capacity_ah
        settled_c = self.ambient_c + HEATING_K * current_c_rate**2
        self.temperature_c = settled_c + (self.temperature_c - settled_c) * math.exp(-step_s / THERMAL_S)
        if spec.joints_mohm_a_day:
            self._joint_ohm = self._joint_ohm + np.array(spec.joints_mohm_a_day) / 1000 * step_s / 86400
        if spec.fade_per_cycle:
            self.age(spec.fade_per_cycle * abs(current_c_rate) * step_s / 7200)

    def age(self, fade: float) -> None:
        kept = (1 - fade * self._pace).clip(0.05)
        self.capacity_ah, self._resistance = self.capacity_ah * kept, self._resistance / kept**2

    @property
    def pack_ah(self) -> float:
        return float((self.soc * self.capacity_ah).min() + ((1 - self.soc) * self.capacity_ah).min())

    @property
    def pack_soc(self) -> float:
        return float((self.soc * self.capacity_ah).min()) / max(self.pack_ah, 1e-9)
