"""The long-run statistics against a parameter."""
