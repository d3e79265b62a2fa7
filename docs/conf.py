"""Builds the manual as a site that needs no network. Run `make docs`.

The pages are plain Markdown that also reads well in a repository's browser. This file supplies
what such a browser would: typeset equations, and a page for each file that the manual links to.
"""

import html
import json
import re
from importlib.metadata import version as installed_version
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from markdown_it import MarkdownIt
from sphinx.util import logging

ROOT = Path(__file__).parents[1]
LOG = logging.getLogger(__name__)

project = html_title = "uoi-cosim"
author = "The uoi-cosim developers"
release = installed_version("uoi-cosim")

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
default_role = "code"
highlight_language = "none"

myst_enable_extensions = ["dollarmath", "html_image"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 4
myst_url_schemes = {"http": None, "https": None, "repository": "files/{{path}}.html"}

autodoc_member_order = "bysource"
autodoc_typehints = "none"  # The docstrings give types and shapes in words.
napoleon_google_docstring = False
# Types stay plain text. Sphinx would link the words of a shape to methods of the same name.
napoleon_use_param = napoleon_use_rtype = False
napoleon_custom_sections = [("Attributes", "params_style")]

html_theme = "furo"
html_math_renderer = "mathml"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_copy_source = False
html_show_copyright = False
html_show_search_summary = False  # A browser refuses to fetch the excerpts from local files.

LINK_OUT_OF_DOCS = re.compile(r"(?<=\]\()\.\./(?!README\.md)([^)#]+?)/?(?=\))")
PICTURES = (".png", ".svg", ".gif")
LEXERS = {".py": "python", ".toml": "toml"}


def redirect_links(app, page, source):
    """Point links that leave this folder at the site's copies. The README is the front page."""

    def redirect(link):
        if not (ROOT / link[1]).exists():
            LOG.warning("there is no file %s", link[1], location=page)
        return link[0] if link[1].endswith(PICTURES) else f"repository:{link[1]}"

    source[0] = LINK_OUT_OF_DOCS.sub(redirect, source[0]).replace("](../README.md", "](index.md")
    if page == "index":
        readme = (ROOT / "README.md").read_text("utf-8")
        source[0] = re.sub(r'(\]\(|src=")docs/', r"\1", readme) + source[0]


def files_in(folder):
    return sorted(path for path in folder.iterdir() if path.suffix in LEXERS)


def file_as_html(path, highlight):
    if path.is_dir():
        links = (f'<a href="{path.name}/{f.name}.html">{f.name}</a>' for f in files_in(path))
        return "<ul>" + "".join(f"<li>{link}</li>" for link in links) + "</ul>"
    text = path.read_text("utf-8")
    if path.suffix != ".ipynb":
        return highlight(text, LEXERS.get(path.suffix, "none"))
    parts = []
    for cell in json.loads(text)["cells"]:
        content = "".join(cell["source"])
        is_code = cell["cell_type"] == "code"
        parts.append(highlight(content, "python") if is_code else MarkdownIt().render(content))
    return "".join(parts)


def linked_files(app):
    """Yield a page for each file and folder that the manual links to."""
    texts = (page.read_text("utf-8") for page in Path(app.srcdir).glob("*.md"))
    paths = {ROOT / name for text in texts for name in LINK_OUT_OF_DOCS.findall(text)}
    paths |= {file for path in paths if path.is_dir() for file in files_in(path)}
    for path in sorted(paths):
        if path.exists() and path.suffix not in PICTURES:
            name = path.relative_to(ROOT).as_posix()
            content = file_as_html(path, app.builder.highlighter.highlight_block)
            body = f"<h1>{html.escape(name)}</h1>{content}"
            yield f"files/{name}", {"title": name, "body": body}, "page.html"


def as_mathml(node, display):
    # GitHub also writes inline equations as $`...`$.
    mathml = convert(node.astext().strip("`"), display=display)
    # The converter passes a command that it does not know through as text.
    if unknown := re.findall(r">(\\[a-zA-Z]+)<", mathml):
        LOG.warning("cannot typeset %s", ", ".join(unknown), location=node)
    # Browsers would stretch the opening bar of a norm to the height of the whole equation.
    return re.sub(r"<mo>(&#x02016;|&#x0007C;)", r'<mo stretchy="false">\1', mathml)


def inline_math(writer, node):
    writer.body.append(as_mathml(node, "inline"))
    raise nodes.SkipNode


def block_math(writer, node):
    writer.body.append(f'<div class="equation">{as_mathml(node, "block")}</div>')
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (inline_math, None), (block_math, None))
    app.connect("source-read", redirect_links)
    app.connect("html-collect-pages", linked_files)
