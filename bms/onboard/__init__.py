"""From a stranger's DBC and log to a configuration that is known to work."""
