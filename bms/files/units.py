"""Units as DBC files and spreadsheets spell them."""

import re
from typing import Literal

Quantity = Literal["voltage", "current", "temperature", "time", "fraction"]

# (scale, offset) to volts, amperes, degrees Celsius, seconds or a fraction, and the spellings
_UNITS: dict[Quantity, dict[tuple[float, float], str]] = {
    "voltage": {(1, 0): "v volt volts vdc", (1e-3, 0): "mv millivolt millivolts mvolt", (1e-6, 0): "uv microvolt"},
    "current": {
        (1, 0): "a amp amps ampere amperes adc",
        (1e-3, 0): "ma milliamp milliamps milliampere milliamperes",
        (1e-6, 0): "ua microampere",
    },
    "temperature": {
        (1, 0): "c degc dc oc celsius degcelsius degreec degreesc degreecelsius degreescelsius gradc deg",
        (1, -273.15): "k kelvin",
        (5 / 9, -160 / 9): "f degf fahrenheit",
    },
    "time": {
        (1, 0): "s sec secs second seconds",
        (1e-3, 0): "ms millisecond milliseconds",
        (60, 0): "min minute minutes",
        (3600, 0): "h hr hour hours",
        (86400, 0): "d day days",
    },
    "fraction": {(1, 0): "1", (0.01, 0): "% pct percent"},
}
EXAMPLES: dict[Quantity, str] = {
    "voltage": "V or mV",
    "current": "A or mA",
    "temperature": "degC, K or degF",
    "time": "s, ms, min, h or d",
    "fraction": "1 or %",
}


def conversion(quantity: Quantity, unit: str) -> tuple[float, float] | None:
    """(scale, offset) from a unit to ours, or None if it is no unit of that quantity."""
    spelt = unit.replace("\N{DEGREE CELSIUS}", "c").replace("\N{MICRO SIGN}", "u")
    spelt = re.sub(r"[^a-z0-9%]", "", spelt.replace("\N{GREEK SMALL LETTER MU}", "u").lower())
    return next((factors for factors, names in _UNITS[quantity].items() if spelt in names.split()), None)
