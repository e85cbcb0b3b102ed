import json
import subprocess
import sys

from core.test_recorded import write_history

SCRIPT = """
import gc, json, sys
from numba.core.dispatcher import Dispatcher
from bms.cli.main import app
from bms.files.modelfile import load_model
from bms.service.kernels import GROUPS

def signatures():
    ours = (one for one in gc.get_objects() if isinstance(one, Dispatcher) and one.__module__.startswith("bms."))
    return {f"{one.__module__}.{one.__name__}{types}" for one in ours for types in one.signatures}

for group, _ in GROUPS.values():
    group(load_model("lfp"))
loaded = signatures()
app(["replay", *sys.argv[1:], "--json"], standalone_mode=False)
print(json.dumps([len(loaded), sorted(signatures() - loaded)]))
"""


def test_learning_needs_no_code_that_the_groups_leave_uncompiled(tmp_path):
    """The daemon would compile that itself, and keep the compiler's memory for good."""
    table, config = write_history(tmp_path, "lfp", days=10)
    done = subprocess.run([sys.executable, "-c", SCRIPT, table, "--config", config], capture_output=True, check=True)
    state, (loaded, missing) = map(json.loads, done.stdout.splitlines())
    assert state["learning"]["stage"] == "learnt"
    assert loaded > 10
    assert missing == []
