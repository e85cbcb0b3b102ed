"""The `mqtt` section of a draft."""

from bms.config.broker import broker_keys
from bms.onboard.section import Section


def broker_section(address: str | None) -> Section:
    section = Section()
    for key, value in broker_keys(address or "localhost").items():
        remark = "the password comes from BMS_MQTT_PASSWORD, or from password_file" if key == "username" else ""
        section.put(key, value, remark)
    return section
