"""Rows of plain decimal numbers, which are most of a long recording.

numpy reads them at a tenth of this speed, and holds the GIL meanwhile, so the estimator would wait for it.
"""

import math

import numpy as np
from numpy.typing import NDArray

from bms.core.numeric import Floats, Ints, kernel

MOST_DIGITS = 15  # a whole number of so many is exact, so its quotient by a power of ten is rounded as `float` rounds
_POWERS = 10.0 ** np.arange(MOST_DIGITS + 1)
_NEWLINE, _MINUS, _ZERO, _NINE = b"\n-09"


@kernel
def _fill(text: NDArray[np.uint8], delimiter: int, decimal: int, places: Ints, values: Floats) -> bool:
    """`places` has each field's column of `values`, or -1. False at the first thing that is not plain."""
    row = field = whole = digits = length = 0
    point = -1
    sign = 1.0
    for byte in text:
        if byte in (delimiter, _NEWLINE):
            if row == len(values) or (byte == _NEWLINE) != (field == len(places) - 1):
                return False
            if places[field] >= 0:
                if digits > MOST_DIGITS or (length and not digits):
                    return False
                values[row, places[field]] = (
                    sign * whole / _POWERS[(digits - point) * (point >= 0)] if digits else math.nan
                )
            row, field = (row + 1, 0) if byte == _NEWLINE else (row, field + 1)
            whole = digits = length = 0
            point = -1
            sign = 1.0
        elif places[field] >= 0:
            if _ZERO <= byte <= _NINE:
                whole = 10 * whole + (byte - _ZERO)
                digits += 1
            elif byte == decimal and point < 0:
                point = digits
            elif byte == _MINUS and not length:
                sign = -1.0
            else:
                return False
            length += 1
    return row == len(values)


def read_decimals(lines: list[str], marks: tuple[str, str], width: int, columns: list[int | None]) -> Floats | None:
    """Those columns, with NaN for a blank or for None. None if any of their fields is anything else.

    `marks` are the delimiter and the decimal mark.
    """
    text = "".join(lines)
    read = {column: place for place, column in enumerate(columns) if column is not None}
    if '"' in text or marks[0] == marks[1] or len(read) < len(columns) - columns.count(None):
        return None
    places = np.array([read.get(field, -1) for field in range(width)])
    values = np.full((len(lines), len(columns)), np.nan)
    characters = np.frombuffer(text.encode(errors="replace"), np.uint8)
    return values if _fill(characters, ord(marks[0]), ord(marks[1]), places, values) else None
