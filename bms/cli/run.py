"""bms run"""

import signal
from typing import Annotated

import typer

from bms.cli.common import ConfigOption


def run(
    config: ConfigOption,
    stand_in: Annotated[bool, typer.Option("--stand-in", hidden=True)] = False,  # for the installer
) -> None:
    """The daemon: read the bus, and publish the state of a pack, or of a bank of them. SIGHUP reloads the file."""
    early_reloads: list[int] = []
    signal.signal(signal.SIGHUP, lambda number, _: early_reloads.append(number))

    import asyncio

    from bms.config.bank import load_installation
    from bms.service.daemon import Daemon
    from bms.service.signals import stop_on_signals

    def hear_signals(daemon: Daemon) -> None:
        stop_on_signals(daemon.stopping)
        loop = asyncio.get_running_loop()
        loop.add_signal_handler(signal.SIGUSR1, daemon.leaving.set)
        loop.add_signal_handler(signal.SIGHUP, daemon.reloading.set)
        if early_reloads:
            daemon.reloading.set()

    async def serve(daemon: Daemon) -> None:
        signal.signal(signal.SIGINT, signal.SIG_DFL)  # until then there is nothing to save, and no loop to hear it
        await daemon.run(on_warm=lambda: hear_signals(daemon))

    asyncio.run(serve(Daemon(load_installation(config), stand_in=stand_in)))
