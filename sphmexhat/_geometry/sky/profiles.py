"""Kernels that depend on the angle between two points, and their harmonic coefficients.

A kernel between fields of spins m and s is the sum over l of (2l + 1)/4 pi b_l d^l_ms(angle), with
Wigner's d: for two scalars, the Legendre polynomial. The sums are transforms on one meridian.
"""

from functools import lru_cache

import ducc0
import numpy as np

from ..._base.arrays import Array
from .rings import Rings

Spins = tuple[int, int]
"""(m, s), with s of zero or more and |m| no less than s."""


class Meridian:
    """Gauss-Legendre nodes that integrate exactly a product whose multipoles sum to `degree`."""

    def __init__(self, degree: int) -> None:
        count = degree // 2 + 1
        index = np.arange(count, dtype=np.uint64)
        self.rings = Rings(
            ducc0.misc.GL_thetas(count), index * 0 + 1, np.zeros(count), index, count
        )
        self.weights = ducc0.misc.GL_weights(count, 1)

    @staticmethod
    def _slot(size: int, spins: Spins) -> tuple[Array, Array, dict[str, object]]:
        """Empty coefficients, what fills the row of m with one harmonic alone, and their layout."""
        m, spin = abs(spins[0]), spins[1]
        alm = np.zeros((1 + bool(spin), m + 1, max(size, m + 1)), complex)
        pattern = (
            np.array([-0.5, -0.5j * np.sign(spins[0])]) if spin else np.array([0.5 if m else 1])
        )
        norm = np.sqrt((2 * np.arange(size) + 1) / (4 * np.pi)) * (np.arange(size) >= m)
        mstart = np.arange(m + 1, dtype=np.uint64) * np.uint64(alm.shape[2])
        return alm, np.outer(pattern, norm), {"lmax": alm.shape[2] - 1, "mstart": mstart}

    def profile(self, beam: Array, spins: Spins = (0, 0)) -> Array:
        """[node]: the kernel with coefficients `beam` [l]."""
        alm, pattern, layout = self._slot(beam.size, spins)
        alm[:, -1, : beam.size] = pattern * beam
        return self.rings.transform(alm.reshape(len(alm), -1), spins[1], 1, **layout).real

    def beam(self, profile: Array, size: int, spins: Spins = (0, 0)) -> Array:
        """[l]: the inverse of `profile`."""
        alm, pattern, layout = self._slot(size, spins)
        values = (profile * self.weights).astype(complex if spins[1] else float)
        self.rings.transpose(values, alm.reshape(len(alm), -1), spins[1], 1, **layout)
        summed = (alm[:, -1, :size] * pattern.conj()).real.sum(axis=0) * (1 + bool(spins[0]))
        return summed * 4 * np.pi / (2 * np.arange(size) + 1)


meridian = lru_cache(maxsize=8)(Meridian)


def kernel_product(a: Array, b: Array, lmax: int) -> Array:
    """[l]: the beam whose profile is the product of those of the scalar beams `a` and `b`."""
    nodes = meridian(a.size + b.size + lmax)
    return nodes.beam(nodes.profile(a) * nodes.profile(b), lmax + 1)
