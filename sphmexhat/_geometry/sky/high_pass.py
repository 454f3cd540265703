"""Pseudo-spectra of maps from which the large scales have been taken, so that they cannot leak.

On the kept pixels, H = t - G*(M t) / G*M. Each multipole of M H is taken from the narrowest
Gaussian of a ladder that has l sigma >= 1.3, and divided by the full-sky response (1 - G_l).
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import cast

import numpy as np

from ..._base.arrays import Array, dot
from ..._base.progress import Track
from ..._core.filters import FilterBank
from ..._core.operator import MASK_FLOOR, Field
from .rings import filtered, summed_power
from .sphere import Sphere

_LEAST_PRODUCT = 1.3  # l sigma
_STEP = 4
_LOWEST_RUNG = 6  # l; below it, the mean is all that is taken out


def ladder_for_bands(nside: int) -> Array:
    """The Gaussians' widths in radians, widest first. The narrowest is 2.5 pixels."""
    starts = max(nside / 2, _LOWEST_RUNG) / _STEP ** np.arange(8.0)
    return _LEAST_PRODUCT / starts[starts >= _LOWEST_RUNG][::-1]


def width_at(ell: Array, ladder: Array) -> Array:
    """That of the Gaussian which each multipole is taken with; pi where there is none."""
    return np.append(np.pi, ladder)[
        np.searchsorted(np.round(_LEAST_PRODUCT / ladder), ell, "right")
    ]


class HighPass:
    """For a bank whose scales are a `ladder_for_bands`. Rung 0 is the map unfiltered."""

    def __init__(self, bank: FilterBank, size: int | None = None) -> None:
        self.bank = bank
        self.skies = [cast(Sphere, one.geometry) for one in bank.filters]
        sigma = bank.geometry.sigma
        self.size = size or bank.geometry.modes.size
        """How many multipoles its spectra have."""
        starts = [
            0,
            *np.minimum(np.round(_LEAST_PRODUCT / sigma), self.size).astype(int),
            self.size,
        ]
        self.ranges = [range(a, b) for a, b in itertools.pairwise(starts)]
        self.rung = np.repeat(np.arange(len(self.ranges)), [len(one) for one in self.ranges])
        """[l]: the rung that it is taken from."""
        self.gaussians = np.array(
            [
                [np.zeros(sky.modes.size), *(sky.gaussian(s, sky.spin) for s in sigma)]
                for sky in self.skies
            ]
        )
        """[field, rung, l]."""
        response = 1 - self.gaussians[:, self.rung, np.arange(self.size)]
        self.restore = 1 / response
        """[field, l]."""
        self._gains: dict[tuple[int, int], Array] = {}

    @property
    def rungs(self) -> list[int]:
        return [rung for rung, multipoles in enumerate(self.ranges) if multipoles]

    def _beam(self, field: int, rung: int) -> Array:
        sky = self.skies[field]
        return self.gaussians[field, rung, : sky.lmax(sky.sigma[rung - 1]) + 1]

    def _gain(self, field: int, rung: int) -> Array:
        """M / G*M."""
        if (gain := self._gains.get((field, rung))) is None:
            sky, operator = self.skies[field], self.bank.filters[field]
            sigma = sky.sigma[rung - 1]
            beam = sky.gaussian(sigma)[: sky.lmax(sigma) + 1]
            gain = sky.rings.synthesis(filtered(operator.analysed_mask, beam), sky.free_threads)
            gain[gain < MASK_FLOOR * gain.max()] = np.inf
            np.divide(sky.weights, gain, out=gain)
            if (len(self._gains) + 1) * gain.nbytes <= operator.budget:
                self._gains[field, rung] = gain
        return gain

    def coefficients(self, field: int, rung: int, data: Field) -> Array:
        """Those of M H, over the field's amplitude, as far as the rung serves."""
        sky, size = self.skies[field], self.ranges[rung].stop
        if not rung:
            return np.ascontiguousarray(data.coefficients[..., :size, :size])
        smooth = filtered(data.coefficients, self._beam(field, rung))
        values = sky.rings.synthesis(smooth, sky.free_threads, sky.spin)
        values *= self._gain(field, rung)
        return sky.analyse(np.subtract(data.weighted, values, out=values), size - 1)

    def adjoint(self, field: int, by_rung: Iterator[tuple[int, Array]]) -> Array:
        """The transpose of the map from a field's samples to its `coefficients` on some rungs."""
        sky = self.skies[field]
        total = np.zeros(
            sky.weights.size,
            np.result_type(sky.weights, np.complex64) if sky.spin else sky.weights.dtype,
        )
        for rung, alm in by_rung:
            total += (values := sky.analyse_adjoint(alm))
            if rung:
                beam = self._beam(field, rung)
                smooth = sky.analyse(values * self._gain(field, rung), beam.size - 1)
                total -= sky.rings.synthesis(filtered(smooth, beam), sky.free_threads, sky.spin)
        total = sky.weigh(total)
        return total if sky.spin else total - sky.weights * (dot(total) / dot(sky.weights))

    def power(self, rung: int, analysed: Sequence[Array]) -> Array:
        """[output, output, l]: on the rung's multipoles, from each field's coefficients."""
        ell = self.ranges[rung]
        parts: list[Array] = []
        restore = []
        for i, alm in enumerate(analysed):
            field = i % len(self.skies)
            parts += (own := self.skies[field].coefficient_parts(alm))
            restore += [self.restore[field]] * len(own)
        result = np.zeros((len(parts), len(parts), self.size))
        for i, j in itertools.combinations_with_replacement(range(len(parts)), 2):
            result[i, j, ell] = result[j, i, ell] = summed_power(parts[i], parts[j])[ell]
        return result * np.array(restore)[:, None] * restore / (2 * np.arange(self.size) + 1)

    def spectra(self, fields: Sequence[Field], track: Track = iter) -> Array:
        """[output, output, l]: the pseudo-spectra, each multipole from its own rung."""
        count, amplitudes = len(self.skies), self.bank.amplitudes(fields)
        total = sum(
            self.power(
                rung, [self.coefficients(i % count, rung, one) for i, one in enumerate(fields)]
            )
            for rung in track(self.rungs)
        )
        return total * np.outer(amplitudes, amplitudes)[..., None]
