"""The cell model and its built-in library."""
