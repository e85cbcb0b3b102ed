"""systemd's notification protocol."""

import os
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path


def notify(*lines: str) -> None:
    """Does nothing outside systemd."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as sender:
            sender.sendto("\n".join(lines).encode(), "\0" + address[1:] if address.startswith("@") else address)


class Watchdog:
    """Fed by the tick loop itself, however seldom that has a sample, so that only a stuck loop starves it."""

    def __init__(self) -> None:
        limit_us = os.environ.get("WATCHDOG_USEC", "")
        self._period_s, self._due_s = min(int(limit_us) / 4e6, 1.0) if limit_us.isdecimal() else 1.0, 0.0

    def feed(self, status: Callable[[], str]) -> None:
        if (now_s := time.monotonic()) >= self._due_s:
            self._due_s = now_s + self._period_s
            notify("WATCHDOG=1", f"STATUS={status()}")


def answer_reload(refusal: str) -> None:
    """`systemctl reload` waits for this file, and fails with its text unless it is empty."""
    if folder := os.environ.get("RUNTIME_DIRECTORY"):
        with suppress(OSError):
            draft = Path(folder, "reloaded.part")
            draft.write_text(refusal, encoding="utf-8", errors="backslashreplace")
            draft.replace(draft.with_suffix(""))
