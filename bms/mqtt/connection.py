"""A connection to a broker that comes back by itself."""

import asyncio
import logging
import os
import random
import ssl
from collections.abc import Awaitable, Callable

import aiomqtt

from bms.config import Mqtt
from bms.errors import InputError
from bms.files.text import read_text

TIMEOUT_S = 5.0
KEEPALIVE_S = 15
FIRST_RETRY_S, LONGEST_RETRY_S = 0.5, 30.0
log = logging.getLogger(__name__)


def _password(settings: Mqtt) -> str | None:
    if settings.password_file:
        return read_text(settings.password_file, 0.01).rstrip("\n")
    return os.environ.get(settings.password_env)


def _tls(settings: Mqtt) -> ssl.SSLContext | None:
    if (tls := settings.tls) is None:
        return None
    try:
        context = ssl.create_default_context(cafile=tls.ca_file)
        if tls.cert_file:
            context.load_cert_chain(tls.cert_file, tls.key_file, password="")
    except OSError as error:
        files = ", ".join(str(file) for file in (tls.ca_file, tls.cert_file, tls.key_file) if file)
        raise InputError(f"{files}: cannot load for TLS ({error.strerror}). Give readable PEM files.") from None
    return context


class Connection:
    def __init__(self, settings: Mqtt, will: aiomqtt.Will | None = None, identifier: str | None = None) -> None:
        self._settings, self._will, self._identifier = settings, will, identifier
        self._tls, self._password = _tls(settings), _password(settings)
        self._port = settings.port or (8883 if self._tls else 1883)
        self.address = f"{settings.host}:{self._port}"
        self.connected, self.reconnections = False, 0

    def _client(self) -> aiomqtt.Client:
        settings = self._settings
        if settings.password_file and settings.password_file.is_file():  # it may have been corrected meanwhile
            self._password = _password(settings)
        return aiomqtt.Client(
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

    async def keep(self, session: Callable[[aiomqtt.Client], Awaitable[None]]) -> None:
        """Run `session` on a connection, and again on a new one whenever that fails, until it returns."""
        wait_s, failed = FIRST_RETRY_S, False
        loop = asyncio.get_running_loop()
        while True:
            began_s = loop.time()
            try:
                async with self._client() as client:
                    self.connected, self.reconnections = True, self.reconnections + failed
                    log.info("MQTT: connected to %s", self.address)
                    await session(client)
                    return
            except (aiomqtt.MqttError, OSError, InputError, ValueError) as error:
                hint = (
                    "Check the user name and password"
                    if "authorized" in str(error) or "password" in str(error)
                    else "Trying again"
                )
                log.warning("MQTT %s: %s. %s", self.address, str(error).rstrip("."), hint)
                if self.connected and loop.time() - began_s > 2 * TIMEOUT_S:
                    wait_s = FIRST_RETRY_S
            finally:
                self.connected = False
            await asyncio.sleep(wait_s * random.uniform(0.7, 1))
            wait_s, failed = min(2 * wait_s, LONGEST_RETRY_S), True
