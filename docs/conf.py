"""Sphinx's settings for `make docs`.

The source folder is the repository's root, so a relative link means the same in the site as in a
checkout. The site loads nothing from the network.
"""

from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
from pygments.lexers import TextLexer
from sphinx.application import Sphinx
from sphinx.ext.napoleon import Config, GoogleDocstring
from sphinx.writers.html5 import HTML5Translator

import jaxcse

project = "jaxcse"
release = jaxcse.__version__
copyright = "2026, the jaxcse developers"

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.viewcode"]
root_doc = "docs/index"
include_patterns = [
    "docs/**.md",
    "notebooks/*.ipynb",
    "README.md",
    "CHANGELOG.md",
    "jaxcse/io/cases/README.md",
]
exclude_patterns = [".*", "build", "dist", "site", "tests", "**/.ipynb_checkpoints"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
smartquotes = False
nb_execution_mode = "off"  # The notebooks are stored with their outputs, and the tests run them

default_role = "code"
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_preserve_defaults = True
python_maximum_signature_line_length = 90
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"jaxcse {release}"
html_copy_source = False
html_math_renderer = "mathml"
html_static_path = ["theme"]
html_css_files = ["style.css"]
html_extra_path = ["theme/index.html"]


def _mathml(node: nodes.Node, display: str) -> str:
    """Chromium does not stretch the bar of an overline, so style.css draws that bar."""
    bar = '<mo accent="true">&#x02015;</mo>'
    return convert(node.astext(), display=display).replace(bar, '<mspace class="overline"/>')


def _inline_math(writer: HTML5Translator, node: nodes.math) -> None:
    """Browsers typeset MathML themselves, so the equations need no script."""
    writer.body.append(_mathml(node, "inline"))
    raise nodes.SkipNode


def _block_math(writer: HTML5Translator, node: nodes.math_block) -> None:
    writer.body.append(f'<div class="math">{_mathml(node, "block")}</div>')
    raise nodes.SkipNode


def _read_sections(app: Sphinx, what: str, *details: Any) -> None:
    """As the extension napoleon does, which would also take a property's first words for a type."""
    lines = details[-1]
    if what != "property":
        lines[:] = GoogleDocstring(lines, Config(napoleon_use_ivar=True)).lines()


def setup(app: Sphinx) -> None:
    app.connect("autodoc-process-docstring", _read_sections)
    app.add_html_math_renderer("mathml", (_inline_math, None), (_block_math, None))
    app.add_lexer("csv", TextLexer)
