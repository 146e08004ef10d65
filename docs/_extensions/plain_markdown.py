"""Lets the pages be plain Markdown, which also reads well in the repository.

Each ``python`` block runs as a notebook's cell, and a public name in backticks links to
its reference.
"""

import re

from docutils import nodes
from sphinx import addnodes

import sktests
from sktests import datasets, power

NOTEBOOK = "---\nfile_format: mystnb\nkernelspec: {name: python3}\n---\n"
PUBLIC = {
    name: f"{module.__name__}.{name}"
    for module in (sktests, datasets, power)
    for name in module.__all__
}


def as_notebook(app, page, source):
    text, n_cells = re.subn(r"(?m)^```python$", "```{code-cell} ipython3", source[0])
    if n_cells:
        # A cell that ends in a plot shows its figure, and not what the call returns.
        source[0] = NOTEBOOK + re.sub(r"(?m)(\.plot\w*\(.*\))(\n```$)", r"\1;\2", text)


def link_public_names(app, tree):
    for literal in list(tree.findall(nodes.literal)):
        target = PUBLIC.get(literal.astext().partition("(")[0])
        if target and isinstance(literal.parent, nodes.paragraph):
            link = addnodes.pending_xref(
                refdomain="py", reftype="obj", reftarget=target, refwarn=True
            )
            literal.replace_self(link)
            link += literal


def setup(app):
    app.connect("source-read", as_notebook)
    app.connect("doctree-read", link_public_names)
    return {"parallel_read_safe": True}
