"""Slow state: each cell's capacity, and what follows from it."""
