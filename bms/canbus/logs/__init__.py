"""CAN logs, in the formats that people have."""
