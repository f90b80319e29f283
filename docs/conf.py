"""Builds the site: ./run sphinx-build docs site"""

project = "fpdolfinx"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title = "furo", project
myst_heading_anchors = 3
autodoc_typehints = "none"
napoleon_use_ivar = True
