"""Tables with a row for each multipole: what spectra and beams share."""

import re
from dataclasses import dataclass

import numpy as np

from ..._base.arrays import Array
from ..._base.errors import InputError, warn
from ..tables.columns import Columns

ELL = (
    "l", "ell", "multipole", "multipoles", "ells", "leff", "elleff", "index",
    "multipolel", "multipolemoment", "multipolemomentl",
)  # fmt: skip
_ERROR = re.compile(r"err|sigma|uncert", re.I)
_MOST_L = 10**6


@dataclass(frozen=True)
class Multipoles:
    """A table whose rows are sorted by l."""

    table: Columns
    ell: Array
    order: Array
    others: list[int]
    """The columns that are not l."""

    def values(self, index: int) -> Array:
        if index not in self.others:
            raise InputError(
                f"column {self.table.label(index)} of {self.table.path} holds l itself: choose "
                "another, counting from 0"
            )
        values = self.table.numbers(index)
        if values.size != self.ell.size:
            raise InputError(f"{self.table.path} has columns of different lengths: check it")
        if (bad := np.flatnonzero(~np.isfinite(values))).size:
            raise self.table.refuse(bad[0], "a value is missing: mend the row")
        return values[self.order]

    @property
    def unbroken(self) -> int:
        """How many rows, from the first, hold every l."""
        breaks = np.flatnonzero(self.ell != np.round(self.ell[0]) + np.arange(self.ell.size))
        return int(breaks[0]) if breaks.size else self.ell.size

    @property
    def first(self) -> int:
        """The column to take when no name settles it: the first that is not named as an error."""
        names = self.table.names
        return next((i for i in self.others if not _ERROR.search(names[i])), self.others[0])

    def announce(self, index: int, role: str, option: str) -> None:
        """Say which column is used, if there are others."""
        if len(self.others) > 1:
            listing = ", ".join(map(self.table.label, self.others[:12]))
            warn(
                f"{self.table.path}: of columns {listing}, column {self.table.label(index)} is "
                f"taken as {role}; choose another with {option}"
            )


def _multipole_column(table: Columns, search: int) -> int | None:
    """By name; else the first of `search` columns that climbs by about one or more a row."""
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


def by_multipole(table: Columns, search: int) -> Multipoles:
    """An unnamed column of l is looked for among the first `search`."""
    column = _multipole_column(table, search)
    ell = np.arange(len(table.data[0]), dtype=float) if column is None else table.numbers(column)
    if column is None and table.delimiter:
        warn(f"{table.path} has no column of l, so its first row is taken as l = 0; add one if not")
    if (bad := np.flatnonzero(~((ell >= 0) & (ell < _MOST_L)))).size:
        raise table.refuse(bad[0], "l is missing or out of range: mend the row")
    order = np.argsort(ell, kind="stable")
    if (repeats := order[1:][np.diff(ell[order]) == 0]).size:
        raise table.refuse(repeats[0], f"l = {ell[repeats[0]]:g} is repeated: keep one row for it")
    return Multipoles(table, ell[order], order, [i for i in range(len(table.data)) if i != column])
