"""Show the package's docstrings, which are plain text with `code` and NumPy's sections."""

import inspect
import re
from typing import Any

from sphinx.application import Sphinx

import sphmexhat
from sphmexhat._results.base import Result

_NAMES = re.compile(r"\*{0,2}\w+(, \*{0,2}\w+)*")


def as_rst(text: str) -> str:
    """Keep what is in backticks as code, and escape the rest, such as |b| and *.fits."""
    parts = re.split(r"`([^`]+)`", text)
    parts[::2] = [re.sub(r"[\\|*`]|_\b", r"\\\g<0>", part) for part in parts[::2]]
    parts[1::2] = [rf"``{part}``" for part in parts[1::2]]
    for i in range(1, len(parts), 2):  # markup that touches a word needs an escaped space
        parts[i] = r"\ " * bool(re.search(r"[^\s(]\Z", parts[i - 1])) + parts[i]
        parts[i] += r"\ " * bool(re.match(r"[^\s.,;:)]", parts[i + 1]))
    return "".join(parts)


def _paragraph(text: str) -> str:
    if heading := re.match(r"(.+)\n-{3,}\n", text):
        return f".. rubric:: {heading[1]}\n\n{_paragraph(text[heading.end() :])}"
    if text.lstrip().startswith(">>>"):
        return text
    if not re.search(r"^\S.*\n +\S", text, re.M):
        return as_rst(text)
    lines = text.split("\n")  # names, each over its indented meaning
    return as_rst("\n".join(f"`{line}`" if _NAMES.fullmatch(line) else line for line in lines))


def convert(app: Sphinx, what: str, name: str, value: Any, options: Any, lines: list[str]) -> None:
    lines[:] = "\n\n".join(map(_paragraph, "\n".join(lines).split("\n\n"))).split("\n")


def signature(
    app: Sphinx, what: str, name: str, value: Any, options: Any, arguments: str, returns: str
) -> tuple[str, str] | None:
    """Hide the constructors of results, and name the result that a call returns."""
    if inspect.isclass(value):
        return ("", "") if issubclass(value, Result) else None
    annotation = getattr(value, "__annotations__", {}).get("return")
    returned = getattr(annotation, "__name__", annotation)
    return (arguments, f"~sphmexhat.{returned}") if returned in sphmexhat.__all__ else None


def skip(app: Sphinx, what: str, name: str, value: Any, skipped: bool, options: Any) -> bool | None:
    """Leave out `pipeline`, which is not public, and what only its class's docstring explains."""
    if name == "pipeline":
        return True
    if callable(value) or (hasattr(value, "__get__") and value.__doc__):
        return None
    owner = getattr(sphmexhat, app.env.current_document.autodoc_class, None)
    explained = rf"`{name}`|^(\w+, )*{name}(, \w+)*$"
    return bool(re.search(explained, inspect.getdoc(owner) or "", re.M)) or None


def setup(app: Sphinx) -> None:
    app.connect("autodoc-process-docstring", convert)
    app.connect("autodoc-process-signature", signature)
    app.connect("autodoc-skip-member", skip)
