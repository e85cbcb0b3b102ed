"""The dashboard's web server, and its subscription to the broker."""

import asyncio
import ipaddress
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from importlib.util import find_spec
from pathlib import Path

import aiomqtt
from aiohttp import web
from aiohttp.typedefs import Handler

from bms.config.file import Mqtt
from bms.dashboard.packs import Packs
from bms.errors import BmsError
from bms.mqtt.connection import Connection

STATIC = Path(__file__).parent / "static"
USUAL_PORT = 8080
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

    async def overview(_: web.Request) -> web.Response:
        listed = [
            record.summary(connection.connected) | {"id": pack_id} for pack_id, record in sorted(packs.by_id.items())
        ]
        return web.json_response({"connected": connection.connected, "packs": listed})

    async def one(request: web.Request) -> web.Response:
        pack_id = request.query.get("id", "")
        record = packs.by_id.get(pack_id)
        pack = record and record.summary(connection.connected) | record.detail() | {"id": pack_id}
        return web.json_response({"connected": connection.connected, "pack": pack})

    uplot = find_spec("uplot")  # for its copy of uPlot; importing it would load IPython
    assert uplot and uplot.origin
    application = web.Application(middlewares=[guard])
    application.add_routes(
        [
            web.get("/", index),
            web.get("/api/packs", overview),
            web.get("/api/pack", one),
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
async def serving(settings: Mqtt, host: str, port: int | None) -> AsyncIterator[tuple[str, Packs]]:
    """Yields the page's address. With no port given, it takes the usual one, or else any."""
    packs, connection = Packs(), Connection(settings)

    async def subscribe(client: aiomqtt.Client) -> None:
        await client.subscribe(f"{settings.prefix}/+/+")
        async for message in client.messages:
            pack_id, topic = message.topic.value.split("/")[-2:]
            packs.take(pack_id, topic, bytes(message.payload), message.retain)

    runner = web.AppRunner(_application(packs, connection, _is_loopback(host)), access_log=None, shutdown_timeout=1)
    await runner.setup()
    async with AsyncExitStack() as stack:
        stack.push_async_callback(runner.cleanup)
        address = await _listen(runner, host, port)
        listening = asyncio.create_task(connection.keep(subscribe))
        stack.push_async_callback(asyncio.wait, [listening], timeout=3)
        stack.callback(listening.cancel)
        yield address, packs
