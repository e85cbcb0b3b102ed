"""The daemon, and its ties to systemd."""
