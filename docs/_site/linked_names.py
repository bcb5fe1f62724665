"""Link inline code that names something public to its entry in the reference."""

from collections import defaultdict

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.util.nodes import make_refnode

_UNLINKED = (nodes.reference, nodes.title, addnodes.desc_signature)


def _ancestors(node: nodes.Node) -> list[nodes.Element]:
    return [] if node.parent is None else [node.parent, *_ancestors(node.parent)]


def _link_names(app: Sphinx, page: nodes.document, docname: str) -> None:
    entries = {x: y for x, y in app.env.domains.python_domain.objects.items() if not y.aliased}
    classes = defaultdict(list)
    for name, entry in entries.items():
        if entry.objtype in ("class", "exception"):
            classes[name.rpartition(".")[2]].append(name)

    for literal in list(page.findall(nodes.literal)):
        around = _ancestors(literal)
        if any(isinstance(x, _UNLINKED) for x in around):
            continue
        text = literal.astext()
        first, dot, rest = text.partition(".")
        # A bare lower-case word may be an argument, such as `link` or `outage`.
        meant = [f"hstc_jax.{text}"] if dot else []
        if docname.startswith("reference/hstc_jax.") and first[:1].isupper():
            meant += [".".join([*docname.removeprefix("reference/").split(".")[:2], text])]
        if len(classes[first]) == 1:
            meant += [classes[first][0] + dot + rest]
        if entry := next((entries[x] for x in meant if x in entries), None):
            link = make_refnode(app.builder, docname, entry.docname, entry.node_id, [])
            literal.replace_self(link)
            link += literal


def setup(app: Sphinx) -> None:
    app.connect("doctree-resolved", _link_names)
