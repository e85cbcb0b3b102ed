"""Learning the pack from a compact record of its own use."""
