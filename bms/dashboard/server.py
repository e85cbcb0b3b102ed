"""The dashboard's web server, and its subscription to the broker."""

import asyncio
import ipaddress
import sqlite3
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from importlib.util import find_spec
from pathlib import Path

import aiomqtt
from aiohttp import web
from aiohttp.typedefs import Handler

from bms.config.broker import Mqtt
from bms.dashboard.alerts import Alerts
from bms.dashboard.history import History
from bms.dashboard.messages import Data
from bms.dashboard.packs import LEVELS, Packs, Record
from bms.dashboard.queries import RANGES_S, TABLES
from bms.dashboard.services import Services
from bms.errors import BmsError
from bms.mqtt.connection import Connection

STATIC = Path(__file__).parent / "static"
USUAL_PORT = 8080
SAVE_S = 600.0
HEADERS = {
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; form-action 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}


def _is_loopback(host: str | None) -> bool:
    with suppress(ValueError):
        return host == "localhost" or ipaddress.ip_address(host or "").is_loopback
    return False


def _application(packs: Packs, connection: Connection, local: bool) -> web.Application:
    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        if local and not _is_loopback(request.url.host):  # another site's name, pointed at this machine
            raise web.HTTPForbidden(text="Open this page as localhost, or start it with --listen.")
        response = await handler(request)
        response.headers.update(HEADERS)
        return response

    async def index(_: web.Request) -> web.FileResponse:
        return web.FileResponse(STATIC / "index.html")

    def detail(record: Record | None) -> Data | None:
        return record.summary(connection.connected) if record else None

    async def overview(_: web.Request) -> web.Response:
        listed = [record.glance(connection.connected) for record in packs.by_id.values()]
        listed.sort(key=lambda pack: (LEVELS.index(pack["level"]), pack["id"]))
        only = detail(*packs.by_id.values()) if len(listed) == 1 else None
        return web.json_response({"connected": connection.connected, "packs": listed, "pack": only})

    async def one(request: web.Request) -> web.Response:
        pack = detail(packs.by_id.get(request.query.get("id", "")))
        return web.json_response({"connected": connection.connected, "pack": pack})

    def asked(request: web.Request) -> tuple[Record, str]:
        record, name = packs.by_id.get(request.query.get("id", "")), request.query.get("range", "all")
        if not record or name not in RANGES_S:
            raise web.HTTPNotFound(text=f"Give a pack's id, and a range: {', '.join(RANGES_S)}.")
        return record, name

    async def past(request: web.Request) -> web.Response:
        (record, name), cell = asked(request), request.query.get("cell", "")[:6]
        return web.json_response(record.past(name, int(cell) if cell.isdecimal() else 0))

    async def export(request: web.Request) -> web.Response:
        (record, name), what = asked(request), request.match_info["what"]
        headers = {"Content-Disposition": f'attachment; filename="{what}-{name}.csv"'}
        return web.Response(text=record.span(name).as_csv(what), content_type="text/csv", headers=headers)

    uplot = find_spec("uplot")  # for its copy of uPlot; importing it would load IPython
    assert uplot and uplot.origin
    application = web.Application(middlewares=[guard])
    application.add_routes(
        [
            web.get("/", index),
            web.get("/api/packs", overview),
            web.get("/api/pack", one),
            web.get("/api/past", past),
            web.get(f"/api/{{what:{'|'.join(TABLES)}}}.csv", export),
            web.static("/static", STATIC),
            web.static("/uplot", Path(uplot.origin).parent / "static"),
        ]
    )
    return application


async def _listen(runner: web.AppRunner, host: str, port: int | None) -> str:
    for choice in [USUAL_PORT, 0] if port is None else [port]:
        try:
            await web.TCPSite(runner, host, choice).start()
            return f"http://{f'[{host}]' if ':' in host else host}:{runner.addresses[0][1]}/"
        except OSError as error:
            problem = error.strerror
    raise BmsError(f"Cannot serve on {host}:{port} ({problem}). Choose another --port or --listen.")


@asynccontextmanager
async def serving(
    settings: Mqtt, host: str, port: int | None, database: sqlite3.Connection, services: Services | None = None
) -> AsyncIterator[tuple[str, Packs]]:
    """Yields the page's address. With no port given, it takes the usual one, or else any."""
    packs, connection = Packs(History(database)), Connection(settings)

    async def keep_saving() -> None:
        while True:
            await asyncio.sleep(SAVE_S)
            packs.save()

    async def subscribe(client: aiomqtt.Client) -> None:
        await client.subscribe(f"{settings.prefix}/+/+")
        async for message in client.messages:
            pack_id, topic = message.topic.value.split("/")[-2:]
            packs.take(pack_id, topic, bytes(message.payload), message.retain)

    runner = web.AppRunner(_application(packs, connection, _is_loopback(host)), access_log=None, shutdown_timeout=1)
    await runner.setup()
    async with AsyncExitStack() as stack:
        stack.callback(database.close)
        stack.callback(packs.save)
        stack.push_async_callback(runner.cleanup)
        stack.callback(asyncio.create_task(keep_saving()).cancel)
        address = await _listen(runner, host, port)
        listening = asyncio.create_task(connection.keep(subscribe))
        stack.push_async_callback(asyncio.wait, [listening], timeout=3)
        stack.callback(listening.cancel)
        if services:
            await stack.enter_async_context(Alerts(packs, database, services).running())
        yield address, packs
