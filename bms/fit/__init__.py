"""A cell model from test data."""
