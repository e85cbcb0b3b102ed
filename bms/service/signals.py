"""Ending cleanly on SIGTERM and Ctrl-C."""

import asyncio
import signal


def stop_on_signals(stopping: asyncio.Event) -> None:
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stopping.set)
