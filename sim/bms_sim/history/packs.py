"""A random pack: its cells and their wear, and its charger and balancer."""

import math

import numpy as np

from bms.core.numeric import Floats
from bms_sim.history.run import Controls
from bms_sim.physics import Balancer, Parameters, charge_at

CUT_OFFS_V = {"lfp": (2.5, 3.65), "nmc": (3.0, 4.2), "sodium": (1.5, 4.1)}


def _worn(rng: np.random.Generator, chemistry: str, fresh: Parameters) -> Parameters:
    """The cells differ in size and have lost lithium and active material, and one is weaker than the rest."""
    uniform, count = rng.uniform, len(fresh.charge)
    empty, full = (charge_at(fresh, voltage_v)[0] for voltage_v in CUT_OFFS_V[chemistry])
    size = uniform(0.99, 1.06) / (full - empty) * (1 + rng.normal(0, uniform(0.003, 0.01), count))
    lithium_loss = uniform(0, 0.16 if chemistry == "lfp" else 0.24) * (1 + rng.normal(0, 0.1, count))
    weak_cell = rng.integers(count)
    weaker_by = uniform(0.03, 0.06)
    share_of_lithium = uniform(0, 1)
    lithium_loss[weak_cell] += weaker_by * share_of_lithium
    size[weak_cell] *= 1 - weaker_by * (1 - share_of_lithium)
    cells = fresh._replace(
        lithium=size * (fresh.lithium - lithium_loss),
        positive=size * fresh.positive * (1 - uniform(0, 0.4) * lithium_loss),
        negative=size * fresh.negative * (1 - uniform(0, 0.6) * lithium_loss),
    )
    headroom = uniform(0.2, 0.6) + abs(rng.normal(0, uniform(0.002, 0.015), count))
    return cells._replace(charge=charge_at(cells, CUT_OFFS_V[chemistry][1]) - headroom)


def draw_cells(
    rng: np.random.Generator, chemistry: str, potentials_v: tuple[Floats, Floats], count: int
) -> tuple[Parameters, Floats, Floats]:
    """The cells; the drop at 1 C over the long links between modules; and the lithium that each loses in a day."""
    uniform, ones = rng.uniform, np.ones(count)
    ohmic_v = uniform(0.03, 0.11) * np.exp(rng.normal(0, 0.07, count))
    positive = ones * uniform(1.08, 1.18)
    negative = ones * uniform(1.1, 1.35)
    link_v = uniform(0, 0.8) * ohmic_v.mean() * (np.arange(count) % rng.choice([4, 8]) == 3)
    fresh = Parameters(
        *potentials_v,
        lithium=ones * 1.05,
        positive=positive,
        negative=negative,
        charge=ones,
        ohmic_v=ohmic_v,
        warmer_k=rng.normal(0, uniform(0.3, 1.5), count),
        transfer_v=ones * uniform(0.02, 0.08),
        double_layer_s=0.0,  # it settles within a step
        negative_lag=uniform(0.03, 0.14),
        positive_lag=uniform(0.01, 0.07),
        diffusion_s=uniform(600, 3000),
        activation_k=uniform(2500, 5500),
        hysteresis_v=uniform(0.008, 0.028) if chemistry == "lfp" else uniform(0.002, 0.014),
        hysteresis_spans=(uniform(0.01, 0.05), uniform(0.05, 0.25)),
        entropy_v_per_k=uniform(0, 1.2e-4),
        thermal_s=5400.0,
        heating_k=12.0,
    )
    lithium_loss_a_day = uniform(2e-5, 2e-4) * (1 + rng.normal(0, 0.1, count))
    return _worn(rng, chemistry, fresh), link_v, lithium_loss_a_day


def draw_controls(rng: np.random.Generator, chemistry: str, use: str, rated_ah: float) -> Controls:
    uniform, is_lfp = rng.uniform, chemistry == "lfp"
    mean_top_v = uniform(3.45, 3.55) if is_lfp else CUT_OFFS_V[chemistry][1] - uniform(0.02, 0.15)
    active = is_lfp and rng.random() < 0.25
    floor_soc = {"shallow": uniform(0.28, 0.4), "commute": 0.08}.get(use, uniform(0.1, 0.25))
    absorption_s = math.inf if rng.random() < 0.5 or not is_lfp else uniform(1800, 7200)
    balance_v = uniform(3.4, 3.45) if is_lfp else mean_top_v - 0.05
    balancer_a = uniform(0.6, 2) if active else uniform(0.05, 0.2) * (rng.random() < 0.8)
    return Controls(
        top_v=3.6 if is_lfp else CUT_OFFS_V[chemistry][1],
        mean_top_v=mean_top_v,
        floor_soc=floor_soc,
        absorption_s=absorption_s,
        balancer=Balancer(balance_v, balancer_a / rated_ah, bool(active)),
    )
