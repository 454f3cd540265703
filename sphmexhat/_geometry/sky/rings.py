"""Spherical-harmonic transforms on sets of rings, by ducc0.

Coefficients are square arrays [m, l], zero for l < m, so that truncating is a slice and
filtering a product with a row.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import ducc0
import numpy as np

from ..._base.arrays import Array
from ..._core.geometry import orthonormal

_BLOCK = 64  # values of m handled at a time, which skips most of the empty triangle


def _layout(lmax: int) -> dict[str, Any]:
    return {"lmax": lmax, "mstart": np.arange(lmax + 1, dtype=np.uint64) * np.uint64(lmax + 1)}


def _components(field: Array) -> Array:
    """[component, point]: a view of a real field, or of the two parts of a complex one."""
    return field.view(field.real.dtype).reshape(field.size, -1).T


@dataclass(frozen=True)
class Rings:
    """Rings of equally spaced points, and where they stand in a flat array of `size` values."""

    theta: Array
    nphi: Array
    phi0: Array
    ringstart: Array
    size: int

    @staticmethod
    @lru_cache(maxsize=16)
    def healpix(nside: int) -> "Rings":
        return Rings(**ducc0.healpix.Healpix_Base(nside, "RING").sht_info(), size=12 * nside**2)

    @staticmethod
    def equiangular(count: int) -> "Rings":
        """`count` rings of 2 `count` points, half a step off the poles."""
        index = np.arange(count, dtype=np.uint64)
        nphi = np.full(count, 2 * count, dtype=np.uint64)
        theta = (index + 0.5) * np.pi / count
        return Rings(theta, nphi, np.zeros(count), index * nphi, 2 * count**2)

    @staticmethod
    def through(theta: Array, phi: Array) -> "Rings":
        """Rings through a list of points. Runs at one colatitude must be equally spaced."""
        start = np.flatnonzero(np.diff(theta, prepend=-1))
        nphi = np.diff(start, append=theta.size).astype(np.uint64)
        return Rings(theta[start], nphi, phi[start], start.astype(np.uint64), theta.size)

    def select(self, which: Any) -> "Rings":
        """Some of the rings. The others are read as zero and written as zero."""
        names = ("theta", "nphi", "phi0", "ringstart")
        return replace(self, **{name: getattr(self, name)[which] for name in names})

    def occupied(self, weights: Array) -> "Rings":
        """The rings that carry weight."""
        return self.select(np.logical_or.reduceat(weights != 0, self.ringstart.astype(np.intp)))

    def _where(self) -> dict[str, Array]:
        return {"nphi": self.nphi, "phi0": self.phi0, "ringstart": self.ringstart}

    def synthesis(self, alm: Array, threads: int, spin: int = 0) -> Array:
        """The field at the points. With spin, `alm` is [E or B, m, l], and the field complex."""
        flat = alm.reshape(1 + bool(spin), -1)
        return self.transform(flat, spin, threads, **_layout(alm.shape[-1] - 1))

    def adjoint(self, field: Array, lmax: int, threads: int, spin: int = 0) -> Array:
        """The sum over the points of the field times each conjugate harmonic."""
        shape = (2,) * bool(spin) + (lmax + 1, lmax + 1)
        alm = np.zeros(shape, np.result_type(field.dtype, np.complex64))
        self.transpose(field, alm.reshape(1 + bool(spin), -1), spin, threads, **_layout(lmax))
        return alm

    def fourier(self, field: Array, mmax: int, threads: int) -> Array:
        """[ring, m]: the sum along each ring of the field times exp(-i m phi)."""
        return ducc0.sht.map2leg(map=field[None], mmax=mmax, nthreads=threads, **self._where())[0]

    def from_fourier(self, fourier: Array, threads: int) -> Array:
        """[field, point]: the fields whose series along the rings are [field, ring, m]."""
        fields = np.zeros((len(fourier), self.size), fourier.real.dtype)
        return ducc0.sht.leg2map(leg=fourier, map=fields, nthreads=threads, **self._where())

    def dipole_fields(self, threads: int) -> Iterator[Array]:
        """The three dipoles."""
        alm = np.zeros((3, 2, 2), complex)
        alm[[0, 1, 2], [1, 1, 0], 1] = 1, 1j, 1
        return (self.synthesis(one, threads) for one in alm)

    def dipoles(self, weights: Array, threads: int) -> list[Array]:
        """The three dipoles, as templates under the weights."""
        return orthonormal(self.dipole_fields(threads), weights).weighted

    def transform(self, alm: Array, spin: int, threads: int, **layout: Any) -> Array:
        """The field of flat coefficients [component, ...]: Q + iU, or the like, if it has spin."""
        field = np.zeros(self.size, alm.dtype if spin else alm.real.dtype)
        ducc0.sht.synthesis(
            alm=alm, map=_components(field), theta=self.theta, spin=spin, nthreads=threads,
            **self._where(), **layout,
        )  # fmt: skip
        return field

    def transpose(self, field: Array, alm: Array, spin: int, threads: int, **layout: Any) -> None:
        """Fill `alm` with the transpose of `transform`."""
        ducc0.sht.adjoint_synthesis(
            map=_components(np.ascontiguousarray(field)), alm=alm, theta=self.theta, spin=spin,
            nthreads=threads, **self._where(), **layout,
        )  # fmt: skip


def filtered(alm: Array, beam: Array) -> Array:
    """The coefficients [..., m, l] times `beam` [l], cut at its length."""
    size, real = beam.size, alm.real.dtype
    result = np.zeros((*alm.shape[:-2], size, 2 * size), real)
    twice = np.repeat(beam.astype(real), 2)
    for m in range(0, size, _BLOCK):
        block = np.s_[..., m : min(m + _BLOCK, size), 2 * m : 2 * size]
        np.multiply(alm.view(real)[block], twice[2 * m :], out=result[block])
    return result.view(alm.dtype)


def summed_power(a: Array, b: Array) -> Array:
    """[l]: the sum over all m, negative ones too, of a times conjugate b."""
    total = np.zeros(2 * len(a))
    x, y = a.view(a.real.dtype), b.view(b.real.dtype)
    for m in range(0, len(a), _BLOCK):
        block = np.s_[m : m + _BLOCK, 2 * m :]
        total[2 * m :] += np.einsum("ml,ml->l", x[block], y[block])
    return (2 * total - x[0] * y[0]).reshape(-1, 2).sum(axis=1)
