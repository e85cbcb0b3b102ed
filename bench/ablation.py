"""On which data does each of the papers' methods change the answer?

The estimate is a function of the ledger, so each run's ledger is solved again without one method's entries. What that
method did to the filter meanwhile is not undone.
"""

from multiprocessing import Pool

import numpy as np

from bench import capacity, real
from bench.data import block, table
from bms.core.engine import Engine
from bms.core.health.capacity.estimate import CapacityEstimate
from bms.core.health.measurement import METHODS
from bms.core.numeric import Floats
from bms.core.settings import Pack

PAPERS = ("two_point", "dtw", "discharge_fit", "voltage_drop", "curve_match")


def _without_each(engine: Engine) -> Floats:
    """How far the mean cell's capacity moves, in % of the rating; NaN for a method that gave nothing."""
    engine.finish()
    whole = engine._health.capacity
    moved_ah = np.full(len(PAPERS), np.nan)
    for n, method in enumerate(PAPERS):
        if whole.ledger.is_of(method).any():
            without = CapacityEstimate(engine.pack.tracked, whole._rated_ah)
            without.restore(whole.export())
            without.keep_only(*(other for other in METHODS if other != method))
            moved_ah[n] = abs(without.capacity_ah.mean() - whole.capacity_ah.mean())
    return np.asarray(100 * moved_ah / engine.pack.rated_ah)


def from_a_built_in_model(row: dict[str, str]) -> Floats:
    engine, log = real.owners_recording(row)
    engine.run(block(log))
    return _without_each(engine)


def from_a_fitted_model(name: str, partial: bool) -> Floats:
    first, other, rated_ah = capacity.PAIRS[name]
    engine = Engine(Pack(capacity.model_of(first, rated_ah), 1))
    engine.run(block(capacity.life(other, rated_ah, partial)[0]))
    return _without_each(engine)


def _row(name: str, moved: list[Floats]) -> list[object]:
    given = [column[np.isfinite(column)] for column in np.transpose(moved)]
    return [name, *(f"{each.max():.1f} ({len(each)} of {len(moved)})" if len(each) else "" for each in given)]


def main() -> None:
    rows = real.index()
    from_a_built_in_model(rows[0])  # so that the workers need not compile
    with Pool() as pool:
        moved = pool.map(from_a_built_in_model, rows, 1)
        found = [
            _row(name, [one for row, one in zip(rows, moved, strict=True) if row["group"] == group])
            for group, name in real.GROUPS.items()
        ]
        for partial, name in ((True, "part"), (False, "whole")):
            moved = pool.starmap(from_a_fitted_model, [(cell, partial) for cell in capacity.PAIRS], 1)
            found.append(_row(f"Real lives in {name} cycles, with a sister's model", moved))
    table(" | ".join(["Data", *(f"`{method}`" for method in PAPERS)]), found)
