"""The estimator. It has no I/O and no clock, and imports nothing from the other packages."""
