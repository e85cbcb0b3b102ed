"""A figure with its error bar, to no more digits than are known."""

import math

LEAST_LEADING = 2.5  # design: an error bar is given to two digits if it begins with less, and else to one
MOST_DIGITS = 4  # design: after the point


def known_digits(sigma: float) -> int:
    """After the point."""
    if not 0 < sigma < math.inf:
        return MOST_DIGITS * (sigma == 0)
    return min(max(-math.floor(math.log10(2 * sigma / LEAST_LEADING)), 0), MOST_DIGITS)


def with_error(value: float, sigma: float | None, unit: str, most_digits: int = MOST_DIGITS) -> str:
    """The error bar is two sigmas."""
    if sigma is None:
        return f"{value:.{most_digits}f} {unit}".strip()
    digits = min(known_digits(sigma), most_digits)
    return f"{round(value, digits) + 0.0:.{digits}f} ± {max(2 * sigma, 10**-digits):.{digits}f} {unit}".strip()
