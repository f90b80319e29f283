"""Scaled coordinates, the box, and the switching curves that divide it into pieces."""
