"""Evidence from rests."""
