"""Finding a cell model and every capacity from a record of ordinary use. See docs/identification.md."""
