"""The best choice among actions."""
