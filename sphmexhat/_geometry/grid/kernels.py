"""Sampled Gaussians, and convolution with them by pruned FFTs."""

import math
from collections.abc import Iterator, Sequence
from functools import reduce
from typing import Any

import ducc0
import numpy as np
import scipy.fft

from ..._base.arrays import Array

_BUFFER = 2**17  # values
_SUPPORT = 7  # sigmas, shared by both Gaussians
_NEGLIGIBLE = 1e-8  # of a transform's peak


def sampled_pair(sigma: float, epsilon: float) -> Array:
    """[2, offset]: G1 - G2 and G2 along one axis, for `sigma` in pixels. Each G sums to 1."""
    radius = math.ceil(_SUPPORT * sigma * math.sqrt(1 + epsilon))
    half_x2 = (np.arange(-radius, radius + 1) / sigma) ** 2 / 2
    g = np.exp(-half_x2 / (1 + epsilon))
    g /= g.sum()
    change = np.expm1(-half_x2 * epsilon * (2 + epsilon) / (1 + epsilon))
    mean = (g * change).sum()
    return np.array([g * (change - mean) / (1 + mean), g])


def products(pair: Array) -> Array:
    """[3, offset]: F^2, F G2 and G2^2."""
    f, g = pair
    return np.array([f * f, f * g, g * g])


def _wrap(kernels: Array, length: int) -> Array:
    """[kernel, place]: centred kernels wound onto a circle."""
    radius = kernels.shape[1] // 2
    where = np.arange(-radius, radius + 1) % length
    return np.array([np.bincount(where, kernel, length) for kernel in kernels])


def wrapped(kernels: Array, length: int) -> Array:
    """Centred kernels that act the same on a circle, and go round it only once."""
    circle = np.roll(_wrap(kernels, length), length // 2, axis=1)
    return np.pad(circle, ((0, 0), (0, 1 - length % 2)))


def transform(kernels: Array, length: int) -> Array:
    """[kernel, frequency]: the real transforms of even kernels on a circle."""
    return scipy.fft.rfft(_wrap(kernels, length)).real


def band(spectra: Array) -> int:
    """How many of the lowest frequencies matter."""
    size = np.abs(spectra)
    return int(np.flatnonzero((size > _NEGLIGIBLE * size.max(axis=1)[:, None]).any(axis=0))[-1]) + 1


def join_pairs(axes: Sequence[Array]) -> Array:
    """F and G2 in all dimensions from those along each axis, without cancellation."""

    def join(a: Array, b: Array) -> Array:
        result = np.multiply.outer(a, b[1])
        result[0] += np.multiply.outer(a[0] + a[1], b[0])
        return result

    return reduce(join, axes)


def join_products(axes: Sequence[Array]) -> Array:
    """F^2, F G2 and G2^2 in all dimensions, likewise."""

    def join(a: Array, b: Array) -> Array:
        ff, fg, gg = a
        result = np.multiply.outer(a, b[2])
        result[0] += np.multiply.outer(ff + 2 * fg + gg, b[0])
        result[0] += np.multiply.outer(2 * (ff + fg), b[1])
        result[1] += np.multiply.outer(fg + gg, b[1])
        return result

    return reduce(join, axes)


def _along(axis: int, index: Any) -> Any:
    return (*[slice(None)] * axis, index)


def _spread(x: Array, axis: int, places: Any, length: int) -> Array:
    """`x` at `places` along an axis of `length`, with zeros elsewhere."""
    if x.shape[axis] == length:
        return x
    full = np.zeros((*x.shape[:axis], length, *x.shape[axis + 1 :]), x.dtype)
    full[_along(axis, places)] = x
    return full


class Convolver:
    """Transforms that are padded enough for some kernels, and skip what those suppress.

    `spectra` holds the kernels' transforms [kernel, frequency] along each axis.
    """

    def __init__(self, shape: tuple[int, ...], kernels: Sequence[Array], periodic: bool) -> None:
        self.shape = shape
        self.lengths, self.spectra = [], []
        for axis, (size, kernel) in enumerate(zip(shape, kernels, strict=True)):
            radius = kernel.shape[1] // 2
            if not periodic and radius > 2 * size:  # offsets that no two samples have
                kernel, radius = kernel[:, radius - size + 1 : radius + size], size - 1
            length = size if periodic else scipy.fft.next_fast_len(size + radius, True)
            spectra = transform(kernel, length)
            spectra = spectra[:, : band(spectra)]
            if axis < len(shape) - 1:  # a complex transform has negative frequencies too
                negative = min(spectra.shape[1], (length + 1) // 2) - 1
                spectra = np.hstack([spectra, spectra[:, negative:0:-1]])
            self.lengths.append(length)
            self.spectra.append(spectra)

    def _kept(self, axis: int) -> Array:
        count = self.spectra[axis].shape[1]
        return np.r_[: count // 2 + 1, -((count - 1) // 2) : 0]

    def _row_blocks(self) -> Iterator[tuple[slice, Array]]:
        """Rows along the last axis, a cacheful at a time, with a zeroed, padded buffer for them."""
        count, length = math.prod(self.shape[:-1]), self.lengths[-1]
        step = min(count, max(16, _BUFFER // length // 16 * 16))
        buffer = np.zeros((step, length // 2 + 1), complex)
        for start in range(0, count, step):
            yield slice(start, start + step), buffer[: count - start]

    def forward(self, field: Array, threads: int) -> Array:
        rows, kept = field.reshape(-1, self.shape[-1]), self.spectra[-1].shape[1]
        x = np.empty((len(rows), kept), complex)
        for block, buffer in self._row_blocks():
            padded = buffer.view(float)[:, : self.lengths[-1]]
            padded[:, : self.shape[-1]] = rows[block]
            x[block] = ducc0.fft.r2c(padded, axes=(1,), nthreads=threads)[:, :kept]
        x = x.reshape(*self.shape[:-1], kept)
        for axis, length in enumerate(self.lengths[:-1]):
            x = _spread(x, axis, slice(self.shape[axis]), length)
            ducc0.fft.c2c(x, axes=(axis,), out=x, nthreads=threads)
            if self.spectra[axis].shape[1] < length:
                x = x.take(self._kept(axis), axis)
        return x

    def backward(self, x: Array, threads: int) -> Array:
        """A flat field. `x` is overwritten."""
        inverse = {"forward": False, "inorm": 2, "nthreads": threads}
        for axis, length in enumerate(self.lengths[:-1]):
            x = _spread(x, axis, self._kept(axis), length)
            ducc0.fft.c2c(x, axes=(axis,), out=x, **inverse)
            x = x[_along(axis, slice(self.shape[axis]))]
        x = x.reshape(-1, x.shape[-1])
        field = np.empty((len(x), self.shape[-1]))
        for block, buffer in self._row_blocks():
            buffer[:, : x.shape[1]] = x[block]
            rows = ducc0.fft.c2r(buffer, axes=(1,), lastsize=self.lengths[-1], **inverse)
            field[block] = rows[:, : self.shape[-1]]
        return field.ravel()
