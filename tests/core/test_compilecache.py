import os
import subprocess
import sys

import pytest

KERNEL = """
from bms.core.numeric import compiled
from trial.middle import FACTOR

@compiled
def scaled(value):
    return FACTOR * value
"""


@pytest.fixture
def run(tmp_path):
    """Calls a compiled function in a new process. Gives its result, and whether it came from the cache."""
    (package := tmp_path / "trial").mkdir()
    (package / "kernel.py").write_text(KERNEL)
    (package / "middle.py").write_text("from trial import constants\nFACTOR = constants.FACTOR\n")
    (package / "constants.py").write_text("FACTOR = 2\n")

    def call(first="pass"):
        script = f"{first}; from trial.kernel import scaled; print(scaled(10), len(scaled.stats.cache_hits))"
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        done = subprocess.run([sys.executable, "-Bc", script], cwd=tmp_path, env=environment, capture_output=True)
        assert not done.stderr
        return tuple(map(int, done.stdout.split()))

    assert call() == (20, 0)
    return call


def test_a_change_in_an_imported_file_is_compiled(run, tmp_path):
    assert run() == (20, 1)
    (tmp_path / "trial" / "constants.py").write_text("FACTOR = 3\n")
    assert (run(), run()) == ((30, 0), (30, 1))


def test_a_damaged_file_is_replaced(run, tmp_path):
    (file,) = (tmp_path / "cache").rglob("*.nbc")
    whole = file.read_bytes()
    for damaged in (b"", whole[:2000] + bytes(512) + whole[2512:]):
        file.write_bytes(damaged)
        assert run() == (20, 0)
    assert run() == (20, 1)


def test_a_file_that_cannot_be_written_is_done_without(run, tmp_path):
    (file,) = (tmp_path / "cache").rglob("*.nbc")
    file.unlink()
    file.mkdir()  # permissions would not stop root
    assert run() == (20, 0)
    assert list(file.parent.glob("*.nbc*")) == [file]


@pytest.mark.parametrize(("module", "name"), [("runtime", "rtsys"), ("caching.Cache", "_load_overload")])
def test_without_numbas_internals_its_own_cache_serves(run, module, name):
    owner = f"numba.core.{module}"
    kept = f"import numba, bms.core.numeric; kept = {owner}.{name}"
    assert run(f"{kept}; del {owner}.{name}; import trial.kernel; {owner}.{name} = kept") == (20, 1)
