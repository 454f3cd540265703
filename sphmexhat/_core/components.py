"""Which filtered fields there are, and which of their products are spectra.

A *field* is a scalar, or Q + iU, of spin 2. Filtering gives one scalar *output* for a scalar field,
and two, E and B, for a field of spin 2. Each output measures one Gaussian *source*, and a *model*
is an array [spectrum, mode] with a spectrum for each pair of sources.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._base.arrays import Array

Pair = tuple[int, int]

# By spin, [part, source, component]: a probe of B is that of E times i, so (E, B) becomes (-B, E).
TURNS = {0: np.ones((1, 1, 1)), 2: np.array([[[1, 0], [0, 1]], [[0, -1], [1, 0]]])}
# The order of healpy, and then the spectra that only two maps have.
NAMES = ("TT", "EE", "BB", "TE", "EB", "TB", "ET", "BE", "BT")


class Output(NamedTuple):
    """One filtered scalar."""

    field: int
    part: int
    """0, or 1 for B."""
    letter: str


def parts(values: Array) -> list[Array]:
    """The scalars in a filtered field: itself, or the E and B of E + iB."""
    return [values.real, values.imag] if values.dtype.kind == "c" else [values]


def joined(scalars: Sequence[Array]) -> Array:
    """The inverse of `parts`."""
    return scalars[0] if len(scalars) == 1 else scalars[0] + 1j * scalars[1]


def _outputs(spins: Sequence[int]) -> list[Output]:
    return [
        Output(field, part, letter)
        for field, spin in enumerate(spins)
        for part, letter in enumerate("EB" if spin else "T")
    ]


@dataclass(frozen=True)
class Components:
    """Fields of these `spins`, the source of each output, and the pairs of outputs to report."""

    spins: tuple[int, ...]
    sources: tuple[int, ...]
    pairs: tuple[Pair, ...]

    @classmethod
    def of_maps(cls, maps: Sequence[Sequence[int]]) -> "Components":
        """Every spectrum within and between maps whose fields have these spins."""
        spins, owner = zip(*((spin, m) for m, own in enumerate(maps) for spin in own), strict=True)
        outputs = _outputs(spins)

        def place(pair: Pair) -> tuple[int, int, int]:
            a, b = (outputs[i] for i in pair)
            return owner[a.field], owner[b.field], NAMES.index(a.letter + b.letter)

        every = range(len(outputs))
        pairs = sorted(itertools.combinations_with_replacement(every, 2), key=place)
        return cls(spins, tuple(every), tuple(pairs))

    def seen_twice(self) -> "Components":
        """Two maps of these sources, and the spectra between them."""
        count = len(self.outputs)
        both = Components.of_maps([self.spins] * 2)
        between = tuple((i, j) for i, j in both.pairs if i < count <= j)
        return Components(both.spins, self.sources * 2, between)

    @cached_property
    def outputs(self) -> list[Output]:
        return _outputs(self.spins)

    @cached_property
    def by_field(self) -> list[list[int]]:
        """The outputs of each field."""
        return [
            [i for i, output in enumerate(self.outputs) if output.field == field]
            for field in range(len(self.spins))
        ]

    @cached_property
    def spectra(self) -> dict[Pair, int]:
        """Where the spectrum of each pair of sources stands in a model."""
        pairs = dict.fromkeys(self._sources_of(*pair) for pair in self.pairs)
        return {pair: place for place, pair in enumerate(pairs)}

    def _sources_of(self, i: int, j: int) -> Pair:
        return min(self.sources[i], self.sources[j]), max(self.sources[i], self.sources[j])

    def spectrum_of(self, i: int, j: int) -> int:
        """Which of a model's spectra the product of two outputs measures."""
        return self.spectra[self._sources_of(i, j)]

    def name(self, i: int, j: int) -> str:
        return self.outputs[i].letter + self.outputs[j].letter

    @property
    def model_names(self) -> list[str]:
        return [self.name(*pair) for pair in self.spectra]

    @property
    def names(self) -> list[str]:
        return [self.name(*pair) for pair in self.pairs]

    @cached_property
    def reported(self) -> Array:
        """[output, output]: whether their product is reported, in either order."""
        result = np.zeros((len(self.outputs),) * 2, bool)
        result[tuple(np.transpose(self.pairs))] = True
        return result | result.T

    def select(self, products: Array) -> Array:
        """[pair, ...] from [output, output, ...]."""
        return products[tuple(np.transpose(self.pairs))]

    def expand(self, model: Array) -> Array:
        """[output, output, ...] from [spectrum, ...]."""
        every = range(len(self.outputs))
        return model[[[self.spectrum_of(i, j) for j in every] for i in every],]


def autos(products: Array) -> Array:
    """[output, ...]: the diagonal of [output, output, ...], as a view that can be written to."""
    return np.einsum("ii...->i...", products)


def matrix_root(products: Array) -> Array:
    """[output, latent, ...]: a root of the covariance [output, output, ...], whatever its units.

    Outputs whose correlations no field could have are given the nearest that one can.
    """
    size = np.sqrt(np.abs(autos(products)))
    scale = size[:, None] * size
    correlation = np.divide(products, scale, out=np.zeros(products.shape), where=scale > 0)
    autos(correlation)[:] = 1
    values, vectors = np.linalg.eigh(np.moveaxis(correlation.clip(-1, 1), (0, 1), (-2, -1)))
    root = (vectors * np.sqrt(values.clip(0))[..., None, :]) @ vectors.swapaxes(-1, -2)
    root /= np.linalg.norm(root, axis=-1, keepdims=True)
    return np.moveaxis(root, (-2, -1), (0, 1)) * size[:, None]
