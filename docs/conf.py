"""Settings for Sphinx."""

import re
import sys
from pathlib import Path

from statsmodels_choice import __version__

sys.path.insert(0, str(Path(__file__).parent / "_ext"))

project = "statsmodels_choice"
release = __version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.mathjax",
    "numpydoc",
    "sphinx_copybutton",
    "reference_pages",
]

myst_heading_anchors = 3
myst_enable_extensions = ["amsmath", "dollarmath"]
mathjax_path = "https://cdn.jsdelivr.net/npm/mathjax@3/es5/tex-mml-chtml.js"

default_role = "py:obj"
add_module_names = False
autodoc_typehints = "none"
autosummary_generate = False
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"
copybutton_prompt_text = r">>> |\.\.\. "
copybutton_prompt_is_regexp = True

html_theme = "pydata_sphinx_theme"
html_title = f"{project} {release}"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_show_copyright = False
html_copy_source = False
html_sidebars = {"index": [], "mathematics": []}
html_context = {"default_mode": "auto"}
html_theme_options = {
    "logo": {"text": project},
    "navbar_align": "left",
    "header_links_before_dropdown": 6,
    "secondary_sidebar_items": ["page-toc"],
    "footer_start": [],
}


def link_changelog(app, docname, source):
    """Send links to the repository's changelog to the page that includes it."""
    source[0] = re.sub(r"\]\((\.\./)+CHANGELOG\.md", "](/changelog.md", source[0])


def setup(app):
    app.connect("source-read", link_changelog)
