"""Bands of multipoles under a mask: which there are, and whether they can be told apart."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._base.arrays import Array, dot
from ..._base.errors import InputError
from ..._core.filters import FilterBank
from .coupling import Coupling, MaskCorrelations, band_means, centres, flat_bands
from .high_pass import HighPass

# Times nside. Beyond it, the errors of steep spectra fail, and real maps hold aliased power.
_HIGHEST_RESOLVED = 2.1
_MOST_GROWTH = 1.25
_MOST_CONDITION = 1e5
_MOST_INFLATION = 2.0  # of a band's error by the decoupling, over that of a wide band's share
_LEAST_BEAM = 1e-12  # squared: the decoupling takes any beam to leave this much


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
    """With the lowest bands cut into pieces, none under `least` wide, over which l grows little.

    The decoupling takes D_l to be flat in each piece. Across a whole band from l = 2, a steep
    spectrum is far from that, and its leakage into the next bands would be misjudged.
    """
    cuts = []
    for start, stop in itertools.pairwise(edges):
        while (stop := min(round(stop / _MOST_GROWTH), stop - least)) >= start + least:
            cuts.append(stop)
    return np.union1d(edges, cuts).astype(int)


@dataclass(frozen=True)
class Block:
    """The coupling of the outputs of two fields, and its inverse for one pair of beams."""

    matrix: Array
    """[part, part, piece, source, source, l]: from observed spectra to the bands' means."""
    inverse: Array
    """[part, part, band, part, part, piece]: from those to the power in the bands asked for."""
    distinct: Array
    """[band]: whether the footprint tells it from its neighbours."""


class Bands:
    """Band i holds edges[i] <= l < edges[i + 1]."""

    def __init__(self, bank: FilterBank, edges: Array) -> None:
        self.edges, self.high_pass = edges, HighPass(bank)
        self.masks = MaskCorrelations(self.high_pass)
        size = self.high_pass.size
        pieces = _split(_filled(edges, size), self.masks.resolution)
        self.coupling = Coupling(self.high_pass, self.masks, pieces)
        place = np.searchsorted(edges, pieces[:-1], "right") - 1
        self.shares = (
            (place == np.arange(edges.size - 1)[:, None])
            * np.diff(pieces)
            / np.diff(edges)[:, None]
        )
        """[band, piece]: the share of each band that each piece makes up."""
        self.nearest = place.clip(0, edges.size - 2)
        """[piece]: the band that it lies in, or next to."""
        own, theirs = centres(edges)[:, None], centres(pieces)
        self.joining = self.shares * theirs * (theirs + 1) / (own * (own + 1))
        """[band, piece]: from the pieces' power to the bands'."""
        self.means = band_means(edges, size)
        self.resolved = edges[1:] - 2 <= _HIGHEST_RESOLVED * self.high_pass.skies[0].nside

    @property
    def f_sky(self) -> float:
        """The share of the modes that all the masks together leave."""
        return self.masks.of_squares[1]

    @cached_property
    def own_f_sky(self) -> list[float]:
        """The same for each field's own mask."""
        masks = [sky.weights for sky in self.high_pass.skies]
        return [dot(m, m) ** 2 / dot(m, m, m, m) / m.size for m in masks]

    @cached_property
    def sources_of_offsets(self) -> Array:
        """[band, piece]: roughly how much the power of each piece adds to a band's calibration.

        The filter errs on the modes that it partly removes. Without a filter, it is the band's own.
        """
        high_pass, middle = self.high_pass, centres(self.coupling.edges).astype(int)
        gaussians = high_pass.gaussians[0][high_pass.rung[centres(self.edges).astype(int)]][
            :, middle
        ]
        weights = gaussians * (1 - gaussians) * np.diff(self.coupling.edges**2)
        return np.where(weights.any(axis=1, keepdims=True), weights, self.joining)

    def _between_bands(
        self, coupling: Coupling, a: int, b: int, beam: Array
    ) -> tuple[Array, Array]:
        """The square matrix between the bands, with a diagonal of 1; and its columns' sizes."""
        beam = np.where(np.abs(beam) < (least := _LEAST_BEAM * np.abs(beam).max()), least, beam)
        square = coupling.matrix(a, b) @ (flat_bands(coupling.edges, beam.size) * beam).T
        square = square.reshape((int(np.sqrt(square.size)),) * 2)
        return square / square.diagonal(), square.diagonal()

    def _inflation(self, coupling: Coupling, field: int, shares: Array) -> Array:
        """[band]: its error once decoupled, over what its share of the modes would give."""
        square, sizes = self._between_bands(coupling, field, field, np.ones(self.high_pass.size))
        if not np.linalg.cond(square) < _MOST_CONDITION:
            return np.full(len(shares), np.inf)
        count = len(coupling.means)
        middle = centres(coupling.edges)
        square = square[:count, :count] * sizes[:count] / (middle * (middle + 1))  # for a flat D_l
        rows = shares @ (np.linalg.inv(square) * square.sum(axis=1))
        modes = np.diff(coupling.edges**2) * self.f_sky
        variance = np.einsum("ab,bc,ac->a", rows, coupling.overlap, rows)
        return np.sqrt(np.abs(variance) / (shares**2 @ (2 / modes)))

    def _refuse(self, field: int) -> InputError:
        size, width = self.high_pass.size, int(np.diff(self.edges).min())
        while (width := 2 * width) < size / 2:
            edges = _filled(np.array([2, 2 + width]), size)
            wider = Coupling(self.high_pass, self.masks, edges)
            if np.median(self._inflation(wider, field, np.eye(edges.size - 1))) < _MOST_INFLATION:
                break
        return InputError(
            "the mask mixes these bands too much for its coupling to be undone: use wider ones, "
            f"such as bands={min(width, size - 2)} (--bands), or the paper's filters"
        )

    def block(self, a: int, b: int, beam: Array) -> Block:
        """For the fields a and b, whose spectra the instrument multiplies by `beam` [l]."""
        inflation = self._inflation(self.coupling, a, self.shares)
        if not np.isfinite(inflation).all():
            raise self._refuse(a)
        if not dot(*(self.high_pass.skies[field].weights for field in (a, b))):
            raise InputError("the two masks share no pixel: give masks that overlap")
        matrix = self.coupling.matrix(a, b)
        square, sizes = self._between_bands(self.coupling, a, b, beam)
        inverse = (np.linalg.inv(square) / sizes[:, None]).reshape(matrix.shape[:3] * 2)
        inverse = np.einsum("np,ijp...->ijn...", self.joining, inverse)
        return Block(matrix, inverse, inflation < _MOST_INFLATION)
