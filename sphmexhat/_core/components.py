"""Which filtered fields there are, and which of their products are spectra.

A map holds one or two *fields*: a scalar, or Q + iU, of spin 2. Filtering gives one scalar
*output* for a scalar field, and two, E and B, for a field of spin 2. Each output measures one
Gaussian *source*. A cross-spectrum has two maps of the same sources, and so twice the outputs.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._base.arrays import Array

Pair = tuple[int, int]

# By spin, [part, source, component]: a probe of B is that of E times i, so (E, B) becomes (-B, E).
TURNS = {0: np.ones((1, 1, 1)), 2: np.array([[[1, 0], [0, 1]], [[0, -1], [1, 0]]])}


class Output(NamedTuple):
    """One filtered scalar."""

    map: int
    field: int
    """Which of the map's fields it is filtered from."""
    part: int
    """0, or 1 for B."""
    source: int


def parts(values: Array) -> list[Array]:
    """The scalars in a filtered field: itself, or the E and B of E + iB."""
    return [values.real, values.imag] if values.dtype.kind == "c" else [values]


@dataclass(frozen=True)
class Components:
    """The outputs of one map, or of two if `cross`, whose fields have these `spins`."""

    spins: tuple[int, ...]
    cross: bool

    @cached_property
    def sources(self) -> str:
        return "".join("EB" if spin else "T" for spin in self.spins)

    @cached_property
    def outputs(self) -> list[Output]:
        own = [(f, part) for f, spin in enumerate(self.spins) for part in range(1 + bool(spin))]
        return [Output(m, *own[s], s) for m in range(1 + self.cross) for s in range(len(own))]

    def input_of(self, output: Output) -> int:
        """Where the output's field stands in the list of all the maps' fields."""
        return output.map * len(self.spins) + output.field

    @cached_property
    def source_pairs(self) -> list[Pair]:
        """The spectra that make up a model, in healpy's order: TT, EE, BB, TE, EB, TB."""
        count = len(self.sources)
        return [(a, a + step) for step in range(count) for a in range(count - step)]

    @cached_property
    def pairs(self) -> list[Pair]:
        """The outputs whose products are reported. Between two maps, ET follows TE and the rest."""
        swapped = [(b, a) for a, b in self.source_pairs if a != b and self.cross]
        return [(a, b + self.cross * len(self.sources)) for a, b in self.source_pairs + swapped]

    @property
    def model_names(self) -> list[str]:
        return [self.sources[a] + self.sources[b] for a, b in self.source_pairs]

    @property
    def names(self) -> list[str]:
        letters = self.sources * 2
        return [letters[i] + letters[j] for i, j in self.pairs]

    def spectrum_of(self, i: int, j: int) -> int:
        """Which of a model's spectra the product of two outputs measures."""
        a, b = sorted((self.outputs[i].source, self.outputs[j].source))
        return self.source_pairs.index((a, b))

    def select(self, products: Array) -> Array:
        """[pair, ...] from [output, output, ...]."""
        return products[tuple(np.transpose(self.pairs))]

    def expand(self, spectra: Array) -> Array:
        """[output, output, ...] from [spectrum, ...]."""
        every = range(len(self.outputs))
        return spectra[[[self.spectrum_of(i, j) for j in every] for i in every],]


def autos(products: Array) -> Array:
    """[output, ...]: the diagonal of [output, output, ...], as a view that can be written to."""
    return np.einsum("ii...->i...", products)
