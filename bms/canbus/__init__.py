"""CAN in and out: signal mapping, decoding, log formats and outgoing frames."""
