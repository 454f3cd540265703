"""Split a text file into a header and rows, whatever saved it."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass

from .._base.errors import InputError
from .._base.types import PathLike
from .files import opened, reading
from .numbers import MISSING, is_value

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DELIMITERS = (";", "\t", "|", ",", " ")
_COMMENT = re.compile(r"""\s*"?(?:#(?!N/A)|[!%\\]|//|(?:READ|SKIP|LABEL|LA|sep)[ =])""", re.I)
_BLOCK_END = re.compile(r"\s*NO(\s+NO)*\s*", re.I)  # between the data sets of a QDP file
_WORD = re.compile(r'"[^"]*"|\d{4}-\d\d-\d\d \d\d?:\S+|\S+(?: ?[(\[][^)\]]*[)\]])?')
_SUMMARIES = ("total", "totals", "sum", "mean", "average")
_SAMPLE = 200

Line = tuple[int, str]


@dataclass(frozen=True)
class Text:
    """`names` is empty without a header. `blocks` numbers the data set that each row is in."""

    names: list[str]
    rows: list[list[str]]
    lines: list[int]
    blocks: list[int]
    preamble: str
    delimiter: str


def decode(path: PathLike) -> str:
    """By the byte-order mark; else as UTF-16 or UTF-8 if it is that; else as Windows-1252."""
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


def bare_name(name: str) -> str:
    """A column's name in lower case, without its unit, number and punctuation."""
    name = re.sub(r"^\d+:|\s*[(\[][^)\]]*[)\]]$", "", name.strip().lower())
    return re.sub(r"[\s_.$\\{}^]", "", name).replace("\N{SCRIPT SMALL L}", "l")


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = re.sub(r"\s[#!].*", "", line)
        cells = _WORD.findall(line) if re.search(r'["(\[:]', line) else line.split()
        return [cell.strip('"') for cell in cells]
    if '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    return [cell.strip().strip("\u200b") for cell in cells]


def _layout(sample: list[str]) -> tuple[str, int, list[int]]:
    """The delimiter that yields the most values, the rows' width, and the columns of values."""
    found = []
    for delimiter in _DELIMITERS:
        if delimiter != " " and not any(delimiter in line for line in sample):
            continue
        rows = [[is_value(cell) for cell in _split(line, delimiter)] for line in sample]
        votes: Counter[int] = Counter()
        for row in rows:
            votes[len(row)] += sum(row)
        width, count = votes.most_common(1)[0]
        ragged = any(len(row) != width and sum(row) > 1 for row in rows)
        rows = [row for row in rows if len(row) == width and any(row)]
        valued = [i for i in range(width) if 2 * sum(row[i] for row in rows) >= max(len(rows), 1)]
        # A delimiter that parts two columns of values, and all values, beats blanks inside names.
        cells = (cell.split() for line in sample for cell in _split(line, delimiter))
        lumped = any(len(words) > 1 and all(map(is_value, words)) for words in cells)
        clean = delimiter in ";\t|" and len(valued) > 1 and not lumped
        even = 2 * len(rows) > len(sample) and not (delimiter == "\t" and ragged)
        found.append(
            ((clean and even, count, delimiter == "\t", -width), (delimiter, width, valued))
        )
    return max(found, key=lambda item: item[0])[1]


def _header(
    above: list[Line], delimiter: str, width: int, known: Collection[str]
) -> tuple[int, list[str]]:
    """Of the lines above the data, the number and cells of the one that best names the columns."""
    best: tuple[int, int, list[str]] = (-1, 0, [])
    for number, line in above:
        commented = bool(_COMMENT.match(line))
        stripped = re.sub(r'^(\s*"?)[#!%/]+ *', r"\1", line)
        for names in (_split(stripped, delimiter), _split(stripped.replace("|", " "), " ")):
            names = names + [""] * (len(names) == width - 1 and delimiter != " ")
            if len(names) != width or 2 * sum(map(bool, names)) <= width - (width == 2):
                continue
            score = sum(bare_name(name) in known for name in names)
            if score >= max(best[0], commented) and not all(map(is_value, names)):
                best = (score, number, names)
            break
    return best[1], best[2]


def read_text(path: PathLike, known: Collection[str]) -> Text:
    """`known` holds the bare names that mark a line, even a comment, as the header."""
    everything = list(enumerate(re.split(r"\r\n|\r|\n", decode(path)), 1))
    everything = [(n, line) for n, line in everything if re.search(r'[^\s,;|"]', line)]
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

    first = next((n for n, _, cells in split if is_data(cells)), None)
    if first is None:
        raise InputError(f"{path} holds no rows of numbers: is it the right file?")
    above = [(n, line) for n, line in everything if n < first]
    header, names = _header(above, delimiter, width, known)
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
    return Text(names, rows, lines, blocks, "\n".join(line for _, line in above), delimiter)
