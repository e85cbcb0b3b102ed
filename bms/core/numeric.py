"""Array types, and the one way in which functions are compiled."""

import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from bms.core.compilecache import may_cache
from bms.core.leanload import load_lean

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Records = Any  # a structured array or one row of it; a row's fields are its attributes
Saved = dict[str, Any]  # arrays and numbers, by their keys in the saved state

MAD_TO_SIGMA = 1.48  # physics: a normal distribution's sigma over its median absolute deviation

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}}  # not all of fastmath, so NaN keeps its meaning


def compiled(function: Function, is_outermost: bool = False, **options: Any) -> Function:
    """Compile a function that Python calls. The GIL is released, and the code is cached."""
    jit = numba.njit(nogil=True, no_cfunc_wrapper=True, cache=may_cache(function), **_OPTIONS | options)
    load_lean(dispatcher := jit(function), is_outermost)
    return cast(Function, dispatcher)


def kernel(function: Function, is_outermost: bool = False) -> Function:
    """Like `compiled`, for code that makes no arrays. Without reference counts it compiles and runs faster."""
    return compiled(function, is_outermost, _nrt=False)


def summing_kernel(function: Function) -> Function:
    """A kernel whose sums may be taken in any order, so that they compile to vector instructions."""
    return compiled(function, _nrt=False, fastmath={"contract", "reassoc"})


def is_compiled(function: Callable[..., Any]) -> bool:
    """Whether this process has compiled it, or has loaded it from the cache."""
    return bool(getattr(function, "signatures", True))


def unchecked(function: Function) -> Function:
    """A compiled function without numba's test of its arguments' types, which for many arrays takes most of a call.

    Give it only arguments that the function itself has just accepted.
    """
    overloads = list(dict.values(getattr(function, "overloads", {})))  # an OrderedDict would hash every type
    return cast(Function, overloads[0].entry_point) if len(overloads) == 1 else function


def inlined(function: Function, cache: bool = False) -> Function:
    """A part of a kernel, compiled into each caller. Called from Python, it stays Python."""
    return cast(Function, register_jitable(_nrt=False, forceinline=True, cache=cache, **_OPTIONS)(function))


def stage(function: Function) -> Function:
    """Like `inlined`, for a large part. It is cached by itself, so that no one process need compile all of a kernel."""
    return inlined(function, cache=may_cache(function))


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
    """The type of a record: floats by name, and other fields with their types. Its fields are its attributes."""
    return np.dtype((np.record, np.dtype([*((name, float) for name in names), *others.items()], align=True)))


def new_record(kind: np.dtype[np.void], **values: Any) -> Records:
    """The other fields are 0."""
    made = np.zeros(1, kind)[0]
    for name, value in values.items():
        made[name] = value
    return made


def fields_of(record: Records) -> dict[str, Any]:
    """As Python's own numbers."""
    return dict(zip(record.dtype.names, record.item(), strict=True))


def boxed(record: Records) -> Records:
    """The array of one that holds a record. numba takes ten times as long to accept the record itself."""
    return record.base


def rounded(value: float, digits: int) -> float | None:
    """A number for JSON, where unknown is null."""
    return round(float(value), digits) + 0.0 if math.isfinite(value) else None


def median(values: Floats) -> float:
    """Of a few values, in a tenth of numpy's time. NaN if any is."""
    ordered = np.sort(values)
    middle = len(ordered) // 2
    return float(ordered[middle] + ordered[~middle]) / 2 if ordered[-1] == ordered[-1] else math.nan


def nanmedian(values: Floats) -> float:
    known = values[~np.isnan(values)]
    return median(known) if len(known) else math.nan


def rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def chances(log_chance: Floats) -> Floats:
    """They sum to 1."""
    chance = np.exp(log_chance - log_chance.max())
    return np.asarray(chance / chance.sum())


def correlation(points: Floats, width: float) -> Floats:
    """Between the points, of a smooth error that lasts for about this width."""
    return np.exp(-0.5 * ((points[:, None] - points) / width) ** 2)
