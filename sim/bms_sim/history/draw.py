"""One history, drawn from a seed: the pack, its faults, its use, and what its sensors read."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from bms.core.numeric import Floats
from bms.core.sample import Block, Sample
from bms_sim.history import electrodes, uses
from bms_sim.history.packs import CUT_OFFS_V, draw_cells, draw_controls
from bms_sim.history.run import Defects, Truth, run
from bms_sim.physics import DAY_S

# A kind is a chemistry and a use. Its place in these two lists is a part of the seed.
KINDS = ("lfp_solar", "lfp_winter", "lfp_shallow", "nmc_commute", "nmc_solar", "sodium_solar")
RARE_KINDS = ("lfp_commute", "nmc_winter", "nmc_shallow", "sodium_winter", "sodium_shallow", "sodium_commute")
JOINT_GROWS_S = 15 * DAY_S
FAILS_OVER_DAYS = 21
HEALTHS = (0.5, 1.1)


@dataclass(frozen=True)
class Fault:
    cell: int = 0  # from 0
    from_day: float = 0.0
    size: float = 0.0  # a share of the rating (of a leak, each day); of a joint, of a cell's resistance; or volts


@dataclass(frozen=True)
class History:
    chemistry: str
    rated_ah: float
    time_s: Floats
    current_a: Floats
    temperature_c: Floats
    cell_v: Floats
    true_current_a: Floats  # from here on, the truth
    soc: Floats
    pack_ah: Floats
    cell_soc: Floats
    cell_ah: Floats
    pack_v: Floats | None = None  # as the pack's own voltmeter reads it, if it has one

    @property
    def capacity_ah(self) -> Floats:
        """Each cell's, at the end."""
        return np.asarray(self.cell_ah[-1])

    def block(self, rows: slice = slice(None)) -> Block:
        """What the sensors read, all at once."""
        unknown = np.full(len(self.time_s), np.nan)
        pack_v = unknown if self.pack_v is None else self.pack_v
        pack = np.column_stack([self.time_s, self.current_a, pack_v, unknown, unknown])[rows]
        none = np.empty((len(pack), 0))
        cell_v, probes_c = self.cell_v[rows].copy(), self.temperature_c[rows, None].copy()
        return Block(pack, cell_v, none, probes_c, none, may_be_blank=True)

    def samples(self) -> Iterator[Sample]:
        rows = self.time_s.tolist(), self.current_a.tolist(), self.cell_v, self.temperature_c.tolist()
        pack_v = np.full(len(self.time_s), np.nan) if self.pack_v is None else self.pack_v
        for time_s, current_a, cell_v, temperature_c, volts in zip(*rows, pack_v.tolist(), strict=True):
            yield Sample(time_s, current_a, cell_v, temperature_c, pack_v=volts)


def _read(rng: np.random.Generator, truth: Truth) -> tuple[Floats, Floats]:
    """The C-rate and the cell voltages, through sensors with errors of gain and offset, noise, and a dead band."""
    offset_c_rate = rng.normal(0, 0.0015) + rng.normal(0, 2e-5) * (truth.temperature_c - 20)
    c_rate = truth.c_rate * rng.uniform(0.99, 1.01) + offset_c_rate + rng.normal(0, 3e-4, len(truth.c_rate))
    deadband_c_rate = rng.uniform(0.003, 0.01) * (rng.random() < 0.3)
    offset_v = rng.uniform(-0.002, 0.002, truth.cell_v.shape[1])
    noise_v = rng.normal(0, rng.uniform(3e-4, 1e-3), truth.cell_v.shape)
    return c_rate * (abs(c_rate) > deadband_c_rate), truth.cell_v + (offset_v + noise_v)


def draw(
    kind: str,
    seed: int,
    days: int = 60,
    *,
    leak: Fault = Fault(),
    joint: Fault = Fault(),
    added: Fault = Fault(),
    failing: Fault = Fault(),
    shrinking: Fault = Fault(),
    lowered: Fault = Fault(),
    colder_k: float = 0.0,
    season_k: float = 0.0,
    ages: bool = True,
    cell_count: int | None = None,
    rated_ah: float | None = None,
) -> History:
    """`season_k` is how far summer and winter lie from the year's mean temperature."""
    rng = np.random.default_rng([(KINDS + RARE_KINDS).index(kind), seed])
    chemistry, use = kind.split("_")
    drawn_count = int(rng.choice([8, 12, 15, 16]))
    drawn_ah = float(rng.choice([50, 100, 200, 280, 560]))
    cell_count, rated_ah = cell_count or drawn_count, rated_ah or drawn_ah
    cells, link_v, lithium_loss_a_day = draw_cells(rng, chemistry, electrodes.draw(rng, chemistry), cell_count)
    controls = draw_controls(rng, chemistry, use, rated_ah)
    controls = controls._replace(lowered_v=lowered.size, lowered_s=lowered.from_day * DAY_S)
    demand = uses.car(rng, days) if use == "commute" else uses.house(rng, days, use == "winter")
    number = np.arange(cell_count)
    defects = Defects(
        lithium_loss_a_day=lithium_loss_a_day * ages,
        link_v=link_v,
        leak_c_rate=(number == leak.cell) * leak.size / 24,
        leak_from_s=leak.from_day * DAY_S,
        joint_v=(number == joint.cell) * joint.size * (cells.ohmic_v.mean() + cells.transfer_v),
        joint_from_s=joint.from_day * DAY_S,
        joint_grows_s=JOINT_GROWS_S,
        added_charge=(number == added.cell) * added.size,
        added_s=added.from_day * DAY_S,
        failing_a_day=(number == failing.cell) * failing.size / FAILS_OVER_DAYS,
        failing_s=(failing.from_day * DAY_S, (failing.from_day + FAILS_OVER_DAYS) * DAY_S),
        shrinking_a_day=(number == shrinking.cell) * shrinking.size / FAILS_OVER_DAYS,
        shrinking_s=(shrinking.from_day * DAY_S, (shrinking.from_day + FAILS_OVER_DAYS) * DAY_S),
    )
    years = np.arange(len(demand.ambient_c)) * uses.STEP_S / DAY_S / 365
    demand = demand._replace(ambient_c=demand.ambient_c - colder_k + season_k * np.cos(2 * np.pi * years + seed))
    truth = run(cells, defects, controls, demand, uses.STEP_S, CUT_OFFS_V[chemistry])
    read_c_rate, read_v = _read(rng, truth)
    awake = np.ones(len(read_c_rate), bool)
    if use == "commute":  # a parked car's bus sleeps
        awake = np.convolve(abs(truth.c_rate) > 0.01, np.ones(3), "same") > 0
    return History(
        chemistry=chemistry,
        rated_ah=rated_ah,
        time_s=uses.STEP_S * (1 + np.flatnonzero(awake).astype(float)),
        current_a=(read_c_rate * rated_ah).round(2)[awake],
        temperature_c=truth.temperature_c.round(1)[awake],
        cell_v=read_v.round(3)[awake],
        true_current_a=truth.c_rate[awake] * rated_ah,
        soc=truth.soc[awake],
        pack_ah=truth.capacity[awake] * rated_ah,
        cell_soc=truth.cell_soc[awake],
        cell_ah=truth.cell_capacity[awake] * rated_ah,
    )


def of_any_health(history: History, seed: int) -> History:
    """The same pack under another label. Its cells begin with any share of that rating in HEALTHS."""
    health = np.random.default_rng(seed).uniform(*HEALTHS)
    return replace(history, rated_ah=round(float(history.cell_ah[0].mean()) / health, 1))
