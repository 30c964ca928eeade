"""Settings for Sphinx."""

from statsmodels_choice import __version__

project = "statsmodels_choice"
release = __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_default_options = {"members": True, "member-order": "bysource"}
napoleon_use_param = False
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_rtype = False
default_role = "code"
html_show_copyright = False
# Wide enough for 88 columns of code, and for the project's name on one line.
html_theme_options = {
    "page_width": "1140px",
    "sidebar_width": "270px",
    "body_max_width": "none",
    "code_font_size": "0.8em",
}
