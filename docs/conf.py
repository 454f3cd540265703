"""The manual's site. From the top of a clone: `sphinx-build -W -c docs . build/site`.

Its sources are the whole clone, so that links between the pages and the notebooks are the same
on the site as in plain Markdown.
"""

import sys
from pathlib import Path

DOCS = Path(__file__).resolve().parent
sys.path[:0] = [str(DOCS / "_site"), str(DOCS.parent)]

import sphmexhat  # noqa: E402

project = "sphmexhat"
author = "The sphmexhat developers"
release = sphmexhat.__version__

extensions = ["sphinx.ext.autodoc", "myst_nb", "api_pages", "docstrings", "navigation"]
root_doc = "docs/index"
include_patterns = [
    "README.md",
    "masks/README.md",
    "docs/*.md",
    "docs/api/**",
    "notebooks/*.ipynb",
]
exclude_patterns = [".*", "build"]

myst_heading_anchors = 4
nb_execution_mode = "off"
nb_mime_priority_overrides = [("html", "text/latex", None)]  # it would load MathJax from the net
smartquotes = False  # they would turn a flag's two hyphens into a dash

autodoc_typehints = "none"
autodoc_member_order = "groupwise"
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"sphmexhat {release}"
html_static_path = ["_site/style.css"]
html_css_files = ["style.css"]
html_copy_source = html_show_copyright = html_domain_indices = False
