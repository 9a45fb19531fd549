"""A name of the library that stands in backticks becomes a link to its entry in the reference."""

import re

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util.nodes import make_refnode

REFERENCE, OVERVIEW = "docs/site/reference", "docs/api"
NAME = re.compile(r"([\w.]+)(\(.*\))?", re.S)


def _candidates(name: str, page: str) -> list[str]:
    """Elsewhere a bare word may be a column or a keyword, so it needs its `sl.` or `simlib.`."""
    if page == OVERVIEW:
        return [re.sub(r"^sl\.", "simlib.", name), f"simlib.runs.Run.{name}"]
    if page == REFERENCE:
        return [name, f"simlib.{name}"]
    return [re.sub(r"^sl\.", "simlib.", name)]


def link_names(app: Sphinx, tree: nodes.document, page: str) -> None:
    entries = app.env.domains["py"].objects
    for literal in list(tree.findall(nodes.literal)):
        found = NAME.fullmatch(literal.astext())
        if not found or isinstance(literal.parent, (nodes.reference, nodes.title)):
            continue
        for entry in filter(None, map(entries.get, _candidates(found[1], page))):
            link = make_refnode(app.builder, page, entry.docname, entry.node_id, literal.deepcopy())
            literal.replace_self(link)
            break


def setup(app: Sphinx) -> None:
    app.connect("doctree-resolved", link_names)
