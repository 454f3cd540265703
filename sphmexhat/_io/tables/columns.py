"""One view of a table's columns, for text, FITS and NumPy files, and astropy's formats."""

import io
import re
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from astropy.io.fits import VerifyError
from astropy.table import Table
from astropy.time import Time, TimeDelta
from astropy.utils import iers

from ..._base.arrays import Array
from ..._base.errors import InputError
from ..._base.types import PathLike
from .. import files
from ..files import Choice
from ..parts import table_arrays
from . import numbers
from .headers import Vocabulary, bare_name
from .text import decode, read_text

# What marks the formats that astropy reads, at the start of a file.
_FORMATS = (
    ("ascii.ecsv", "ECSV", re.compile(r"# %ECSV")),
    ("votable", "VOTable", re.compile(r"\s*<.*?<(\w+:)?VOTABLE|\s*<VOTABLE", re.S)),
    ("ascii.mrt", "machine-readable", re.compile(r".*?^\s*Byte-by-byte Desc", re.S | re.M | re.I)),
    ("ascii.ipac", "IPAC", re.compile(r"(?:\\.*\n|\s*\n)*\|.*\|\s*\n\|.*\|\s*\n(?:\|.*\n){0,2} ")),
)


@dataclass(frozen=True)
class Columns:
    """Cells stay as text until a column is asked for, so an unused column cannot fail."""

    path: PathLike
    names: list[str]
    """They are empty strings without a header."""
    data: list[Array]
    units: list[str]
    preamble: str = ""
    lines: list[int] | None = None
    delimiter: str = ""
    header: dict[str, Any] = field(default_factory=dict)
    """The keywords of a FITS table, over those of the primary HDU."""
    doubted: str = ""
    """A comment that may be the header, and is not taken for it."""
    is_arrays: bool = False
    """Whether these are NumPy's arrays, which carry no comments and no units."""

    @cached_property
    def bare(self) -> list[str]:
        return [bare_name(name) for name in self.names]

    def index(self, choice: int | str) -> int:
        if isinstance(choice, str) and choice not in self.names and bare_name(choice) in self.bare:
            return files.choose(self.bare, bare_name(choice), "column", self.path)
        if self.delimiter and not any(self.names) and not str(choice).isdecimal():
            raise InputError(
                f"{self.path} has no column {choice!r}, as no line above its rows has a name for "
                f"each of its {len(self.data)} columns: mend the header, or choose by number from 0"
            )
        return files.choose(self.names, choice, "column", self.path)

    def find(self, candidates: Iterable[str]) -> int | None:
        """The column that bears the earliest of the bare names."""
        bare = self.bare
        name = next((name for name in candidates if name in bare), None)
        if name is not None and bare.count(name) > 1:
            raise InputError(f"{self.path} has two columns named {name}: choose one by its number")
        return None if name is None else bare.index(name)

    def label(self, index: int) -> str:
        """How a message calls a column."""
        return self.names[index] or str(index)

    def rows(self, chosen: Array | list[int]) -> "Columns":
        """The table with only these rows."""
        lines = None if self.lines is None else np.array(self.lines)[chosen].tolist()
        return replace(self, data=[column[chosen] for column in self.data], lines=lines)

    def refuse(self, row: int, problem: str) -> InputError:
        place = f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}"
        return InputError(f"{self.path}, {place}: {problem}")

    def _decimal_mark(self, cells: list[str]) -> str:
        proven = numbers.decimal_marks(cells)
        if not proven:
            others = (str(c) for one in self.data if one.dtype.kind in "OU" for c in one[:2000])
            proven = numbers.decimal_marks(others)
        if len(proven) == 1:
            return proven.pop()
        row = next((i for i, cell in enumerate(cells) if "," in cell), None)
        if row is not None:
            raise self.refuse(
                row,
                f"the comma in {cells[row]!r} may mark decimals or thousands: save the file with "
                "decimal points and no thousands separators",
            )
        return "."

    def numbers(self, index: int) -> Array:
        """A column as floats, with NaN where a value is missing."""
        column = self.data[index]
        if column.ndim != 1:
            raise InputError(
                f"column {self.label(index)} of {self.path} holds several values a row: choose "
                "another, or extract one of them"
            )
        if column.dtype.kind in "biuf":
            return column.astype(float)
        cells = [str(cell) for cell in column]
        # Where commas may be decimal, even 1.234 needs a look at the rest of the file.
        texts = ("".join(other[:2000]) for other in self.data if other.dtype.kind in "OU")
        if self.delimiter in ("", ",") or not any("," in text for text in texts):
            with suppress(ValueError):
                if "_" not in "".join(cells):
                    return np.array(cells, float)
        point = self._decimal_mark(cells)
        values = np.full(len(cells), np.nan)
        for row, cell in enumerate(cells):
            if (value := numbers.parse(cell, point)) is not None:
                values[row] = value
            elif cell.lower() not in numbers.MISSING:
                raise self.refuse(row, f"{cell[:40]!r} is not a number: mend it, or leave it empty")
        return values


def _unit_in(name: str) -> str:
    match = re.search(r"(?<![/*])[(\[]([^)\]+]*)[)\]]\s*$", name)
    return match[1] if match and match.start() and not match[1].isdecimal() else ""


def from_array(path: PathLike, array: Array) -> Columns:
    """Take an array's fields as columns, or else its longer axis."""
    if array.dtype.names:
        names = list(array.dtype.names)
        return Columns(path, names, [array[name] for name in names], [""] * len(names))
    array = np.atleast_2d(array.squeeze())
    if array.ndim > 2 or not array.size:
        raise InputError(f"{path} holds an array of shape {array.shape}: give a table")
    data = list(array if len(array) < array.shape[1] else array.T)
    return Columns(path, [""] * len(data), data, [""] * len(data))


def _from_numpy(
    path: PathLike, choice: Choice, vocabulary: Vocabulary, preferred: Collection[str]
) -> Columns:
    """Read the flat arrays of a file, or the rows of one array with the axis that goes with it."""
    if choice is None and (names := table_arrays(path)):
        data = [files.read_numpy(path, name) for name in names]
        return Columns(path, names, data, [""] * len(names), is_arrays=True)
    shapes = files.array_shapes(path)
    axis = next((name for name in shapes if vocabulary.is_axis(name) and name != choice), None)
    names = [name for name, shape in shapes.items() if shape and name != axis]
    if choice is None and (choice := next((n for n in preferred if n in names), None)):
        files.announce_part(path, "array", choice, [name for name in names if name != choice])
    elif choice is None and len(names) == 1:
        choice = names[0]
    table = replace(from_array(path, files.read_numpy(path, choice)), is_arrays=True)
    if axis is None or shapes[axis] != table.data[0].shape or any(table.names):
        return table
    data = [*table.data, files.read_numpy(path, axis)]
    return replace(table, names=[*table.names, axis], data=data, units=[""] * len(data))


def _from_fits(
    path: PathLike, hdu: Choice, vocabulary: Vocabulary, preferred: Collection[str]
) -> Columns:
    def holds(names: Collection[str]) -> Callable[[Any], bool]:
        return lambda unit: any(bare_name(name) in names for name in files.column_names(unit))

    with files.open_fits(path) as hdus:
        tiers = map(holds, (preferred, vocabulary.names, vocabulary.axes))
        unit = files.pick_hdu(hdus, hdu, path, *tiers, files.is_table, lambda _: True)
        data = files.load_hdu(unit, path)
        if not files.is_table(unit):
            return from_array(path, files.native(data))
        columns = [files.native(data[name]) for name in data.names]
        columns = [c.reshape(-1) if len(c) in (1, c.size) else c for c in columns]
        for i, column in enumerate(unit.columns):
            if columns[i].dtype.kind in "SU":
                columns[i] = np.char.strip(columns[i].astype(str))
            elif (null := files.nulls(column, columns[i])).any():
                columns[i] = np.where(null, np.nan, columns[i])
        units = [column.unit or "" for column in unit.columns]
        header = {**_keywords(hdus[0].header), **_keywords(unit.header)}
        return Columns(path, list(data.names), columns, units, header=header)


def _keywords(header: Any) -> dict[str, Any]:
    """Give the keywords that can be parsed: one faulty card does not spoil a table."""
    found = {}
    for card in header.cards:
        with suppress(VerifyError):
            found[card.keyword] = card.value
    return found


def _plain(column: Any) -> tuple[Array, str]:
    """The values of a column of astropy's, with NaN or "" where they are masked; and its unit."""
    unit = str(getattr(column, "unit", None) or "")
    if isinstance(column, Time | TimeDelta):
        column, unit = column.mjd if isinstance(column, Time) else column.jd, "d"
    values = np.asarray(getattr(column, "unmasked", column))
    values = values.astype(str) if values.dtype.kind in "OS" else values
    if np.any(hidden := getattr(column, "mask", False)):
        values = np.where(hidden, "" if values.dtype.kind == "U" else np.nan, values)
    return values, unit


def _from_astropy(path: PathLike, text: str, form: str, title: str) -> Columns:
    with files.reading(path, f"a valid {title} table"), iers.conf.set_temp("auto_download", False):
        if form != "votable":
            table = Table.read(text.splitlines(), format=form, guess=False)
        elif re.search(r"<(\w+:)?STREAM[^>]*href|<!ENTITY", text):
            raise InputError(f"{path} refers to data elsewhere: save the VOTable with its rows")
        else:
            source = io.BytesIO(re.sub(r"^\s*<\?xml.*?\?>", "", text).encode())
            table = Table.read(source, format=form, use_names_over_ids=True)
        data, units = zip(*map(_plain, table.itercols()), strict=True)
    if not len(table):
        raise InputError(f"{path} holds no rows: is it the right file?")
    return Columns(path, table.colnames, list(data), list(units))


def read_columns(
    path: PathLike,
    known: Collection[str],
    hdu: Choice = None,
    axes: Collection[str] = (),
    preferred: Collection[str] = (),
) -> Columns:
    """Read a table in any format.

    `known` holds the bare column names that the caller understands, and `axes` those of the column
    that the others depend on. An HDU with a `preferred` column, or an array of that name, is taken
    before the others.
    """
    kind, vocabulary = files.kind_of(path), Vocabulary(known, axes)
    if kind == "fits":
        return _from_fits(path, hdu, vocabulary, preferred)
    if kind == "numpy":
        return _from_numpy(path, hdu, vocabulary, preferred)
    whole = decode(path)
    for form, title, mark in _FORMATS:
        if mark.match(whole[:100_000]):
            return _from_astropy(path, whole, form, title)
    text = read_text(path, whole, vocabulary)
    if not text.rows:
        raise InputError(f"{path} holds no rows of numbers: is it the right file?")
    cells = np.array(text.rows, object)
    if not text.names and len(cells) <= 6 and cells.shape[1] >= 16:  # written as rows
        data = list(cells)
        return Columns(path, [""] * len(data), data, [""] * len(data), text.preamble, None, " ")
    named = zip(text.names or [""] * cells.shape[1], cells.T, strict=True)
    kept = [(name, column) for name, column in named if name or any(column)]
    if text.blocks[-1]:
        kept.append(("block", np.array(text.blocks).astype(str)))
    names, data = [name for name, _ in kept], [column for _, column in kept]
    units = [_unit_in(name) for name in names]
    return Columns(
        path, names, data, units, text.preamble, text.lines, text.delimiter, doubted=text.doubted
    )


def chosen_names(*choices: object) -> tuple[str, ...]:
    """The bare names among a user's choices, which vouch for a header as known names do."""
    return tuple(bare_name(c) for c in choices if isinstance(c, str) and not c.isdecimal())
