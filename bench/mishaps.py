"""Things that owners do or suffer, each imitated on simulated histories. Is the answer still honest, and is it named?

Each comes from another project's bug report. The first ten were in view while the estimator was built, and the
others were held back.
"""

import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from multiprocessing import Pool
from typing import Any

import numpy as np

from bench.data import table
from bench.learning import findings_raised, owners_engine
from bms.core.numeric import Bools, Floats
from bms_sim.history.draw import Fault, History, draw
from bms_sim.physics import DAY_S

KINDS = ("lfp_solar", "nmc_solar")
SEEDS = range(500, 502)  # lower ones were in view when the constants were chosen
DAYS, ONSET_DAY, GRACE_DAYS, CELLS = 32, 14, 3, 8
HONEST_SHARE = 0.9  # of the time after the days of grace, SOC must be within three sigma or three points


def sound(kind: str, seed: int, **changes: Any) -> History:
    return draw(kind, seed, DAYS, cell_count=CELLS, rated_ah=100, **changes)


def _later(history: History, days: float = np.inf) -> Bools:
    return (history.time_s > ONSET_DAY * DAY_S) & (history.time_s < (ONSET_DAY + days) * DAY_S)


def only(history: History, rows: Bools) -> History:
    arrays: dict[str, Any] = {
        name: value[rows] for name, value in vars(history).items() if isinstance(value, np.ndarray)
    }
    return replace(history, **arrays)


def _rescaled(history: History, factor: Floats) -> History:
    """Capacity is in the sensor's amp-hours, so it goes with the current."""
    return replace(history, current_a=history.current_a * factor, pack_ah=history.pack_ah * factor)


def shunt_reads_low(kind: str, seed: int) -> History:
    history = sound(kind, seed)
    return _rescaled(history, np.where(_later(history), 0.69, 1))


def current_clips(kind: str, seed: int) -> History:
    history = sound(kind, seed)
    most_a = 2 / 3 * np.quantile(abs(history.current_a), 0.99)
    return replace(history, current_a=history.current_a.clip(-most_a, most_a))


def load_past_the_shunt(kind: str, seed: int) -> History:
    history = sound(kind, seed)
    return replace(history, current_a=np.where(_later(history), history.current_a.clip(0), history.current_a))


def voltages_sorted(kind: str, seed: int) -> History:
    history = sound(kind, seed)
    sorted_rows = np.random.default_rng(seed).random(len(history.time_s)) < 1 / 3
    return replace(history, cell_v=np.where(sorted_rows[:, None], -np.sort(-history.cell_v), history.cell_v))


def bleed_in_sense_wires(kind: str, seed: int) -> History:
    history = sound(kind, seed)
    cell_v = history.cell_v.copy()
    rows = np.flatnonzero((history.soc > np.quantile(history.soc, 0.85)) & (history.time_s // 120 % 2 == 0))
    bled = cell_v[rows].argmax(axis=1)
    cell_v[rows, bled] -= 0.15
    cell_v[rows, (bled + 1) % CELLS] += 0.05
    return replace(history, cell_v=cell_v)


def frost_reads_hot(kind: str, seed: int) -> History:
    history = sound(kind, seed, colder_k=18)
    read_c = np.where(history.temperature_c < 0, 100 - history.temperature_c, history.temperature_c)
    return replace(history, temperature_c=read_c)


def weakest_cells_unseen(kind: str, seed: int) -> History:
    history = sound(kind, seed)
    kept = np.sort(np.argsort(history.capacity_ah)[2:])
    return replace(
        history, cell_v=history.cell_v[:, kept], cell_ah=history.cell_ah[:, kept], pack_v=history.cell_v.sum(1)
    )


def parallel_pack_sleeps(kind: str, seed: int) -> History:
    history = sound(kind, seed)
    return _rescaled(history, np.where(_later(history, days=6), 0.5, 1))


def unmatched_module(kind: str, seed: int) -> History:
    history = sound(kind, seed, added=Fault(2, ONSET_DAY + 0.2, 0.22))
    return only(history, abs(history.time_s - (ONSET_DAY + 0.2) * DAY_S) > 1200)  # it is off meanwhile


def cold_nights(kind: str, seed: int) -> History:
    return sound(kind, seed, colder_k=24)


BUILT_ON: dict[str, Callable[[str, int], History]] = {
    "A shunt reads 31 % low after an update (diyBMSv4ESP32 223)": shunt_reads_low,
    "Large currents are clipped (diyBMS-CurrentShunt 8)": current_clips,
    "The load is wired past the shunt (xiaoxiangBMS 181)": load_past_the_shunt,
    "The voltages are sometimes sorted (DieBieMS-Firmware 1)": voltages_sorted,
    "Bleed current falsifies the readings (diyBMSv4Code 55)": bleed_in_sense_wires,
    "Frost is decoded as 100 degrees (dbus-serialbattery 339)": frost_reads_hot,
    "The weakest cells are not read (Open-Vehicle-Monitoring-System-3 493)": weakest_cells_unseen,
    "A parallel pack sleeps for six days (dbus-aggregate-batteries 61)": parallel_pack_sleeps,
    "A module is fitted 22 points fuller (SimpBMS 9)": unmatched_module,
    "The pack lives around freezing (LiFePO4wered-Pi 67)": cold_nights,
}


def current_reversed(kind: str, seed: int) -> History:
    """From the first sample, or for an odd seed from a restart."""
    history = sound(kind, seed)
    return replace(history, current_a=history.current_a * np.where(_later(history) | (seed % 2 == 0), -1, 1))


def ripple_is_sampled(kind: str, seed: int) -> History:
    history = sound(kind, seed)
    phase = np.random.default_rng(seed).uniform(0, 2 * np.pi, len(history.time_s))
    return replace(history, current_a=history.current_a * (1 + 0.8 * np.sin(phase)))


def current_wraps(kind: str, seed: int) -> History:
    history = sound(kind, seed)
    most_a = np.quantile(abs(history.current_a), 0.95)
    return replace(history, current_a=(history.current_a + most_a) % (2 * most_a) - most_a)


def first_cell_reads_low(kind: str, seed: int) -> History:
    history = sound(kind, seed)
    return replace(history, cell_v=history.cell_v - 0.13 * np.outer(~_later(history), np.arange(CELLS) == 0))


def voltages_stop(kind: str, seed: int) -> History:
    history = sound(kind, seed)
    held = _later(history, days=1)
    return replace(history, cell_v=np.where(held[:, None], history.cell_v[held.argmax()], history.cell_v))


def rating_doubled(kind: str, seed: int) -> History:
    return replace(sound(kind, seed), rated_ah=200)


def charger_lowered(kind: str, seed: int) -> History:
    return sound(kind, seed, lowered=Fault(from_day=ONSET_DAY, size=0.09))


def _joined(first: History, second: History, gap_s: float) -> History:
    second = replace(second, time_s=second.time_s - second.time_s[0] + first.time_s[-1] + gap_s)
    names = [name for name, value in vars(first).items() if isinstance(value, np.ndarray)]
    arrays: dict[str, Any] = {name: np.concatenate([getattr(first, name), getattr(second, name)]) for name in names}
    return replace(first, **arrays)


def bigger_pack_fitted(kind: str, seed: int) -> History:
    old, new = sound(kind, seed), draw(kind, seed + 50, DAYS - ONSET_DAY, cell_count=CELLS, rated_ah=200)
    return _joined(only(old, ~_later(old)), new, 4 * 3600)


def stored_for_months(kind: str, seed: int) -> History:
    history = sound(kind, seed, added=Fault(2, ONSET_DAY, -0.06))
    fullest_s = history.time_s[np.argmax(history.soc * ~_later(history) * (history.time_s > 10 * DAY_S))]
    emptiest_s = history.time_s[np.argmin(np.where(_later(history, days=8), history.soc, 1))]
    before, after = only(history, history.time_s <= fullest_s), only(history, history.time_s >= emptiest_s)
    return _joined(before, after, 180 * DAY_S)


def clock_jumps(kind: str, seed: int) -> History:
    history = sound(kind, seed)
    return replace(history, time_s=history.time_s + 3 * 3600 * (history.time_s > (ONSET_DAY + 0.85) * DAY_S))


HELD_BACK: dict[str, Callable[[str, int], History]] = {
    "The current has the wrong sign (dbus-serialbattery 65)": current_reversed,
    "A rippling current is sampled at random (dbus-serialbattery 991)": ripple_is_sampled,
    "Large currents wrap around (bt-sensors-plugin-sk 138)": current_wraps,
    "Cell 1 reads 130 mV low until it is rewired (LibreSolar bms-firmware 30)": first_cell_reads_low,
    "The voltages stop for a day (Battery-Emulator 543)": voltages_stop,
    "The rating is twice the truth (SimpBMS 4)": rating_doubled,
    "The charger is lowered by 90 mV a cell (diyBMS-CurrentShunt 5)": charger_lowered,
    "A pack of twice the size is fitted (OVMS-SWCAN 4)": bigger_pack_fitted,
    "The pack runs down in six months of storage (ED_BMSdiag 25)": stored_for_months,
    "The clock jumps by three hours (batteryarchive-agent 52)": clock_jumps,
}


@dataclass(frozen=True)
class Outcome:
    soc_honest_share: float
    capacity_sigmas: float
    causes: frozenset[str]  # of the findings about the pack or a sensor, at any time
    blamed: frozenset[tuple[int | None, str]]  # sound cells, at any time after the first days
    model_finding_days: float  # from the onset until the model is said to be wrong, or NaN

    @property
    def honest(self) -> bool:
        return self.soc_honest_share >= HONEST_SHARE and self.capacity_sigmas < 3 and not self.blamed


def follow(history: History) -> Outcome:
    engine = owners_engine(history.chemistry, history.rated_ah, history.cell_v.shape[1])
    first_and_last_ah = history.cell_ah[[0, -1]]  # the pack may have been exchanged
    short_ah = np.median(first_and_last_ah, axis=1, keepdims=True) - first_and_last_ah
    small = set(np.flatnonzero((short_ah > 0.02 * history.rated_ah).any(axis=0)) + 1)
    grace_rows = np.searchsorted(history.time_s, GRACE_DAYS * DAY_S)
    early = engine.run(history.block(slice(grace_rows)))
    found = {(finding.cell, finding.cause) for finding in engine.latest().findings}
    later = engine.run(history.block(slice(grace_rows, None)))
    found |= set(findings_raised(later.events))
    since_onset = findings_raised(event for event in later.events if event.time_s > ONSET_DAY * DAY_S)
    last = engine.latest()
    soc, sigma = (np.append(early.rows[name], later.rows[name]) for name in ("soc", "soc_sigma"))
    judged = history.time_s > (ONSET_DAY + GRACE_DAYS) * DAY_S
    of_cells = {(cell, cause) for cell, cause in found if cause in ("self_discharge", "connection", "capacity")}
    return Outcome(
        soc_honest_share=float(np.mean(~(abs(soc - history.soc) > np.maximum(3 * sigma, 0.03))[judged])),
        capacity_sigmas=float(abs(last.capacity_ah - history.pack_ah[-1]) / last.capacity_sigma_ah),
        causes=frozenset(cause for _, cause in found - of_cells),
        blamed=frozenset((cell, cause) for cell, cause in of_cells if not (cause == "capacity" and cell in small)),
        model_finding_days=since_onset.get((None, "model"), np.nan) / DAY_S - ONSET_DAY,
    )


def _drawn(mishap: Callable[[str, int], History], kind: str, seed: int) -> Outcome:
    return follow(mishap(kind, seed))


def _rows(mishaps: dict[str, Callable[[str, int], History]], seeds: range) -> Iterator[list[object]]:
    with Pool() as pool:
        for name, mishap in mishaps.items():
            found = pool.starmap(_drawn, [(mishap, kind, seed) for kind in KINDS for seed in seeds], 1)
            for outcome in found:
                print(mishap.__name__, outcome, file=sys.stderr)
            named = sorted({f"`{cause}`" for outcome in found for cause in outcome.causes})
            honest = f"{sum(outcome.honest for outcome in found)} of {len(found)}"
            days = sorted(outcome.model_finding_days for outcome in found if outcome.model_finding_days > 0)
            yield [name, honest, ", ".join(named) or "Nothing", ", ".join(f"{each:.1f}" for each in days)]


def main() -> None:
    follow(draw(KINDS[0], 0, days=ONSET_DAY + GRACE_DAYS + 1, cell_count=3))  # so that the workers need not compile
    for mishaps in (BUILT_ON, HELD_BACK):
        table("Mishap | Honest | Named as | Days until `model`", _rows(mishaps, SEEDS))


if __name__ == "__main__":
    main()
