"""A regular grid as a geometry.

Models live on a periodic box that holds the data: the data's own if they are periodic, else a
larger one. Its Fourier modes are gathered into narrow shells of |k|.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
import scipy.fft

from ..._base.arrays import Array, dot, ratio
from ..._core.basis import Basis
from ..._core.geometry import Factors, Geometry, Smoother
from ..._core.periodic_gaps import blind
from . import kernels

HIGHEST_K = 0.3  # per pixel
_SHELL = 0.02  # relative width
_SHORT_GAP = 0.1  # of a wavelength: shorter gaps cost no modes


def _twice(length: int) -> Array:
    """How many frequencies each non-negative one stands for."""
    index = np.arange(length // 2 + 1)
    return np.where((index == 0) | (2 * index == length), 1.0, 2.0)


@dataclass(eq=False)
class GridGeometry(Geometry):
    """Samples in C order. `sigma` and `spacing` are in one unit of length."""

    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    periodic: bool
    oversize: int

    name = "grid"
    most_concurrent = 2**24  # half the time goes on arithmetic, at any size; memory sets this limit

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def cell(self) -> float:
        return math.prod(self.spacing)

    @property
    def box(self) -> tuple[int, ...]:
        return tuple(self.oversize * size for size in self.shape)

    @cached_property
    def _shells(self) -> tuple[Array, Array, Array]:
        """The shell of each non-negative frequency (0 for k = 0); shells' mean k and counts."""
        axes = [np.fft.rfftfreq(*pair) for pair in zip(self.box, self.spacing, strict=True)]
        lowest = min(axis[1] for axis in axes)
        k = np.sqrt(reduce(np.add.outer, [(axis / lowest) ** 2 for axis in axes]))
        shell = (np.log(np.maximum(k, 1)) / _SHELL + 1.5).astype(np.int16)
        shell.flat[0] = 0
        counts = reduce(np.multiply.outer, map(_twice, self.box)).ravel()
        number = np.bincount(shell.ravel(), counts)
        total = np.bincount(shell.ravel(), counts * k.ravel())
        used = number > 0
        shell = (np.cumsum(used) - 1).astype(np.int16)[shell]
        return shell, lowest * (total[used] / number[used])[1:], number[used][1:]

    @property
    def modes(self) -> Array:
        return self._shells[1]

    @cached_property
    def multiplicity(self) -> Array:
        return self._shells[2] / (math.prod(self.box) * self.cell)

    def pairs(self, scale: int) -> list[Array]:
        return [kernels.sampled_pair(self.sigma[scale] / d, self.epsilon) for d in self.spacing]

    def _sum_shells(self, shell: Array, values: Array) -> Array:
        return np.bincount(shell.ravel(), values.ravel(), self.modes.size + 1)[1:]

    @cached_property
    def response(self) -> Array:
        rows = []
        for scale in range(self.sigma.size):
            axes = []
            for pair, length in zip(self.pairs(scale), self.box, strict=True):
                spectra = kernels.transform(pair, length)
                axes.append((spectra * np.sqrt(_twice(length)))[:, : max(kernels.band(spectra), 2)])
            f = kernels.join_pairs(axes)[0]
            rows.append(self._sum_shells(self._shells[0][tuple(map(slice, f.shape))], f * f))
        return np.array(rows) / self._shells[2]

    @cached_property
    def filter_power(self) -> Array:
        if self.periodic:
            return self.passband.sum(axis=1)
        sums = (
            [kernels.products(pair).sum(axis=1, keepdims=True) for pair in self.pairs(scale)]
            for scale in range(self.sigma.size)
        )
        return np.array([kernels.join_products(axes)[0].item() for axes in sums]) / self.cell

    @cached_property
    def _kept(self) -> Array:
        return (self.weights > 0).reshape(self.shape)

    @cached_property
    def volume(self) -> Array:
        """The kept samples and the short gaps between them, less for uneven weights."""
        count = np.count_nonzero(self._kept)
        points = np.full(self.sigma.size, float(count))
        for axis, step in enumerate(self.spacing if count < self.weights.size else ()):
            lines = np.moveaxis(self._kept, axis, -1)
            place = np.flatnonzero(lines)
            lengths = (np.diff(place) - 1)[np.diff(place // self.shape[axis]) == 0]
            runs = np.bincount(lengths, minlength=1)
            filled = np.cumsum(runs * np.arange(runs.size))
            points += (
                filled[np.minimum(_SHORT_GAP / self.k / step, runs.size - 1).astype(int)]
                / self.ndim
            )
        evenness = dot(self.weights) ** 2 / dot(self.weights, self.weights) / count
        return points * evenness * self.cell

    @cached_property
    def extent(self) -> float:
        """The shortest side of the box around the kept samples."""
        sides = []
        for axis, step in enumerate(self.spacing):
            used = np.flatnonzero(self._kept.any(axis=tuple(set(range(self.ndim)) - {axis})))
            sides.append((used[-1] - used[0] + 1) * step)
        return float(min(sides))

    @cached_property
    def resolved(self) -> Array:
        k = self.k
        good = (k * max(self.spacing) <= HIGHEST_K + 1e-9) & (k * self.extent >= 1 - 1e-9)
        if self.ndim == 1:
            good &= ~blind(np.flatnonzero(self._kept) * self.spacing[0], k)
        return good

    def _shell_of_each(self, step: int = 1) -> Array:
        """The shells of a real transform's modes, for a box `step` times smaller."""
        lengths = [length // step for length in self.box]
        index = [np.minimum(np.arange(n), n - np.arange(n)) for n in lengths[:-1]]
        index.append(np.arange(lengths[-1] // 2 + 1))
        return self._shells[0][np.ix_(*(step * i for i in index))]

    @cached_property
    def box_shells(self) -> Array:
        return self._shell_of_each()

    def _box_transform(self, field: Array) -> Array:
        return scipy.fft.rfftn(field, self.box, workers=self.free_threads)

    @cached_property
    def _waves(self) -> "_BoxWaves":
        return _BoxWaves(self)

    def basis(self, rng: np.random.Generator, modes: int | None = None) -> Basis:
        return self._waves

    def psf_amplitude(self, psf: Array) -> Array:
        """[mode]: the rms over each shell of the transform of a PSF image."""
        power = np.abs(self._box_transform(psf)) ** 2 * _twice(self.box[-1])
        return np.sqrt(self._sum_shells(self.box_shells, power) / self._shells[2]) / psf.sum()

    def mask_spectrum(self, analysed_mask: Any) -> Array | None:
        if self.weights.min() == 1:
            return None
        x = scipy.fft.rfftn(self.weights.reshape(self.shape), workers=self.free_threads)
        shell = self._shell_of_each(self.oversize)
        mean = ratio(
            self._sum_shells(shell, np.abs(x) ** 2), self._sum_shells(shell, np.ones(x.shape))
        )
        known = np.isfinite(mean)
        return np.interp(self.modes, self.modes[known], mean[known]) * self.cell / dot(self.weights)

    def direct_windows(self, factors: Callable[[int], Factors], left: Geometry) -> Array | None:
        plain = self.periodic and self.weights.min() == 1 and not self.templates
        return self.passband[None, None, None] if plain else None

    def draw(self, spectrum: Array, rng: np.random.Generator) -> Array:
        x = self._box_transform(rng.standard_normal(self.box))
        x *= np.sqrt(np.append(0, spectrum) / self.cell)[self.box_shells]
        field = scipy.fft.irfftn(x, self.box, overwrite_x=True, workers=self.free_threads)
        return field[tuple(map(slice, self.shape))].ravel()

    def smoother(self, scale: int) -> "GridSmoother":
        return GridSmoother(self, self.pairs(scale))


class _BoxWaves(Basis):
    """The Fourier modes of the box, as its real transform lists them. The constant has no size."""

    def __init__(self, grid: GridGeometry) -> None:
        self.grid, self.mode = grid, np.maximum(grid.box_shells.ravel().astype(np.intp) - 1, 0)
        self.twice = _twice(grid.box[-1])
        self.size = np.sqrt(self.twice / (math.prod(grid.box) * grid.cell))

    def expand(self, coefficients: Array) -> Array:
        grid = self.grid
        x = coefficients.reshape(grid.box_shells.shape) * (self.size / self.twice)
        x.flat[0] = 0
        field = scipy.fft.irfftn(
            x, grid.box, norm="forward", overwrite_x=True, workers=grid.free_threads
        )
        return field[tuple(map(slice, grid.shape))].ravel()

    def project(self, field: Array) -> Array:
        grid = self.grid
        x = scipy.fft.rfft(field.reshape(grid.shape), grid.box[-1], workers=grid.free_threads)
        x *= self.size
        for axis, length in enumerate(grid.box[:-1]):  # padded only now, which saves the empty rows
            x = scipy.fft.fft(x, length, axis, overwrite_x=True, workers=grid.free_threads)
        x.flat[0] = 0
        return x.reshape(1, -1)


class GridSmoother(Smoother):
    def __init__(self, grid: GridGeometry, pairs: list[Array]) -> None:
        self.grid, self.pairs, self.weights = grid, pairs, grid.weights
        self.convolver = kernels.Convolver(grid.shape, pairs, grid.periodic)

    def __call__(self, coefficients: Array) -> tuple[Array, Array]:
        convolver, threads = self.convolver, self.grid.free_threads
        x = convolver.forward(coefficients, threads)
        f, g = kernels.join_pairs(convolver.spectra)
        return convolver.backward(x * f, threads), convolver.backward(
            np.multiply(x, g, out=x), threads
        )

    def adjoint(self, fields: Sequence[Array]) -> Array:
        f, g = fields
        convolver, threads = self.convolver, self.grid.free_threads
        hat, wide = kernels.join_pairs(convolver.spectra)
        x = convolver.forward(f, threads) * hat + convolver.forward(g, threads) * wide
        return convolver.backward(x, threads)

    def squared(self, field: Array) -> Iterator[Array]:
        grid, pairs = self.grid, self.pairs
        if grid.periodic:  # wrap first: the square of a sum is not the sum of squares
            pairs = list(map(kernels.wrapped, pairs, grid.shape))
        convolver = kernels.Convolver(grid.shape, list(map(kernels.products, pairs)), grid.periodic)
        x = convolver.forward(field, grid.free_threads)
        for spectrum in kernels.join_products(convolver.spectra):
            yield convolver.backward(x * spectrum, grid.free_threads)
