"""Users' files: text in any encoding, YAML, CSV and cell models."""
