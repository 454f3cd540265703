"""From prepared fields to power and covariance, for any geometry."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._base.arrays import Array, digest, ratio
from .._base.errors import InputError, warn
from .._base.progress import tracker
from . import smooth_spectra as shapes
from .covariance import covariance, enough_modes
from .geometry import Geometry
from .noise import Noise, noise_moments
from .operator import Field, MaskedFilter, Track
from .porosity import rough_bias
from .windows import Windows, compute_windows

# Squared beam at a filter's peak, below which the scale is not reliable; and averaged under
# the filter, below which it is refused.
LEAST_BEAM = 0.01
_VANISHED_BEAM = 1e-5
_MOST_LOST = 1e-2

# By the power of ten between measured power and theory.
_LIKELY_UNITS = {
    -12: "if the theory is in uK^2, the map is probably in K",
    -6: "if the theory is in uK^2, the map is probably in mK",
    6: "if the map is in uK, the theory is probably in mK^2",
    12: "if the map is in uK, the theory is probably in K^2, or dimensionless",
}


@dataclass(eq=False)
class Setup:
    """A masked filter, and what the instrument did to each of two fields."""

    operator: MaskedFilter
    transfer: Array
    """[2, mode]: amplitudes of beam and pixel window."""
    progress: bool = False
    _precision: float | None = None
    _noise: dict[str, Array] = field(default_factory=dict)

    def __post_init__(self) -> None:
        passband = self.geometry.passband
        for beam in self.transfer:
            left = passband @ beam**2 / passband.sum(axis=1)
            if not (left > _VANISHED_BEAM).all():
                raise InputError(
                    f"the beam vanishes under the filter at k = {self.geometry.k[left.argmin()]:g}"
                    f", where it leaves {left.min():.1e} of the power: use wider scales, or check "
                    "the beam and its unit"
                )

    def __reduce__(self) -> tuple[Any, ...]:
        return Setup, (self.operator, self.transfer)

    @property
    def geometry(self) -> Geometry:
        return self.operator.geometry

    def on(self, geometry: Geometry) -> "Setup":
        operator = type(self.operator)(geometry, self.operator.budget)
        return replace(self, operator=operator, _noise={})

    def beams(self, cross: bool) -> Array:
        """[3, mode]: what multiplies the spectrum in Sa Sb, Sa^2 and Sb^2."""
        a, b = self.transfer[0], self.transfer[int(cross)]
        return np.array([a * b, a * a, b * b])

    def norms(self, cross: bool) -> Array:
        """[3, scale]: the normalisation N of the same three."""
        passband = self.geometry.passband
        mean_beam = np.einsum("il,sl->is", self.beams(cross), passband) / passband.sum(axis=1)
        return mean_beam * self.geometry.filter_power

    def passband(self, cross: bool = False) -> Array:
        """[scale, mode]: the windows that there would be without a mask."""
        weights = self.geometry.passband * self.beams(cross)[0]
        return weights / weights.sum(axis=1, keepdims=True)

    @cached_property
    def raw_windows(self) -> Windows:
        return compute_windows(self.operator, self._precision, tracker(self.progress, "windows"))

    def refine_windows(self, precision: float) -> None:
        if precision != self._precision:
            self._precision = precision
            self.__dict__.pop("raw_windows", None)

    def windows(self, cross: bool) -> Array:
        return self.raw_windows.mean * self.beams(cross)[0] / self.norms(cross)[0][:, None]

    def window_covariance(self, model: Array, signal: Array, cross: bool) -> Array:
        """What the windows' own error adds to the covariance of `signal` [scale]."""
        return self.raw_windows.covariance(model * self.beams(cross)[0]) * np.outer(signal, signal)

    def reliable(self, cross: bool) -> Array:
        """[scale]. Valid once the operator has been through every scale."""
        geometry = self.geometry
        beam = np.abs(self.beams(cross)[0])
        sharp = np.interp(geometry.k, geometry.modes, beam) >= LEAST_BEAM * beam.max()
        whole = self.operator.lost < _MOST_LOST
        return geometry.resolved & enough_modes(geometry) & sharp & whole

    def _white(self, a: Array, b: Array) -> Array:
        key = digest(a, b)
        if (moments := self._noise.get(key)) is None:
            if len(self._noise) > 64:
                self._noise.clear()
            moments = self._noise[key] = noise_moments(self.operator, a, b)
        return moments

    def noise(self, noises: list[Noise]) -> tuple[Array, Array]:
        """What noise adds to Sa Sb, Sa^2 and Sb^2, and its unevenness: both [3, scale]."""
        size = len(self.operator.scales)
        if not noises:
            return np.zeros((3, size)), np.zeros((3, size))
        added, shifts = [], []
        for noise, partner in zip(noises, noises[::-1], strict=True):
            mean, shift, spread = self._white(noise.variance, partner.variance)
            if noise.spectrum is not None:
                mean = mean + self.raw_windows.mean @ noise.spectrum
            added.append(mean)
            shifts.append(shift)
        moments = np.array([added[0] * (len(noises) == 1), added[0], added[-1]])
        return moments, np.array([shifts[0], shifts[-1], spread])

    def unevenness_scale(self, cross: bool) -> Array:
        """[3, scale]: what divides the unevenness to put it in units of power."""
        return self.norms(cross)[0] ** np.array([[1], [1], [2]])

    def model_covariance(
        self, model: Array, signal: Array, noise: Array, unevenness: Array, cross: bool
    ) -> Array:
        """Covariance of the power, for a `model` [mode] that is measured as `signal` [scale].

        `noise` [3, scale] is as `noise` returns it.
        """
        geometry, norms = self.geometry, self.norms(cross)
        a, b = (
            np.abs(model) * beam + shapes.from_moment(geometry, level)
            for beam, level in zip(self.beams(cross)[1:], noise[1:], strict=True)
        )
        moments = np.abs(signal) * norms + noise
        result = covariance(geometry, np.sqrt(a) * np.sqrt(b), moments, unevenness, cross)
        return result / np.outer(norms[0], norms[0])


@dataclass(frozen=True)
class Measurement:
    moments: Array
    power: Array
    covariance: Array
    errors_from: str
    theory: Array | None
    noise: Array | None
    excess: Array
    """[2, scale]: each field's own power beyond what the two share."""
    unevenness: Array
    """[3, scale]: how unevenly noise falls on the sites, in units of power."""
    rough_bias: Array
    sketch: Array | None
    """A summary of the masked field's plain spectrum, if that is all signal."""


def _plain_spectrum(geometry: Geometry, field: Field) -> Array | None:
    """[mode]: the smoothed spectrum of the masked field, if the geometry has it at hand."""
    plain = geometry.pseudo_spectrum(field.coefficients, field.coefficients)
    if plain is None:
        return None
    whole = shapes.with_remainder(geometry, plain * field.amplitude**2, field.variance)
    return shapes.smooth(geometry, whole)


def units_agree(geometry: Geometry, power: Array, theory: Array, error: Array) -> bool:
    """Warn if data and theory are far apart; False if that seems to be a matter of units."""
    found = (power > error) & (theory > 0)
    if 2 * found.sum() < found.size:
        return True
    decades = float(np.median(np.log10(power[found] / theory[found])))
    if abs(decades) < 3:
        if abs(decades) > 0.5 and np.median(ratio(np.abs(power - theory), error)[found]) > 5:
            warn(
                f"the measured power is {10**decades:.2g} times the theory, on which the errors "
                "rest: check the theory, beam and noise, or leave the theory out"
            )
        return True
    likely = _LIKELY_UNITS.get(6 * round(decades / 6)) if geometry.name == "sky" else None
    advice = likely or "check their units"
    warn(
        f"the measured power is {10**decades:.1e} times the theory: {advice}. "
        "State the unit with unit= (--unit)"
    )
    return False


def measure(
    setup: Setup, fields: list[Field], noises: list[Noise], model: Array | None, track: Track
) -> Measurement:
    """The spectrum of one field, or the cross-spectrum of two."""
    geometry, cross = setup.geometry, len(fields) == 2
    moments = setup.operator.moments(fields[0], fields[1] if cross else None, track)
    norms = setup.norms(cross)
    noise, unevenness = setup.noise(noises)
    power = (moments[0] - noise[0]) / norms[0]
    excess = np.maximum(moments[1:] / norms[1:] - power, 0)

    plain = [_plain_spectrum(geometry, field) for field in fields]
    roots = [
        np.sqrt(shapes.from_moment(geometry, moment) if spectrum is None else spectrum)
        for spectrum, moment in zip(plain, moments[1:], strict=False)
    ]
    observed = roots[0] * roots[-1]
    total = moments if cross else np.maximum(moments, noise)
    spread = covariance(geometry, observed, total, unevenness, cross) / np.outer(norms[0], norms[0])
    theory, errors_from = None, "data"
    if model is not None:
        theory = setup.passband(cross) @ model
        if units_agree(geometry, power, theory, np.sqrt(spread.diagonal())):
            own = np.vstack([noise[0], excess * norms[1:]]) if cross else noise
            spread = setup.model_covariance(model, theory, own, unevenness, cross)
            errors_from = "theory"
    subtracted = noise[0] / norms[0] if noises and not cross else None
    bias = rough_bias(setup.operator, observed, np.sqrt(moments[1]) * np.sqrt(moments[2]))
    uneven = unevenness / setup.unevenness_scale(cross)
    sketch = None if cross or noises or plain[0] is None else shapes.summary(geometry, observed)
    return Measurement(
        moments, power, spread, errors_from, theory, subtracted, excess, uneven, bias, sketch
    )
