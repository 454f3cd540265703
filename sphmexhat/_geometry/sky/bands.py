"""Bands of multipoles under some masks: their windows, and the undoing of their coupling.

The coupling is undone between *sub-bands*: the bands, the lowest of them split, and more that fill
the other multipoles. One more unknown stands for all the power beyond those, as white pixel noise.
"""

import itertools
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._base.arrays import Array, ratio
from ..._base.errors import InputError
from ..._base.memo import Memo
from ..._core.components import TURNS, Pair
from ..._core.covariance import LEAST_MODES
from ..._core.filters import FilterBank
from ..._core.noise import Noise
from .band_templates import template_noise, template_windows
from .calibration import ScaleCalibration
from .coupling import Coupling, MaskCorrelations, band_means, centres, flat_bands
from .high_pass import HighPass, Ladder
from .pure_windows import PURE, PureWindows

# Times nside. Beyond it, the errors of steep spectra fail, and real maps hold aliased power.
_HIGHEST_RESOLVED = 2.1
_MOST_GROWTH = 1.25
_MOST_CONDITION = 1e5
_MOST_INFLATION = 2.0  # of a band's error by the decoupling, over that of a wide band's share
_BEAM_FLOOR = 1e-12  # squared: the decoupling takes any beam to leave this much
_REACH, _LEAST_REACH = 2.5, 192  # of the pseudo-spectra: times the last edge, and at least


def _filled(edges: Array, size: int) -> Array:
    """The edges, with bands about as wide as their neighbours from l = 2 up to `size`."""
    first, last = np.diff(edges)[[0, -1]]
    below = np.linspace(2, edges[0], 1 + int(np.ceil((edges[0] - 2) / first))).round()
    above = [edges[-1]]
    while above[-1] < size:
        step = max(last, above[-1] // 16)
        above.append(above[-1] + step if above[-1] + 2 * step <= size else size)
    return np.unique(np.concatenate([below, edges, above])).astype(int)


def _split(edges: Array, least: int) -> Array:
    """With the lowest bands cut into sub-bands, none under `least` wide, over which l grows little.

    The decoupling takes D_l to be flat in each sub-band. Across a whole band from l = 2, a steep
    spectrum is far from that, and its leakage into the next bands would be misjudged.
    """
    cuts = []
    for start, stop in itertools.pairwise(edges):
        while (stop := min(round(stop / _MOST_GROWTH), stop - least)) >= start + least:
            cuts.append(stop)
    return np.union1d(edges, cuts).astype(int)


def _turned(a: HighPass, b: HighPass, rows: Array) -> Array:
    """[part, part, sub-band, source, source, l], from [component, sub-band, l]."""
    left, right = (TURNS[one.sky.spin][..., : len(rows)] for one in (a, b))
    return np.einsum("iac,jbc,cnl->ijnabl", left, right, rows)


def _inverse(square: Array) -> Array:
    """The inverse of a matrix whose columns differ much in size."""
    sizes = square.diagonal()
    return np.linalg.inv(square / sizes) / sizes[:, None]


class Response(NamedTuple):
    """The mean pseudo-spectra of two fields, in each sub-band and beyond."""

    matrix: Array
    """[channel, channel, sub-band and beyond, source, source, l]: per unit of observed spectra."""
    beyond: Array
    """[channel, channel, sub-band]: what comes from beyond, per unit of the variance there."""


class Bands:
    """Band i holds edges[i] <= l < edges[i + 1]. All the fields under the same masks share this."""

    def __init__(self, bank: FilterBank, edges: Array, progress: bool = False) -> None:
        modes = bank.geometry.modes.size
        size = min(modes, max(int(_REACH * edges[-1]), _LEAST_REACH))
        self.edges, self.progress = edges, progress
        self.ladder = Ladder(bank.geometry.sigma, size)
        self.passes = {one: HighPass(one, self.ladder) for one in bank.distinct}
        self.masks = MaskCorrelations([one.sky for one in self.passes.values()], size)
        sub_edges = _split(_filled(edges, size), self.masks.resolution)
        self.coupling = Coupling(self.masks, sub_edges)
        place = np.searchsorted(edges, sub_edges[:-1], "right") - 1
        self.shares = (
            (place == np.arange(edges.size - 1)[:, None])
            * np.diff(sub_edges)
            / np.diff(edges)[:, None]
        )
        """[band, sub-band]: the share of each band that each sub-band makes up."""
        self.nearest = place.clip(0, edges.size - 2)
        """[sub-band]: the band that it lies in, or next to."""
        own, theirs = centres(edges)[:, None], centres(sub_edges)
        self.joining = self.shares * theirs * (theirs + 1) / (own * (own + 1))
        """[band, sub-band]: from the sub-bands' power to the bands'."""
        self.means = band_means(edges, modes)
        self.resolved = edges[1:] - 2 <= _HIGHEST_RESOLVED * self.masks.sky.nside
        self._responses: Memo[Response] = Memo(10**4)
        self._inflations: Memo[Array] = Memo(10**4)
        self._noises: Memo[Array] = Memo(64)

    def f_sky(self, a: HighPass, b: HighPass) -> float:
        return self.masks.f_sky(self.masks.place(a.sky), self.masks.place(b.sky))

    # Which bands can be told apart

    def _inflation(self, coupling: Coupling, a: HighPass, b: HighPass, shares: Array) -> Array:
        """[band]: its error once decoupled, over what its share of the modes would give."""
        x, y = self.masks.place(a.sky), self.masks.place(b.sky)
        if not (f_sky := self.f_sky(a, b)):
            return np.full(len(shares), np.inf)
        rows = np.sum(list(coupling.rows(a, b).values()), axis=0)[:, :-1]
        squares = rows @ flat_bands(coupling.edges, rows.shape[-1]).T
        mixtures = [squares.sum(axis=0), squares[0] - squares[1:].sum(axis=0)][: len(rows)]
        if not max(np.linalg.cond(one / one.diagonal()) for one in mixtures) < _MOST_CONDITION:
            return np.full(len(shares), np.inf)
        middle = centres(coupling.edges)
        square = squares[0] / (middle * (middle + 1))  # for a flat D_l
        weights = shares @ (_inverse(square) * square.sum(axis=1))
        overlap = coupling.overlap((x, y), (x, y)) / self.masks.mean(x, y) ** 2
        variance = np.einsum("ab,bc,ac->a", weights, overlap, weights)
        return np.sqrt(np.abs(variance) / (shares**2 @ (1 / np.diff(coupling.edges**2) / f_sky)))

    def inflation(self, a: HighPass, b: HighPass) -> Array:
        """[band]: `_inflation`, which is infinite if the coupling cannot be undone."""
        key = frozenset((a, b))
        found = self._inflations.get(key, self._inflation, self.coupling, a, b, self.shares)
        if a is b and not np.isfinite(found).all():
            raise self._refusal(a)
        return found

    def _refusal(self, high_pass: HighPass) -> InputError:
        size, width = self.ladder.size, int(np.diff(self.edges).min())
        while (width := 2 * width) < size / 2:
            wider = Coupling(self.masks, edges := _filled(np.array([2, 2 + width]), size))
            inflation = self._inflation(wider, high_pass, high_pass, np.eye(edges.size - 1))
            if np.median(inflation) < _MOST_INFLATION:
                break
        return InputError(
            "the mask mixes these bands too much for its coupling to be undone: use wider ones, "
            f"such as bands={min(width, size - 2)} (--bands), or the paper's filters"
        )

    def usable(self, a: HighPass, b: HighPass) -> Array:
        """[band]: whether the pixels resolve it, and the masks leave enough to tell it apart."""
        enough = np.diff(self.edges**2) * self.f_sky(a, b) >= LEAST_MODES
        return enough & self.resolved & (self.inflation(a, b) < _MOST_INFLATION)

    # Windows

    @cached_property
    def _calibrations(self) -> list[ScaleCalibration]:
        passes = list(self.passes.values())
        return [ScaleCalibration(passes, self.coupling, scale) for scale in self.ladder.ranges]

    @cached_property
    def _pure(self) -> PureWindows:
        means, wanted = self.coupling.means[:-1, :-1], self.shares.any(axis=0)
        return PureWindows(list(self.passes.values()), means, wanted, self.progress)

    def response(self, a: HighPass, b: HighPass) -> Response:
        return self._responses.get((a, b), self._response, a, b)

    def _response(self, a: HighPass, b: HighPass) -> Response:
        order, means = list(self.passes.values()), self.coupling.means
        if order.index(a) > order.index(b):
            other = self.response(b, a)
            return Response(other.matrix.transpose(1, 0, 2, 4, 3, 5), other.beyond.swapaxes(0, 1))
        matrix = _turned(a, b, np.sum([one.rows(a, b) for one in self._calibrations], axis=0))
        if a.sky.templates or b.sky.templates:
            matrix += template_windows(a, b, means)
        matrix = np.pad(
            matrix, [(0, a.channels - a.parts), (0, b.channels - b.parts)] + [(0, 0)] * 4
        )
        beyond = np.zeros(matrix.shape[:3])
        if a.parts == b.parts:
            beyond[range(a.parts), range(a.parts)] = self.coupling.beyond(a.sky, b.sky)
        for i, j in itertools.product({0, PURE}, repeat=2):
            if PURE in (i, j) and i < a.channels and j < b.channels:
                matrix[i, j, :-1], beyond[i, j, :-1] = self._pure_rows(a, b, i, j)
        return Response(matrix, ratio(beyond[..., :-1], beyond[0, 0, -1], 0))

    def _pure_rows(self, a: HighPass, b: HighPass, i: int, j: int) -> tuple[Array, Array]:
        """The windows of two channels, of which one is pure, and their part from beyond."""
        key = ((a, i), (b, j)) if i == PURE else ((b, j), (a, i))
        rows = np.array(self._pure.rows[key])
        rows = rows if i == PURE else rows.swapaxes(1, 2)
        # Spectra of the other parity add nothing on average, and their probes only scatter.
        rows *= (np.add.outer(range(a.parts), range(b.parts)) % 2 == (i != j))[..., None]
        within = np.einsum("nccl->n", rows[..., : self.ladder.size]) if i == j else 0
        return rows, np.array(self._pure.white[key]) - within

    def decoupling(self, a: HighPass, b: HighPass, beam: Array) -> dict[Pair, dict[Pair, Array]]:
        """For each pair of parts and of channels, [band, sub-band and beyond]: from the latter's
        pseudo-spectrum to the former's power, if the instrument multiplies spectra by `beam`.
        """
        shape, count = (a.parts, b.parts), len(self.coupling.means) - 1
        if not np.isfinite(self.inflation(a, b)).all():
            unknown = np.full((len(self.joining), count + 1), np.nan)
            return {pair: {pair: unknown} for pair in np.ndindex(shape)}
        matrix, beyond = self.response(a, b)
        beam = np.where(np.abs(beam) < (least := _BEAM_FLOOR * np.abs(beam).max()), least, beam)
        banded = matrix @ (flat_bands(self.coupling.edges, beam.size) * beam).T
        banded = banded[:, :, :-1] - np.multiply.outer(beyond, banded[0, 0, -1])
        size = a.parts * b.parts * count
        inverse = np.zeros((*shape, count, a.channels, b.channels, count))
        plain = _inverse(banded[: a.parts, : b.parts].reshape(size, size))
        inverse[:, :, :, : a.parts, : b.parts] = plain.reshape((*shape, count) * 2)
        ordinary = inverse.copy()
        for i, j in np.ndindex(shape):
            channels = (a.channels - 1 if i else 0), (b.channels - 1 if j else 0)
            if PURE in channels:  # what the other spectra add is taken from their usual estimates
                others = banded[channels].copy()
                others[:, i, j] = 0
                rows = -np.tensordot(others, ordinary, 3)
                rows[:, *channels] += np.eye(count)
                inverse[i, j] = np.tensordot(_inverse(banded[channels][:, i, j]), rows, 1)
        inverse = np.pad(
            np.einsum("np,ijp...->ijn...", self.joining, inverse, optimize=True),
            [(0, 0)] * 5 + [(0, 1)],
        )
        inverse[:, :, :, 0, 0, -1] = -np.tensordot(inverse[..., :-1], beyond, 3)
        every = list(np.ndindex(a.channels, b.channels))
        return {
            pair: {c: inverse[pair][:, *c].copy() for c in every if inverse[pair][:, *c].any()}
            for pair in np.ndindex(shape)
        }

    # Noise

    def white_noise(self, high_pass: HighPass, noise: Noise) -> Array:
        """[channel, sub-band and beyond]: the mean pseudo-spectra of the white part of a noise."""
        if not (peak := float(noise.variance.max())):
            return np.zeros((high_pass.channels, len(self.coupling.means)))
        is_even = noise.variance.size == 1 and noise.imbalance is None

        def computed() -> Array:
            return self._white_noise(
                high_pass, Noise(noise.variance / peak, None, None, noise.imbalance)
            )

        return peak * self._noises.get((high_pass, is_even or noise.digest), computed)

    def _white_noise(self, high_pass: HighPass, noise: Noise) -> Array:
        sky = high_pass.sky
        level = sky.white_level(noise.variance) * sky.mean_square_weight
        result = np.sum([one.noise(high_pass, noise) for one in self._calibrations], axis=0)
        result += level * self.coupling.white(sky)
        result += template_noise(high_pass, noise.variance, self.coupling.means)
        if high_pass.purifier is None:
            return result
        return np.vstack([result, np.append(self._pure.noise(high_pass, noise), 0)])
