"""Is wear followed? Real cells through their lives, and simulated years with seasons, all from a built-in model.

The constants were chosen on other cells' lives, and on seeds under 500.
"""

from multiprocessing import Pool
from typing import NamedTuple

import numpy as np

from bench import real
from bench.data import block, select, table
from bench.learning import owners_engine
from bms.core.numeric import Floats
from bms.core.snapshot import Snapshot
from bms_sim.history.draw import draw, of_any_health

LOOKS = 50  # at the estimate, in each life
YEARS = ("lfp_solar", "lfp_shallow", "nmc_solar", "nmc_commute")
SEEDS = (500, 501)
SEASON_K = 8.0


class Fade(NamedTuple):
    """In % of the rating."""

    true: float
    found: float
    sigma: float


def fade_of(last: Snapshot, time_s: Floats, true_ah: Floats) -> Fade:
    if not (fade := last.health.fade):
        return Fade(np.nan, np.nan, np.nan)
    lost_ah = np.interp(fade.since_s, time_s, true_ah) - true_ah[-1]
    return Fade(*(100 * np.array([lost_ah, fade.lost_ah, fade.sigma_ah]) / last.pack.rated_ah))


def life(row: dict[str, str]) -> list[object]:
    """The capacity is judged after the first tenth."""
    engine, log = real.owners_recording(row)
    true_ah, found = log["capacity_ref_ah"], []
    for rows in np.array_split(np.arange(len(true_ah)), LOOKS):
        engine.run(block(select(log, rows)))
        now = engine.latest()
        found.append((abs(now.capacity_ah - true_ah[rows[-1]]), now.capacity_sigma_ah))
    error, sigma = 100 * np.array(found[LOOKS // 10 :]).T / engine.pack.rated_ah
    inside = np.mean(error <= 2 * np.hypot(sigma, float(row["doubt_pct"])))
    fade = fade_of(engine.finish(), log["time_s"], true_ah)
    capacity = [f"{error.mean():.1f}", f"{sigma.mean():.1f}", f"{100 * inside:.0f} %"]
    return [f"`{row['name']}`", *capacity, f"{fade.true:.1f}", f"{fade.found:.1f} ± {fade.sigma:.1f}"]


def year(kind: str, seed: int, ages: bool, days: int = 365, cell_count: int = 4) -> Fade:
    history = of_any_health(draw(kind, seed, days, season_k=SEASON_K, ages=ages, cell_count=cell_count), seed)
    engine = owners_engine(history.chemistry, history.rated_ah, cell_count)
    engine.run(history.block())
    return fade_of(engine.finish(), history.time_s, history.cell_ah.mean(axis=1))


def years() -> None:
    year(YEARS[0], 0, True, days=3)  # so that the workers need not compile
    cases = [(kind, seed, ages) for kind in YEARS for seed in SEEDS for ages in (True, False)]
    with Pool() as pool:
        found = np.reshape(pool.starmap(year, cases, 1), (len(YEARS), len(SEEDS), 2, -1))
    table(
        "Kind | True fade | Found | Found in the same pack, if it does not age",
        (
            [f"`{kind}`", f"{aged[0]:.1f}", f"{aged[1]:.1f} ± {aged[2]:.1f}", f"{sound[1]:.1f} ± {sound[2]:.1f}"]
            for kind, of_kind in zip(YEARS, found, strict=True)
            for aged, sound in of_kind
        ),
    )


def main() -> None:
    years()
    with Pool() as pool:
        table("Cell | Capacity | Its sigma | Inside | True fade | Found", pool.map(life, real.index("ageing"), 1))
