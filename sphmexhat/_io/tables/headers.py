"""Which line above a text table, if any, names its columns."""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass

from .numbers import is_value

Line = tuple[int, str]

_PROSE = re.compile(
    r"and|of|the|in|for|with|without|vs\.?|versus|is|are|from|to|at|by|per|on|column|=|\S+[:,]",
    re.I,
)
_LEAD = re.compile(r"(?:columns?|cols?|fields|format)(?: are)? ?[:=] *", re.I)
_NOTE = re.compile(r"\W*(?:col(?:umn)?\.? *(\d+) *[:=-]? *(\S.*)|(\d+) +([A-Z][A-Z\d_]+)\b.*)")


def bare_name(name: str) -> str:
    """A column's name in lower case, without its unit, number and punctuation."""
    name = re.sub(r"^\d+:|(?<=\S)\s*[(\[][^)\]]*[)\]]$", "", name.strip().lower())
    return re.sub(r"[\s_.$\\{}^]", "", name).replace("\N{SCRIPT SMALL L}", "l")


@dataclass(frozen=True)
class Vocabulary:
    """The bare column names that a reader understands."""

    names: Collection[str]
    axes: Collection[str] = ()
    """The names of the column that the others depend on, such as l or time."""

    def knows(self, name: str) -> bool:
        return bare_name(name) in self.names or self.is_axis(name)

    def is_axis(self, name: str) -> bool:
        return bare_name(name) in self.axes

    def score(self, names: list[str]) -> int:
        return sum(map(self.knows, names))

    def vouches_for(self, names: list[str]) -> bool:
        """Whether a comment is a header. A known word is not enough, since titles hold them too.

        It must name the axis; or every column; or the second, where the values usually are.
        """
        known = [self.knows(name) for name in names]
        return any(map(self.is_axis, names)) or all(known) or known[:2] == [False, True]


def uncommented(line: str) -> str:
    line = re.sub(r'^(\s*"?)[#!%/]+ *', r"\1", line)
    lead = _LEAD.match(line)
    return line[lead.end() :] if lead else line


def _without_repeats(names: list[str], width: int) -> list[str]:
    """Drop the names that are written twice, if the rows have no cells for them."""
    distinct = list(dict.fromkeys(names))
    return distinct if len(distinct) == width else names


def from_words(words: list[str], width: int, vocabulary: Vocabulary) -> list[str]:
    """The names in a line that blanks divide, or none if it reads as a sentence."""
    names = [re.sub(r"^\[(.*)\]$", r"\1", word) for word in words]
    if names and all(name.endswith(",") for name in names[:-1]):
        names = [name.rstrip(",") for name in names]
    if any(map(_PROSE.fullmatch, names)):
        return []
    names, at = _without_repeats(names, width), 0
    while at < len(names) - 1 and len(names) > width:  # a name of two words, such as "UT Date"
        if vocabulary.knows(names[at] + names[at + 1]):
            names[at : at + 2] = [f"{names[at]} {names[at + 1]}"]
        at += 1
    lacks_axis = vocabulary.axes and not any(map(vocabulary.is_axis, names))
    if len(names) == width - 1 > 1 and lacks_axis and all(map(vocabulary.knows, names)):
        return ["", *names]
    return names


def from_cells(cells: list[str], row: str, width: int) -> list[str]:
    """The names in a line that a delimiter divides. `row` is the first line of data."""
    while len(cells) > width and not cells[-1]:
        cells = cells[:-1]
    spare = len(re.findall(r"[,;|\t](?=[,;|\s]*$)", row))  # the row's empty cells, at its end
    if width - spare <= len(cells) < width:
        return cells + [""] * (width - len(cells))
    if len(cells) != width - 1:
        return _without_repeats(cells, width)
    # R heads its quoted row names with nothing; else the last column has no name.
    return ["", *cells] if row.startswith('"') and row[-1] not in ',;|\t"' else [*cells, ""]


def is_header(names: list[str], width: int) -> bool:
    """Tell whether some cells name most columns, apart from any empty ones at their end."""
    filled = [i for i, name in enumerate(names) if name]
    span = filled[-1] + 1 if len(filled) > 1 else width
    is_dense = 2 * len(filled) > span - (span == 2)
    return len(names) == width and is_dense and not all(is_value(names[i]) for i in filled)


def _notes(above: list[Line]) -> Iterator[tuple[int, str]]:
    for _, line in above:
        if note := _NOTE.fullmatch(re.sub(r"(?i)^\W*col(umn)?", "col", line.strip())):
            yield int(note[1] or note[3]), (note[2] or note[4]).strip()


def from_notes(above: list[Line], width: int) -> list[str]:
    """The names in comments such as "Column 2: b_l", if there is one for each column."""
    notes = list(_notes(above))
    numbers = [number for number, _ in notes]
    is_whole = width > 1 and numbers in (list(range(width)), list(range(1, width + 1)))
    return [name for _, name in notes] if is_whole else []
