"""The same noise and the same random draw, as a lower resolution sees them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .._base.arrays import Array, ratio
from .basis import Basis
from .filters import FilterBank
from .noise import Noise
from .realisation import Latent


@dataclass(frozen=True)
class Coarsening:
    fine: FilterBank
    coarse: FilterBank
    averages: Sequence[Callable[[Array], Array]]
    """For each field of a map: the weighted mean of the fine samples within each coarse one."""

    def noises(self, noises: Sequence[Noise]) -> list[Noise]:
        """The noise of those means."""
        result, modes = [], self.coarse.geometry.modes.size
        for i, noise in enumerate(noises):
            field = i % len(self.averages)
            fine, coarse = (
                bank.filters[field].geometry.weights for bank in (self.fine, self.coarse)
            )
            summed = coarse * (fine.size / coarse.size)
            variance = ratio(self.averages[field](fine * noise.variance), summed, 0)
            result.append(
                Noise(variance, None if noise.spectrum is None else noise.spectrum[:modes])
            )
        return result

    def latent(
        self, latent: Latent, basis: Basis, fine: Sequence[Noise], coarse: Sequence[Noise]
    ) -> Latent:
        """The numbers that give the low modes of a draw, and the means of its white noise."""
        low = basis.mode < self.coarse.geometry.modes.size
        coloured = [None if numbers is None else numbers[:, low] for numbers in latent.coloured]
        white = [
            self.averages[i % len(self.averages)](a.scaled(numbers))
            * ratio(1, np.sqrt(b.variance), 0)
            for i, (a, b, numbers) in enumerate(zip(fine, coarse, latent.white, strict=True))
        ]
        return Latent(latent.signal[:, low], coloured, white)
