"""Bands of multipoles in files and tables."""

import itertools

import numpy as np

from ..._base.arrays import Array
from ..._base.errors import InputError
from ..._base.types import PathLike
from ..parts import locate
from ..tables.columns import chosen_names, read_columns

_FIRST = tuple(stem + end for stem in ("l", "ell", "bin", "") for end in ("min", "lo", "low"))
_LAST = tuple(stem + end for stem in ("l", "ell", "bin", "") for end in ("max", "hi", "high"))
_EDGES = ("edges", "edge", "binedges", "l", "ell")


def edges_of_table(table: Array, source: str) -> Array:
    """Find the edges in a table with each band's first and last l, as its columns or its rows.

    Each band starts where the one before ends, or one later. That shows which columns these are,
    and whether the last l is within its band.
    """
    for columns in (table.T, table):
        for first, last in itertools.permutations(columns[:12], 2):
            steps = first[1:] - last[:-1]
            for step in (1, 0):
                if np.allclose(steps, step, 0, 1e-6) and (last + step > first).all():
                    return np.append(first, last[-1] + step)
    raise InputError(
        f"{source} has no two columns of first and last l in which each band follows the one "
        "before: bands cannot overlap or leave gaps, so give rising edges and leave out rows of "
        "the result"
    )


def read_bands(path: PathLike) -> Array:
    """Read the edges of bands from one row or column, or from a table of first and last l."""
    path, hdu, column = locate(path, is_table=True)
    table = read_columns(path, (*_FIRST, *_LAST, *_EDGES), hdu, (*_FIRST, *chosen_names(column)))
    named = [index for names in (_FIRST, _LAST) if (index := table.find(names)) is not None]
    if column is not None:
        chosen = [table.index(column)]
    else:
        chosen = named if len(named) == 2 else list(range(len(table.data)))
    if len({len(table.data[index]) for index in chosen}) > 1:
        raise InputError(f"{path} has columns of different lengths: check it")
    values = np.transpose([table.numbers(index) for index in chosen])
    if values.size < 2:
        raise InputError(f"{path} holds one number: give the edges of the bands")
    is_list = 1 in values.shape and chosen is not named
    return values.reshape(-1) if is_list else edges_of_table(values, str(path))
