"""Tables with a row for each multipole: what spectra and beams share."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._base.arrays import Array
from ..._base.errors import InputError, warn
from ..tables.columns import Columns

ELL = (
    "l", "ell", "multipole", "multipoles", "ells", "ls", "leff", "elleff", "index",
    "multipolel", "multipolemoment", "multipolemomentl",
)  # fmt: skip
ERROR = re.compile(r"err|sigma|uncert", re.I)
_MOST_L = 10**6


@dataclass(frozen=True)
class Multipoles:
    """A table whose rows are sorted by l."""

    table: Columns
    ell: Array
    order: Array
    others: list[int]
    """These columns are not l."""

    def values(self, index: int) -> Array:
        if index not in self.others:
            raise InputError(
                f"column {self.table.label(index)} of {self.table.path} holds l itself: choose "
                "another, counting from 0"
            )
        values = self.table.numbers(index)
        if values.size != len(self.table.data[0]) or values.size < self.ell.size:
            raise InputError(f"{self.table.path} has columns of different lengths: check it")
        values = values[self.order]
        if (bad := np.flatnonzero(~np.isfinite(values) & (self.ell >= 2))).size:
            raise self.table.refuse(self.order[bad[0]], "a value is missing: mend the row")
        return np.nan_to_num(values, posinf=0, neginf=0)  # as where D_0 was divided by zero

    def from_first_finite(self, index: int) -> Self:
        """Drop the rows before a column's first finite value."""
        values = self.table.numbers(index)
        start = np.argmax(np.isfinite(values[self.order])) if values.size == self.ell.size else 0
        return replace(self, ell=self.ell[start:], order=self.order[start:])

    @property
    def unbroken(self) -> int:
        """How many rows, from the first, hold every l."""
        breaks = np.flatnonzero(self.ell != np.round(self.ell[0]) + np.arange(self.ell.size))
        return int(breaks[0]) if breaks.size else self.ell.size

    @property
    def first(self) -> int:
        """The column to take when no name settles it: the first that is not named as an error."""
        names = self.table.names
        return next((i for i in self.others if not ERROR.search(names[i])), self.others[0])

    def announce(self, index: int, role: str, option: str) -> None:
        """Say which column is used, if there are others."""
        if len(self.others) > 1:
            listing = ", ".join(map(self.table.label, self.others[:12]))
            warn(
                f"{self.table.path}: of columns {listing}, column {self.table.label(index)} is "
                f"taken as {role}; choose another with {option}, or name it after the path, as in "
                f"'{self.table.path}"
                f"[{self.table.label(self.others[index == self.others[0]])}]'"
            )


def _multipole_column(table: Columns, search: int) -> int | None:
    """Find l by name, or as the first of `search` columns that climbs by one or more a row."""
    if (named := table.find(ELL)) is not None:
        return named
    for index in range(search) if len(table.data) > 1 else ():
        values = table.numbers(index)
        steps = np.diff(values[np.isfinite(values)])
        if not steps.size:
            continue
        whole = (values == np.round(values)).all() and np.median(np.abs(steps)) == 1
        if whole or ((steps >= 0.999).all() and steps.max() < 1e4):
            return index
    return None


def _first_rows_are_zero(table: Columns, column: int) -> list[bool]:
    """Tell which of the first three rows hold only zeros, beside their l."""
    found = np.ones(min(3, len(table.data[column])), bool)
    for index in (index for index in range(len(table.data)) if index != column):
        with suppress(InputError):
            found &= table.rows(list(range(found.size))).numbers(index) == 0
    return found.tolist()


def _counted_from_zero(table: Columns, column: int, ell: Array) -> Array:
    """Mend or announce a column that counts the rows of an array which starts at l = 0."""
    if ell[0] not in (1, 2) or (np.diff(ell) != 1).any() or len({*map(len, table.data)}) > 1:
        return ell
    zeros, name = _first_rows_are_zero(table, column), table.label(column)
    if table.bare[column] == "index" and ell[0] == 1 and zeros[:2] != [True, False]:
        warn(
            f"{table.path}: column {name} is taken to count the rows from 1, so the first is "
            "l = 0; if it holds l, name it so"
        )
        return ell - 1
    if zeros == [True, True, False]:
        warn(
            f"{table.path} starts at l = {ell[0]:g} with two rows of zeros, as an array from l = 0 "
            f"does: if column {name} counts its rows, subtract {ell[0]:g} from it"
        )
    return ell


def by_multipole(table: Columns, search: int) -> Multipoles:
    """Sort a table by l. An unnamed column of l is looked for among the first `search`."""
    if "ORDERING" in table.header and np.sqrt(table.data[0].size / 12) == table.header.get("NSIDE"):
        raise InputError(f"{table.path} holds a HEALPix map: give a table with a row for each l")
    column = _multipole_column(table, search)
    ell = np.arange(len(table.data[0]), dtype=float) if column is None else table.numbers(column)
    if column is None and table.delimiter:
        warn(f"{table.path} has no column of l, so its first row is taken as l = 0; add one if not")
    if (bad := np.flatnonzero(~((ell >= 0) & (ell < _MOST_L)))).size:
        raise table.refuse(bad[0], "l is missing or out of range: mend the row")
    ell = ell if column is None else _counted_from_zero(table, column, ell)
    order = np.argsort(ell, kind="stable")
    if (repeats := order[1:][np.diff(ell[order]) == 0]).size:
        raise table.refuse(repeats[0], f"l = {ell[repeats[0]]:g} is repeated: keep one row for it")
    return Multipoles(table, ell[order], order, [i for i in range(len(table.data)) if i != column])
