"""Link the manual to the reference and the reference to the source, and typeset its symbols."""

import functools
import inspect
import pkgutil
import re
import sys

from docutils import nodes
from sphinx import addnodes
from sphinx.pycode import ModuleAnalyzer
from sphinx.util import logging

import qutip_dqd

#: A name in backticks, such as `solve`, `dqd.plot.pulses` or `outcomes(device, steps)`.
NAME = re.compile(r"(?P<prefix>dqd\.|qutip_dqd\.)?(?P<name>[A-Za-z][\w.]*)(\(.*)?")
#: Exports that are also the names of arguments. They are linked only as `dqd.rabi`.
AMBIGUOUS = {"rabi"}
EXAMPLE = re.compile(r"examples/(?P<path>\w+/\w+)\.py")

GREEK = {"ρ": r"\rho", "σ": r"\sigma", "θ": r"\theta", "μ": r"\mu", "Δ": r"\Delta"}
#: One letter with a subscript: W_T, t_ESR, T_1,D and ρ_33; or with no underscore, ρ33, σx and μB.
SYMBOL = re.compile(
    r"(?<![A-Za-z_])([A-Za-zρσθμΔ])(?:_|(?<=[ρθ])(?=\d)|(?<=σ)(?=[xyz]\b)|(?<=[μk])(?=B ))"
    r"(?!ops\b|data\b|factor\b)(\d,[A-Z]|[A-Za-z0-9]+)\b"
)


def link_names(app, doctree):
    """Make a link of each public name and each example that a Markdown page puts in backticks."""
    if not str(doctree["source"]).endswith(".md"):
        return
    for literal in list(doctree.findall(nodes.literal)):
        if _may_link(literal) and (link := _link(literal.astext(), app.env.docname)) is not None:
            link.source, link.line = doctree["source"], literal.line
            literal.replace_self(link)
            link += literal


def _may_link(node):
    taken = nodes.reference | addnodes.pending_xref | nodes.title
    return node is None or (not isinstance(node, taken) and _may_link(node.parent))


def _link(text, page):
    if example := EXAMPLE.fullmatch(text):
        return addnodes.pending_xref(
            refdomain="std",
            reftype="doc",
            reftarget=f"/gallery/{example['path']}",
            refdoc=page,
            refexplicit=True,
            refwarn=True,
        )
    found = NAME.fullmatch(text)
    if not found:
        return None
    exported = found["name"].split(".")[0] in qutip_dqd.__all__
    if not found["prefix"] and (not exported or found["name"] in AMBIGUOUS):
        return None
    return addnodes.pending_xref(
        refdomain="py",
        reftype="obj",
        reftarget=f"qutip_dqd.{found['name']}",
        refwarn=bool(found["prefix"]),
    )


def typeset_symbols(app, doctree):
    """Typeset the symbols that docstrings write as plain text, which suits ``help()``."""
    if app.env.docname != "api" and not app.env.docname.startswith("reference/"):
        return
    for paragraph in list(doctree.findall(nodes.paragraph)):
        for text in [child for child in paragraph.children if isinstance(child, nodes.Text)]:
            # Splitting gives the text before a symbol, its letter, its subscript, and so on.
            first, *rest = SYMBOL.split(text.astext())
            parts = [nodes.Text(first)]
            for letter, subscript, after in zip(rest[::3], rest[1::3], rest[2::3], strict=True):
                upright = rf"\mathrm{{{subscript}}}" if len(subscript) > 1 else subscript
                latex = f"{GREEK.get(letter, letter)}_{{{upright}}}"
                parts += [nodes.math(latex, latex), nodes.Text(after)]
            if rest:
                position = next(i for i, child in enumerate(paragraph) if child is text)
                paragraph[position : position + 1] = parts


def defining_module(app, face, name):
    """Find the module that holds an export's source, since ``__module__`` is its public path."""
    outermost = name.split(".")[0]
    value = getattr(pkgutil.resolve_name(face), outermost, None)
    if not callable(value):
        return None
    for path, module in list(sys.modules.items()):
        is_ours = path.startswith("qutip_dqd.") and module.__name__ == path
        if is_ours and vars(module).get(outermost) is value and outermost in _defined_in(path):
            return path
    logging.getLogger(__name__).warning("found no source for %s.%s", face, name)
    return None


@functools.cache
def _defined_in(path):
    if not getattr(sys.modules[path], "__file__", None):
        return {}
    analyzer = ModuleAnalyzer.for_module(path)
    analyzer.find_tags()
    return analyzer.tags


def class_signature(app, what, name, cls, options, signature, returns):
    """Show the fields of the classes that users construct, and none for those they only receive."""
    if what != "class":
        return None
    fields = list(inspect.signature(cls.__init__).parameters.values())[1:]
    bare = inspect.Signature([field.replace(annotation=field.empty) for field in fields])
    return str(bare) if hasattr(cls, "replace") else "", None


def keep_summary_whole(app, what, name, value, options, lines):
    """Stop Napoleon from taking all before a colon in a property's summary for its type."""
    if what in ("property", "attribute") and lines and ": " in lines[0]:
        lines[0] = f": {lines[0]}"


def skip_foreign_member(app, what, name, member, skip, options):
    """Leave out the methods that a class inherits from another library."""
    is_foreign = inspect.isfunction(member) and not member.__module__.startswith("qutip_dqd")
    return True if what == "class" and is_foreign else None


def setup(app):
    # Sphinx keeps each module's source by name, and an exported class's ``__module__`` also equals
    # the name of its defining module. Whichever is read first holds that place.
    for path in list(sys.modules):
        if path.startswith("qutip_dqd._"):
            _defined_in(path)
    app.connect("autodoc-process-docstring", keep_summary_whole, priority=400)
    app.connect("autodoc-skip-member", skip_foreign_member)
    app.connect("doctree-read", link_names)
    app.connect("doctree-read", typeset_symbols)
    app.connect("viewcode-follow-imported", defining_module)
    app.connect("autodoc-process-signature", class_signature)
