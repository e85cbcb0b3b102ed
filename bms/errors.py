"""The errors that reach users as a message, without a traceback."""

from collections.abc import Iterable
from difflib import get_close_matches
from importlib.util import find_spec


class BmsError(Exception):
    """A failure at run time."""

    exit_status = 1


class InputError(BmsError):
    """A wrong file, key or option. The message names the file, the place and the fix."""

    exit_status = 2


def nearest(name: str, valid: Iterable[str]) -> str:
    """A sentence that offers the valid names closest to a wrong one."""
    by_lower = {candidate.lower(): candidate for candidate in valid}
    close = get_close_matches(name.lower()[:100], by_lower, n=3, cutoff=0.5)
    if close:
        return f"Did you mean {' or '.join(by_lower[match] for match in close)}?"
    names = list(by_lower.values())
    return f"Valid names: {', '.join(names[:12])}{', ...' if len(names) > 12 else ''}." if names else ""


def require_extra(extra: str, *modules: str) -> None:
    for module in modules:
        if find_spec(module) is None:
            raise InputError(
                f"This needs {module}. Install bms again with its `{extra}` extra; in a clone: pip install '.[{extra}]'"
            )
