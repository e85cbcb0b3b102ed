"""Array types, and the one way in which functions are compiled."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

from bms.compilecache import Cache
from bms.imports import import_without

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Records = Any  # a structured array or one row of it; compiled code reads its fields as attributes

Function = TypeVar("Function", bound=Callable[..., Any])


import_without("numba.np.arraymath", "scipy.linalg")  # no kernel of ours needs its BLAS, which takes 12 MB


def compiled(function: Function) -> Function:
    """Compile with numba. NaN keeps its meaning (no full fastmath), and the GIL is released."""
    dispatcher = numba.njit(nogil=True, error_model="numpy", fastmath={"contract"})(function)
    with suppress(RuntimeError, OSError):  # nowhere to keep a cache
        dispatcher._cache = Cache(function)
    return cast(Function, dispatcher)


def inlined(function: Function) -> Function:
    """Compile into each caller: a real call costs more than a small helper's work."""
    return cast(Function, numba.njit(inline="always", error_model="numpy")(function))


def boxed(record: Records) -> Records:
    """The array of one that holds a record. numba takes ten times as long to accept the record itself."""
    return record.base


def rounded(value: float, digits: int) -> float | None:
    """A number for JSON, where unknown is null."""
    return round(float(value), digits) + 0.0 if math.isfinite(value) else None


def rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(np.square(values))))
