"""Uneven times as a geometry. Spectra are constant within bins of frequency 10% wide."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import ducc0
import numpy as np

from ..._base.arrays import Array
from ..._base.limits import require_memory
from ..._core.basis import Basis
from ..._core.geometry import Factors, Geometry, Smoother, gaussian_pair
from ..._core.periodic_gaps import blind
from .exact import QuadraticForms
from .gauss import gauss_sums, translations

NEIGHBOURHOOD = 4  # sigmas
_UPSILON = 0.75 * math.sqrt(math.pi / 2)
_OVERSIZE = 10  # models reach periods this many times the length of the data
_MOST_EXACT = 2500  # samples, for explicit matrices
_MOST_EXACT_BYTES = 2**31
_OCTAVE_MODES = 2**14


@dataclass(eq=False)
class SeriesGeometry(Geometry):
    """`times` ascend from 0. `k_max` is the highest frequency in a model."""

    times: Array
    min_neighbours: int
    k_max: float

    name = "series"
    ndim = 1
    uneven = True

    @cached_property
    def _step(self) -> float:
        """Spacing of the models' frequencies."""
        return min(1 / self.times[-1], self.k.min()) / _OVERSIZE

    @cached_property
    def _edges(self) -> Array:
        top = self.k_max / self._step
        inner = np.unique(np.floor(1.1 ** np.arange(math.log(top / 1.05, 1.1)))) + 0.5
        return np.concatenate([[0.5], inner[inner < top / 1.02], [top]]) * self._step

    @cached_property
    def modes(self) -> Array:
        return (self._edges[1:] + self._edges[:-1]) / 2

    @cached_property
    def multiplicity(self) -> Array:
        return 2 * np.diff(self._edges)

    @cached_property
    def response(self) -> Array:
        return (
            gaussian_pair((self.angular_modes * self.sigma[:, None]) ** 2 / 2, self.epsilon)[0] ** 2
        )

    @property
    def filter_power(self) -> Array:
        return self.epsilon**2 * _UPSILON * self.k

    def counted(self, scale: int) -> Array:
        """[sample]: whether it has enough neighbours to count toward a scale."""
        kept, reach = self.weights > 0, NEIGHBOURHOOD * self.sigma[scale] * (1 + 1e-12)
        times = self.times[kept]
        around = np.searchsorted(times, self.times + reach, "right")
        around -= np.searchsorted(times, self.times - reach, "left")
        return kept & (around > self.min_neighbours)

    @cached_property
    def volume(self) -> Array:
        """The useful length: the points that count, over the mean density about them.

        It is the length of the counted stretches when they are evenly sampled, and less when a
        few dense ones dominate the mean.
        """
        lengths = np.zeros(self.sigma.size)
        for scale, sigma in enumerate(self.sigma):
            times = self.times[self.counted(scale)]
            if times.size:
                # Each point is spread over one sigma, so that the density has no steps.
                edges = np.concatenate([times - sigma / 2, times + sigma / 2])
                order = np.argsort(edges, kind="stable")
                rate = np.cumsum(np.where(order < times.size, 1, -1))[:-1]
                count = np.append(0, np.cumsum(rate * np.diff(edges[order]) / sigma))
                near = np.diff(
                    np.interp([times - sigma, times + sigma], edges[order], count), axis=0
                )
                lengths[scale] = times.size * 2 * sigma / near.mean()
        return np.minimum(lengths, np.ptp(self.times[self.weights > 0]))

    @cached_property
    def resolved(self) -> Array:
        return ~blind(np.unique(self.times[self.weights > 0]), self.k)

    def smoother(self, scale: int) -> "SeriesSmoother":
        return SeriesSmoother(self, scale)

    def _combs(self, rng: np.random.Generator) -> Iterator[tuple[Array, Array, Array, Array]]:
        """Evenly spaced frequencies that together cover the band, for non-uniform FFTs.

        The first comb is finer than the data resolve. Beyond it, each octave has a sparser comb
        at a random offset. Yields each frequency's bin and share of the bin, the samples'
        coordinates, and their phases at the central frequency.
        """
        low, top = self._edges[0], self._edges[-1]
        count, step = max(2**16, 16 * self.times.size), self._step
        while low < top * (1 - 1e-12):
            count = min(count, math.ceil((top - low) / step))
            frequency = low + (np.arange(count) + rng.random()) * step
            bins = np.searchsorted(self._edges, frequency).clip(1, self.modes.size) - 1
            share = np.where(frequency < top, 2 * step, 0) / self.multiplicity[bins]
            phase = np.exp(2j * np.pi * (frequency[count // 2] * self.times % 1))
            yield bins, share, (2 * np.pi * (step * self.times % 1))[:, None], phase
            low += count * step
            count, step = _OCTAVE_MODES, low / _OCTAVE_MODES

    def draw(self, spectrum: Array, rng: np.random.Generator) -> Array:
        combs, numbers = [], []
        for comb in self._combs(rng):
            combs.append(comb)
            numbers.append(rng.standard_normal(2 * comb[0].size).view(complex))
        waves = _CombWaves(combs, self.multiplicity)
        return waves.expand((np.concatenate(numbers) * np.sqrt(spectrum)[waves.mode])[None])

    def basis(self, rng: np.random.Generator, modes: int | None = None) -> Basis:
        return _CombWaves(list(self._combs(rng)), self.multiplicity)

    def _forms(self, factors: Callable[[int], Factors], matrices: int) -> QuadraticForms | None:
        """Explicit matrices, if the curve is short and that many of them are not too large."""
        size = self.times.size
        if size > _MOST_EXACT or 8 * size**2 * matrices > _MOST_EXACT_BYTES:
            return None
        require_memory(8 * size**2 * (matrices + 10), "an exact result", "ask for fewer scales")
        return QuadraticForms(self, factors, self.times, self._edges)

    def direct_windows(self, factors: Callable[[int], Factors], left: Geometry) -> Array | None:
        forms = self._forms(factors, self.sigma.size)
        return None if forms is None else forms.windows()[None, None, None]

    def exact_covariance(
        self, factors: Callable[[int], Factors], spectra: Array, variances: Sequence[Array]
    ) -> Array | None:
        forms = self._forms(factors, (2 * len(variances) - 1) * self.sigma.size)
        return None if forms is None else forms.covariance(spectra, variances)


class _CombWaves(Basis):
    """The frequencies of some combs, with as many in each whatever their offsets."""

    def __init__(self, combs: list[tuple[Array, Array, Array, Array]], multiplicity: Array) -> None:
        self.combs = [(coord, phase) for _, _, coord, phase in combs]
        self.mode = np.concatenate([bins for bins, *_ in combs])
        self.size = np.sqrt(multiplicity[self.mode] * np.concatenate([comb[1] for comb in combs]))
        self.ends = np.cumsum([bins.size for bins, *_ in combs])[:-1]

    def expand(self, coefficients: Array) -> Array:
        grids = np.split(coefficients[0] * self.size, self.ends)
        return np.sum(
            [
                (
                    ducc0.nufft.u2nu(grid=grid, coord=coord, forward=False, epsilon=1e-12) * phase
                ).real
                for grid, (coord, phase) in zip(grids, self.combs, strict=True)
            ],
            axis=0,
        )

    def project(self, field: Array) -> Array:
        result = np.empty(self.mode.size, complex)
        for grid, (coord, phase) in zip(np.split(result, self.ends), self.combs, strict=True):
            points = field * phase.conj()
            ducc0.nufft.nu2u(points=points, coord=coord, forward=True, epsilon=1e-12, out=grid)
        return (result * self.size)[None]


class SeriesSmoother(Smoother):
    def __init__(self, series: SeriesGeometry, scale: int) -> None:
        self.position, self.epsilon = series.times / series.sigma[scale], series.epsilon
        self.weights = series.counted(scale).astype(float)

    def __call__(self, coefficients: Array) -> tuple[Array, Array]:
        f, g = gauss_sums(self.position, coefficients, translations(self.epsilon, False))
        return f, g

    def on_sites(self, probe: Array) -> Array:
        return probe * self.weights

    def adjoint(self, fields: Sequence[Array]) -> Array:
        return self(fields[0])[0] + self(fields[1])[1]

    def squared(self, field: Array) -> Iterator[Array]:
        return iter(gauss_sums(self.position, field, translations(self.epsilon, True)))
