"""The syntax of QDP files, in which plotting commands surround the data."""

import re

from .headers import Line, Vocabulary
from .numbers import is_value

_READ = re.compile(
    r"^[ \t]*([#!][#! \t]*)?REA?D?((?:[ \t]+[ST](?:E|ER|ERR)?(?:[ \t,]+\d+)+)+)", re.I | re.M
)
_COMMAND = re.compile(r"\s*(?!(?:no|nan|inf)\b)([a-z@$][^\s,]*)", re.I)


def is_qdp(name: str, text: str) -> bool:
    return name.lower().removesuffix(".gz").endswith(".qdp") or bool(_READ.search(text))


def data_lines(lines: list[Line], vocabulary: Vocabulary) -> tuple[list[Line], list[str]]:
    """The lines without commands, each joined to those that continue it; and the commands."""
    joined: list[Line] = []
    is_open = False
    for number, line in lines:
        if is_open:
            number, start = joined.pop()
            line = f"{start} {line}"
        code = line.partition("!")[0].rstrip()
        is_open = code.endswith("-") and not code.endswith("--") and not code.startswith("#")
        joined.append((number, code[:-1] if is_open else line))
    kept, commands = [], []
    for number, line in joined:
        word = _COMMAND.match(line)
        if word and not vocabulary.is_axis(word[1]) and not is_value(word[1]):
            commands.append(line)
        else:
            kept.append((number, line))
    return kept, commands


def error_widths(preamble: str) -> tuple[dict[int, int], bool]:
    """How many error columns follow each vector, counted from 1; and if a comment says so.

    A READ command in a comment counts only when there is no other.
    """
    commands = _READ.findall(preamble)
    live = [words for mark, words in commands if not mark]
    widths, width = {}, 0
    for word in re.findall(r"\w+", " ".join(live or [words for _, words in commands]).upper()):
        if word.isdecimal():
            widths[int(word)] = width
        else:
            width = 1 if word.startswith("S") else 2
    return widths, not live
