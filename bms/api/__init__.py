"""The Python interface, which `bms replay` calls too."""
