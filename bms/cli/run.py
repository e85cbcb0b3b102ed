"""bms run"""

import asyncio

from bms.cli.common import ConfigOption


def run(config: ConfigOption) -> None:
    """The daemon: read the bus, and publish the pack's state."""
    from bms.config import load_config
    from bms.service.daemon import Daemon
    from bms.service.signals import stop_on_signals

    async def serve(daemon: Daemon) -> None:
        stop_on_signals(daemon.stopping)
        await daemon.run()

    asyncio.run(serve(Daemon(load_config(config))))
