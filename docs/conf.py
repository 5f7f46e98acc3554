"""Sphinx's settings. Its source is the repository's root, so that links also work without it."""

project = "cedagp_jax"
root_doc = "docs/index"
include_patterns = ["README.md", "docs", "docs/**", "notebooks", "notebooks/*.ipynb"]
include_patterns += ["experiments", "experiments/README.md"]
exclude_patterns = [".*", "build", "experiments/runs"]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

default_role = "code"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # they are stored with their outputs, and `make notebooks` runs them

html_theme = "furo"
html_title = project
html_show_copyright = False
