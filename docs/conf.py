"""Sphinx settings for `make docs`.

The site's root is the repository's, so every page reads the same there and on a code host.
Notebooks are shown with their stored outputs; the tests run them.
"""

import ast
import inspect
import os
import shutil
from pathlib import Path

from docutils import nodes
from sphinx import addnodes
from sphinx.util.logging import getLogger

import mri_rffast

ROOT = Path(__file__).resolve().parents[1]
CONTENTS = {
    "Learn": ["tutorial", "multi-coil", "method", "notebooks"],
    "Use": ["cli", "python", "scanner", "batch", "sparse-fft"],
    "Files": ["formats", "dicom", "nifti", "raw", "arrays", "../datasets/README"],
    "Look up": ["reference", "conventions", "benchmarks", "code"],
}

project = html_title = "mri_rffast"
release = mri_rffast.__version__
root_doc = "README"
include_patterns = ["README.md", "datasets/*.md", "docs/*.md", "notebooks/*.ipynb"]
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.linkcode",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",
]

nb_execution_mode = "off"
nb_mime_priority_overrides = [("html", "text/markdown", 0)]
nb_render_markdown_format = "gfm"
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 3

default_role = "literal"
add_module_names = False
autodoc_default_options = {"members": True}
autodoc_typehints = "none"
napoleon_use_ivar = True

html_theme = "furo"
html_copy_source = html_show_copyright = False
html_theme_options = {"top_of_page_buttons": []}

linked_sources = set()


def add_contents(app, page, source):
    """The sidebar. A code host shows the README's and the notebook page's tables instead."""
    if page == root_doc:
        for caption, pages in CONTENTS.items():
            entries = "\n".join(os.path.normpath(f"docs/{name}") for name in pages)
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n{entries}\n```\n"
    elif page == "docs/notebooks":
        source[0] += "\n```{toctree}\n:hidden:\n:glob:\n../notebooks/*\n```\n"


def source_url(file, line):
    """Of a line of source, from a page that is one folder below the root."""
    linked_sources.add(file)
    return f"../source/{file.relative_to(ROOT).with_suffix('.html').as_posix()}#line-{line}"


def linkcode_resolve(domain, info):
    """The reference's links to the source."""
    found = mri_rffast
    for name in info["fullname"].split("."):
        found = getattr(found, name, None)
    if not (inspect.isfunction(found) or inspect.isclass(found)):
        return None
    return source_url(Path(inspect.getfile(found)).resolve(), inspect.getsourcelines(found)[1])


def link_functions(app, doctree):
    """Point each link to a Python file at the definition that it names in code type, if any."""
    for link in list(doctree.findall(addnodes.download_reference)):
        page = Path(app.env.doc2path(app.env.docname))
        file = (page.parent / link["reftarget"]).resolve()
        if file.suffix != ".py":
            continue
        body = ast.parse(file.read_text(encoding="utf-8")).body
        lines = {node.name: node.lineno for node in body if hasattr(node, "name")}
        text, is_code = link.astext(), any(link.findall(nodes.literal))
        if is_code and text.isidentifier() and text not in lines:
            getLogger(__name__).warning(f"{file.name} has no {text}", location=link)
        label = nodes.literal(text=text) if is_code else nodes.Text(text)
        url = source_url(file, lines.get(text, 1))
        link.replace_self(nodes.reference("", "", label, refuri=url))


def source_pages(app):
    for file in sorted(linked_sources):
        name = file.relative_to(ROOT)
        text = file.read_text(encoding="utf-8")
        code = app.builder.highlighter.highlight_block(text, "python", lineanchors="line")
        body = f"<h1>{name.as_posix()}</h1>{code}"
        yield (
            f"source/{name.with_suffix('').as_posix()}",
            {"title": name.name, "body": body},
            "page.html",
        )


def add_index(app, error):
    if error is None:
        shutil.copy(app.outdir / f"{root_doc}.html", app.outdir / "index.html")


def setup(app):
    app.connect("source-read", add_contents)
    app.connect("doctree-read", link_functions, priority=400)  # Before downloads are collected.
    app.connect("html-collect-pages", source_pages)
    app.connect("build-finished", add_index)
