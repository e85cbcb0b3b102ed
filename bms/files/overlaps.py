"""One series' points in order, from files that may overlap. Two of them are never interleaved."""

from collections import Counter
from itertools import pairwise
from pathlib import Path

import numpy as np

from bms.core.numeric import Bools, Floats
from bms.core.sample import LONGEST_STEP_S
from bms.errors import InputError
from bms.files.account import OUT_OF_TIME, REPEATED
from bms.files.timeline import EARLIEST_DATE_S

STRAY_S = 86400.0  # design: a point that is this far from both its neighbours, which are not, has a wrong date
LEAST_OVERLAP = 10  # design: fewer points cannot show that two files differ
LEAST_CORRELATION = 0.5  # design: of one sensor's readings with their own hourly means


def _in_order(points: Floats, left_out: Counter[str]) -> Floats:
    steps_s = np.diff(points[:, 0])
    if (steps_s > 0).all():
        return points
    is_stray = np.minimum(abs(steps_s[1:]), abs(steps_s[:-1])) > STRAY_S + abs(steps_s[1:] + steps_s[:-1])
    kept = np.delete(points, 1 + np.flatnonzero(is_stray), axis=0)
    kept = kept[np.argsort(kept[:, 0], kind="stable")]
    is_last = np.diff(kept[:, 0], append=np.inf) > 0
    left_out.update({OUT_OF_TIME: int(is_stray.sum()), REPEATED: int((~is_last).sum())})
    return kept[is_last]


def _is_covered(time_s: Floats, by_s: Floats) -> Bools:
    after = by_s.searchsorted(time_s)
    bounds_s = np.concatenate([[-np.inf], by_s, [np.inf]])
    return np.asarray((bounds_s[after + 1] == time_s) | (bounds_s[after + 1] - bounds_s[after] <= LONGEST_STEP_S))


def _differ(points: Floats, others: Floats) -> bool:
    """Times that are no dates say nothing of when they were, so only equal values show that it is one recording."""
    values = np.array([points[:, 1], np.interp(points[:, 0], *others.T)])
    values = values[:, np.isfinite(values).all(axis=0)]
    if values.shape[1] < LEAST_OVERLAP or np.allclose(*values):
        return False
    is_dated = points[0, 0] > EARLIEST_DATE_S
    return not is_dated or bool(values.std(axis=1).all() and np.corrcoef(values)[0, 1] < LEAST_CORRELATION)


def one_series(by_file: dict[Path, Floats], left_out: Counter[str], must_agree: bool) -> Floats:
    """Where files overlap, the one with the closest points is taken."""
    pieces = {path: _in_order(points, left_out) for path, points in by_file.items()}
    in_turn = sorted(pieces.values(), key=lambda points: points[0, 0])
    if all(earlier[-1, 0] < later[0, 0] for earlier, later in pairwise(in_turn)):
        return np.concatenate([np.empty((0, 2)), *in_turn])
    first, *others = sorted(pieces, key=lambda path: np.ptp(pieces[path][:, 0]) / len(pieces[path]))
    taken = pieces[first]
    for path in others:
        points = pieces[path]
        is_covered = _is_covered(points[:, 0], taken[:, 0])
        if must_agree and _differ(points[is_covered], taken):
            raise InputError(
                f"{path}: it covers the same times as another of the files, with other readings. They are of two "
                "packs, or their clocks each start at 0. Replay each file alone."
            )
        left_out[REPEATED] += int(is_covered.sum())
        points = points[~is_covered]
        taken = np.insert(taken, taken[:, 0].searchsorted(points[:, 0]), points, axis=0)
    return taken
