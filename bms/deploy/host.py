"""The machine that bms is installed on: its folders, and its systemd."""

import os
import subprocess
from dataclasses import dataclass
from pathlib import Path

from bms.errors import BmsError, InputError


@dataclass(frozen=True)
class Folders:
    program: Path = Path("/opt/bms")  # a link to the release in use
    configs: Path = Path("/etc/bms")
    credentials: Path = Path("/etc/credstore")
    units: Path = Path("/etc/systemd/system")
    passing_units: Path = Path("/run/systemd/system")
    states: Path = Path("/var/lib/bms")
    caches: Path = Path("/var/cache/private/bms")


FOLDERS = Folders()


class SystemctlError(BmsError):
    pass


def require_root() -> None:
    if os.geteuid() != 0:
        raise InputError("This changes /etc and starts a service. Run it with sudo.")


def output_of(*command: str) -> str:
    """Empty if the command fails, or is missing."""
    try:
        done = subprocess.run(command, capture_output=True, text=True, errors="replace", check=False)
    except OSError:
        return ""
    return "" if done.returncode else done.stdout.strip()


def systemctl(*words: str) -> str:
    try:
        done = subprocess.run(["systemctl", *words], capture_output=True, text=True, errors="replace", check=False)
    except OSError as error:
        raise BmsError(f"Cannot run systemctl ({error.strerror}). Without systemd, use `bms run`.") from None
    if done.returncode:
        raise SystemctlError(f"systemctl {' '.join(words)} failed. {done.stderr.strip()}")
    return done.stdout.strip()


def unit_property(unit: str, name: str) -> str:
    return systemctl("show", "--value", f"--property={name}", unit)


def is_running(unit: str) -> bool:
    return unit_property(unit, "ActiveState") in ("active", "reloading")


def last_words(unit: str, since_s: float) -> str:
    """What a unit's own processes have last written to the journal."""
    output_of("journalctl", "--sync")
    options = "--output=cat", "--lines=3", "--quiet", f"--since=@{int(since_s)}"
    return output_of("journalctl", *options, f"_SYSTEMD_UNIT={unit}") or f"See: journalctl -u {unit}"
