"""Weights on a coarse grid that reproduce sums of smooth fields over the kept pixels.

A smooth field at a pixel is an interpolation of its values on the grid, so its sum over pixels
is a weighted sum over the grid: the weights are the mask put through the transposed
interpolation. Mask edges thus keep their full resolution. The kernel is a sinc under a
Gaussian, which is short enough never to reach deep into a gap, where S is undefined.
"""

import ducc0
import numpy as np
from scipy.sparse import csr_array
from scipy.special import erfc

from ..._base.arrays import Array
from .rings import Rings

_WIDTH = 2.0  # of the Gaussian, in grid steps
_REACH = 10  # of the kernel, in grid steps
_ROWS = 128  # handled at a time
_SHARED_M = 1024  # the mask's ring transforms are kept up to here, for all the wide scales


class Quadrature:
    """For `weights` on the rings `pixels`."""

    def __init__(self, pixels: Rings, weights: Array) -> None:
        self.pixels, self.weights = pixels, weights
        self._shared: Array | None = None

    def _fourier(self, block: Array, mmax: int, threads: int) -> Array:
        if mmax > _SHARED_M:
            return self.pixels.select(block).fourier(self.weights, mmax, threads)
        if self._shared is None:
            self._shared = self.pixels.fourier(self.weights, _SHARED_M, threads)
        return self._shared[block, : mmax + 1]

    def __call__(self, count: int, threads: int) -> Array:
        """[site]: the weights on `Rings.equiangular(count)`."""
        pixels, weights = self.pixels, self.weights
        nphi = 2 * count
        mmax = int(0.9 * nphi)
        omega = np.arange(mmax + 1) * 2 * np.pi / nphi
        along = (erfc((omega - np.pi) * _WIDTH / np.sqrt(2)) / 2).astype(weights.dtype)
        position = pixels.theta * count / np.pi - 0.5
        result = np.zeros((count, nphi), weights.dtype)
        for block in np.array_split(np.arange(position.size), -(-position.size // _ROWS)):
            rows = np.floor(position[block, None]).astype(int) + np.arange(1 - _REACH, _REACH + 1)
            offset = position[block, None] - rows
            across = np.sinc(offset) * np.exp(-0.5 * (offset / _WIDTH) ** 2)
            across /= across.sum(axis=1, keepdims=True)
            first, last = rows.min(), rows.max()
            entries = (rows.ravel() - first, np.repeat(np.arange(block.size), 2 * _REACH))
            spread = csr_array((across.ravel().astype(weights.dtype), entries))
            fourier = self._fourier(block, mmax, threads)
            fourier = (spread @ fourier.view(weights.dtype)).view(fourier.dtype) * along
            fourier[:, nphi - mmax : count + 1] += fourier[:, mmax : count - 1 : -1].conj()
            values = ducc0.fft.c2r(
                fourier[:, : count + 1], axes=(1,), lastsize=nphi, forward=False, inorm=2,
                nthreads=threads,
            )  # fmt: skip
            for row, line in zip(range(first, last + 1), values, strict=True):
                if 0 <= row < count:
                    result[row] += line
                else:  # past a pole: the same ring again, half a turn on
                    result[(-1 - row) % count] += np.roll(line, count)
        return result.ravel()
