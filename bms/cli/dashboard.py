"""bms dashboard"""

from pathlib import Path
from typing import Annotated, Any

import typer

from bms.errors import BmsError, InputError, require_extra


def dashboard(
    config: Annotated[Path | None, typer.Option(help="Take the broker's settings from this pack's `mqtt`.")] = None,
    broker: Annotated[str | None, typer.Option(help="The broker, as [USER@]HOST[:PORT]. Default: localhost.")] = None,
    username: Annotated[str | None, typer.Option(help="The password comes from BMS_MQTT_PASSWORD.")] = None,
    tls: Annotated[bool, typer.Option("--tls", help="Reach the broker over TLS.")] = False,
    prefix: Annotated[str | None, typer.Option(help="The topics' prefix. Default: bms.")] = None,
    listen: Annotated[str, typer.Option(help="The address to serve on. The page has no login.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535)] = 8080,
    history: Annotated[Path | None, typer.Option(help="The SQLite file to keep the history in.")] = None,
    alerts: Annotated[Path | None, typer.Option(help="Send alerts to the Apprise URLs in this file.")] = None,
    silent_after_s: Annotated[float, typer.Option(min=1, help="When a pack counts as silent, for alerts.")] = 300,
    test_alert: Annotated[bool, typer.Option("--test-alert", help="Send one alert as a test, and stop.")] = False,
) -> None:
    """Serve a read-only web page of every pack on a broker, and send alerts."""
    require_extra("dashboard", "aiohttp", "uplot")
    import asyncio

    from pydantic import ValidationError

    from bms.config.bank import load_installation
    from bms.config.broker import Mqtt, broker_keys
    from bms.dashboard.database import open_database
    from bms.dashboard.server import serving
    from bms.dashboard.services import Services
    from bms.service.notify import notify
    from bms.service.signals import stop_on_signals
    from bms.state.folders import own_folder

    services = Services.find(alerts, silent_after_s)
    if test_alert:
        if not services:
            raise InputError("--test-alert needs the services to send to. Add --alerts FILE.")
        if not all(asyncio.run(services.send("Battery", "This is a test of the alerts from bms.", "info"))):
            raise BmsError("The test did not reach every service.")
        print("The test has been sent.")
        return

    base = (load_installation(config).mqtt if config else None) or Mqtt()
    given: dict[str, Any] = {"username": username, "prefix": prefix, "tls": (base.tls or {}) if tls else None}
    given |= broker_keys(broker) if broker else {}
    try:
        settings = Mqtt.model_validate(dict(base) | {key: value for key, value in given.items() if value is not None})
    except ValidationError as error:
        raise InputError(
            f"The broker's {error.errors()[0]['loc'][0]}: {error.errors()[0]['msg']}. See --help."
        ) from None

    async def serve() -> None:
        stop_on_signals(stopping := asyncio.Event())
        database = open_database(history or own_folder() / "dashboard.sqlite", chosen=bool(history))
        async with serving(settings, listen, port, database, services) as (address, _):
            print(f"Dashboard: {address}", flush=True)
            notify("READY=1")
            await stopping.wait()

    asyncio.run(serve())
