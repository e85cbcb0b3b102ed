"""Restarting running packs with no gap for their inverters. bms/service/standin.py is the daemon's side of this."""

import json
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

from bms import DATA
from bms.deploy.host import Folders, SystemctlError, is_running, last_words, systemctl, unit_property
from bms.errors import BmsError

POLL_S = 0.5
LONGEST_START_S = 1800.0  # the unit's own limit


def _quoted(word: str) -> str:
    return json.dumps(word, ensure_ascii=False).replace("%", "%%").replace("$", "$$")


def _config_of(process: str) -> Path | None:
    """The file that a running daemon was given. A drop-in may have changed it."""
    with suppress(OSError, ValueError, IndexError):
        words = Path("/proc", process, "cmdline").read_text().replace("--config=", "--config\0").split("\0")
        return Path(words[words.index("--config") + 1])
    return None


class _Service:
    """A running `bms@` unit, and the stand-in for it, which runs this release in the same sandbox."""

    def __init__(self, name: str, folders: Folders) -> None:
        self.unit = f"bms@{name}.service"
        self._stand_in = f"bms-stand-in@{name}.service"
        self._file = folders.passing_units / self._stand_in
        self._process = unit_property(self.unit, "MainPID")
        self._config = _config_of(self._process) or folders.configs / f"{name}.yaml"
        self._handed_over = False

    def write_stand_in(self) -> None:
        files = [DATA / "systemd" / "bms@.service", *map(Path, unit_property(self.unit, "DropInPaths").split())]
        command = sys.executable, "-Im", "bms", "run", "--stand-in", "--config", str(self._config)
        changes = [
            "[Service]",
            "ExecStart=",
            f"ExecStart={' '.join(map(_quoted, command))}",
            f"User={unit_property(self.unit, 'User') or 'bms'}",  # so that both own the saved state
            "RuntimeDirectory=",
            "Restart=no",
        ]
        self._file.write_text("\n".join([*(file.read_text() for file in files), *changes, ""]))

    def start_stand_in(self) -> None:
        print(f"Trying this release beside {self.unit}.", flush=True)
        began_s = time.time()
        try:
            systemctl("start", self._stand_in)
        except SystemctlError:
            cause = last_words(self._stand_in, began_s)
            raise BmsError(f"The trial failed, so {self.unit} goes on as it was.\n{cause}") from None

    def hand_over(self) -> None:
        print(f"Handing {self.unit} over.", flush=True)
        began_s, self._handed_over = time.time(), True
        systemctl("kill", "--kill-who=main", "--signal=SIGUSR1", self.unit)
        while time.time() < began_s + LONGEST_START_S and unit_property(self.unit, "ActiveState") != "failed":
            if unit_property(self.unit, "MainPID") not in ("0", self._process) and is_running(self.unit):
                self._handed_over = False
                return
            time.sleep(POLL_S)
        raise BmsError(
            f"{self.unit} did not come back, so {self._stand_in} stays in charge until it is started again.\n"
            + last_words(self.unit, began_s)
        )

    def remove_stand_in(self) -> None:
        """Unless it may be in charge. The service then relieves it when it starts."""
        if not self._handed_over:
            for verb in ("stop", "reset-failed"):
                with suppress(SystemctlError):
                    systemctl(verb, self._stand_in)
            self._file.unlink(missing_ok=True)


def running_packs() -> list[str]:
    lines = systemctl("list-units", "bms@*.service", "--state=active,reloading", "--plain", "--no-legend").splitlines()
    return [line.split()[0].removeprefix("bms@").removesuffix(".service") for line in lines]


def restart_gently(names: Sequence[str], folders: Folders, once_all_can_start: Callable[[], None]) -> None:
    """If any stand-in cannot start, this raises BmsError, and nothing has changed."""
    services = [_Service(name, folders) for name in names]
    with ExitStack() as stack:
        stack.callback(systemctl, "daemon-reload")
        for service in services:
            stack.callback(service.remove_stand_in)
            service.write_stand_in()
        systemctl("daemon-reload")
        for service in services:
            service.start_stand_in()
        once_all_can_start()
        for service in services:
            service.hand_over()
