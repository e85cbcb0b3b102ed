"""Mishaps that nobody has listed, drawn by seed: which readings, what happens to them, and when.

Usage: python -m bench.grammar [FIRST_SEED [COUNT]]. Seeds under 30,000 were in view during development.
"""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from multiprocessing import Pool

import numpy as np

from bench.data import DATA, read, table
from bench.learning import findings_raised, owners_engine
from bms.core.numeric import Bools, Floats
from bms_sim.history.draw import History, draw
from bms_sim.physics import DAY_S

FIRST_SEED, RUNS = 30_000, 300
KINDS = ("lfp_solar", "lfp_winter", "lfp_shallow", "nmc_solar", "nmc_commute", "real home")
READINGS = ("the current", "one cell", "all cells", "everything")
EFFECTS = ("frozen", "constant", "offset", "scaled", "clipped", "wrapped", "delayed", "missing")
TIMES = ("once", "at random", "daily", "by the current", "by the temperature")
CURRENT_SCALES = (-1, 0.1, 0.5, 0.8, 1.25, 2)
DAYS, CELLS = 21, 6
HONEST_SHARE = 0.9  # of the time, SOC must be within three sigmas,
LEAST_BAR = 0.03  # or within this
SMALL_CELL = 0.02  # of the rating: a cell that is short of the median by more may rightly be named
OF_CELLS = ("self_discharge", "connection", "capacity")


@dataclass(frozen=True)
class Mishap:
    seed: int
    kind: str
    readings: str
    effect: str
    time: str

    @classmethod
    def drawn(cls, seed: int) -> "Mishap":
        rng = np.random.default_rng([seed, 0])
        return cls(seed, *(str(rng.choice(words)) for words in (KINDS, READINGS, EFFECTS, TIMES)))


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def _when(rng: np.random.Generator, history: History, time: str) -> Bools:
    """The rows that it strikes. One in six is there from the start, and half of those that recur never stop."""
    time_s = history.time_s - history.time_s[0]
    since_s = time_s - max(rng.uniform(-0.12, 0.6), 0.0) * time_s[-1]
    if time == "once":
        return np.asarray((since_s >= 0) & (since_s < _log_uniform(rng, 60, 21 * DAY_S)))
    goes_on = (since_s >= 0) & (since_s < rng.choice([rng.uniform(2, 10) * DAY_S, math.inf]))
    lasts_s = _log_uniform(rng, 60, 8 * 3600)
    if time == "daily":
        return np.asarray(goes_on & (since_s % DAY_S < lasts_s))
    if time == "at random":
        starts_s = rng.exponential(_log_uniform(rng, 5 * lasts_s, 3 * DAY_S), len(time_s)).cumsum()
        return np.asarray(goes_on & (starts_s[np.searchsorted(starts_s, time_s)] - time_s < lasts_s))
    cause = rng.choice([-1, 1]) * (history.current_a if time == "by the current" else history.temperature_c)
    return np.asarray(goes_on & (cause > np.quantile(cause, rng.uniform(0.7, 0.98))))


def _spoilt(rng: np.random.Generator, history: History, values: Floats, struck: Bools, effect: str) -> Floats:
    """`values` is the current, or is [row, cell] of voltages."""
    is_current = values.ndim == 1
    sign = rng.choice([-1, 1])
    low, high = np.nanquantile(values, [rng.uniform(0.02, 0.2), rng.uniform(0.8, 0.98)])
    rows = np.arange(len(values))
    if effect == "frozen":
        wrong = values[np.maximum.accumulate(rows * ~struck)]
    elif effect == "constant":
        c_rate = rng.choice([0, sign * _log_uniform(rng, 0.01, 12)])
        wrong = np.array(c_rate * history.rated_ah if is_current else rng.choice([0, 3.0, 3.3, 3.5, 3.7, 4.2]))
    elif effect == "offset":
        wrong = values + sign * _log_uniform(rng, 0.01, 0.3) * (history.rated_ah if is_current else 1)
    elif effect == "scaled":
        wrong = values * (rng.choice(CURRENT_SCALES) if is_current else 1 + sign * rng.uniform(0.003, 0.05))
    elif effect == "clipped":
        wrong = values.clip(low, high)
    elif effect == "wrapped":
        wrong = low + (values - low) % (high - low)
    elif effect == "delayed":
        wrong = values[np.searchsorted(history.time_s, history.time_s - _log_uniform(rng, 60, 3 * 3600))]
    else:
        wrong = np.array(np.nan)
    return np.where(struck if is_current else struck[:, None], wrong, values)


def struck_by(mishap: Mishap, history: History) -> History:
    rng = np.random.default_rng([mishap.seed, 1])
    struck = _when(rng, history, mishap.time)

    def spoilt(values: Floats) -> Floats:
        """The same draws for each reading, so that they are delayed alike."""
        return _spoilt(np.random.default_rng([mishap.seed, 2]), history, values, struck, mishap.effect)

    current_a, cell_v, temperature_c = history.current_a, history.cell_v.copy(), history.temperature_c
    if mishap.readings in ("the current", "everything"):
        current_a = spoilt(current_a)
    if mishap.readings == "one cell":
        cell = [rng.integers(cell_v.shape[1])]
        cell_v[:, cell] = spoilt(cell_v[:, cell])
    elif mishap.readings != "the current":
        cell_v = spoilt(cell_v)
    if mishap.readings == "everything" and mishap.effect in ("frozen", "delayed", "missing"):
        temperature_c = spoilt(temperature_c)
    return replace(history, current_a=current_a, cell_v=cell_v.round(3), temperature_c=temperature_c)


@cache
def real_home() -> History:
    """Its truth is not known, so what bms finds without the mishap stands in for that."""
    log = read(DATA / "field" / "eve_home" / "pack_8s2p_560ah.csv.gz")
    cell_v = np.column_stack([log[f"cell_{n}_v"] for n in range(1, 9)])
    unknown = np.full(len(cell_v), np.nan)
    time_s, current_a, temperature_c = log["time_s"], log["current_a"], log["temperature_c"]
    history = History("lfp", 560, time_s, current_a, temperature_c, cell_v, unknown, unknown, unknown, cell_v, cell_v)
    engine = owners_engine("lfp", 560, 8)
    soc = engine.run(history.block()).rows["soc"]
    last = engine.finish()
    cell_ah = np.tile(last.health.cells.capacity_ah, (len(soc), 1))
    return replace(history, soc=soc, pack_ah=np.full(len(soc), last.capacity_ah), cell_ah=cell_ah)


def sound(mishap: Mishap) -> History:
    if mishap.kind == "real home":
        return real_home()
    history = draw(mishap.kind, mishap.seed, DAYS, cell_count=CELLS, rated_ah=100)
    return replace(history, cell_v=history.cell_v.round(3))


@dataclass(frozen=True)
class Outcome:
    soc_honest_share: float
    soc_sigma: float  # the mean
    capacity_sigmas: float
    blamed: frozenset[tuple[int | None, str]]  # sound cells, at any time
    causes: frozenset[str]  # of the findings about the pack or a sensor, at any time

    @property
    def honest(self) -> bool:
        return self.soc_honest_share >= HONEST_SHARE and self.capacity_sigmas < 3 and not self.blamed


def follow(history: History, sound_a: Floats | None = None) -> Outcome:
    """An SOC that is not given is not wrong. If the current's scale is no longer that of `sound_a`, the capacity may be
    in the sensor's new amp-hours."""
    engine = owners_engine(history.chemistry, history.rated_ah, history.cell_v.shape[1])
    rows, events = engine.run(history.block())
    last = engine.latest()
    first_and_last_ah = history.cell_ah[[0, -1]]  # the pack may have been exchanged
    short_ah = np.median(first_and_last_ah, axis=1, keepdims=True) - first_and_last_ah
    small = {(int(cell) + 1, "capacity") for cell in np.flatnonzero((short_ah > SMALL_CELL * history.rated_ah).any(0))}
    found = set(findings_raised(events))
    of_cells = {(cell, cause) for cell, cause in found if cause in OF_CELLS}
    is_outside = abs(rows["soc"] - history.soc) > np.maximum(3 * rows["soc_sigma"], LEAST_BAR)
    true_ah = np.full(2, history.pack_ah[-1])
    if sound_a is not None:
        true_ah[1] *= abs(np.nanmedian((history.current_a / np.where(sound_a, sound_a, np.nan))[-len(sound_a) // 10 :]))
    return Outcome(
        soc_honest_share=1 - float(is_outside.mean()),
        soc_sigma=float(np.nanmean(rows["soc_sigma"])),
        capacity_sigmas=float(np.nan_to_num(abs(last.capacity_ah - true_ah).min() / last.capacity_sigma_ah)),
        blamed=frozenset(of_cells - small),
        causes=frozenset(cause for _, cause in found - of_cells),
    )


def run(mishap: Mishap) -> Outcome:
    history = sound(mishap)
    return follow(struck_by(mishap, history), history.current_a if mishap.effect == "scaled" else None)


def _rows(mishaps: list[Mishap], outcomes: list[Outcome], word_of: Callable[[Mishap], str]) -> list[list[object]]:
    rows: list[list[object]] = []
    for word in sorted({word_of(mishap) for mishap in mishaps}):
        found = [outcome for mishap, outcome in zip(mishaps, outcomes, strict=True) if word_of(mishap) == word]
        faults = [(one.soc_honest_share < HONEST_SHARE, one.capacity_sigmas >= 3, bool(one.blamed)) for one in found]
        honest = f"{sum(one.honest for one in found)} of {len(found)}"
        rows.append([word.capitalize(), honest, *np.sum(faults, axis=0).tolist()])
    return rows


def main(first_seed: int = FIRST_SEED, count: int = RUNS) -> None:
    mishaps = [Mishap.drawn(seed) for seed in range(first_seed, first_seed + count)]
    real_home()  # so that the workers need not compile
    with Pool() as pool:
        outcomes = pool.map(run, mishaps, 1)
    for mishap, outcome in zip(mishaps, outcomes, strict=True):
        if not outcome.honest:
            print(mishap, outcome, file=sys.stderr)
    rows = _rows(mishaps, outcomes, lambda mishap: mishap.readings) + _rows(mishaps, outcomes, lambda _: "all runs")
    table("What is struck | Honest | SOC outside | Capacity outside | A sound cell blamed", rows)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
