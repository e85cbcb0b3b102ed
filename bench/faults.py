"""Leaks and loose joints in simulated pack histories: the smallest that are found, how soon, and the false findings.

Usage: python -m bench.faults [FIRST_SEED]. Seeds under 500 were in view when the constants were chosen.
"""

import sys
from itertools import product
from multiprocessing import Pool

import numpy as np

from bench.data import table
from bench.learning import findings_raised, owners_engine
from bms_sim.history.draw import Fault, draw
from bms_sim.physics import DAY_S

KINDS = ("lfp_solar", "lfp_winter", "lfp_shallow", "nmc_commute", "nmc_solar")
SIZES = ((0.001, 0.2), (0.002, 0.4), (0.003, 0.8))  # of a leak, a day; and of a joint, over a cell's resistance
DAYS, FROM_DAY, LEAKING, LOOSE = 55, 25, 2, 5


def days_to_find(
    kind: str, seed: int, leak: float, joint: float, days: int = DAYS
) -> dict[tuple[int | None, str], float]:
    """When each finding first stood, in days after the faults began. A small cell or an imbalance is no fault."""
    history = draw(kind, seed, days, leak=Fault(LEAKING - 1, FROM_DAY, leak), joint=Fault(LOOSE - 1, FROM_DAY, joint))
    engine = owners_engine(history.chemistry, history.rated_ah, history.cell_v.shape[1])
    raised_s = findings_raised(engine.run(history.block()).events)
    first = {key: time_s / DAY_S - FROM_DAY for key, time_s in raised_s.items()}
    lost = (history.capacity_ah.min() - history.pack_ah.min()) / history.rated_ah
    return {key: day for key, day in first.items() if key[1] != "capacity" and (key[1] != "imbalance" or lost < 0.03)}


def main(first_seed: int = 500) -> None:
    cases = [(kind, first_seed + n, *SIZES[n % len(SIZES)]) for kind, n in product(KINDS, range(2 * len(SIZES)))]
    days_to_find(KINDS[0], 0, 0, 0, days=3)  # so that the workers need not compile
    with Pool() as pool:
        results = pool.starmap(days_to_find, cases, 1)
    rows, true = [], ((LEAKING, "self_discharge"), (LOOSE, "connection"))
    for which, sizes in product(range(2), SIZES):
        own = [found for case, found in zip(cases, results, strict=True) if case[2:] == sizes]
        days = [found[true[which]] for found in own if found.get(true[which], -1) > 0]
        name = f"A joint of {100 * sizes[1]:.0f} %" if which else f"A leak of {100 * sizes[0]:.1f} % a day"
        rows.append([name, f"{len(days)} of {len(own)}", f"{np.median(days):.0f} / {max(days):.0f}" if days else ""])
    table("Fault | Found within 30 days | Days, median / most", rows)
    false = [
        (case, key, round(day))
        for case, found in zip(cases, results, strict=True)
        for key, day in found.items()
        if key not in true or day < 0
    ]
    table("Pack-years | False findings", [[f"{len(cases) * DAYS / 365:.1f}", len(false)]])
    print("", *false, sep="\n")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
