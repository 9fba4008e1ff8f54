"""Sphinx settings for the manual."""

import ordqr

project = "ordqr"
author = "The ordqr developers"
release = ordqr.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc"]
# The toctrees have their own page, since GitHub would show them as code in index.md.
root_doc = "contents"
exclude_patterns = ["_build"]
myst_heading_anchors = 3

# An empty string means every member. True would also override the lists that some classes give.
autodoc_default_options = {"show-inheritance": True, "members": ""}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
numpydoc_show_class_members = False

html_theme = "alabaster"
html_theme_options = {"page_width": "1150px", "body_max_width": "none"}
html_show_copyright = False
