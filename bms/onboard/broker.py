"""The `mqtt` section of a draft."""

from bms.config.broker import broker_keys
from bms.onboard.section import Section


def broker_section(address: str | None) -> Section:
    section = Section()
    for key, value in broker_keys(address or "localhost").items():
        section.put(
            key, value, "the password comes from BMS_MQTT_PASSWORD, or from password_file" * (key == "username")
        )
    return section
