"""Advice for the pack's users: alarms and current limits."""
