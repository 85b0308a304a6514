"""Sphinx's settings. Build with ``sphinx-build -W docs docs/_build``."""

project = "pymc-anytime"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_preserve_defaults = True
myst_heading_anchors = 3
html_show_copyright = False
