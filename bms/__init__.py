"""Battery state daemon."""

from pathlib import Path

__version__ = "0.1.0"

DATA = Path(__file__).parent / "data"
MAX_CELLS = 2000
