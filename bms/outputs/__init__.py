"""A Snapshot as fields, frames and rows."""
