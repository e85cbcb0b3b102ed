"""Packs in parallel, as one battery."""
