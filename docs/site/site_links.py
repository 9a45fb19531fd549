"""A name of the library that stands in backticks becomes a link to its entry in the reference."""

import re

from docutils import nodes
from sphinx import addnodes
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


def _keep_plain(literal: nodes.literal, name: str) -> bool:
    """Whether it is in a link or a heading, or names a parameter of the entry that it is in."""
    node = literal
    while node := node.parent:
        if isinstance(node, (nodes.reference, nodes.title, addnodes.desc_signature)):
            return True
        if isinstance(node, addnodes.desc):
            parameters = node[0].findall(addnodes.desc_sig_name)
            return name in [each.astext() for each in parameters]
    return False


def link_names(app: Sphinx, tree: nodes.document, page: str) -> None:
    entries = app.env.domains["py"].objects
    for literal in list(tree.findall(nodes.literal)):
        found = NAME.fullmatch(literal.astext())
        if not found or _keep_plain(literal, found[1]):
            continue
        for entry in filter(None, map(entries.get, _candidates(found[1], page))):
            link = make_refnode(app.builder, page, entry.docname, entry.node_id, literal.deepcopy())
            literal.replace_self(link)
            break


def setup(app: Sphinx) -> None:
    app.connect("doctree-resolved", link_names)
