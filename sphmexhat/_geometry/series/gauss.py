"""Sums of Gaussian-like kernels over uneven samples, in time linear in their number.

Samples are grouped in boxes two sigma wide. Between two boxes a kernel is a Chebyshev series
in the two positions, good to about 1e-12, so each box acts through a few moments.
"""

from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev

from ..._base.arrays import Array

_ORDER = 20
_BLOCK = 2048  # boxes handled at a time


def kernel_pair(x: Array, epsilon: float) -> Array:
    """[2, ...]: G1 - G2 and G2 at offsets `x` in sigmas, up to a common factor."""
    wide = np.exp(-(x**2) / (2 * (1 + epsilon)))
    step = epsilon * (2 + epsilon) / (1 + epsilon)
    return np.array([wide * np.expm1(np.log1p(epsilon) - x**2 * step / 2), wide])


@lru_cache(maxsize=8)
def translations(epsilon: float, squared: bool) -> Array:
    """[box offset, source term, kernel, target term] for F and G2, or for F^2, F G2 and G2^2."""
    reach = int(np.ceil(3.9 * np.sqrt(1 + epsilon)))
    nodes = chebyshev.chebpts1(_ORDER)
    offsets = 2 * np.arange(-reach, reach + 1)[:, None, None]
    f, g = kernel_pair(offsets + nodes[:, None] - nodes, epsilon)
    values = np.array([f * f, f * g, g * g] if squared else [f, g])
    inverse = np.linalg.inv(chebyshev.chebvander(nodes, _ORDER - 1))
    return np.einsum("ai,koij,bj->oakb", inverse, values, inverse, optimize=True)


def gauss_sums(position: Array, field: Array, tables: Array) -> Array:
    """[kernel, sample]: each kernel summed over the field. `position` ascends, in sigmas."""
    box = np.floor(position / 2)
    first = np.diff(box, prepend=-1) > 0
    starts, owner = np.flatnonzero(first), np.cumsum(first) - 1
    terms = chebyshev.chebvander(position - 2 * box - 1, _ORDER - 1)
    moments = np.zeros((starts.size + 1, _ORDER))  # the last row stands for an empty box
    moments[:-1] = np.add.reduceat(terms * field[:, None], starts)
    boxes, reach, count = box[starts], len(tables) // 2, tables.shape[2]
    matrix = tables.reshape(-1, count * _ORDER)
    local = np.empty((starts.size, count * _ORDER))
    for start in range(0, starts.size, _BLOCK):
        wanted = boxes[start : start + _BLOCK, None] + np.arange(-reach, reach + 1)
        found = np.minimum(np.searchsorted(boxes, wanted), boxes.size - 1)
        near = moments[np.where(boxes[found] == wanted, found, -1)]
        local[start : start + _BLOCK] = near.reshape(len(near), -1) @ matrix
    return np.einsum("ikb,ib->ki", local.reshape(-1, count, _ORDER)[owner], terms, order="C")
