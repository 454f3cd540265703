"""Small array helpers that keep temporaries, and rounding errors, small."""

import hashlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

_CHUNK = 1 << 15


def chunks(size: int) -> Iterator[slice]:
    """Slices that cover `size` items in cache-sized pieces."""
    return (slice(start, start + _CHUNK) for start in range(0, size, _CHUNK))


def dot(first: Array, *others: Array) -> float:
    """Sum of the product of flat arrays.

    Summed pairwise and without BLAS, so it is accurate in float32, uses one thread, and gives
    the same bits on any number of cores.
    """
    total = 0.0
    for part in chunks(first.size):
        product = first[part]
        for other in others:
            product = product * other[part]
        total += float(product.sum())
    return total


def inner(a: Array, b: Array) -> float:
    """`dot` of two real fields; or of two complex ones, whose parts count as separate samples."""
    return dot(*(np.ascontiguousarray(x).view(x.real.dtype) for x in (a, b)))


def ratio(top: Any, bottom: Any, otherwise: float = np.nan) -> Array:
    """`top / bottom`, with `otherwise` wherever `bottom` is not positive."""
    top, bottom = np.broadcast_arrays(top, bottom)
    return np.divide(top, bottom, out=np.full(top.shape, otherwise, float), where=bottom > 0)


def digest(*arrays: Array | None) -> str:
    """A short fingerprint of the arrays' values."""
    state = hashlib.sha256()
    for array in arrays:
        if array is not None:
            flat = array.reshape(-1)
            for part in chunks(flat.size):
                state.update(np.ascontiguousarray(flat[part]).data)
        state.update(b"|")
    return state.hexdigest()[:16]
