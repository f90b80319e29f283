"""The long-run density."""
