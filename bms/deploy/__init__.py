"""Installing bms and its packs as systemd services."""
