"""The last release, taken from git, to be measured beside this tree."""

import io
import os
import subprocess
import tarfile
from functools import cache
from pathlib import Path

from bench.data import ROOT

COMMIT = "46059d0"


@cache
def release(folder: Path) -> Path:
    packed = subprocess.run(["git", "-C", ROOT, "archive", COMMIT], check=True, capture_output=True).stdout
    with tarfile.open(fileobj=io.BytesIO(packed)) as files:
        files.extractall(folder / COMMIT, filter="tar")
    return folder / COMMIT


def inside(tree: Path, cache_folder: Path | None = None) -> dict[str, str]:
    """The environment in which Python runs that tree's code."""
    paths = {"PYTHONPATH": f"{tree}:{tree / 'sim'}", "PYTHONSAFEPATH": "1", "OPENBLAS_NUM_THREADS": "1"}
    return os.environ | paths | ({"NUMBA_CACHE_DIR": str(cache_folder)} if cache_folder else {})
