"""Write a page for each public name and each command, and link the names wherever they appear."""

# ruff: noqa: SLF001  (argparse has no public way to list a parser's arguments)

import argparse
import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from docstrings import as_rst
from docutils import nodes
from sphinx.addnodes import pending_xref
from sphinx.application import Sphinx

import sphmexhat
from sphmexhat._cli.arguments import build_parser

FOLDER = "docs/api"
# Classes and functions have a folder each, since `Hemispheres` and `hemispheres` are one file
# name on macOS.
SECTIONS = {
    "functions": "Functions",
    "classes": "Classes",
    "masks": "Masks",
    "commands": "Command line",
}
_MEMBERS = """\
   :members:
   :undoc-members:
   :special-members: __call__
   :inherited-members: Mapping, BaseException
"""


def public_objects() -> dict[str, Any]:
    """Every public function and class, by its name within the package."""
    top = {name: getattr(sphmexhat, name) for name in sphmexhat.__all__ if name != "masks"}
    masks = sphmexhat.masks
    return top | {f"masks.{name}": getattr(masks, name) for name in masks.__all__}


def _heading(text: str, line: str = "=") -> str:
    return f"{text}\n{line * len(text)}\n\n"


def _object_pages() -> Iterator[tuple[str, str, str, str]]:
    """Yield the section, name, summary and text of each page."""
    for path, value in public_objects().items():
        module, _, name = f"sphmexhat.{path}".rpartition(".")
        text = f"{_heading(path)}.. currentmodule:: {module}\n\n"
        if not inspect.isclass(value):
            section = "masks" if "." in path else "functions"
            text += f".. autofunction:: {name}\n"
        elif issubclass(value, Exception):
            section, text = "classes", f"{text}.. autoexception:: {name}\n   :show-inheritance:\n"
        else:
            section, text = "classes", f"{text}.. autoclass:: {name}\n{_MEMBERS}"
        yield section, name, (inspect.getdoc(value) or "").split("\n\n")[0], text


def _flag(parser: argparse.ArgumentParser, action: argparse.Action) -> str:
    formatter = parser._get_formatter()
    spelling = formatter._format_action_invocation(action)
    meaning = as_rst(formatter._expand_help(action)) if action.help else ""
    kind = "option" if action.option_strings else "describe"
    return f".. {kind}:: {spelling}\n\n   {meaning}\n\n"


def _command_pages() -> Iterator[tuple[str, str, str, str]]:
    """Yield the same for the commands."""
    (commands,) = (a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    for name, parser in commands.choices.items():
        text = f"{_heading(parser.prog)}.. program:: {parser.prog}\n\n"
        text += f"{as_rst(parser.description)}\n\n"
        for group in parser._action_groups:
            shown = [a for a in group._group_actions if a.dest != "help"]
            if shown := [a for a in shown if a.help != argparse.SUPPRESS]:
                text += _heading(group.title[0].upper() + group.title[1:], "-")
                text += f"{as_rst(group.description or '')}\n\n"
                text += "".join(_flag(parser, action) for action in shown)
        yield "commands", name, parser.description, text


def _pages() -> dict[str, str]:
    """The text of every page, with a table of contents for each section."""
    pages, entries = {}, sorted([*_object_pages(), *_command_pages()])
    for section, title in SECTIONS.items():
        text = _heading(title)
        if section == "masks":
            text += ".. automodule:: sphmexhat.masks\n\n"
        text += f".. toctree::\n   :hidden:\n   :glob:\n\n   {section}/*\n\n.. list-table::\n\n"
        for _, name, summary, page in (entry for entry in entries if entry[0] == section):
            pages[f"{section}/{name}"] = page
            text += f"   * - :doc:`{section}/{name}`\n     - {as_rst(' '.join(summary.split()))}\n"
        pages[section] = text
    return pages


def write_pages(app: Sphinx) -> None:
    folder = Path(app.srcdir, FOLDER)
    pages = {folder / f"{name}.rst": text for name, text in _pages().items()}
    for stale in set(folder.rglob("*.rst")) - pages.keys():
        stale.unlink()
    for path, text in pages.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, "utf-8")


def link_names(app: Sphinx, doctree: nodes.document) -> None:
    """Make a link of code such as `sky_spectrum(...)` or `smh.Spectrum.plot`."""
    public = public_objects()
    for code in list(doctree.findall(nodes.literal)):
        match = re.fullmatch(r"(?:smh\.|sphmexhat\.)?([\w.]+)(\(.*\))?", code.astext(), re.S)
        if not match or not {match[1], match[1].rpartition(".")[0]} & public.keys():
            continue
        if isinstance(code.parent, nodes.title | nodes.term | nodes.reference | pending_xref):
            continue
        link = pending_xref(refdomain="py", reftype="obj", reftarget=f"sphmexhat.{match[1]}")
        code.replace_self(link)
        link += code


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", write_pages)
    app.connect("doctree-read", link_names)
