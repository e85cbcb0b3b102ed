"""A connection to a broker that comes back by itself."""

import asyncio
import logging
import math
import os
import random
import socket
import ssl
from collections.abc import Awaitable, Callable, Coroutine, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import aiomqtt

from bms.config.broker import Broker
from bms.errors import BmsError, InputError
from bms.files.text import read_text

TIMEOUT_S = 5.0
KEEPALIVE_S = 15
FIRST_RETRY_S, LONGEST_RETRY_S = 0.5, 30.0
INPUT_RETRY_S = 0.3  # for a connection that readings come by, as an inverter may be waiting for them
REACH_S = 1.5  # the kernel tries a silent host ever less often, so a new attempt is the quicker way
log = logging.getLogger(__name__)


def secret_file(path: Path | None, credential: str) -> Path | None:
    """The configured file, or else the one that systemd's LoadCredential has passed."""
    if folder := os.environ.get("CREDENTIALS_DIRECTORY"):
        passed = Path(folder, path.name if path else credential)
        if passed.is_file() and not (path and os.access(path, os.R_OK)):
            return passed
    return path


def _password(settings: Broker) -> str | None:
    if path := secret_file(settings.password_file, f"{settings.credential}-password"):
        return read_text(path, 0.01).rstrip("\n")
    return os.environ.get(settings.password_env)


def _tls(settings: Broker) -> ssl.SSLContext | None:
    if (tls := settings.tls) is None:
        return None
    try:
        context = ssl.create_default_context(cafile=tls.ca_file)
        if tls.ca_file:
            # From 3.13, Python refuses a CA without a key usage, as mosquitto's manual makes it. The chain, the dates
            # and the host's name are still verified.
            context.verify_flags &= ~ssl.VERIFY_X509_STRICT
        if tls.cert_file:
            key_file = secret_file(tls.key_file, f"{settings.credential}-key")
            context.load_cert_chain(tls.cert_file, key_file, password="")
    except OSError as error:
        files = ", ".join(str(file) for file in (tls.ca_file, tls.cert_file, tls.key_file) if file)
        raise InputError(f"{files}: cannot load for TLS ({error.strerror}). Give readable PEM files.") from None
    return context


def _advice(problem: str, section: str, otherwise: str = "Trying again") -> str:
    if "authorized" in problem or "password" in problem:
        return "Check the user name and password"
    if "mismatch" in problem:
        return f"Set {section}.host to the name in the broker's certificate, or add this one to its subjectAltName"
    if "CERTIFICATE_VERIFY_FAILED" in problem:
        return f"Set {section}.tls.ca_file to the CA that signed the broker's certificate, and check the date here"
    return otherwise


@contextmanager
def _leaving_the_will(client: aiomqtt.Client) -> Iterator[None]:
    """A client that says goodbye cancels its will. After a failure, the line is cut instead."""
    try:
        yield
    except BaseException:
        if isinstance(line := client._client.socket(), socket.socket):
            with suppress(OSError):
                socket.socket.shutdown(line, socket.SHUT_RDWR)  # the plain socket, under any TLS
        raise


async def first_to_end(*works: Coroutine[Any, Any, None]) -> None:
    """Then the others are cancelled. Raises what that one did."""
    tasks = [asyncio.create_task(work) for work in works]
    try:
        for task in (await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED))[0]:
            task.result()
    finally:
        for task in tasks:
            task.cancel()
            with suppress(asyncio.CancelledError, aiomqtt.MqttError):
                await task


class Connection:
    def __init__(self, settings: Broker, will: aiomqtt.Will | None = None, identifier: str | None = None) -> None:
        self._settings, self._will, self._identifier = settings, will, identifier
        self._tls, self._password = _tls(settings), _password(settings)
        self._port = settings.port or (8883 if self._tls else 1883)
        self.address = f"{settings.host}:{self._port}"
        self.connected, self.reconnections = False, 0

    def _client(self, reach_s: float = TIMEOUT_S) -> aiomqtt.Client:
        settings = self._settings
        if settings.password_file and os.access(
            settings.password_file, os.R_OK
        ):  # it may have been corrected meanwhile
            self._password = _password(settings)
        client = aiomqtt.Client(
            settings.host,
            self._port,
            username=settings.username,
            password=self._password if settings.username else None,
            identifier=self._identifier,
            will=self._will,
            tls_context=self._tls,
            timeout=TIMEOUT_S,
            keepalive=KEEPALIVE_S,
            max_queued_incoming_messages=5000,
        )
        client._client.connect_timeout = reach_s
        return client

    async def once(self, session: Callable[[aiomqtt.Client], Awaitable[None]]) -> None:
        """For a command, which gives up where the daemon would try again."""
        try:
            async with self._client() as client:
                await session(client)
        except (aiomqtt.MqttError, OSError, ValueError) as error:
            advice = _advice(str(error), self._settings.section, "Check that a broker runs there")
            raise BmsError(f"MQTT {self.address}: {str(error).rstrip('.')}. {advice}.") from None

    async def keep(self, session: Callable[[aiomqtt.Client], Awaitable[None]], is_input: bool = False) -> None:
        """Run `session` on a connection, and again on a new one whenever that fails, until it returns."""
        longest_s = INPUT_RETRY_S if is_input else LONGEST_RETRY_S
        wait_s, failed = FIRST_RETRY_S, False
        said, said_s = "", -math.inf
        loop = asyncio.get_running_loop()
        while True:
            began_s = loop.time()
            try:
                async with self._client(REACH_S if is_input else TIMEOUT_S) as client:
                    self.connected, self.reconnections = True, self.reconnections + failed
                    log.info("MQTT: connected to %s", self.address)
                    with _leaving_the_will(client):
                        await session(client)
                    return
            except (aiomqtt.MqttError, OSError, InputError, ValueError) as error:
                if (task := asyncio.current_task()) and task.cancelling():  # closing the cut line hid the cancellation
                    raise asyncio.CancelledError from None
                if self.connected or str(error) != said or loop.time() > said_s + LONGEST_RETRY_S:
                    said, said_s = str(error), loop.time()
                    log.warning(
                        "MQTT %s: %s. %s", self.address, said.rstrip("."), _advice(said, self._settings.section)
                    )
                if self.connected and loop.time() - began_s > 2 * TIMEOUT_S:
                    wait_s = FIRST_RETRY_S
            finally:
                self.connected = False
            wait_s = min(wait_s, longest_s)
            await asyncio.sleep(wait_s * random.uniform(0.7, 1))
            wait_s, failed = 2 * wait_s, True
