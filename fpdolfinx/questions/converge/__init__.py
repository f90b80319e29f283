"""Mesh refinement studies."""
