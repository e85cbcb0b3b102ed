"""Array types, and the one way in which functions are compiled."""

import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from bms.core.compilecache import add_cache

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Records = Any  # a structured array or one row of it; compiled code reads its fields as attributes
Saved = dict[str, Any]  # arrays and numbers, by their keys in the saved state

MAD_TO_SIGMA = 1.48  # physics: a normal distribution's sigma over its median absolute deviation

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}}  # not all of fastmath, so NaN keeps its meaning


def compiled(function: Function, **options: Any) -> Function:
    """Compile a function that Python calls. The GIL is released, and the code is cached."""
    dispatcher = numba.njit(nogil=True, no_cfunc_wrapper=True, **_OPTIONS, **options)(function)
    add_cache(dispatcher, function)
    return cast(Function, dispatcher)


def kernel(function: Function) -> Function:
    """Like `compiled`, for code that makes no arrays. Without reference counts it compiles and runs faster."""
    return compiled(function, _nrt=False)


def inlined(function: Function) -> Function:
    """A part of a kernel, compiled into each caller. Called from Python, it stays Python."""
    return cast(Function, register_jitable(_nrt=False, forceinline=True, **_OPTIONS)(function))


@inlined
def clamp(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


@inlined
def locate(points: int, soc: float) -> tuple[np.uint64, float]:
    """On an even grid over 0..1: the point below, and the share of the way to the next. Past the ends it goes on."""
    position = soc * (points - 1)
    index = min(max(int(position), 0), points - 2)
    return np.uint64(index), position - index  # unsigned: no wrap-around check


@inlined
def between(curves: Floats, row: int, at: tuple[np.uint64, float]) -> float:
    low: float = curves[np.uint64(row), at[0]]
    high: float = curves[np.uint64(row), at[0] + np.uint64(1)]
    return low + at[1] * (high - low)


@inlined
def lookup(curves: Floats, row: int, soc: float) -> float:
    return between(curves, row, locate(curves.shape[1], soc))


def read_only(array: NDArray[Any]) -> NDArray[Any]:
    """A view that follows the array, and that neither Python nor compiled code can write through."""
    view = array.view()
    view.flags.writeable = False
    return view


def record(*names: str, **others: Any) -> np.dtype[np.void]:
    """The type of a record: floats by name, and other fields with their types."""
    return np.dtype([*((name, float) for name in names), *others.items()], align=True)


def boxed(record: Records) -> Records:
    """The array of one that holds a record. numba takes ten times as long to accept the record itself."""
    return record.base


def rounded(value: float, digits: int) -> float | None:
    """A number for JSON, where unknown is null."""
    return round(float(value), digits) + 0.0 if math.isfinite(value) else None


def rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(np.square(values))))
