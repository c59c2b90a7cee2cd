"""Sphinx's settings. The site's source is the README and the pages that its table lists."""

import re
import shutil
from pathlib import Path

import odtrformula

project = "odtrformula"
release = odtrformula.__version__
copyright = "the odtrformula developers, under the MIT licence"

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "docs/**.md", "examples/paper/tables.md"]
myst_heading_anchors = 3
default_role = "code"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
napoleon_use_param = False
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"
html_theme = "furo"
html_title = project
html_copy_source = False
html_static_path = html_css_files = ["site.css"]


def add_navigation(app, name, source):
    """From the README's own tables, so that the pages need no markup of Sphinx's."""
    if name == root_doc:
        for caption, rows in re.findall(r"^\| (\w+) \| covers \|\n((?:\|.*\n)+)", source[0], re.M):
            pages = "\n".join(re.findall(r"\]\((docs/\S+)\.md\)", rows))
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}\n```\n"
    elif name.startswith("examples/"):
        source[0] = f"---\norphan: true\n---\n{source[0]}"


def add_index(app, error):
    if error is None:
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.connect("source-read", add_navigation)
    app.connect("build-finished", add_index)
