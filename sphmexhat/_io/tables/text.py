"""Split a text file into a header and rows, whatever saved it."""

import codecs
import csv
import re
from collections import Counter
from dataclasses import dataclass

from ..._base.errors import InputError
from ..._base.types import PathLike
from ..files import opened, reading
from . import headers, qdp
from .headers import Line, Vocabulary
from .numbers import MISSING, SEXAGESIMAL, is_value

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DELIMITERS = (";", "\t", "|", ",", " ")
_COMMENT = re.compile(r"""\s*"?(?:#(?!N/A)|[!%\\]|//|(?:SKIP|LABEL|LA|sep)[ =])""", re.I)
_BLOCK_END = re.compile(r"\s*NO([\s,]+NO)*\s*", re.I)  # between the data sets of a QDP file
_WORD = re.compile(r'"[^"]*"|\d{4}-\d\d-\d\d \d\d?:\S+|\S+(?: ?[(\[][^)\]]*[)\]](?![^\s,]))?')
_SUMMARIES = ("total", "totals", "sum", "mean", "average")
_SAMPLE = 200
# A right ascension and a declination in six cells. A sign or a decimal point shows where they part.
_SPACED_POSITION = re.compile(
    r"(?<!\S)(\d\d?) +(\d\d?) +(\d\d?\.\d*|\d\d?(?=[ \t]+[+\u2212-]))"
    r"([ \t]+[+\u2212-]?\d\d?) +(\d\d?) +(\d\d?(?:\.\d*)?)(?!\S)"
)


@dataclass(frozen=True)
class Text:
    """`names` is empty without a header. `blocks` numbers the data set that each row is in."""

    names: list[str]
    rows: list[list[str]]
    lines: list[int]
    blocks: list[int]
    preamble: str
    delimiter: str
    doubted: str
    """A comment that has a word for each column, and a known name, but is no sure header."""


def decode(path: PathLike) -> str:
    """Decode by the byte-order mark; else as UTF-16 or UTF-8 if it is; else as Windows-1252."""
    with reading(path, "a text file"), opened(path) as file:
        raw = file.read()
        encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
        if encoding is None and raw[:400].count(0) > len(raw[:400]) / 3:
            encoding = "utf-16-le" if raw[1:400:2].count(0) > raw[:400:2].count(0) else "utf-16-be"
        try:
            text = raw.decode(encoding or "utf-8")
        except UnicodeDecodeError:
            if encoding:
                raise
            text = raw.decode("cp1252", "replace")
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(f"{path} is not a text, FITS or NumPy file: save it as one of those")
    return text


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = re.sub(r"\s[#!].*", "", line)
        cells = _WORD.findall(line) if re.search(r'["(\[:]', line) else line.split()
        if cells[:1] and cells[0].startswith("["):  # names in brackets, which are no units
            cells = line.split()
        return [cell.strip('"') for cell in cells]
    if '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    if (noted := re.match(r"\s*(\S+)\s+[#!]", cells[-1])) and is_value(noted[1]):
        cells[-1] = noted[1]
    return [cell.strip().strip("\u200b") for cell in cells]


def _is_spaced_angle(cell: str) -> bool:
    return " " in cell and bool(SEXAGESIMAL.fullmatch(cell))


def _layout(sample: list[str]) -> tuple[str, int, list[int]]:
    """The delimiter that yields the most values, the rows' width, and the columns of values."""
    found = []
    for delimiter in _DELIMITERS:
        if delimiter != " " and not any(delimiter in line for line in sample):
            continue
        split = [_split(line, delimiter) for line in sample]
        rows = [[is_value(cell) for cell in cells] for cells in split]
        votes: Counter[int] = Counter()
        for row, cells in zip(rows, split, strict=True):
            # An angle like "05 12 30.1" outweighs the three numbers that blanks would make of it.
            votes[len(row)] += sum(row) + 3 * sum(map(_is_spaced_angle, cells))
        width, count = votes.most_common(1)[0]
        ragged = any(len(row) != width and sum(row) > 1 for row in rows)
        rows = [row for row in rows if len(row) == width and any(row)]
        valued = [i for i in range(width) if 2 * sum(row[i] for row in rows) >= max(len(rows), 1)]
        # A delimiter that parts two columns of values, and all values, beats blanks inside names.
        parted = (cell.split() for cells in split for cell in cells if not _is_spaced_angle(cell))
        lumped = any(len(words) > 1 and all(map(is_value, words)) for words in parted)
        clean = delimiter != " " and len(valued) > 1 and not lumped
        even = 2 * len(rows) > len(sample) and not (delimiter == "\t" and ragged)
        found.append(
            ((clean and even, count, delimiter == "\t", -width), (delimiter, width, valued))
        )
    return max(found, key=lambda item: item[0])[1]


def _header(
    above: list[Line], row: str, delimiter: str, width: int, vocabulary: Vocabulary
) -> tuple[int, list[str], str]:
    """The number and cells of the line that best names the columns; and a doubted one, if any."""
    best: tuple[int, int, list[str]] = (-1, 0, [])
    doubted = ""
    for number, line in above:
        text = headers.uncommented(line)
        readings = [
            headers.from_words(_split(text.replace("|", " ").rstrip(",; "), " "), width, vocabulary)
        ]
        if delimiter != " ":
            readings.insert(0, headers.from_cells(_split(text, delimiter), row.strip(" "), width))
        names = next((names for names in readings if headers.is_header(names, width)), None)
        if names is None:
            continue
        score = vocabulary.score(names)
        if _COMMENT.match(line) and not vocabulary.vouches_for(names):
            doubted = line.strip() if score else doubted
        elif score >= best[0]:
            best = (score, number, names)
    if not best[2] and (names := headers.from_notes(above, width)):
        return above[-1][0], names, ""
    return best[1], best[2], "" if best[2] else doubted


def _table(path: PathLike, text: str, vocabulary: Vocabulary) -> Text:
    everything = list(enumerate(re.split(r"\r\n|\r|\n", text), 1))
    everything = [(n, line) for n, line in everything if re.search(r'[^\s,;|"]', line)]
    commands: list[str] = []
    if qdp.is_qdp(str(path), text.replace("\r", "\n")):
        everything, commands = qdp.data_lines(everything, vocabulary)
    content = [(n, line) for n, line in everything if not _COMMENT.match(line)]
    with reading(path, "a text table"):
        sample = [line for _, line in content[:: max(1, len(content) // _SAMPLE)]]
        delimiter, width, valued = _layout(sample) if sample else (" ", 0, [])
        split = [(n, line, _split(line, delimiter)) for n, line in content]

    def is_data(cells: list[str]) -> bool:
        filled = [cell for cell in cells if cell.lower() not in MISSING]
        if len(cells) != width:
            return len(filled) > 1 and all(map(is_value, filled))
        values = sum(is_value(cells[i]) for i in valued)
        return values > 0 and 2 * values >= sum(cells[i].lower() not in MISSING for i in valued)

    def names_a_column(cells: list[str]) -> bool:
        """As "ell,100,143" does: a known name stands where the other rows have values."""
        return any(vocabulary.knows(cells[i]) for i in valued if i < len(cells))

    data = ((n, line) for n, line, cells in split if is_data(cells) and not names_a_column(cells))
    first, row = next(data, (None, ""))
    if first is None:
        raise InputError(f"{path} holds no rows of numbers: is it the right file?")
    above = [(n, line) for n, line in everything if n < first]
    header, names, doubted = _header(above, row, delimiter, width, vocabulary)
    if names:  # under a header, a line with a value is data, however broken
        first = next(n for n, _, cells in split if n > header and any(map(is_value, cells)))
    rows, lines, blocks, block = [], [], [], 0
    for n, line, cells in split:
        if n < first or cells == names:
            continue
        if _BLOCK_END.fullmatch(line):
            block += 1
            continue
        if len(cells) < width or any(cells[width:]):
            raise InputError(
                f"{path}, line {n}: {len(cells)} cells where the other rows have {width}; "
                "mend the line, or start it with #"
            )
        if cells[0].lower().rstrip(":") in _SUMMARIES and n == split[-1][0]:
            raise InputError(f"{path}, line {n}: a row of {cells[0]!r} is not data; remove it")
        rows.append(cells[:width])
        lines.append(n)
        blocks.append(block)
    preamble = "\n".join(commands + [line for n, line in above])
    return Text(names, rows, lines, blocks, preamble, delimiter, doubted)


def read_text(path: PathLike, text: str, vocabulary: Vocabulary) -> Text:
    """Find the table in a file's `text`. `vocabulary` shows which line is the header.

    An angle such as 05 12 30.1 is one cell if the header has a name for it only then.
    """
    table = _table(path, text, vocabulary)
    if table.names or table.delimiter != " ":
        return table
    joined, count = _SPACED_POSITION.subn(r"\1:\2:\3\4:\5:\6", text)
    return second if count and (second := _table(path, joined, vocabulary)).names else table
