"""Whether the pack behaves as the configured or the learnt cell does, and what is likely if it does not."""
