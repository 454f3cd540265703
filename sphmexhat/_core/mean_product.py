"""The paper's statistic: the mean product of two filtered fields, one row a scale."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._base.arrays import Array, digest
from .._base.progress import Track
from . import smooth_spectra
from .components import autos
from .covariance import enough_modes, mode_overlap
from .geometry import Geometry
from .noise import Noise, NoiseMoments, white_noise_moments
from .operator import Field
from .statistic import Measurement, Statistic
from .windows import WindowStore

_MOST_LOST = 1e-2
_MOST_NOISES = 64


def _pseudo_spectrum(geometry: Geometry, field: Field) -> Array | None:
    """[mode]: the smoothed spectrum of the masked field, if the geometry has it at hand."""
    plain = geometry.pseudo_spectrum(field.coefficients, field.coefficients)
    if plain is None:
        return None
    whole = smooth_spectra.with_remainder(geometry, plain * field.amplitude**2, field.variance)
    return smooth_spectra.smooth(geometry, whole)


@dataclass(eq=False)
class MeanProduct(Statistic):
    store: WindowStore
    """The windows before any beam, which auto- and cross-spectra share."""

    @property
    def k(self) -> Array:
        return self.geometry.k

    def moments(self, fields: Sequence[Field], track: Track = iter) -> Array:
        return self.bank.moments(fields, track)

    def measure(
        self, fields: Sequence[Field], noises: Sequence[Noise], track: Track
    ) -> Measurement:
        moments, noise = self.moments(fields, track), self.noise(noises)
        own = [_pseudo_spectrum(self.geometry, field) for field in fields]
        measured = own[0] is not None
        spectra = np.array(own) if measured else self.spectra_of(autos(moments))
        total = moments.copy()
        if not self.cross:
            np.maximum(autos(total), noise.mean, out=autos(total))
        covariance = self.counted_covariance(spectra, total, noise)
        return Measurement(moments, noise, spectra, covariance, measured)

    @cached_property
    def _white_noises(self) -> dict[str, NoiseMoments]:
        return {}

    def _white_noise(self, variances: list[Array]) -> NoiseMoments:
        key = digest(*variances)
        if key not in self._white_noises:
            if len(self._white_noises) > _MOST_NOISES:
                self._white_noises.clear()
            self._white_noises[key] = white_noise_moments(self.bank.filters[0], variances)
        return self._white_noises[key]

    def noise(self, noises: Sequence[Noise]) -> NoiseMoments:
        if not noises:
            return NoiseMoments.zeros(len(self.components.outputs), self.k.size)
        result = self._white_noise([noise.variance for noise in noises]).take(range(len(noises)))
        for mean, noise in zip(result.mean, noises, strict=True):
            if noise.spectrum is not None:
                mean += self.store.windows.mean @ noise.spectrum
        return result

    def _passbands(self) -> Array:
        """[output, output, scale, mode]."""
        fields = [output.field for output in self.components.outputs]
        return np.array([[self.bank.passband(a, b) for b in fields] for a in fields])

    def norms(self, beams: Array) -> Array:
        passbands = self._passbands()
        correction = self.geometry.filter_power / self.geometry.passband.sum(axis=1)
        return np.einsum("ijl,ijsl->ijs", beams, passbands) * correction

    @cached_property
    def passband(self) -> Array:
        rows = self.components.select(self._passbands() * self.beams[:, :, None])
        return self.spread_over_models(rows / rows.sum(axis=2, keepdims=True))

    @property
    def windows(self) -> Array:
        beams = self.components.select(self.beams)[0]
        return self.normalise((self.store.windows.mean * beams).T).T

    def window_covariance(self, model: Array, power: Array) -> Array:
        observed = self.components.select(self.observed(model))[0]
        return self.store.windows.covariance(observed) * np.outer(power, power)

    def mode_overlap(self, shapes: Array) -> Array:
        geometry = self.geometry
        return mode_overlap(geometry.response * shapes[0], geometry.multiplicity, geometry.volume)

    @property
    def usable(self) -> Array:
        return np.array(
            [
                one.geometry.resolved & enough_modes(one.geometry) & (one.lost < _MOST_LOST)
                for one in self.bank.filters
            ]
        )
