"""Every cell's state of charge and capacity, with error bars. docs/reference/python.md describes this interface."""

from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bms.api.estimate import Estimate
    from bms.api.estimator import Estimator
    from bms.api.pack import Pack
    from bms.api.replay import replay
    from bms.api.result import Result
    from bms.errors import BmsError, InputError

__version__ = "0.2.0"
__all__ = ["BmsError", "Estimate", "Estimator", "InputError", "Pack", "Result", "replay"]

DATA = Path(__file__).parent / "data"
MAX_CELLS = 2000


def __getattr__(name: str) -> Any:
    """Each name is imported when it is first used, so that a command loads only what it needs."""
    if name not in __all__:
        raise AttributeError(f"module 'bms' has no attribute {name!r}")
    return getattr(import_module("bms.errors" if name.endswith("Error") else f"bms.api.{name.lower()}"), name)


def __dir__() -> list[str]:
    return __all__
