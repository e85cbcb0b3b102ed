"""Importing a library without an optional one that it would load."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def hidden(module: str) -> Iterator[None]:
    """Meanwhile it seems not to be installed, unless it is loaded already."""
    sys.modules.setdefault(module, None)  # type: ignore[arg-type]
    try:
        yield
    finally:
        if not sys.modules.get(module):
            sys.modules.pop(module, None)
