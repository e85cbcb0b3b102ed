"""Array types, and the one way in which functions are compiled."""

import math
import sys
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Records = Any  # a structured array or one row of it; compiled code reads its fields as attributes

Function = TypeVar("Function", bound=Callable[..., Any])


def _keep_blas_out() -> None:
    """numba loads scipy's BLAS if it can. No kernel of ours needs that, and it takes 12 MB."""
    if "scipy.linalg" not in sys.modules:
        sys.modules["scipy.linalg"] = None  # type: ignore[assignment]
        with suppress(ImportError):
            import_module("numba.np.arraymath")
        del sys.modules["scipy.linalg"]


_keep_blas_out()


def compiled(function: Function) -> Function:
    """Compile with numba. NaN keeps its meaning (no full fastmath), and the GIL is released."""
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # nowhere to write a cache
        return cast(Function, numba.njit(**options)(function))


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
