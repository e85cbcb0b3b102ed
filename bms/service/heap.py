"""How much memory there is, and keeping the C library's heap small."""

import ctypes
from contextlib import suppress
from pathlib import Path

M_ARENA_MAX = -8  # of glibc's mallopt


def share_one_heap() -> None:
    """glibc gives each thread a heap of its own, so a fit could not use the memory that the start has freed."""
    with suppress(OSError, AttributeError):  # another C library
        ctypes.CDLL(None).mallopt(M_ARENA_MAX, 1)


def _field_mb(path: str, name: str) -> int:
    """0 where there is no /proc."""
    with suppress(OSError, IndexError):
        return int(Path(path).read_text().split(f"{name}:")[1].split()[0]) // 1024
    return 0


def resident_mb() -> int:
    return _field_mb("/proc/self/status", "VmRSS")


def available_mb() -> int:
    """Of the machine, or under the limit of a service or a container."""
    found = [_field_mb("/proc/meminfo", "MemAvailable")]
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controller, group = line.split(":", 2)
            for name in ("memory.max", "memory.limit_in_bytes"):  # of cgroup version 2, and 1
                with suppress(OSError, ValueError):
                    limit = Path("/sys/fs/cgroup", controller, group.lstrip("/"), name).read_text()
                    found.append((int(limit) >> 20) - resident_mb())
    return min(found)
