"""The paper's filters on the sky, where a map can hold power beyond l = 3 nside - 1.

A quarter of the variance of white pixels lies there. The windows stop short of it, but a mask with
pixel-sized structure couples it into every scale. Its level is found from the masked map's
variance, less what a few wide bands of its pseudo-spectrum explain.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from ..._base.arrays import Array, inner, ratio
from ..._base.memo import Memo
from ..._base.progress import Track
from ..._core.components import autos
from ..._core.mean_product import MeanProduct
from ..._core.noise import Noise
from ..._core.operator import Prepared
from ..._core.statistic import Measurement
from .coupling import MaskCorrelations
from .rings import summed_power
from .sphere import Sphere

_EDGES = np.array([0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.96])  # over 3 nside
_LEAST_WIDTH = 4
_ROUNDS = 12
_NEGLIGIBLE = 0.1  # of an error bar
_SHAPE_ERROR = 0.02  # of a band's leak, since its spectrum is not flat
_DETECTION = (2.5, 3.5)  # standard errors, between which a level fades in


class _Coupled(NamedTuple):
    """What two masks do to the variance in each band."""

    windows: Array
    """[band, l]."""
    leak: Array
    """[band]: from beyond, for white pixels with N_l = 1."""
    weights: Array
    """[band and beyond]: from the variances to that N_l."""
    porosity: float
    """The share of their variance in the first band that is such a leak."""


@dataclass(eq=False)
class SkyFilters(MeanProduct):
    @cached_property
    def _skies(self) -> list[Sphere]:
        return cast(list[Sphere], self.bank.geometries)

    @cached_property
    def _bands(self) -> Array:
        """[band, l]: whether it lies there."""
        size = self.geometry.modes.size
        edges = [size]
        for edge in np.round(size * _EDGES[::-1]):
            if _LEAST_WIDTH <= edge <= edges[0] - _LEAST_WIDTH:
                edges.insert(0, int(edge))
        return np.searchsorted(edges, np.arange(size), "right") == np.arange(len(edges))[:, None]

    @cached_property
    def _porosity(self) -> Array:
        """[output]: about the share of white pixels' power that the mask brings from beyond."""
        shares = {}
        for one in self.bank.distinct:
            sky = cast(Sphere, one.geometry)
            top = 0 if sky.diagonal else sky.mask_spectrum(one.analysed_mask)[-_LEAST_WIDTH:]
            shares[one] = np.mean(top) * sky.weights.size / (4 * sky.weights.sum() * sky.pixel_area)
        return np.array([shares[self.bank.filters[one.field]] for one in self.components.outputs])

    def _analysed(self, sky: Sphere, field: Prepared) -> Prepared:
        """With plain sums over the pixels for coefficients, up to the band limit."""
        if not sky.iterations and field.coefficients.shape[-1] == sky.modes.size:
            return field
        plain = sky.without_iterations() or sky
        return replace(field, coefficients=plain.analyse(field.weighted, sky.modes.size - 1))

    def measure(
        self, fields: Sequence[Prepared], noises: Sequence[Noise], track: Track
    ) -> Measurement:
        found = super().measure(fields, noises, track)
        leak = self._porosity * cast(Array, found.masked_spectra)[:, -1]
        error = np.sqrt(self.white_scatter) * autos(found.moments) / self._unbeamed_norm
        if not (leak[:, None] > _NEGLIGIBLE * error).any():
            return found
        whole = list(map(self._analysed, self._skies, fields))
        if fields[0].coefficients.shape[-1] < self.geometry.modes.size:
            found = self.described(found.moments, whole, noises)
        return replace(found, variances=self._variances(whole))

    def _variances(self, fields: Sequence[Prepared]) -> Array:
        """[field, field, value or error, band and beyond]: the masked fields' covariance in each.

        It is the mean of those of E and of B, and zero between fields of unlike spin.
        """
        size, pixels, count = self.geometry.modes.size, self.geometry.weights.size, len(fields)
        variance = np.zeros((count, count, size + 1))
        for a, b in itertools.combinations_with_replacement(range(count), 2):
            if (sky := self._skies[a]).spin == self._skies[b].spin:
                first, second = (sky.coefficient_parts(fields[n].coefficients) for n in (a, b))
                own = np.sum(list(map(summed_power, first, second)), axis=0) / (4 * np.pi)
                rest = inner(fields[a].weighted, fields[b].weighted) / pixels - own.sum()
                variance[a, b] = variance[b, a] = np.append(own, rest) / len(first)
        modes = np.append(2 * np.arange(size) + 1, pixels - size**2)
        kept = np.sqrt([sky.f_sky * (1 + bool(sky.spin)) for sky in self._skies])
        squares = autos(variance)[:, None] * autos(variance) + variance**2
        squares /= np.outer(kept, kept)[..., None] * modes
        summed = np.pad(self._bands, (0, 1))
        summed[-1, -1] = True
        result = np.stack([variance @ summed.T, np.sqrt(np.abs(squares) @ summed.T)], axis=2)
        amplitudes = [field.amplitude for field in fields]
        return result * np.outer(amplitudes, amplitudes)[..., None, None]

    @cached_property
    def _masks(self) -> MaskCorrelations:
        return MaskCorrelations(self._skies, self.geometry.modes.size)

    @cached_property
    def _couplings(self) -> Memo[_Coupled]:
        return Memo(10**4)

    def _coupling(self, first: int, second: int, spin: int) -> _Coupled:
        masks, density = self._masks, self.geometry.multiplicity
        inside = self._bands * (self.geometry.modes >= spin)
        correlation = masks.between(first, second)
        windows = np.array([masks.coupled(x * density, correlation, (spin, spin)) for x in inside])
        total = masks.mean(first, second) * np.append(inside @ density, 1 / masks.sky.pixel_area)
        matrix = np.column_stack([windows @ inside.T, total[:-1]])
        matrix = np.vstack([matrix, total - matrix.sum(axis=0)])
        weights = ratio(np.linalg.pinv(ratio(matrix, total, 0))[-1], total[-1], 0)
        leak = total[:-1] - windows.sum(axis=1)
        return _Coupled(windows, leak, weights, float(ratio(leak[0], total[0], 0)))

    def _between(self, a: int, b: int) -> _Coupled:
        key = (*sorted(self._masks.place(self._skies[n]) for n in (a, b)), self._skies[a].spin)
        return self._couplings.get(key, self._coupling, *key)

    def _level(self, variances: Array, noises: Sequence[Noise], a: int, b: int) -> float:
        """The N_l beyond the band limit, less the noise's. It is zero unless it is detected."""
        weights, (value, error) = self._between(a, b).weights, variances[a, b]
        level = weights @ value
        if noises and a == b:
            level -= self._skies[a].white_level(noises[a].variance)
        doubt = np.hypot.reduce(weights * error) + _SHAPE_ERROR * np.abs(weights * value)[:-1].sum()
        return float(level * np.interp(ratio(abs(level), doubt, 0), _DETECTION, (0, 1)))

    @cached_property
    def _response(self) -> Array:
        """[output, row]: the moments of white pixels with N_l = 1, less their band-limited part."""
        sky, count = self._skies[0], len(self._skies)
        white = Noise(np.full(1, 1 / sky.pixel_area))
        limited = Noise(np.zeros(1), np.ones(sky.modes.size))
        return self.noise([white] * count).mean - self.noise([limited] * count).mean

    def beyond(self, variances: Array | None, noises: Sequence[Noise]) -> Array:
        result, by_field = np.zeros(self.norm.shape), self.components.by_field
        if variances is None:
            return result
        for a, b in zip(*np.nonzero(np.triu(variances[:, :, 0].any(axis=-1))), strict=True):
            if level := self._level(variances, noises, a, b):
                # Under two masks, only the structure that they share couples it.
                own = (self._between(a, a).porosity + self._between(b, b).porosity) / 2
                level *= float(ratio(self._between(a, b).porosity, own, 1).clip(0, 1))
                i, j = by_field[a], by_field[b]
                result[i, j] = result[j, i] = level * (self._response[i] + self._response[j]) / 2
        return result / self.norm

    def matched(
        self, spectrum: Array, variances: Array, noises: Sequence[Noise], a: int, b: int
    ) -> Array:
        windows, leak, *_ = self._between(a, b)
        (value, error), modes = variances[a, b, :, :-1], self.geometry.modes
        other = leak * self._level(variances, noises, a, b)
        if noises and a == b:
            other += self._skies[a].white_level(noises[a].variance) * (windows.sum(axis=1) + leak)
            other += 0 if noises[a].spectrum is None else windows @ noises[a].spectrum
        sign, size = np.sign(spectrum.sum()), np.abs(spectrum)
        wanted = np.maximum(sign * (value - other), error / 2)
        middle = self._bands @ modes / self._bands.sum(axis=1)
        for _ in range(_ROUNDS):
            size = size * np.interp(modes, middle, ratio(wanted, np.abs(windows @ size), 1))
        return sign * size
