"""Sphinx's settings for the site that `make docs` builds. It uses no network."""

import sys
from pathlib import Path

import hstc_jax

sys.path.insert(0, str(Path(__file__).parent / "_site"))

project = html_title = "hstc_jax"
release = hstc_jax.__version__
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx.ext.viewcode",
    "sphinx_copybutton",
    "gallery",
    "linked_names",
    "mathml",
]
templates_path = ["_site/templates"]
exclude_patterns = ["_site"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # the tests check that the stored output is current
nb_merge_streams = True

default_role = "literal"
autosummary_ignore_module_all = False
# These differ from a function only by case, which macOS and Windows ignore in a file's name.
autosummary_filename_map = {
    f"hstc_jax.{name}": f"hstc_jax.{name}-class"
    for name in ("csi.Bounds", "files.Fit", "sweep.Replay")
}
autodoc_typehints = "none"  # Args gives shapes and units, which say more
autodoc_preserve_defaults = True
autodoc_member_order = "groupwise"
napoleon_attr_annotations = False
napoleon_use_ivar = True
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

smartquotes_action = "qe"  # not dashes, which would spoil a --flag

html_theme = "furo"
html_math_renderer = "mathml"
html_static_path = ["_site/static"]
html_css_files = ["site.css"]
html_show_copyright = html_copy_source = False
html_show_search_summary = False  # a page opened as a file may not fetch another
copybutton_exclude = ".linenos, .gp, .go"
