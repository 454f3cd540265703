"""What is taken from the filtered fields, and what it should be.

A statistic has *rows*, such as scales, for each pair of outputs. Its *moments* are quadratic in
the data, and its *power* is linear in the moments. Reported powers are flat, pair by pair.
"""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple, TypeVar

import numpy as np

from .._base.arrays import Array, ratio
from .._base.progress import Track
from . import smooth_spectra
from .components import Components, Pair, autos, matrix_root
from .control_variate import Coarsening
from .error_model import ErrorModel
from .filters import FilterBank
from .geometry import Geometry
from .noise import Noise, NoiseMoments
from .operator import Prepared
from .realisation import Latent, Realiser
from .windows import Windows

T = TypeVar("T")
Reduce = Callable[[int, Sequence[Array | None], float], T]
"""Takes a moment's index, and Q t for each field (None if zero) as arrays and a common factor."""

# Squared beam at a filter's peak, below which the scale is not reliable.
LEAST_BEAM = 0.01
# Squared beam down to which a smooth spectrum is taken to fall with it.
FOLLOWED_BEAM = 1e-4


def over_beam(values: Array, beam: Array) -> Array:
    """`values / beam`, and zero where the beam is. It may be negative."""
    return ratio(values * np.sign(beam), np.abs(beam), 0)


@dataclass(frozen=True)
class Measurement:
    """A statistic of some fields, and what its errors need to know of them."""

    moments: Array
    """[output, output, row], with noise."""
    model: ErrorModel
    """The data's own. Its `power` is the measured one."""
    masked_spectra: Array | None = None
    """[output, mode]: for the paper's filters, the masked fields' smooth spectra, with noise."""
    variances: Array | None = None
    """[field, field, ...]: what `Statistic.beyond` needs, if that can matter."""

    def of(self, outputs: Sequence[int], fields: Sequence[int]) -> "Measurement":
        """The part that belongs to some fields, which have these outputs."""
        masked = None if self.masked_spectra is None else self.masked_spectra[list(outputs)]
        variances = None if self.variances is None else self.variances[np.ix_(fields, fields)]
        moments = self.moments[np.ix_(outputs, outputs)]
        return Measurement(moments, self.model.of(outputs, fields), masked, variances)


class ControlVariate(NamedTuple):
    """A statistic at a lower resolution, which gives some of another's moments cheaply."""

    statistic: "Statistic"
    rows: Array
    """Which of the other's flat moments its own stand for."""
    coarsening: Coarsening


@dataclass(eq=False)
class Statistic(ABC):
    """A statistic of the fields of a bank."""

    bank: FilterBank
    components: Components
    transfer: Array
    """[field, mode]: amplitudes of beam and pixel window."""

    decoupled: ClassVar[bool] = False
    """Whether the power, and its errors by counting modes, already allow for the mask."""

    @property
    def geometry(self) -> Geometry:
        return self.bank.geometry

    @cached_property
    def beams(self) -> Array:
        """[output, output, mode]: what the instrument multiplies each spectrum by."""
        each = self.transfer[[output.field for output in self.components.outputs]]
        return each[:, None] * each

    @property
    @abstractmethod
    def k(self) -> Array:
        """[row]: where each row peaks."""

    # Measuring

    def set_up(self) -> None:  # noqa: B027
        """Do now the masks' work that takes much memory, before the fields take theirs."""

    @abstractmethod
    def moments(self, fields: Sequence[Prepared], track: Track = iter) -> Array:
        """[output, output, row]."""

    @abstractmethod
    def measure(
        self, fields: Sequence[Prepared], noises: Sequence[Noise], track: Track
    ) -> Measurement:
        """The moments of some fields, and smooth spectra that explain them."""

    @abstractmethod
    def noise(self, noises: Sequence[Noise]) -> NoiseMoments:
        """What the noise of each field, if any is given, does to the moments."""

    @abstractmethod
    def norms(self, beams: Array) -> Array:
        """[output, output, row]: the moments for unit power, through these `beams`."""

    @cached_property
    def norm(self) -> Array:
        """[output, output, row]: the `norms` through the instrument's beams."""
        return self.norms(self.beams)

    def flat(self, products: Array) -> Array:
        """The reported entries of [output, output, row]."""
        return self.components.select(products).ravel()

    def noise_power(self, noises: Sequence[Noise]) -> Array:
        """[output, output, row]: what noise adds, which is nothing between two outputs."""
        result = np.zeros(self.norm.shape)
        autos(result)[:] = self.noise(noises).mean
        return result / self.norm

    def power(self, products: Array, noises: Sequence[Noise]) -> Array:
        """The power in flat moments [..., pair and row], less the noise."""
        return products / self.flat(self.norm) - self.flat(self.noise_power(noises))

    def data_model(self, moments: Array, spectra: Array, noises: Sequence[Noise]) -> ErrorModel:
        """The model of errors for data with these moments and smooth observed spectra."""
        power = moments / self.norm - self.noise_power(noises)
        return ErrorModel(spectra, power, np.zeros(power.shape[:2], bool), tuple(noises))

    @cached_property
    def _unbeamed_norm(self) -> Array:
        return autos(self.norms(np.ones(self.beams.shape)))

    def spectra_of(self, levels: Array) -> Array:
        """[output, mode]: smooth observed spectra, from the outputs' own moments [output, row]."""
        powers = ratio(levels, self._unbeamed_norm)
        return np.array([smooth_spectra.interpolate(self.geometry, self.k, p) for p in powers])

    def spectra_between(self, power: Array) -> Array:
        """[output, output, mode]: observed spectra interpolated between the rows of a power."""
        moments = power * self.norm
        levels = np.abs(autos(moments))
        size, spectra = np.sqrt(levels), np.sqrt(self.spectra_of(levels))
        coherence = ratio(moments, size[:, None] * size, 0).clip(-1, 1)
        autos(coherence)[:] = 1
        return self.on_modes(coherence) * spectra[:, None] * spectra

    def on_modes(self, values: Array) -> Array:
        """[..., mode], interpolated from [..., row]."""
        return np.nan_to_num(values) @ self._hats

    @cached_property
    def _hats(self) -> Array:
        order, x = np.argsort(self.k), np.log(np.maximum(self.geometry.modes, self.k.min()))
        return np.array(
            [np.interp(x, np.log(self.k[order]), row[order]) for row in np.eye(len(order))]
        )

    def factor_between(self, wanted: Array, found: Array) -> Array:
        """[..., mode]: a smooth factor that brings a power [..., row] toward the one wanted."""
        return np.exp(self.on_modes(np.log(ratio(wanted, found, 1).clip(0.05, 20))))

    # Predicting

    @abstractmethod
    def unmasked_response(self, i: int, j: int) -> Array:
        """[row, mode]: the window of two outputs on their true spectrum, without a mask."""

    @abstractmethod
    def response(self, i: int, j: int) -> Iterator[tuple[Pair, Array]]:
        """The power of two outputs, per unit of the observed spectrum [mode] of each such pair."""

    @cached_property
    def passband(self) -> Windows:
        """The windows that there would be without a mask."""
        of = self.components.spectrum_of
        return Windows(tuple({of(*p): self.unmasked_response(*p)} for p in self.components.pairs))

    @property
    def observed_passband(self) -> Windows:
        """The `passband` for a spectrum that already carries the beam and the pixel window."""
        pairs = zip(self.passband.blocks, self.components.select(self.beams), strict=True)
        return Windows.summed(
            [(i, over_beam(block, beam)) for i, block in own.items()] for own, beam in pairs
        )

    @cached_property
    def windows(self) -> Windows:
        """What turns a model into the mean power, under the mask."""
        of = self.components.spectrum_of
        return Windows.summed(
            [(of(*true), block * self.beams[true]) for true, block in self.response(*pair)]
            for pair in self.components.pairs
        )

    def beyond(self, variances: Array | None, noises: Sequence[Noise]) -> Array:
        """[output, output, row]: the power that a measurement has from modes beyond the windows."""
        return np.zeros(self.norm.shape)

    def matched(
        self, spectrum: Array, variances: Array, noises: Sequence[Noise], a: int, b: int
    ) -> Array:
        """[mode]: a guess at two scalars' observed spectrum, made to agree with the `variances`."""
        return spectrum

    @abstractmethod
    def window_error(self, model: Array) -> Array:
        """The standard error of `windows` times a model."""

    def observed(self, model: Array) -> Array:
        """[output, output, mode]: a model through the instrument."""
        return self.components.expand(model) * self.beams

    def unbeamed(self, spectra: Array) -> Array:
        """The model [spectrum, mode] that is `observed` as these spectra, in the reported pairs."""
        model = np.zeros((len(self.components.spectra), spectra.shape[-1]))
        for pair in self.components.pairs:
            model[self.components.spectrum_of(*pair)] = over_beam(spectra[pair], self.beams[pair])
        return model

    def mean_power(self, spectra: Array, masked: bool = True) -> Array:
        """[output, output, row]: the mean measurement of fields with these observed spectra."""
        result = np.zeros(self.norm.shape)
        for i, j in itertools.combinations_with_replacement(range(len(spectra)), 2):
            if masked:
                power = sum(block @ spectra[true] for true, block in self.response(i, j))
            else:
                power = self.unmasked_response(i, j) @ over_beam(spectra[i, j], self.beams[i, j])
            result[i, j] = result[j, i] = power
        return result

    def theory_model(
        self, model: Array, noises: Sequence[Noise], masked: bool = False
    ) -> ErrorModel:
        """The model of errors for fields that have nothing but a theory's power, and noise."""
        spectra = self.observed(model)
        power = self.mean_power(spectra, masked)
        return ErrorModel(spectra, power, np.ones(power.shape[:2], bool), tuple(noises))

    # Errors

    @abstractmethod
    def counted_covariance(self, model: ErrorModel, masked_spectra: Array | None = None) -> Array:
        """The quick covariance of the power, by counting modes."""

    @abstractmethod
    def gradients(self, fields: Sequence[Prepared], rows: Array, reduce: Reduce[T]) -> dict[int, T]:
        """For the flat moments t.Q t with these indices, what `reduce` makes of Q t."""

    @property
    def row_work(self) -> float:
        """The cost of one of the `gradients`, in samples."""
        return self.geometry.weights.size

    def coarser(self, needed: Array) -> ControlVariate | None:
        """As many of the `needed` flat moments as a much lower resolution gives."""
        return None

    def closed_covariance(self, spectra: Array, noises: Sequence[Noise]) -> Array | None:
        """The exact covariance of the flat moments, if it needs no random draws."""
        return None

    @property
    def telling_rows(self) -> Array:
        """[row]: those between which the ratio of exact to quick errors can be interpolated."""
        return np.ones(self.k.size, bool)

    @abstractmethod
    def doubt(self, model: ErrorModel) -> Array:
        """For each power: the share of it that comes in ways that counting modes does not know."""

    @property
    @abstractmethod
    def volume(self) -> Array:
        """[row]: the useful volume."""

    @property
    @abstractmethod
    def white_scatter(self) -> Array:
        """[row]: the relative variance of an auto-spectrum, if it is white."""

    @abstractmethod
    def usable(self, a: int, b: int) -> Array:
        """[row]: whether sampling and footprint suit it, for two fields."""

    def reliable_between(self, i: int, j: int) -> Array:
        """[row], for two outputs."""
        beam, outputs = np.abs(self.beams[i, j]), self.components.outputs
        sharp = np.interp(self.k, self.geometry.modes, beam) >= LEAST_BEAM * beam.max()
        return sharp & self.usable(outputs[i].field, outputs[j].field)

    @property
    def reliable(self) -> Array:
        """For each power."""
        return np.concatenate([self.reliable_between(*pair) for pair in self.components.pairs])

    def rows_of(self, *names: str) -> Array:
        """For each power: whether it is of one of these spectra, such as "BB"."""
        return np.repeat(np.isin(self.components.names, names), self.k.size)

    @property
    def is_auto(self) -> Array:
        """For each power: whether it is that of a source with itself."""
        sources = self.components.sources
        return np.repeat([sources[i] == sources[j] for i, j in self.components.pairs], self.k.size)

    # Drawing

    def source_root(self, model: Array) -> Array:
        """[output, source, mode]: what turns white numbers into the sky that each output sees."""
        count = len(set(self.components.sources))
        matrices = np.moveaxis(self.components.expand(model)[:count, :count], -1, 0)
        if count > len({output.letter for output in self.components.outputs}):
            root = matrix_root(np.moveaxis(matrices, 0, -1))  # each map may have its own unit
        else:  # the symmetric root, so that a seed gives what it always has
            values, vectors = np.linalg.eigh(matrices)
            root = (vectors * np.sqrt(np.abs(values))[:, None]) @ vectors.swapaxes(1, 2)
            root = np.moveaxis(root, 0, -1)
        return root[list(self.components.sources)]

    def draw(self, model: Array, noises: Sequence[Noise], rng: np.random.Generator) -> list[Array]:
        """The fields of a Gaussian realisation, as each instrument sees it."""
        seed, geometries = rng.integers(2**63, size=2), self.bank.geometries
        if len(model) == 1:  # by the geometry's own draw, for the same reason
            skies = (model[0] * beam**2 for beam in self.transfer)
            fields = [self.geometry.draw(one, np.random.default_rng(seed)) for one in skies]
        else:
            beams = self.transfer[[output.field for output in self.components.outputs]]
            realiser = Realiser(self.bank, self.source_root(model) * beams[:, None], [])
            bases = realiser.bases(0)
            shape = realiser.sources, 2 * bases[0].mode.size
            numbers = np.random.default_rng(seed).standard_normal(shape)
            fields = realiser.fields(bases, Latent(numbers.view(complex), [], []))
        for field, noise, geometry in zip(fields, noises, geometries, strict=False):
            field += noise.draw(geometry, rng)
        return fields
