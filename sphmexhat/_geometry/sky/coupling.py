"""How a mask couples multipoles (Hivon et al. 2002), summed over sub-bands."""

import itertools
from functools import cached_property

import numpy as np

from ..._base.arrays import Array, dot
from ..._base.memo import Memo
from .high_pass import HighPass
from .profiles import Spins, meridian
from .rings import Rings, summed_power
from .sphere import Sphere

_FAINTEST = 1e-4  # G_l, below which the filter is as good as ideal to first order

Masks = tuple[int, ...]
"""The product of one or two of the distinct masks, by their places."""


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
    """The correlation functions of some masks, for pseudo-spectra of `size` multipoles.

    They are those of the pixels as points, as far as any two multipoles can be coupled. So the
    coupling is exact for the sums over pixels, aliasing included.
    """

    def __init__(self, skies: list[Sphere], size: int) -> None:
        self.sky, self.size = skies[0], size
        self.masks = list({id(sky.weights): sky.weights for sky in skies}.values())
        self.nodes = meridian(2 * (size + self.sky.modes.size))
        self._means: Memo[float] = Memo(10**4)
        self._products: Memo[Array] = Memo(10**4)
        self._profiles: Memo[Array] = Memo(10**4)
        self._binary = [bool(np.array_equal(mask, mask > 0)) for mask in self.masks]

    def place(self, sky: Sphere) -> int:
        return next(i for i, mask in enumerate(self.masks) if mask is sky.weights)

    def mean(self, *places: int) -> float:
        """The mean of the product of these masks."""
        masks = [self.masks[i] for i in sorted(places)]
        return self._means.get(tuple(sorted(places)), dot, *masks) / masks[0].size

    def f_sky(self, a: int, b: int) -> float:
        """The share of the modes that two masks leave to their cross-spectrum."""
        return self.mean(a, b) ** 2 / (self.mean(a, a, b, b) or 1)

    def _analysed(self, mask: Array, lmax: int) -> Array:
        if not mask.any():
            return np.zeros((1, 1), "c8")
        rings = Rings.healpix(self.sky.nside).occupied(mask)
        return rings.adjoint(mask, lmax, self.sky.free_threads)

    def _spectrum(self, a: Array, b: Array) -> Array:
        size = min(len(a), len(b))
        power = summed_power(a[:size, :size], b[:size, :size])
        return power * self.sky.pixel_area**2 / (2 * np.arange(size) + 1)

    @cached_property
    def spectra(self) -> dict[tuple[int, int], Array]:
        """[l], for each pair of masks."""
        lmax, result = self.size + self.sky.modes.size - 2, {}
        alms = [self._analysed(mask, lmax) for mask in self.masks]
        for a, b in itertools.combinations_with_replacement(range(len(alms)), 2):
            result[a, b] = result[b, a] = self._spectrum(alms[a], alms[b])
            if a == b and self._binary[a]:  # it is its own square
                self._products.get((a, a), np.array, alms[a][: self.size + 1, : self.size + 1])
        return result

    def between(self, a: int, b: int) -> Array:
        """[node]: the correlation function of two masks."""
        return self._profiles.get(frozenset((a, b)), self.nodes.profile, self.spectra[a, b])

    def between_products(self, first: Masks, second: Masks) -> Array:
        """[node]: the correlation function of two products of two masks."""

        def product(a: int, b: int) -> Array:
            return self._analysed(self.masks[a] * self.masks[b], self.size)

        alms = (self._products.get(pair, product, *pair) for pair in (first, second))
        return self.nodes.profile(self._spectrum(*alms))

    def coupled(self, weights: Array, correlation: Array, kind: Spins) -> Array:
        """[l]: the mean of a weighted sum of a pseudo-spectrum, per unit of the spectrum."""
        nodes, density = self.nodes, self.sky.multiplicity
        product = nodes.profile(weights / density[: weights.size], kind) * correlation
        return nodes.beam(product, density.size, kind) * density

    @property
    def resolution(self) -> int:
        """A width in l that each mask surely lets one tell apart."""
        spectra = (self.spectra[i, i][: self.sky.modes.size] for i in range(len(self.masks)))
        shares = (np.cumsum(one * (2 * np.arange(one.size) + 1)) for one in spectra)
        return max(4, *(2 * int(np.searchsorted(share, 0.6 * share[-1])) for share in shares))


class Coupling:
    """The coupling of ideal filters, for sub-bands whose `edges` cover every multipole from 2."""

    def __init__(self, masks: MaskCorrelations, edges: Array) -> None:
        self.masks, self.edges, size = masks, edges, masks.size
        self.means = np.pad(band_means(edges, size), (0, 1))
        """[sub-band and beyond, l and beyond]."""
        self.means[-1, -1] = 1
        self._density = masks.sky.multiplicity
        self._overlaps: Memo[Array] = Memo(10**4)
        self._rows: Memo[dict[int, Array]] = Memo(10**4)
        self._near_gaps: Memo[tuple[Array, Array]] = Memo(10**4)

    def _summed(
        self, a: HighPass, b: HighPass, scale: int, correlation: Array, factor: Array | float = 1.0
    ) -> Array:
        """[component, sub-band and beyond, l]: `coupled`, for the multipoles of one filter scale
        times a `factor`. The second component, for two fields of spin 2, is the leak of E into B.
        """
        spins = sorted((a.sky.spin, b.sky.spin), reverse=True)
        kinds = [(2, 2), (-2, 2)] if spins[1] else [(spins[0], 0)]
        weights = (self.means * a.restore[0] * b.restore[0] * a.ladder.taken(scale))[:-1, :-1]
        weights = weights * factor
        rows = np.zeros((len(kinds), len(self.means), self._density.size))
        for index in np.flatnonzero(weights.any(axis=1)):
            own = weights[index, : self.edges[index + 1]]
            rows[:, index] = [self.masks.coupled(own, correlation, kind) for kind in kinds]
        return np.array([rows[0] + rows[1], rows[0] - rows[1]]) / 2 if spins[1] else rows

    def _key(self, a: HighPass, b: HighPass) -> frozenset[tuple[int, int]]:
        return frozenset((self.masks.place(one.sky), one.sky.spin) for one in (a, b))

    def rows(self, a: HighPass, b: HighPass) -> dict[int, Array]:
        """For each filter scale, [component, sub-band and beyond, l]: its part of the windows."""
        return self._rows.get(self._key(a, b), self._computed, a, b)

    def _computed(self, a: HighPass, b: HighPass) -> dict[int, Array]:
        places, ladder, result = [self.masks.place(one.sky) for one in (a, b)], a.ladder, {}
        correlation, spin = self.masks.between(*places), a.sky.spin
        for scale in ladder.ranges:
            rows = self._summed(a, b, scale, correlation)
            if scale == ladder.top and spin == b.sky.spin:
                within = self.masks.coupled(self._density[: ladder.size], correlation, (spin, spin))
                rows[:, -1] = (self.masks.mean(*places) * self._density - within) / len(rows)
            result[scale] = rows * (1 - a.gaussians[scale]) * (1 - b.gaussians[scale])
        return result

    def near_gaps(self, a: HighPass, b: HighPass, scale: int) -> tuple[Array, Array]:
        """What the real filter adds to the `rows` of a scale, to first order in the mask's power:
        the cross term between the ideal filter and their difference, and the square of that.

        Where the mask's multipole L takes l' to l, the difference is G_L G_l' - G_l.
        """
        return self._near_gaps.get((self._key(a, b), scale), self._first_order, a, b, scale)

    def _first_order(self, a: HighPass, b: HighPass, scale: int) -> tuple[Array, Array]:
        g, masks = np.sqrt(a.gaussians[scale] * b.gaussians[scale]), self.masks
        if not scale:
            return (np.zeros(self.rows(a, b)[scale].shape),) * 2
        places = masks.place(a.sky), masks.place(b.sky)
        beam, spectrum = masks.sky.gaussian(a.ladder.sigma[scale - 1]), masks.spectra[places]
        size, own = min(beam.size, spectrum.size), g[: masks.size]
        correlations = [masks.between(*places)]
        correlations += [masks.nodes.profile(spectrum[:size] * beam[:size] ** n) for n in (1, 2)]

        def term(of_mask: int, of_row: int) -> Array:
            """The coupling, with these powers of G_L and of G_l."""
            return self._summed(a, b, scale, correlations[of_mask], own**of_row * (own > _FAINTEST))

        cross = g * term(1, 0) - term(0, 1)
        square = g**2 * term(2, 0) - 2 * g * term(1, 1) + term(0, 2)
        return 2 * (1 - g) * cross, square

    def white(self, sky: Sphere) -> Array:
        """[sub-band and beyond]: what pixel noise of N_l = 1 gives, without a mask or a filter."""
        within = self._density[sky.spin : self.masks.size].sum()
        return np.append(self.means[:-1].sum(axis=1), 1 / sky.pixel_area - within)

    def beyond(self, a: Sphere, b: Sphere) -> Array:
        """[sub-band and beyond]: what that noise gives under two masks by its higher multipoles."""
        masks, size, spin = self.masks, self.masks.size, a.spin
        places, density = (masks.place(a), masks.place(b)), self._density[spin:size]
        product = masks.nodes.profile(np.ones(size), (spin, spin)) * masks.between(*places)
        coupled, mean = masks.nodes.beam(product, size, (spin, spin)), masks.mean(*places)
        lower = np.append(coupled, density @ (mean - coupled[spin:]))
        return mean * self.white(a) - self.means @ lower

    @cached_property
    def _flat_profiles(self) -> Array:
        return np.array(
            [
                self.masks.nodes.profile((np.arange(b) >= a) / (b - a) / self._density[:b])
                for a, b in itertools.pairwise(self.edges)
            ]
        )

    def overlap(self, first: Masks, second: Masks) -> Array:
        """[sub-band, sub-band]: one of Wick's two terms in the covariance of pseudo-spectra.

        It is per unit of a flat D_l, for fields that are correlated in two pairs under these masks.
        The masks' kernel is taken to be narrow beside the spectrum's features (Efstathiou 2004).
        """

        def computed(*pairs: Masks) -> Array:
            weights = self.masks.between_products(*pairs) * self.masks.nodes.weights / (4 * np.pi)
            return self._flat_profiles * weights @ self._flat_profiles.T

        pairs = sorted(tuple(sorted(pair)) for pair in (first, second))
        return self._overlaps.get(tuple(pairs), computed, *pairs)
