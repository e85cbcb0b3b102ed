"""The services that alerts go to, through Apprise. Their URLs are secrets, so no message or log holds one."""

import asyncio
import logging
from pathlib import Path

from bms.errors import InputError, require_extra
from bms.files.text import read_text
from bms.mqtt.connection import secret_file

CREDENTIAL = "bms.alerts"
MOST_MB = 0.05
MOST_SERVICES = 10

log = logging.getLogger(__name__)


class Services:
    """`silent_s` is how long a pack may be without fresh readings before that is told."""

    def __init__(self, path: Path, silent_s: float) -> None:
        require_extra("alerts", "apprise")
        import apprise

        logging.getLogger("apprise").disabled = True  # it quotes URLs, and what their servers reply
        self.silent_s = silent_s
        self._path = path
        self._by_line: dict[int, apprise.Apprise] = {}
        for number, line in enumerate(map(str.strip, read_text(path, MOST_MB).splitlines()), 1):
            if not line or line.startswith("#"):
                continue
            self._by_line[number] = service = apprise.Apprise()
            if len(self._by_line) > MOST_SERVICES:
                raise InputError(f"{path}, line {number}: more than {MOST_SERVICES} services. Remove some.")
            if not service.add(line):
                raise InputError(f"{path}, line {number}: Apprise knows no such URL. Write one like ntfy://TOPIC.")
        if not self._by_line:
            raise InputError(f"{path}: there is no URL here. Write one to a line, like ntfy://TOPIC.")
        if path.stat().st_mode & 0o004:
            log.warning("%s: every user can read it, and its URLs are secrets. Use chmod 600", path)

    @classmethod
    def find(cls, path: Path | None, silent_s: float) -> "Services | None":
        """In that file, or in the one that systemd has passed."""
        found = secret_file(path, CREDENTIAL)
        return cls(found, silent_s) if found else None

    async def _send_to(self, number: int, title: str, body: str, kind: str) -> bool:
        notify = self._by_line[number].notify
        is_sent = bool(await asyncio.to_thread(notify, body, title, kind, body_format="text"))
        if not is_sent:
            log.warning(
                "%s, line %d: the alert did not get through. Check that URL, and the network", self._path, number
            )
        return is_sent

    async def send(self, title: str, body: str, kind: str) -> list[bool]:
        """To all at once. `kind` is info, success, warning or failure."""
        return await asyncio.gather(*(self._send_to(number, title, body, kind) for number in self._by_line))
