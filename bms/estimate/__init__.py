"""Fast state: each cell's SOC, the pack's window, and rests."""
