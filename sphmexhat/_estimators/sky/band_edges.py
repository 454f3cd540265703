"""Bands of multipoles as users give them."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._base.arrays import Array
from ..._base.errors import InputError, warn
from ..._base.limits import MAX_SCALES
from ..._base.samples import as_samples, is_path
from ..._base.types import PathLike
from ..._io.spectra.bands import edges_of_columns, edges_of_table, read_bands
from ..._io.spectra.mappings import as_mapping
from ..._io.tables.columns import Columns

# Squared beam, over its peak, below which nothing is left to measure.
_VANISHED_BEAM = 1e-5


def _as_numbers(bands: Any) -> Array:
    """Give a width or a list of edges, from those, a file or a table of first and last l."""
    if is_path(bands):
        return read_bands(bands)
    if (mapping := as_mapping(bands)) is not None:
        data = [np.atleast_1d(mapping[key]) for key in mapping]
        return edges_of_columns(Columns("bands", list(map(str, mapping)), data, [""] * len(data)))
    given = as_samples(bands, "bands").filled(np.nan).astype(float)
    is_table = given.ndim == 2 and min(given.shape) > 1
    return edges_of_table(given, "bands") if is_table else np.atleast_1d(given.squeeze())


def _rises(edges: Array) -> bool:
    return bool((np.diff(edges) >= 0).all() and edges[-1] > edges[0])


def _within(given: Array, end: int, cause: str) -> Array:
    """Make rising edges whole, and keep the bands that lie from l = 2 and below `end`."""
    whole = np.ceil(given.round(6))
    edges, changes = np.unique(np.maximum(whole, 2)), []
    if (whole != given.round(6)).any():
        changes.append("an edge between two multipoles is rounded up")
    if (np.diff(whole) == 0).any():
        changes.append("equal edges count once")
    if whole[0] < 2:
        changes.append("l = 0 and 1 are never measured")
    if edges[-1] > end:
        changes.append(f"{cause} only l < {end}, so the bands that reach further are left out")
    edges = edges[edges <= end].astype(int)
    if edges.size < 2:
        raise InputError(
            f"no band is left, as {', and '.join(changes)}: give edges from 2 to {end}"
        )
    if changes:
        with np.printoptions(threshold=12, legacy=False):
            warn(f"the bands' edges are taken as {edges}: {'; '.join(changes)}")
    return edges


def band_edges(bands: int | ArrayLike | PathLike, transfer: Array) -> Array:
    """Give whole edges: those given, or bands of one width from l = 2 while the beams last.

    `transfer` is [..., l].
    """
    power = np.square(transfer).reshape(-1, transfer.shape[-1])
    left = (power >= _VANISHED_BEAM * power.max(axis=1, keepdims=True)).all(axis=0)
    size, end = power.shape[1], int(np.flatnonzero(left).max(initial=0)) + 1
    given = _as_numbers(bands)
    if given.size == 1 and not isinstance(bands, bool) and given.item() in range(1, end - 1):
        edges = np.arange(2, end + 1, int(given.item()))
    elif given.ndim == 1 and given.size > 1 and given[0] >= 0 and _rises(given):
        cause = f"nside {size // 3} holds" if end == size else "the beam leaves power at"
        edges = _within(given, end, cause)
    else:
        raise InputError(
            f"bands={bands!r} is not allowed: give a whole width from 1 to {end - 2}, or rising "
            "edges, such as [2, 30, 60] for l = 2 to 29 and 30 to 59, or a table or file of those "
            "or of each band's first and last l"
        )
    if edges.size - 1 > MAX_SCALES:
        raise InputError(f"{edges.size - 1} bands are above the limit of {MAX_SCALES}: widen them")
    return edges
