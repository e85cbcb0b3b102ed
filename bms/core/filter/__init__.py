"""The Kalman filter of every cell. docs/filter.md gives its equations."""
