"""From cells to the pack."""
