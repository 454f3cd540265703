"""Make the site's contents from docs/index.md, which is plain Markdown.

Each of its sections lists pages in a table. A notebook that it does not list joins the tutorials,
and such a page joins the guides.
"""

import posixpath
import re
from pathlib import Path

from api_pages import FOLDER, SECTIONS
from sphinx.application import Sphinx

_ROW = re.compile(r"^\| \[(.+?)\]\((.+?)\.(?:md|ipynb)\)", re.M)
_UNLISTED = {"Tutorials": "notebooks", "Guides": "docs"}


def _contents(index: str, documents: set[str]) -> str:
    """Add links to the generated pages, and a hidden toctree for each section."""
    _, *parts = re.split(r"^## (.+)\n", index, flags=re.M)
    sections = {
        caption: {posixpath.normpath(f"docs/{path}"): title for title, path in _ROW.findall(text)}
        for caption, text in zip(parts[::2], parts[1::2], strict=True)
    }
    unlisted = sorted(documents.difference(["docs/index"], *sections.values()))
    for caption, folder in _UNLISTED.items():
        sections[caption] |= {name: "" for name in unlisted if posixpath.dirname(name) == folder}
    generated = {f"{FOLDER}/{name}": title for name, title in SECTIONS.items()}
    sections["Reference"] = generated | sections["Reference"]
    links = [f"[{title}](/{name}.rst)" for name, title in generated.items()]
    links = " · ".join([*links, "{ref}`Index <genindex>`"])
    index = index.replace("## Reference\n", f"## Reference\n\n{links}\n")
    for caption, pages in sections.items():
        if pages:
            lines = (f"{title} </{name}>" if title else f"/{name}" for name, title in pages.items())
            index += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n" + "\n".join(lines)
            index += "\n```\n"
    return index


def edit_source(app: Sphinx, name: str, source: list[str]) -> None:
    if name == app.config.root_doc:
        source[0] = _contents(source[0], app.env.found_docs)
    elif name == "README" or posixpath.dirname(name) == "docs":  # a site has no page for a folder
        source[0] = re.sub(r"\]\((\.\./)?notebooks/?\)", "](/docs/index.md#tutorials)", source[0])


def always_outdated(app: Sphinx, *_: object) -> list[str]:
    """The contents depend on which files there are, which Sphinx does not track."""
    return [app.config.root_doc]


def write_front_door(app: Sphinx, error: Exception | None) -> None:
    if error is None and app.builder.name == "html":
        page = f"{app.config.root_doc}.html"
        text = f'<!doctype html><meta http-equiv="refresh" content="0; url={page}">\n'
        Path(app.outdir, "index.html").write_text(text, "utf-8")


def setup(app: Sphinx) -> None:
    app.connect("source-read", edit_source)
    app.connect("env-get-outdated", always_outdated)
    app.connect("build-finished", write_front_door)
