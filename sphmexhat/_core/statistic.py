"""What is taken from the filtered fields, and what it should be.

A statistic has *rows*, such as scales, for each pair of outputs. Its *moments* are quadratic in
the data, and its *power* is linear in the moments. Powers are flat, pair by pair, and so are
models, spectrum by spectrum: windows are then plain matrices.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple, TypeVar

import numpy as np

from .._base.arrays import Array, ratio
from .._base.progress import Track
from . import smooth_spectra
from .components import Components, autos
from .control_variate import Coarsening
from .covariance import counted_covariance
from .filters import FilterBank
from .geometry import Geometry
from .noise import Noise, NoiseMoments
from .operator import Field
from .realisation import Latent, Realiser

T = TypeVar("T")
Reduce = Callable[[int, Sequence[Array | None], float], T]
"""Takes a moment's index, and Q t for each field (None if zero) as arrays and a common factor."""

# Squared beam at a filter's peak, below which the scale is not reliable.
LEAST_BEAM = 0.01


@dataclass(frozen=True)
class Measurement:
    """A statistic of some fields, and what its errors need to know of them."""

    moments: Array
    """[output, output, row], with noise."""
    noise: NoiseMoments
    spectra: Array
    """[output, mode]: smooth guesses at the observed spectra."""
    covariance: Array
    """Of the power, from the data themselves."""
    spectra_measured: bool
    """Whether `spectra` are the masked fields' own, and not interpolated between the rows."""
    pseudo_spectra: Array | None = None
    """[output, output, mode], for a statistic that is calibrated on them."""


class Calibration(NamedTuple):
    offset: Array
    """What the `power` exceeds the windows' prediction by, in the mean."""
    error: Array


class StandIn(NamedTuple):
    """A statistic at a lower resolution, which gives some of another's moments cheaply."""

    statistic: "Statistic"
    rows: Array
    """Which of the other's flat moments its own stand for."""
    coarsening: Coarsening


@dataclass(eq=False)
class Statistic(ABC):
    """A statistic of one map, or of two."""

    bank: FilterBank
    transfer: Array
    """[map, field, mode]: amplitudes of beam and pixel window, for both maps."""
    cross: bool

    decoupled: ClassVar[bool] = False
    """Whether the power, and its errors by counting modes, already allow for the mask."""

    @property
    def geometry(self) -> Geometry:
        return self.bank.geometry

    @cached_property
    def components(self) -> Components:
        return Components(self.bank.spins, self.cross)

    @cached_property
    def beams(self) -> Array:
        """[output, output, mode]: what the instrument multiplies each spectrum by."""
        each = np.array([self.transfer[o.map, o.field] for o in self.components.outputs])
        return each[:, None] * each

    @property
    @abstractmethod
    def k(self) -> Array:
        """[row]: where each row peaks."""

    @abstractmethod
    def moments(self, fields: Sequence[Field], track: Track = iter) -> Array:
        """[output, output, row]."""

    @abstractmethod
    def measure(
        self, fields: Sequence[Field], noises: Sequence[Noise], track: Track
    ) -> Measurement:
        """The moments of some fields, with errors from the data."""

    @abstractmethod
    def noise(self, noises: Sequence[Noise]) -> NoiseMoments:
        """What the noise of each field, if any is given, does to the moments."""

    @abstractmethod
    def norms(self, beams: Array) -> Array:
        """[output, output, row]: the moments for unit power, through these `beams`."""

    @property
    @abstractmethod
    def passband(self) -> Array:
        """The windows that there would be without a mask."""

    @property
    @abstractmethod
    def windows(self) -> Array:
        """The matrix that turns a model into the mean power, under the mask."""

    @abstractmethod
    def window_error(self, model: Array) -> Array:
        """The standard error of `windows` times a model."""

    @abstractmethod
    def gradients(self, fields: Sequence[Field], rows: Array, reduce: Reduce[T]) -> dict[int, T]:
        """For the flat moments t.Q t with these indices, what `reduce` makes of Q t."""

    def coarser(self, needed: Array) -> StandIn | None:
        """A stand-in for as many of the `needed` flat moments as a much lower resolution gives."""
        return None

    def closed_covariance(self, model: Array, noises: Sequence[Noise]) -> Array | None:
        """The exact covariance of the flat moments, if it needs no random draws."""
        return None

    @property
    @abstractmethod
    def volume(self) -> Array:
        """[row]: the useful volume."""

    @abstractmethod
    def mode_overlap(self, shapes: Array) -> Array:
        """The moments' relative covariance, if the pairs' spectra are `shapes` [pair, mode]."""

    @property
    @abstractmethod
    def usable(self) -> Array:
        """[field, row]: whether sampling and footprint suit the row. Valid after a measurement."""

    @cached_property
    def norm(self) -> Array:
        """[output, output, row]: the `norms` through the instrument's beams."""
        return self.norms(self.beams)

    def normalise(self, products: Array) -> Array:
        """The power, from the reported moments. Both are flat along their last axis."""
        return products / self.components.select(self.norm).ravel()

    def normalise_covariance(self, covariance: Array) -> Array:
        result = self.normalise(self.normalise(covariance).T)
        return (result + result.T) / 2

    def products(self, moments: Array) -> Array:
        """The reported moments, flat."""
        return self.components.select(moments).ravel()

    def noise_products(self, noise: NoiseMoments) -> Array:
        """What noise adds to the `products`: nothing, to those of two different outputs."""
        return np.concatenate([noise.mean[i] * (i == j) for i, j in self.components.pairs])

    def power(self, products: Array, noises: Sequence[Noise]) -> Array:
        """The power in `products` [..., pair and row], less the noise."""
        return self.normalise(products - self.noise_products(self.noise(noises)))

    def calibration(self, basis: Array | Measurement, noises: Sequence[Noise]) -> Calibration:
        """What to take from the `power` of fields with a given model, or like those measured."""
        zeros = np.zeros(len(self.components.pairs) * self.k.size)
        return Calibration(zeros, zeros)

    def spread_over_models(self, rows: Array) -> Array:
        """Windows where each pair sees only its own spectrum, through `rows` [pair, row, mode]."""
        components = self.components
        result = np.zeros((*rows.shape[:2], len(components.source_pairs), rows.shape[2]))
        for pair, (i, j) in enumerate(components.pairs):
            result[pair, :, components.spectrum_of(i, j)] = rows[pair]
        return result.reshape(-1, result[0, 0].size)

    @property
    def observed_passband(self) -> Array:
        """The `passband` for a spectrum that already carries the beam and the pixel window."""
        beams = np.tile(self.components.select(self.beams), len(self.components.source_pairs))
        beams = np.repeat(beams, self.k.size, axis=0)
        return ratio(self.passband * np.sign(beams), np.abs(beams), 0)

    @property
    def reliable(self) -> Array:
        """For each power. Valid after a measurement."""
        outputs, usable, rows = self.components.outputs, self.usable, []
        for i, j in self.components.pairs:
            beam = np.abs(self.beams[i, j])
            sharp = np.interp(self.k, self.geometry.modes, beam) >= LEAST_BEAM * beam.max()
            rows.append(sharp & usable[outputs[i].field] & usable[outputs[j].field])
        return np.concatenate(rows)

    @property
    def is_auto(self) -> Array:
        """For each power: whether it is that of a source with itself, and so positive."""
        sources = [output.source for output in self.components.outputs]
        return np.repeat([sources[i] == sources[j] for i, j in self.components.pairs], self.k.size)

    def spectra_of(self, levels: Array) -> Array:
        """[output, mode]: smooth observed spectra, from the outputs' own moments [output, row]."""
        powers = ratio(levels, autos(self.norms(np.ones(self.beams.shape))))
        return np.array([smooth_spectra.interpolate(self.geometry, self.k, p) for p in powers])

    def counted_covariance(self, spectra: Array, moments: Array, noise: NoiseMoments) -> Array:
        """Of the power, for outputs with these observed `spectra` [output, mode] and moments."""
        roots = np.sqrt(np.maximum(spectra, 0))
        overlap = self.mode_overlap(
            np.array([roots[i] * roots[j] for i, j in self.components.pairs])
        )
        covariance = counted_covariance(self.components, overlap, moments, noise)
        return self.normalise_covariance(covariance)

    def observed(self, model: Array) -> Array:
        """[output, output, mode]: a model through the instrument."""
        return self.components.expand(model.reshape(-1, self.geometry.modes.size)) * self.beams

    def model_moments(self, model: Array, power: Array) -> Array:
        """[output, output, row]: the mean moments of a model that is measured as `power`."""
        by_spectrum = power.reshape(-1, self.k.size)[: len(self.components.source_pairs)]
        return self.components.expand(by_spectrum) * self.norm

    def model_covariance(self, model: Array, power: Array, noise: NoiseMoments) -> Array:
        """Of the power, by counting modes, for a `model` that is measured as `power`."""
        spectra = np.abs(autos(self.observed(model))) + self.spectra_of(noise.mean)
        moments = self.model_moments(model, power)
        autos(moments)[:] = np.abs(autos(moments)) + noise.mean
        if (empty := ~spectra.any(axis=1)).any():  # such as B, when all of it has leaked from E
            spectra[empty] = self.spectra_of(autos(moments))[empty]
        return self.counted_covariance(spectra, moments, noise)

    def excess(self, moments: Array) -> Array:
        """[output, row]: each output's own power beyond what it shares with the other map."""
        power, count = moments / self.norm, len(self.components.sources)
        shared = autos(power[:count, -count:])
        return np.maximum(autos(power) - np.tile(shared, (1 + self.cross, 1)), 0)

    def with_excess(self, noise: NoiseMoments, excess: Array) -> NoiseMoments:
        """In a cross-spectrum, whatever the maps do not share is their noise."""
        return replace(noise, mean=excess * autos(self.norm)) if self.cross else noise

    def draw(self, model: Array, noises: Sequence[Noise], rng: np.random.Generator) -> list[Array]:
        """The fields of a Gaussian realisation, as each instrument sees it."""
        seed, sources = rng.integers(2**63, size=2), len(self.components.sources)
        realiser = Realiser(
            self.bank,
            self.components,
            self.transfer,
            model.reshape(-1, self.geometry.modes.size),
            [],
        )
        if sources == 1:  # by the geometry's own draw, so that a seed gives what it always has
            beams = self.transfer[: 1 + self.cross, 0]
            fields = [self.geometry.draw(model * b**2, np.random.default_rng(seed)) for b in beams]
        else:
            bases = realiser.bases(0)
            numbers = np.random.default_rng(seed).standard_normal((sources, 2 * bases[0].mode.size))
            fields = realiser.fields(bases, Latent(numbers.view(complex), [], []))
        for field, noise, geometry in zip(fields, noises, realiser.geometries, strict=False):
            field += noise.draw(geometry, rng)
        return fields
