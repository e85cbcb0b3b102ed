"""A simulated series pack. It shares no code with the estimator."""
