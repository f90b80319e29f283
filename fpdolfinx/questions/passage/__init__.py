"""First passage times and exit probabilities."""
