"""Sphinx settings."""

import sys
from pathlib import Path

import qutip_dqd

sys.path.insert(0, str(Path(__file__).parent / "_extensions"))

project = "qutip-dqd"
author = "The qutip-dqd developers"
copyright = "2026, the qutip-dqd developers"
release = qutip_dqd.__version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.mathjax",
    "sphinx.ext.napoleon",
    "sphinx.ext.viewcode",
    # Copies MathJax into the site, so that math needs no network.
    "sphinx-mathjax-offline",
    "sphinx_gallery.gen_gallery",
    # Ours, in _extensions/.
    "page_outputs",
    "reference",
]
exclude_patterns = ["_build", "_generated", "_templates"]
templates_path = ["_templates"]
default_role = "py:obj"

html_theme = "furo"
html_title = f"{project} {release}"
html_static_path = ["_static"]
html_css_files = ["manual.css"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

# Some file systems do not tell this class's page from that of the function `subsets`.
autosummary_filename_map = {"qutip_dqd.analytic.Subsets": "qutip_dqd.analytic.Subsets-class"}
autodoc_typehints = "none"
napoleon_attr_annotations = False
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_google_docstring = False
napoleon_use_param = False
napoleon_use_rtype = False

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py",
    "within_subsection_order": "FileNameSortKey",
    # Their page would load scripts from the network.
    "write_computation_times": False,
}
