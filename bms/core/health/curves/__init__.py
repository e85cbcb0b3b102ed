"""Evidence from steady charges and discharges."""
