"""The daemon, its saved state and its ties to systemd."""
