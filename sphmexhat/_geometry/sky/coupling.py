"""How a mask couples multipoles (Hivon et al. 2002), summed over bands, and its inverse."""

import itertools
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..._base.arrays import Array, dot
from ..._core.components import TURNS
from .high_pass import HighPass
from .profiles import meridian
from .rings import summed_power


def band_means(edges: Array, size: int) -> Array:
    """[band, l]: what turns C_l into each band's mean D_l, as a C_l at the band's centre."""
    ell, centre = np.arange(size), centres(edges)[:, None]
    inside = (ell >= edges[:-1, None]) & (ell < edges[1:, None])
    return inside * ell * (ell + 1) / (centre * (centre + 1) * np.diff(edges)[:, None])


def centres(edges: Array) -> Array:
    return (edges[:-1] + edges[1:] - 1) / 2


def flat_bands(edges: Array, size: int) -> Array:
    """[band, l]: the C_l whose D_l is flat within one band, and whose `band_means` is 1 there."""
    means = band_means(edges, size)
    return np.divide(1, means * np.diff(edges)[:, None], out=np.zeros(means.shape), where=means > 0)


class MaskCorrelations:
    """The correlation functions of the masks of a `HighPass`.

    They are those of the pixels as points, to twice the highest multipole. So the coupling is
    exact for the sums over pixels, aliasing included.
    """

    def __init__(self, high_pass: HighPass) -> None:
        self.skies, self.size = high_pass.skies, high_pass.size
        self.nodes = meridian(4 * self.size)

    def _of(self, masks: Sequence[Array], lmax: int) -> dict[tuple[int, int], Array]:
        distinct = {id(mask): mask for mask in masks}
        sky = self.skies[0]
        everywhere = type(sky.rings).healpix(sky.nside)
        alms = {
            key: everywhere.occupied(m).adjoint(m, lmax, sky.free_threads)
            for key, m in distinct.items()
        }
        factor, result = sky.pixel_area**2 / (2 * np.arange(lmax + 1) + 1), {}
        for a, b in itertools.combinations_with_replacement(range(len(masks)), 2):
            power = summed_power(alms[id(masks[a])], alms[id(masks[b])])
            result[a, b] = result[b, a] = self.nodes.profile(power * factor)
        return result

    @cached_property
    def of_masks(self) -> dict[tuple[int, int], Array]:
        """[node], for each pair of fields."""
        return self._of([sky.weights for sky in self.skies], 2 * self.size - 2)

    @property
    def resolution(self) -> int:
        """A width in l that the masks surely let one tell apart."""
        spectra = (self.nodes.beam(profile, self.size) for profile in self.of_masks.values())
        shares = (np.cumsum(np.abs(one) * (2 * np.arange(self.size) + 1)) for one in spectra)
        return max(4, *(2 * int(np.searchsorted(share, 0.6 * share[-1])) for share in shares))

    @cached_property
    def of_squares(self) -> tuple[Array, float]:
        """[node]: that of the common mask's square, over its squared mean; and its f_sky."""
        square = np.minimum(self.skies[0].weights, self.skies[-1].weights) ** 2
        same = np.array_equal(square, self.skies[0].weights)
        profile = self.of_masks[0, 0] if same else self._of([square], self.size)[0, 0]
        mean = dot(square) / square.size
        return profile / mean**2, mean**2 * square.size / dot(square, square)


class Coupling:
    """That of bands with these `edges`, which cover every multipole from 2."""

    def __init__(self, high_pass: HighPass, masks: MaskCorrelations, edges: Array) -> None:
        self.high_pass, self.masks, self.edges = high_pass, masks, edges
        self.means = band_means(edges, high_pass.size)
        self._rows: dict[tuple[int, int], Array] = {}

    def _coupled(self, a: int, b: int) -> Array:
        """[component, band, l]: the mean of each band, per unit of the spectrum at l.

        The second component, for two fields of spin 2, is the leak between E and B.
        """
        high_pass, nodes, size = self.high_pass, self.masks.nodes, self.high_pass.size
        spins = sorted((high_pass.skies[a].spin, high_pass.skies[b].spin), reverse=True)
        kinds = [(2, 2), (-2, 2)] if spins[1] else [(spins[0], 0)]
        density = (2 * np.arange(size) + 1) / (4 * np.pi)
        weights = self.means * high_pass.restore[a] * high_pass.restore[b] / density
        response = (1 - high_pass.gaussians[a]) * (1 - high_pass.gaussians[b]) * density
        rows = np.zeros((len(kinds), len(weights), size))
        for band, (start, stop) in enumerate(itertools.pairwise(self.edges)):
            for rung in np.unique(high_pass.rung[start:stop]):
                own = (weights[band] * (high_pass.rung == rung))[:stop]
                for row, kind in zip(rows, kinds, strict=True):
                    product = nodes.profile(own, kind) * self.masks.of_masks[a, b]
                    row[band] += nodes.beam(product, size, kind) * response[rung]
        return np.array([rows[0] + rows[1], rows[0] - rows[1]]) / 2 if spins[1] else rows

    def matrix(self, a: int, b: int) -> Array:
        """[part of a, part of b, band, source of a, source of b, l], for the fields a and b."""
        key = (min(a, b), max(a, b))
        if key not in self._rows:
            self._rows[key] = self._coupled(*key)
        rows = self._rows[key]
        left, right = (TURNS[self.high_pass.skies[f].spin][..., : len(rows)] for f in (a, b))
        return np.einsum("iac,jbc,cnl->ijnabl", left, right, rows)

    @cached_property
    def overlap(self) -> Array:
        """[band, band]: the relative covariance of the bands of a spectrum whose D_l is flat.

        The mask's kernel is taken to be narrow beside the spectrum's features (Efstathiou 2004).
        """
        nodes, density = self.masks.nodes, (2 * np.arange(self.high_pass.size) + 1) / (4 * np.pi)
        profiles = np.array(
            [
                nodes.profile((np.arange(stop) >= start) / (stop - start) / density[:stop])
                for start, stop in itertools.pairwise(self.edges)
            ]
        )
        weighted = profiles * (self.masks.of_squares[0] * nodes.weights / (2 * np.pi))
        return weighted @ profiles.T
