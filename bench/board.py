"""The memory that the daemon and its compilers take together, from an empty cache on one core."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from bench.data import ROOT
from bench.live import memory_mb
from bench.release import inside

COLD_MB, RUNNING_MB = 450, 200  # what the manual promises
SAMPLE_S = 0.05
QUIET_S = 3.0  # with no compiler, after which the daemon has loaded what they made
# The compilers give way to all other work, so on a busy machine they would take many times as long.
_AT_OUR_PRIORITY = "import bms.service.daemon as d; d.COMPILERS_NICENESS = 0; from bms.cli.main import main; main()"


class Start(NamedTuple):
    peak_mb: float  # the sum of what the processes have resident, which counts a shared library once for each
    running_mb: float
    seconds: float


def _children(process: int) -> list[str]:
    found = []
    for thread in Path(f"/proc/{process}/task").iterdir():
        with suppress(OSError):
            found += (thread / "children").read_text().split()
    return found


@contextmanager
def memory_cap(most_mb: int) -> Iterator[Callable[[int], object]]:
    """Gives a function that puts a process under the cap, in a cgroup within ours, if we may make one."""
    for line in Path("/proc/self/cgroup").read_text().splitlines():
        _, controller, own = line.split(":", 2)
        group = Path("/sys/fs/cgroup", controller, own.lstrip("/"), f"bms-{os.getpid()}")
        limit = group / ("memory.limit_in_bytes" if controller else "memory.max")  # of version 1, and 2
        if controller in ("", "memory") and group.with_name(limit.name).exists() and os.access(group.parent, os.W_OK):
            group.mkdir()
            try:
                if limit.exists():
                    limit.write_text(str(most_mb << 20))
                    yield lambda process, group=group: (group / "cgroup.procs").write_text(str(process))  # type: ignore[misc]
                    return
            finally:
                group.rmdir()
    yield lambda _: None


def cold_start(config: Path, cache: Path, enter: Callable[[int], object] = lambda _: None, tree: Path = ROOT) -> Start:
    """Until everything has been compiled."""
    core = str(max(os.sched_getaffinity(0)))
    command = ["taskset", "-c", core, sys.executable, "-c", _AT_OUR_PRIORITY, "run", "--config", str(config)]
    began_s = busy_s = time.monotonic()
    with subprocess.Popen(command, stderr=subprocess.DEVNULL, env=inside(tree, cache)) as daemon:
        try:
            enter(daemon.pid)
            peak_mb = 0.0
            while time.monotonic() < busy_s + QUIET_S:
                time.sleep(SAMPLE_S)
                assert daemon.poll() is None, "the daemon has ended"
                compilers = [size_mb for child in _children(daemon.pid) if (size_mb := memory_mb(child, "VmRSS"))]
                peak_mb = max(peak_mb, memory_mb(daemon.pid, "VmRSS") + sum(compilers))
                if compilers or not any(cache.rglob("*loop.advance*.nbc")):
                    busy_s = time.monotonic()
            return Start(peak_mb, memory_mb(daemon.pid, "VmHWM"), busy_s - began_s)
        finally:
            daemon.terminate()
