"""Expressions, models and model files. Nothing here needs DOLFINx."""
