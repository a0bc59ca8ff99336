"""The site's settings. `make docs` builds it, with no network."""

import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT))

import pyro_excursions  # noqa: E402

project = "pyro-excursions"
release = pyro_excursions.__version__
copyright = "the pyro-excursions contributors"

extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.mathjax",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "sphinx-mathjax-offline",
    "docs.tools.reference",
    "docs.tools.assembly",
]
exclude_patterns = ["tools"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
# The notebooks are shown with the outputs that `make notebooks` stored in them.
nb_execution_mode = "off"
nb_merge_streams = True

# Options such as "nuts" must stay as a user would type them.
smartquotes = False
default_role = "literal"
add_module_names = False
autodoc_inherit_docstrings = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_attr_annotations = False
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = project
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_copy_source = False
copybutton_exclude = ".linenos, .gp, .go"
