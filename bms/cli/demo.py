"""bms demo"""

from typing import Annotated

import typer

from bms.cli.common import console
from bms.errors import require_extra


def demo(
    seconds: Annotated[float | None, typer.Option(min=0, help="End after this long.")] = None,
    port: Annotated[
        int | None, typer.Option(min=0, max=65535, help="The dashboard's. Default: 8080, or any free one.")
    ] = None,
) -> None:
    """Simulator, daemon, broker and dashboard in one go, at accelerated time."""
    require_extra("demo", "amqtt", "aiohttp", "uplot")
    import asyncio

    from bms.demo.show import show

    asyncio.run(show(console(), seconds, port))
