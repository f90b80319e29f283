"""Conforming meshes from Gmsh. A mesh holds geometry and tags, and no coefficients."""
