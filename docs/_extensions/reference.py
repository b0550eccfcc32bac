"""Link the manual to the reference, and the reference to the source."""

import functools
import inspect
import pkgutil
import re
import sys

from docutils import nodes
from sphinx import addnodes
from sphinx.pycode import ModuleAnalyzer

import qutip_dqd

#: A name in backticks, such as `solve`, `dqd.plot.pulses` or `outcomes(device, steps)`.
NAME = re.compile(r"(?P<prefix>dqd\.|qutip_dqd\.)?(?P<name>[A-Za-z][\w.]*)(\(.*\))?")
#: Exports that are also the names of arguments. They are linked only as `dqd.rabi`.
AMBIGUOUS = {"rabi"}


def link_names(app, doctree):
    """Make each name of the package that a Markdown page puts in backticks a link."""
    if not str(doctree["source"]).endswith(".md"):
        return
    for literal in list(doctree.findall(nodes.literal)):
        found = NAME.fullmatch(literal.astext())
        linked_or_title = nodes.reference | addnodes.pending_xref | nodes.title
        if not found or isinstance(literal.parent, linked_or_title):
            continue
        exported = found["name"].split(".")[0] in qutip_dqd.__all__
        if found["prefix"] or (exported and found["name"] not in AMBIGUOUS):
            link = addnodes.pending_xref(
                refdomain="py",
                reftype="obj",
                reftarget=f"qutip_dqd.{found['name']}",
                refwarn=bool(found["prefix"]),
            )
            link.source, link.line = doctree["source"], literal.line
            literal.replace_self(link)
            link += literal


def defining_module(app, module, name):
    """Find the file that holds a public object, since ``__module__`` is its public path."""
    outermost = name.split(".")[0]
    value = getattr(pkgutil.resolve_name(module), outermost, None) if module else None
    for candidate in [key for key in sys.modules if key.startswith("qutip_dqd.")]:
        held = vars(sys.modules[candidate]).get(outermost)
        real = sys.modules[candidate].__name__ == candidate
        if value is not None and held is value and real and outermost in _defined_in(candidate):
            return candidate
    return None


@functools.cache
def _defined_in(module):
    if not getattr(sys.modules[module], "__file__", None):
        return {}
    analyzer = ModuleAnalyzer.for_module(module)
    analyzer.find_tags()
    return analyzer.tags


def class_signature(app, what, name, cls, options, signature, returns):
    """Show the fields of the classes that users construct, and none for those they only receive."""
    if what != "class":
        return None
    fields = list(inspect.signature(cls.__init__).parameters.values())[1:]
    bare = inspect.Signature([field.replace(annotation=field.empty) for field in fields])
    return str(bare) if hasattr(cls, "replace") else "", None


def setup(app):
    app.connect("doctree-read", link_names)
    app.connect("viewcode-follow-imported", defining_module)
    app.connect("autodoc-process-signature", class_signature)
