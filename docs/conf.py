"""Sphinx settings."""

import inspect

import qutip_dqd

project = "qutip-dqd"
author = "The qutip-dqd developers"
copyright = "2026, the qutip-dqd developers"
release = qutip_dqd.__version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_gallery.gen_gallery",
]
html_theme = "furo"
exclude_patterns = ["_build"]
default_role = "py:obj"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 2
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_attr_annotations = False
napoleon_use_ivar = True
napoleon_use_param = False
napoleon_use_rtype = False
sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py",
    "within_subsection_order": "FileNameSortKey",
}


def _class_signature(app, what, name, cls, options, signature, returns):
    """Show the fields of the classes that users construct, and none for those they only receive."""
    if what != "class":
        return None
    fields = list(inspect.signature(cls.__init__).parameters.values())[1:]
    bare = inspect.Signature([field.replace(annotation=field.empty) for field in fields])
    return str(bare) if hasattr(cls, "replace") else "", None


def setup(app):
    app.connect("autodoc-process-signature", _class_signature)
