"""The spherical harmonics as a basis: scalar ones for a real field, and of spin 2 for Q + iU."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from ..._base.arrays import Array
from ..._core.basis import Basis
from .rings import Rings


@lru_cache(maxsize=16)
def multipoles(size: int) -> Array:
    """The l of each coefficient, in healpy's order."""
    return np.concatenate([np.arange(m, size, dtype=np.intp) for m in range(size)])


class Harmonics(Basis):
    """The first `size` multipoles on some rings, in healpy's order. An m > 0 stands for -m too."""

    def __init__(self, rings: Rings, size: int, threads: Callable[[], int]) -> None:
        self.rings, self.size, self.threads, self.mode = rings, size, threads, multipoles(size)

    def expand(self, coefficients: Array) -> Array:
        alm = coefficients.copy()
        alm[:, self.size :] *= np.sqrt(0.5, dtype=alm.real.dtype)
        alm[:, : self.size].imag = 0
        return self.rings.transform(alm, 2 * len(alm) - 2, self.threads(), lmax=self.size - 1)

    def project(self, field: Array) -> Array:
        spin = 2 * (field.dtype.kind == "c")
        alm = np.zeros((1 + bool(spin), self.mode.size), np.result_type(field.dtype, np.complex64))
        self.rings.transpose(field, alm, spin, self.threads(), lmax=self.size - 1)
        alm[:, self.size :] *= np.sqrt(2, dtype=alm.real.dtype)
        return alm

    def unit(self, phase: Array) -> Array:
        values = super().unit(phase)
        values[:, : self.size] = np.where(values[:, : self.size].real < 0, -1, 1)
        return values
