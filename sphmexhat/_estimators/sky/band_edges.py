"""Bands of multipoles as users give them."""

import numpy as np
from numpy.typing import ArrayLike

from ..._base.arrays import Array
from ..._base.errors import InputError
from ..._base.limits import MAX_SCALES
from ..._base.samples import as_samples

# Squared beam, over its peak, below which nothing is left to measure.
_VANISHED_BEAM = 1e-5


def band_edges(bands: int | ArrayLike, transfer: Array) -> Array:
    """Whole-number edges: those given, or whole bands of one width from l = 2 while the beams last.

    `transfer` is [..., l].
    """
    power = np.square(transfer).reshape(-1, transfer.shape[-1])
    left = (power >= _VANISHED_BEAM * power.max(axis=1, keepdims=True)).all(axis=0)
    size, end = power.shape[1], int(np.flatnonzero(left).max(initial=0)) + 1
    given = as_samples(bands, "bands").filled(np.nan)
    whole = not isinstance(bands, bool) and given.size and (given % 1 == 0).all()
    if whole and given.size == 1 and 1 <= given.item() <= end - 2:
        edges = np.arange(2, end + 1, int(given.item()))
    elif (
        whole
        and given.ndim == 1
        and given.size > 1
        and given[0] >= 2
        and (np.diff(given) > 0).all()
    ):
        edges = given.astype(int)
    else:
        raise InputError(
            f"bands={bands!r} is not allowed: give a whole width from 1 to {end - 2}, or rising "
            "whole edges from 2 or more, such as [2, 30, 60] for l = 2 to 29 and 30 to 59"
        )
    if edges[-1] > end:
        cause = f"nside {size // 3} holds" if end == size else "the beam leaves power at"
        raise InputError(
            f"the last band reaches l = {edges[-1] - 1}, and {cause} only l < {end}: end the edges "
            f"at {end} or below"
        )
    if edges.size - 1 > MAX_SCALES:
        raise InputError(f"{edges.size - 1} bands are above the limit of {MAX_SCALES}: widen them")
    return edges
