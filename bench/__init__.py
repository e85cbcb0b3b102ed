"""Speed beside the peers, and accuracy on measured data."""
