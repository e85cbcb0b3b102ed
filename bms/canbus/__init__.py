"""CAN in and out: signal mapping, decoding, log formats and outgoing frames."""

from bms.core.imports import hidden

with hidden("asammdf"):  # only an MF4 log needs it, and it would load pandas into the daemon
    import can  # noqa: F401
