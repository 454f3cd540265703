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
            line = re.sub(r"^([^#!]*[^#!\s])\s*!.*", r"\1", line)
            kept.append((number, line))
    if any(re.match(r"[^#!;\t]*\d +[-+.\d]", line) for _, line in kept):  # blanks and commas mix
        kept = [(number, re.sub(r"(?<=\S),", " ", line)) for number, line in kept]
    return kept, commands


def has_sets(preamble: str) -> bool:
    """Tell whether rows of NO part data sets. They need SKIP for that, which a script may hold."""
    return bool(re.search(r"^\s*(?:SK(?:IP?)?\s+[SD]|SK(?:IP?)?\s+ON|@)", preamble, re.I | re.M))


def vectors(preamble: str, count: int) -> tuple[dict[int, list[int]], bool]:
    """Give the error columns of each column of values, and tell whether only a comment says so.

    A READ command in a comment counts only when there is no other. Without any, or if they ask for
    more than `count` columns for time and flux, the result is empty.
    """
    commands = _READ.findall(preamble)
    live = [words for mark, words in commands if not mark]
    widths, width = {}, 0
    for word in re.findall(r"\w+", " ".join(live or [words for _, words in commands]).upper()):
        if word.isdecimal():
            widths[int(word)] = width
        else:
            width = 1 if word.startswith("S") else 2
    found: dict[int, list[int]] = {}
    start = 0
    while widths and (end := start + 1 + widths.get(len(found) + 1, 0)) <= count:
        found[start], start = list(range(start + 1, end)), end
    return (found if len(found) > 1 else {}), not live
