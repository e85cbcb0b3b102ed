"""Importing a library without an optional one that it would load."""

import sys
from contextlib import suppress
from importlib import import_module


def import_without(module: str, unwanted: str) -> None:
    if unwanted not in sys.modules:
        sys.modules[unwanted] = None  # type: ignore[assignment]
        with suppress(ImportError):
            import_module(module)
        del sys.modules[unwanted]
