"""The density at given times."""
