"""bms run"""

import asyncio
import signal

from bms.cli.common import ConfigOption


def run(config: ConfigOption) -> None:
    """The daemon: read the bus, and publish the state of a pack, or of a bank of them."""
    from bms.config.bank import load_installation
    from bms.service.daemon import Daemon
    from bms.service.signals import stop_on_signals

    async def serve(daemon: Daemon) -> None:
        signal.signal(signal.SIGINT, signal.SIG_DFL)  # until then there is nothing to save, and no loop to hear it
        await daemon.run(on_warm=lambda: stop_on_signals(daemon.stopping))

    asyncio.run(serve(Daemon(load_installation(config))))
