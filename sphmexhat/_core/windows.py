"""Windows: the linear map from a model to the mean power, kept in blocks."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from .._base.arrays import Array


@dataclass(frozen=True, eq=False)
class Windows:
    """For each measured spectrum, a block [row, mode] for each true one that adds to it.

    A dense matrix would grow as the fourth power of the number of maps.
    """

    blocks: tuple[dict[int, Array], ...]

    def __post_init__(self) -> None:
        for own in self.blocks:
            for block in own.values():
                block.flags.writeable = False

    @classmethod
    def summed(cls, terms: Iterable[Iterable[tuple[int, Array]]]) -> "Windows":
        """From terms (true spectrum, block) for each measured spectrum, which may repeat."""
        blocks: list[dict[int, Array]] = []
        for own in terms:
            blocks.append({})
            for spectrum, block in own:
                blocks[-1][spectrum] = blocks[-1].get(spectrum, 0) + block
        return cls(tuple(blocks))

    def __matmul__(self, model: Array) -> Array:
        """The flat power, from a model [spectrum, mode, ...]."""
        return np.concatenate(
            [sum(block @ model[i] for i, block in own.items()) for own in self.blocks]
        )

    def changed(self, change: Callable[[Array], Array]) -> "Windows":
        return Windows(tuple({i: change(b) for i, b in own.items()} for own in self.blocks))

    def dense(self, spectra: int) -> Array:
        """[pair and row, spectrum and mode], for a model of so many spectra."""
        rows = []
        for own in self.blocks:
            zeros = np.zeros(next(iter(own.values())).shape)
            rows.append([own.get(i, zeros) for i in range(spectra)])
        return np.block(rows)
