"""bms run"""

import asyncio
import os
import signal
import sys

from bms.cli.common import ConfigOption


def _start_afresh() -> None:
    """The compiler never gives its memory back, so start again from the cache that it has just filled. Only once:
    there may be nowhere to keep a cache."""
    if not os.environ.get("BMS_COMPILED"):
        os.execve(sys.executable, [sys.executable, *sys.orig_argv[1:]], os.environ | {"BMS_COMPILED": "1"})


def run(config: ConfigOption) -> None:
    """The daemon: read the bus, and publish the state of a pack, or of a bank of them."""
    from bms.config.bank import load_installation
    from bms.service.daemon import Daemon
    from bms.service.signals import stop_on_signals

    async def serve(daemon: Daemon) -> None:
        def on_warm(compiled: bool) -> None:
            if compiled:
                _start_afresh()
            stop_on_signals(daemon.stopping)

        signal.signal(signal.SIGINT, signal.SIG_DFL)  # until then there is nothing to save, and no loop to hear it
        await daemon.run(on_warm)

    asyncio.run(serve(Daemon(load_installation(config))))
