"""Bands of multipoles in files and tables."""

import itertools

import numpy as np

from ..._base.arrays import Array
from ..._base.errors import InputError, warn
from ..._base.types import PathLike
from ..files import Choice
from ..parts import locate
from ..tables.columns import Columns, chosen_names, read_columns
from .multipoles import ELL

_FIRST = tuple(stem + end for stem in ("l", "ell", "bin", "") for end in ("min", "lo", "low"))
_LAST = tuple(stem + end for stem in ("l", "ell", "bin", "") for end in ("max", "hi", "high"))
_EDGES = ("edges", "edge", "binedges", "elledges", "ledges")
_CENTRES = (*ELL, "centre", "center", "lmean", "lcentre", "lcenter")


def edges_of_table(table: Array, source: str) -> Array:
    """Find the edges in a table with each band's first and last l, as its columns or its rows.

    Each band starts where the one before ends, or one later. That shows which columns these are,
    and whether the last l is within its band.
    """
    for columns in (table.T, table)[: 1 + (len(table) <= table.shape[1])]:
        for pair in itertools.permutations(columns[:12], 2):
            first, last = np.array(pair)[:, np.argsort(pair[0])]
            steps = first[1:] - last[:-1]
            for step in (1, 0):
                if np.allclose(steps, step, 0, 1e-6) and (last + step > first).all():
                    return np.append(first, last[-1] + step)
    raise InputError(
        f"{source} has no two columns of first and last l in which each band follows the one "
        "before: bands cannot overlap or leave gaps, so give rising edges and leave out rows of "
        "the result"
    )


def edges_of_columns(table: Columns, column: Choice = None) -> Array:
    """Give the edges in one row or column of a table, or those of its first and last l."""
    named = [index for names in (_FIRST, _LAST) if (index := table.find(names)) is not None]
    edges = table.find(_EDGES) if column is None else table.index(column)
    is_named = len(named) == 2 and column is None
    chosen = named if is_named else list(range(len(table.data))) if edges is None else [edges]
    if len({len(table.data[index]) for index in chosen}) > 1:
        raise InputError(f"{table.path} has columns of different lengths: check it")
    values = np.transpose([table.numbers(index) for index in chosen])
    if values.size < 2:
        raise InputError(f"{table.path} holds one number: give the edges of the bands")
    if is_named or 1 not in values.shape:
        return edges_of_table(values, str(table.path))
    if edges is None and table.bare[0] in _CENTRES:
        warn(
            f"{table.path}: column {table.names[0]} is taken as the bands' edges; if it holds "
            "their centres, give the edges instead"
        )
    return values.reshape(-1)


def read_bands(path: PathLike) -> Array:
    """Read the edges of bands from a file."""
    path, hdu, column = locate(path, is_table=True)
    known = (*_FIRST, *_LAST, *_EDGES, *_CENTRES)
    return edges_of_columns(
        read_columns(path, known, hdu, (*_FIRST, *chosen_names(column))), column
    )
