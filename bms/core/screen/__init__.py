"""Which readings to believe."""
