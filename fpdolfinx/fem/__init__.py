"""Weak forms, interface conditions and gluing: from a tagged mesh and a model to the matrices K and M."""
