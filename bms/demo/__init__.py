"""Simulator, daemon, broker and dashboard in one process."""
