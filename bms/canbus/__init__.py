"""CAN in and out: signal mapping, decoding, log formats and outgoing frames."""

from bms.core.imports import hidden

# Only an MF4 log needs asammdf, which would cost the daemon 100 MiB. So other packages take `can` from here.
with hidden("asammdf"):
    import can

__all__ = ["can"]
