"""The configuration's `mqtt` and `mqtt_in`, and a broker's address as a command takes it."""

import re
from typing import Annotated, ClassVar

from pydantic import AfterValidator, BeforeValidator, Field, field_validator

from bms.core.section import RelativePath, Section, Text, switch
from bms.errors import InputError

_NAME, _IPV6 = r"[\w.-]+", r"[\da-fA-F]*:[\da-fA-F]*:[\da-fA-F:.]*(?:%[\w.-]+)?"
_ADDRESS = re.compile(
    rf"(?:mqtt://)?(?:(?P<username>[^:/\s]+)@)?(?P<host>{_NAME}|\[{_IPV6}\]|{_IPV6})(?::(?P<port>\d{{1,5}}))?/?"
)


def broker_keys(address: str) -> dict[str, str | int]:
    """From [USER@]HOST[:PORT]. The error does not repeat the address, which may hold a password."""
    parts = _ADDRESS.fullmatch(address.strip())
    if not parts or not 0 < int(parts["port"] or 1) < 2**16:
        raise InputError("--broker: give HOST, HOST:PORT or USER@HOST. A password goes in BMS_MQTT_PASSWORD.")
    keys: dict[str, str | int] = {"host": parts["host"].strip("[]")}
    if parts["port"]:
        keys["port"] = int(parts["port"])
    if parts["username"]:
        keys["username"] = parts["username"]
    return keys


def _bare(host: str) -> str:
    if not re.fullmatch(f"{_NAME}|{_IPV6}", host):
        raise ValueError(
            "give the name or address alone, and the port as `port`. A user's name goes in `username`, and the "
            "password in the file `password_file`"
        )
    return host


Host = Annotated[Text, AfterValidator(_bare)]


class Tls(Section):
    ca_file: RelativePath | None = None
    cert_file: RelativePath | None = None
    key_file: RelativePath | None = None


class Broker(Section):
    """How to reach one. systemd passes its secrets as `credential`-password and `credential`-key."""

    section: ClassVar[str] = "mqtt"
    credential: ClassVar[str] = "bms.mqtt"
    host: Host = "localhost"
    port: Annotated[int, Field(ge=1, le=65535)] | None = None
    username: Text | None = None
    password_file: RelativePath | None = None
    password_env: Text = "BMS_MQTT_PASSWORD"
    tls: Annotated[Tls | None, BeforeValidator(switch)] = None


class MqttIn(Broker):
    """With this section, `signals` names topics. Its secrets have names of their own, as they are another broker's."""

    section: ClassVar[str] = "mqtt_in"
    credential: ClassVar[str] = "bms.mqtt-in"
    password_env: Text = "BMS_MQTT_IN_PASSWORD"
    on_change: bool = False
    keepalive: Annotated[str, Field(pattern=r"^[^+#\x00]{1,200}$")] | None = None
    drive_inverter: bool = False

    def broker(self, of_results: Broker) -> Broker:
        """That of the results, unless this section says how to reach one. It then lends only its host."""
        if not self.model_fields_set & Broker.model_fields.keys():
            return of_results
        return self if "host" in self.model_fields_set else self.model_copy(update={"host": of_results.host})


class Mqtt(Broker):
    prefix: Text = "bms"
    period_s: Annotated[float, Field(ge=0.05)] = 1.0
    cells_period_s: Annotated[float, Field(ge=0.05)] = 10.0
    home_assistant: bool = False
    home_assistant_period_s: Annotated[float, Field(ge=0.05)] = 40.0
    discovery_prefix: Text = "homeassistant"

    @field_validator("prefix", "discovery_prefix")
    @classmethod
    def _topic(cls, prefix: str) -> str:
        if re.search(r"[+#\x00-\x1f]|^\$", prefix) or not prefix.strip("/"):
            raise ValueError("a topic cannot be empty, hold + or #, or start with $")
        return prefix.rstrip("/")
