"""One cell fails over three weeks in simulated pack histories. Is it followed, and is its error bar honest?

Seeds under 500 were in view when the constants were chosen.
"""

from itertools import product
from multiprocessing import Pool
from typing import Any, NamedTuple

import numpy as np

from bench.data import table
from bench.learning import findings_raised, owners_engine
from bms_sim.history.draw import FAILS_OVER_DAYS, Fault, draw

KINDS = {"LFP": ("lfp_solar", "lfp_winter", "lfp_shallow"), "NMC": ("nmc_solar", "nmc_commute")}
SEEDS = range(500, 504)
FAILING, FROM_DAY, CELLS = 4, 14, 8
DAYS = FROM_DAY + FAILS_OVER_DAYS + 11
FAILURES: dict[str, dict[str, Any]] = {
    "lithium": {"failing": Fault(FAILING - 1, FROM_DAY, 0.15)},
    "active material": {"shrinking": Fault(FAILING - 1, FROM_DAY, 0.16)},
}


class Outcome(NamedTuple):
    """Of that cell at the end, against the median one, in % of the rating."""

    error: float
    sigma: float
    is_named: bool
    other_blames: int  # of that cell for another cause, or of a sound cell, at any time


def follow(kind: str, seed: int, failure: str) -> Outcome:
    history = draw(kind, seed, DAYS, cell_count=CELLS, rated_ah=100, **FAILURES[failure])
    engine = owners_engine(history.chemistry, history.rated_ah, CELLS)
    raised = findings_raised(engine.run(history.block()).events)
    last = engine.latest()
    found_ah, true_ah = (np.median(ah) - ah for ah in (last.health.cells.capacity_ah, history.capacity_ah))
    rightly = {(cell + 1, "capacity") for cell in np.flatnonzero(true_ah > 2).tolist()}
    return Outcome(
        error=float(abs(found_ah - true_ah)[FAILING - 1]),
        sigma=float(engine._health.capacity.deviation_sigma_ah[FAILING - 1]),
        is_named=(FAILING, "capacity") in {(finding.cell, finding.cause) for finding in last.findings},
        other_blames=len({(cell, cause) for cell, cause in raised if cell} - rightly),
    )


def main() -> None:
    follow("nmc_commute", 0, "lithium")  # so that the workers need not compile
    rows = []
    with Pool() as pool:
        for (chemistry, kinds), failure in product(KINDS.items(), FAILURES):
            error, sigma, named, blames = np.array(pool.starmap(follow, product(kinds, SEEDS, [failure]), 1)).T
            counts = (f"{np.count_nonzero(each)} of {len(error)}" for each in (error <= 2 * sigma, named, blames))
            rows.append([f"{chemistry}, {failure}", f"{error.mean():.1f} / {error.max():.1f}", *counts])
    table("Cell, and what it loses | Error | Inside | Named | With a wrong blame", rows)


if __name__ == "__main__":
    main()
