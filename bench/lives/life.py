"""One life, drawn from a seed: the cells, their wear and faults, the use, and the sensors."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bench.lives import electrodes, physics, uses
from bms.core.numeric import Floats
from bms.core.sample import Sample

KINDS = ("lfp_solar", "lfp_winter", "lfp_shallow", "nmc_commute", "nmc_solar", "sodium_solar")
CUT_OFFS_V = {"lfp": (2.5, 3.65), "nmc": (3.0, 4.2), "sodium": (1.5, 4.1)}
DAY_S = 86400.0


@dataclass(frozen=True)
class Fault:
    cell: int = 0  # from 0
    from_day: float = 0.0
    size: float = 0.0  # of a leak, the share of the rating a day; of a joint, the share of a cell's resistance


@dataclass(frozen=True)
class Life:
    chemistry: str
    rated_ah: float
    time_s: Floats
    current_a: Floats
    temperature_c: Floats
    cell_v: Floats
    soc: Floats  # the truth, as are those below
    pack_ah: Floats
    capacity_ah: Floats  # of each cell, at the end

    def samples(self) -> Iterator[Sample]:
        rows = self.time_s.tolist(), self.current_a.tolist(), self.cell_v, self.temperature_c.tolist()
        return (Sample(*row) for row in zip(*rows, strict=True))


def _cells(rng: np.random.Generator, chemistry: str, curves: tuple[Floats, Floats], count: int) -> physics.Cells:
    u, ones, is_lfp = rng.uniform, np.ones(count), chemistry == "lfp"
    ohmic_v = u(0.03, 0.11) * np.exp(rng.normal(0, 0.07, count))
    fresh = physics.Cells(
        *curves,
        lithium=ones * 1.05,
        positive=ones * u(1.08, 1.18),
        negative=ones * u(1.1, 1.35),
        charge=ones,
        ohmic_v=ohmic_v,
        link_v=u(0, 0.8) * ohmic_v.mean() * (np.arange(count) % rng.choice([4, 8]) == 3),
        warmer_k=rng.normal(0, u(0.3, 1.5), count),
        transfer_v=u(0.02, 0.08),
        lag=u(0.03, 0.14),
        positive_lag=u(0.01, 0.07),
        diffusion_s=u(600, 3000),
        activation_k=u(2500, 5500),
        hysteresis_v=u(0.008, 0.028) if is_lfp else u(0.002, 0.014),
        hysteresis_spans=(u(0.01, 0.05), u(0.05, 0.25)),
        entropy_v_per_k=u(0, 1.2e-4),
        fade_a_day=u(2e-5, 2e-4) * (1 + rng.normal(0, 0.1, count)),
    )
    empty, full = (physics.charge_at(fresh, voltage_v)[0] for voltage_v in CUT_OFFS_V[chemistry])
    size = u(0.99, 1.06) / (full - empty) * (1 + rng.normal(0, u(0.003, 0.01), count))
    lost = u(0, 0.16 if is_lfp else 0.24) * (1 + rng.normal(0, 0.1, count))
    weak, by, by_lithium = rng.integers(count), u(0.03, 0.06), u(0, 1)
    lost[weak] += by * by_lithium
    size[weak] *= 1 - by * (1 - by_lithium)
    cells = fresh._replace(
        lithium=size * (fresh.lithium - lost),
        positive=size * fresh.positive * (1 - u(0, 0.4) * lost),
        negative=size * fresh.negative * (1 - u(0, 0.6) * lost),
    )
    room = u(0.2, 0.6) + abs(rng.normal(0, u(0.002, 0.015), count))
    return cells._replace(charge=physics.charge_at(cells, CUT_OFFS_V[chemistry][1]) - room)


def _controls(rng: np.random.Generator, chemistry: str, use: str, rated_ah: float) -> physics.Controls:
    u, is_lfp = rng.uniform, chemistry == "lfp"
    mean_top_v = u(3.45, 3.55) if is_lfp else CUT_OFFS_V[chemistry][1] - u(0.02, 0.15)
    active = is_lfp and rng.random() < 0.25
    return physics.Controls(
        top_v=3.6 if is_lfp else CUT_OFFS_V[chemistry][1],
        mean_top_v=mean_top_v,
        floor_soc={"shallow": u(0.28, 0.4), "commute": 0.08}.get(use, u(0.1, 0.25)),
        absorb_s=1e9 if rng.random() < 0.5 or not is_lfp else u(1800, 7200),
        balance_v=u(3.4, 3.45) if is_lfp else mean_top_v - 0.05,
        bleed=(u(0.6, 2) if active else u(0.05, 0.2) * (rng.random() < 0.8)) / rated_ah,
        active=bool(active),
    )


def _faults(cells: physics.Cells, leak: Fault, joint: Fault) -> physics.Faults:
    place, ones = np.arange(len(cells.charge)), np.ones(len(cells.charge))
    return physics.Faults(
        leak=(place == leak.cell) * leak.size / 24,
        leak_from_s=ones * leak.from_day * DAY_S,
        joint_v=(place == joint.cell) * joint.size * (cells.ohmic_v.mean() + cells.transfer_v),
        joint_from_s=ones * joint.from_day * DAY_S,
        joint_grows_s=15 * DAY_S,
    )


def draw(
    kind: str,
    seed: int,
    days: int = 60,
    *,
    leak: Fault = Fault(),
    joint: Fault = Fault(),
    curves: tuple[Floats, Floats] | None = None,
) -> Life:
    rng, (chemistry, use) = np.random.default_rng([KINDS.index(kind), seed]), kind.split("_")
    count, rated_ah = int(rng.choice([8, 12, 15, 16])), float(rng.choice([50, 100, 200, 280, 560]))
    drawn = electrodes.draw(rng, chemistry)
    cells, controls = _cells(rng, chemistry, curves or drawn, count), _controls(rng, chemistry, use, rated_ah)
    wanted = uses.car(rng, days) if use == "commute" else uses.house(rng, days, use == "winter")
    faults = _faults(cells, leak, joint)
    pack, cell_v, capacity = physics.live(cells, faults, controls, wanted, uses.STEP_S, CUT_OFFS_V[chemistry])
    current, heat_c, soc, pack_capacity = pack
    offset = rng.normal(0, 0.0015) + rng.normal(0, 2e-5) * (heat_c - 20)
    read = current * rng.uniform(0.99, 1.01) + offset + rng.normal(0, 3e-4, len(current))
    read *= abs(read) > rng.uniform(0.003, 0.01) * (rng.random() < 0.3)  # a dead band
    cell_v += rng.uniform(-0.002, 0.002, count) + rng.normal(0, rng.uniform(3e-4, 1e-3), cell_v.shape)
    awake = np.convolve(abs(current) > 0.01, np.ones(3), "same") > 0 if use == "commute" else np.ones(len(soc), bool)
    return Life(
        chemistry=chemistry,
        rated_ah=rated_ah,
        time_s=uses.STEP_S * (1 + np.flatnonzero(awake).astype(float)),
        current_a=(read * rated_ah).round(2)[awake],
        temperature_c=heat_c.round(1)[awake],
        cell_v=cell_v.round(3)[awake],
        soc=soc[awake],
        pack_ah=pack_capacity[awake] * rated_ah,
        capacity_ah=capacity * rated_ah,
    )
