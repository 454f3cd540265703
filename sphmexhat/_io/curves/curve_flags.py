"""The rows of a light curve that are not measurements: flagged ones, limits and placeholders."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..._base.arrays import Array
from ..._base.errors import InputError, warn
from ..tables.columns import Columns
from ..tables.numbers import LIMIT, MISSING
from .missions import ANY_BIT, Mission

Cause = tuple[str, Array]
"""Why some rows are left out, and which they are."""

_FLAGS = ("quality", "qualityflag", "qualityflags", "sapquality", "dq")
_LIMIT_FLAGS = ("fainterthan", "upperlimit", "islimit", "isupperlimit", "isul", "uplim")
_YES = ("1", "1.0", "true", "t", "yes", "y", "<", ">", "<=", ">=")
_NINES = re.compile(r"-?(99+\.(0|9+)|9\.99+)")
_UNCERTAIN = ":"  # as in 8.95:


def _words(column: Array) -> Array:
    return np.char.lower(np.char.strip(column.astype(str)))


def without_marks(table: Columns, index: int) -> tuple[Columns, Array]:
    """The table with a column's limits, such as <12.8, as plain numbers; and which they are."""
    column = table.data[index]
    if column.dtype.kind not in "OU" or column.ndim != 1:
        return table, np.zeros(len(column), bool)
    marks = [LIMIT.match(cell) for cell in column]
    cells = [
        cell[mark.end() if mark else 0 :].removesuffix(_UNCERTAIN)
        for cell, mark in zip(column, marks, strict=True)
    ]
    data = [*table.data[:index], np.array(cells, object), *table.data[index + 1 :]]
    return replace(table, data=data), np.array([mark is not None for mark in marks], bool)


def _bits(table: Columns, index: int) -> Array | None:
    """A column as whole numbers, in which a missing one is 0; None if it holds others."""
    with suppress(InputError):
        values = np.nan_to_num(table.numbers(index), posinf=0, neginf=0)
        if (values % 1 == 0).all() and np.abs(values).max() < 2**53:
            return values.astype(np.int64)
    return None


def flagged(table: Columns, flux: int, mission: Mission) -> Iterator[Cause]:
    for index, name in enumerate(table.bare):
        label, column = f"flagged in {table.label(index)}", table.data[index]
        if index == flux or column.ndim != 1:
            continue
        if name in mission.bad_words:
            yield label, np.isin(_words(column), mission.bad_words[name])
        elif name in _LIMIT_FLAGS or (name == "l" + table.bare[flux] != "l"):  # as in VizieR
            yield "that are limits", np.isin(_words(column), _YES)
        elif name in (*mission.bad_bits, *_FLAGS):
            bits = _bits(table, index)
            # An unknown convention is taken to be the usual one, 0 for good, if most rows are 0.
            if bits is not None and (name in mission.bad_bits or np.mean(bits == 0) > 0.5):
                yield label, bits & mission.bad_bits.get(name, ANY_BIT) != 0
            elif len(set(_words(column)) - MISSING) > 1:
                warn(
                    f"{table.path}: the meaning of column {table.label(index)} is not known, so it "
                    "is not used; remove any bad rows yourself"
                )


def undetected(table: Columns) -> Array:
    """Rows whose magnitude has an error of 99, by which ASAS-SN marks their fluxes too."""
    with suppress(InputError):
        if (index := table.find(("magerr", "magerror"))) is not None:
            return table.numbers(index) >= 99
    return np.zeros(len(table.data[0]), bool)


def _nines(values: Array) -> Array:
    """Find the values that are 99.99, -999 or the like, to the precision of float32."""
    sizes = np.abs(np.nan_to_num(values, posinf=0, neginf=0))
    near = np.unique(
        values[(sizes > 8.9) & (sizes / 10 ** np.floor(np.log10(sizes + 1e-30)) > 8.9)]
    )
    return np.isin(values, [x for x in near if _NINES.fullmatch(str(float(f"{x:.7g}")))])


def _beyond(values: Array, most: float) -> Array:
    """Sizes that no magnitude has, unless all have them: the column is then in another unit."""
    far = np.abs(values) >= most
    return far if (np.abs(values) < most).any() else far & _nines(values)


def placeholders(values: Array, errors: Array | None, are_magnitudes: bool) -> Array:
    """Rows of nines, and the like, that lie far from every real value or error."""
    found = _nines(values)
    if (rest := values[~found & np.isfinite(values)]).size > 1:
        low, high = rest.min(), rest.max()
        if (rest % 1 == 0).all():  # counts can flare to 99
            found &= (values < 0) | (values != np.round(values)) | (values > 999)
        found &= (values < low - 3 * (high - low)) | (values > high + 3 * (high - low))
    else:
        found &= values < 0
    if are_magnitudes:
        found |= _beyond(values, 90) | (np.abs(values - 29.999) < 1e-5)
    if errors is not None:
        nines = _nines(errors)
        rest = errors[~nines & (errors > 0)]
        found |= nines & ((errors < 0) | (errors > (10 * np.median(rest) if rest.size else np.inf)))
        found |= are_magnitudes & _beyond(errors, 9)
    return found
