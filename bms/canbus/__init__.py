"""CAN in and out: signal mapping, decoding, log formats and outgoing frames."""

from bms.core.imports import import_without

import_without("can", "asammdf")  # only an MF4 log needs it, and it would load pandas into the daemon
