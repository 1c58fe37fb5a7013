"""Sphinx's settings. `make docs` builds the manual, and fails on any warning."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).with_name("_tools")))

from jointrecon_torch import __version__

project, release = "jointrecon-torch", __version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "reference", "gallery"]
exclude_patterns = ["_tools"]
html_theme, html_title, html_show_copyright = "furo", project, False
html_static_path, html_css_files = ["_static"], ["manual.css"]

myst_heading_anchors, smartquotes = 3, False
nb_execution_mode = "off"  # `gallery` has executed them.

default_role = "literal"
add_module_names = False
autodoc_member_order, autodoc_typehints, autodoc_inherit_docstrings = "bysource", "none", False
napoleon_use_ivar = True
